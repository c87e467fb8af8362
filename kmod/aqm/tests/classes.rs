// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Classes, the marks that packets get as they leave, and what counts as a flow, under senders that
//! answer to nothing.

mod common;

use aqm::engine::Tags;
use aqm::packet::Packet;
use aqm::Nanos;
use aqm_proto::rtt::{
    class, flow, hosts, CE_MASK, CE_SELECTOR, CE_THRESHOLD, DIFFSERV, FWMARK, HOSTS,
};
use aqm_proto::shared::{BANDWIDTH, CAPACITY, ECN, ECN_MARKS, PRESET, WASH};
use aqm_proto::table::mapped;
use aqm_proto::{rtt, Opt};
use common::sources::STEP;
use common::*;

const MBIT: u64 = 125_000;
const LE: u8 = 1;
const CS1: u8 = 8;
const AF41: u8 = 34;
const NQB: u8 = 45;
const EF: u8 = 46;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CE: u8 = 3;

fn shaped(more: &[(&Opt, u64)]) -> Qdisc<Green> {
    Qdisc::new(&[&[(&BANDWIDTH, 12 * MBIT)], more].concat())
}

/// Sends a packet in every so many steps: at the link's rate, for 1500 bytes in every 10.
#[derive(Clone, Copy)]
struct Source {
    packet: Packet<'static>,
    tags: Tags,
    steps: u64,
}

fn source(flow: u32, dscp: u8, steps: u64) -> Source {
    let mut tags = Tags::default();
    tags.dscp = dscp;
    Source { packet: udp(flow, 1500), tags, steps }
}

impl Source {
    fn ecn(mut self, ecn: u8) -> Self {
        self.packet.headers.ecn = ecn;
        self
    }

    fn from(mut self, host: u32) -> Self {
        self.packet.headers.source = mapped(host);
        self
    }

    fn offer(&self, qdisc: &mut Qdisc<Green>) {
        let Packet { headers, .. } = self.packet;
        qdisc.tags = self.tags;
        qdisc.alias = (headers.destination as u32 ^ headers.ports).wrapping_mul(0x9e37_79b9);
        qdisc.enqueue(&self.packet);
    }
}

/// What a destination got in the second half of a run.
#[derive(Clone, Copy, Debug, Default)]
struct Got {
    percent: f64,
    marked_percent: f64,
    longest_wait: Nanos,
}

/// For ten seconds, at 12 Mbit/s. The answer is by the flows' destinations.
fn run(qdisc: &mut Qdisc<Green>, sources: &[Source]) -> Vec<Got> {
    let mut got = vec![
        Got::default();
        1 + sources
            .iter()
            .map(|it| it.packet.headers.destination as u32 as usize)
            .max()
            .unwrap()
    ];
    for step in 0..100_000u64 {
        for (source, _) in
            sources.iter().zip(0..).filter(|(it, place)| (step + 3 * place) % it.steps == 0)
        {
            source.offer(qdisc);
        }
        let left = match qdisc.engine.regulator().departure_time() {
            Some(_) => qdisc.advance(STEP),
            None => {
                qdisc.now = qdisc.now + STEP;
                Vec::from_iter(
                    (step % 10 == 0).then(|| qdisc.dequeue()).flatten().map(|it| (it, Nanos::ZERO)),
                )
            }
        };
        for (packet, wait) in left.into_iter().filter(|_| step >= 50_000) {
            let it = &mut got[packet.flow as usize];
            it.percent += f64::from(packet.size.bytes) / 75_000.0;
            it.marked_percent += if packet.ds_field & CE == CE { 0.02 } else { 0.0 };
            it.longest_wait = it.longest_wait.max(wait);
        }
    }
    got
}

#[track_caller]
fn assert_shares(got: &[Got], wanted: &[f64]) {
    let near = got
        .iter()
        .zip(wanted)
        .all(|(got, wanted)| (got.percent - wanted).abs() <= (wanted / 4.0).min(1.5));
    assert!(near && got.len() >= wanted.len(), "{got:?} is not {wanted:?}");
}

fn floods(dscps: &[u8]) -> Vec<Source> {
    (0..).zip(dscps).map(|(flow, &dscp)| source(flow, dscp, 9)).collect()
}

#[test]
fn under_overload_each_class_gets_its_threshold_by_rank_and_none_starves() {
    for (scheme, dscps, wanted) in [
        (0, &[0, CS1, EF][..], &[33.3, 33.3, 33.3][..]),
        (1, &[0, CS1, EF], &[68.75, 6.25, 25.0]),
        (1, &[0, LE], &[93.75, 6.25]),
        // What is left goes to the higher threshold.
        (1, &[EF, CS1], &[92.3, 7.7]),
        (2, &[0, CS1, AF41, EF], &[18.75, 6.25, 50.0, 25.0]),
        (3, &[0, LE], &[76.6, 23.4]),
        (3, &[56, EF, 16, 0, LE], &[39.3, 44.9, 15.0, 0.39, 0.39]),
        (4, &[0, CS1], &[12.5, 87.5]),
    ] {
        assert_shares(&run(&mut shaped(&[(&DIFFSERV, scheme)]), &floods(dscps)), wanted);
    }
}

#[test]
fn without_a_shaper_the_thresholds_are_weights() {
    let mut qdisc = Qdisc::new(&[(&CAPACITY, 12 * MBIT), (&DIFFSERV, 2)]);
    assert_shares(&run(&mut qdisc, &floods(&[0, CS1, AF41, EF])), &[55.2, 3.4, 27.6, 13.8]);
}

#[test]
fn a_class_within_its_threshold_waits_for_no_crowd_below() {
    // A fifth of the link, where a flow's share is a twentieth.
    let sources: Vec<_> =
        [source(0, EF, 51)].into_iter().chain((1..20).map(|it| source(it, 0, 90))).collect();
    let got = run(&mut shaped(&[]), &sources)[0];
    assert!(got.percent > 19.5 && got.longest_wait <= Nanos::millis(1), "{got:?}");
    assert!(run(&mut shaped(&[(&PRESET, 1)]), &sources)[0].longest_wait > Nanos::millis(5));
}

#[test]
fn a_crowd_that_fills_the_table_takes_nothing_from_another_class() {
    for (crowd, other, percent) in [(CS1, 0, 83.3), (0, EF, 20.0)] {
        let mut qdisc = shaped(&[(&rtt::FLOWS, 16)]);
        let mut sources: Vec<_> = (1..200).map(|it| source(it, crowd, 1000)).collect();
        run(&mut qdisc, &sources);
        sources.push(source(0, other, (1000.0f64 / percent).round() as u64));
        assert_shares(&run(&mut qdisc, &sources), &[percent]);
    }
}

#[test]
fn a_marked_crowd_leaves_entries_for_unmarked_flows() {
    let mut qdisc = shaped(&[(&rtt::FLOWS, 64)]);
    let mut sources: Vec<_> = (8..200).map(|it| source(it, LE, 500)).collect();
    // Beside this one, the crowd's queues never run empty.
    sources.push(source(7, 0, 10));
    run(&mut qdisc, &sources);
    sources.extend((0..4).map(|it| source(it, 0, 100)));
    run(&mut qdisc, &sources);
    let classes =
        (0..64).filter_map(|it| qdisc.engine.entry(qdisc.now, it)?.get(flow::CLASS.attribute));
    assert_eq!(classes.filter(|&it| it == 2).count(), 5);
}

/// The number of the class that sends this packet.
fn class_of(qdisc: &mut Qdisc<Green>, source: Source) -> usize {
    let counts = |qdisc: &Qdisc<Green>| -> Vec<_> {
        (0..).map_while(|it| qdisc.engine.class(it)?.get(class::PACKETS.attribute)).collect()
    };
    // The first packets find the flow's entry, and the last goes by its alias.
    (0..3).for_each(|_| source.offer(qdisc));
    qdisc.advance(Nanos::millis(10));
    let before = counts(qdisc);
    source.offer(qdisc);
    qdisc.send();
    1 + counts(qdisc).iter().zip(before).position(|(now, before)| *now > before).unwrap()
}

#[test]
fn each_dscp_has_the_class_that_it_has_in_cake() {
    for (scheme, numbers) in [
        (1, "21223222 12222222 22222222 22222222 22222222 22223232 32222222 32222222"),
        (2, "21223222 12222222 32323232 32323232 42323232 42224242 42222222 42222222"),
        (3, "31235333 23232323 63535353 43434343 73434343 73337373 83333333 83333333"),
        (4, "11111111 22222222 33333333 44444444 55555555 66666666 77777777 88888888"),
    ] {
        let mut qdisc = shaped(&[(&DIFFSERV, scheme)]);
        let found: String =
            (0..64).map(|dscp| class_of(&mut qdisc, source(1, dscp, 1)).to_string()).collect();
        assert_eq!(found, numbers.replace(' ', ""));
    }
}

#[test]
fn the_mark_goes_before_the_priority_and_that_before_the_dscp() {
    let mut qdisc = shaped(&[(&DIFFSERV, 2), (&FWMARK, 0xf0)]);
    qdisc.engine.set_handle(0x5_0000);
    let mut voice = source(1, EF, 1);
    for (mark, priority, wanted) in [
        (0x0f, 0, 4),
        (0x1f, 0x5_0003, 1),
        (0x50, 0x5_0003, 3),
        (0, 0x5_0005, 4),
        (0, 0x6_0001, 4),
        (0, 1, 4),
        (0x20, 0, 2),
    ] {
        (voice.tags.mark, voice.tags.priority) = (mark, priority);
        assert_eq!(class_of(&mut qdisc, voice), wanted, "{mark:x} {priority:x}");
    }
    // The same packets, with the same alias.
    qdisc.change(&options(&[(&FWMARK, 0)])).unwrap();
    assert_eq!(class_of(&mut qdisc, voice), 4);
}

#[test]
fn each_mode_shares_between_its_own_kind_of_party() {
    // Host 7 sends to 0. Host 8 sends three flows to 1, and one to 2. Host 9 sends to 2.
    let mut sources = [(7, 0), (8, 1), (8, 1), (8, 1), (8, 2), (9, 2)]
        .map(|(from, to)| source(to, 0, 13).from(from));
    (0..).zip(&mut sources).for_each(|(port, it)| it.packet.headers.ports = port);
    for (mode, first) in [
        (hosts::FLOWS, 16.7),
        (hosts::SOURCE, 33.3),
        (hosts::DESTINATION, 33.3),
        (hosts::PAIRS, 25.0),
        (hosts::DUAL_SOURCE, 33.3),
        // Its flow weighs 1, those of host 8 ¼ each, and that of host 9 ½.
        (hosts::TRIPLE, 40.0),
    ] {
        let got = run(&mut shaped(&[(&HOSTS, mode)]), &sources);
        assert!((got[0].percent - first).abs() < 3.5, "{mode}: {got:?}");
    }
    let mut qdisc = shaped(&[(&HOSTS, hosts::BLIND)]);
    run(&mut qdisc, &sources);
    let listed: Vec<_> = qdisc.entries().map(|it| it.get(flow::SOURCE_LOW.attribute)).collect();
    assert_eq!(listed, [None]);
    assert_eq!(shaped(&[(&rtt::NAT, 1)]).option(&HOSTS), hosts::TRIPLE);
}

#[test]
fn a_filter_names_the_flow_or_the_host() {
    for (mode, classid, first) in [
        (hosts::FLOWS, 5, 50.0),
        (hosts::FLOWS, 2000, 25.0),
        (hosts::DUAL_DESTINATION, 5 << 16, 50.0),
        (hosts::DESTINATION, 5 << 16, 50.0),
    ] {
        let mut sources = floods(&[0; 4]);
        sources[1..].iter_mut().for_each(|it| it.tags.classid = classid);
        let got = run(&mut shaped(&[(&HOSTS, mode)]), &sources);
        assert!((got[0].percent - first).abs() < 3.0, "{mode} {classid}: {got:?}");
    }
    // Two named hosts are two parties.
    let mut sources = floods(&[0; 4]);
    sources.iter_mut().zip([5, 6, 6, 6]).for_each(|(it, host)| it.tags.classid = host << 16);
    let got = run(&mut shaped(&[(&HOSTS, hosts::DUAL_DESTINATION)]), &sources);
    assert!((got[0].percent - 50.0).abs() < 3.0, "{got:?}");
}

/// Beside four floods, so that its share is a packet in 50 steps.
fn beside_floods(more: &[(&Opt, u64)], first: Source) -> Vec<Got> {
    run(&mut shaped(more), &[&[first], &floods(&[0; 5])[1..]].concat())
}

#[test]
fn a_smooth_flow_within_its_share_waits_for_one_packet_and_is_not_marked() {
    for smooth in [source(0, NQB, 56), source(0, 0, 56).ecn(ECT_1)] {
        let got = beside_floods(&[], smooth)[0];
        assert!(got.longest_wait <= Nanos::millis(1) && got.marked_percent == 0.0, "{got:?}");
    }
    assert!(beside_floods(&[], source(0, 0, 56))[0].longest_wait > Nanos::millis(3));
}

#[test]
fn a_false_promise_gains_nothing() {
    for steps in [5, 30, 45] {
        for liar in [source(0, NQB, steps), source(0, 0, steps).ecn(ECT_1)] {
            let got = beside_floods(&[], liar);
            assert!(
                got[0].percent < 20.5 && got[1..].iter().all(|it| it.percent > 19.5),
                "{got:?}"
            );
            assert!(got[0].longest_wait < Nanos::millis(100), "{got:?}");
        }
    }
}

/// The DS fields of a burst of six, which leave a millisecond apart at 12 Mbit/s.
fn burst(qdisc: &mut Qdisc<Green>, source: Source) -> Vec<u8> {
    (0..6).for_each(|_| source.offer(qdisc));
    qdisc.advance(Nanos::millis(100)).into_iter().map(|it| it.0.ds_field).collect()
}

#[test]
fn only_ect_1_is_marked_for_a_wait_of_over_a_millisecond() {
    let mut qdisc = shaped(&[(&BANDWIDTH, 13 * MBIT)]);
    assert_eq!(burst(&mut qdisc, source(1, 0, 1).ecn(ECT_1)), [1, 1, 3, 3, 3, 3]);
    assert_eq!((qdisc.stat(&ECN_MARKS), qdisc.class(2, &class::MARKS)), (4, 4));
    assert_eq!(burst(&mut qdisc, source(1, 0, 1).ecn(ECT_0)), [2; 6]);
    assert_eq!(burst(&mut shaped(&[(&ECN, 0)]), source(1, 0, 1).ecn(ECT_1)), [1; 6]);
}

#[test]
fn ce_threshold_marks_what_its_selector_chooses_and_wash_comes_after() {
    let mut qdisc = shaped(&[(&CE_THRESHOLD, 3500)]);
    assert_eq!(burst(&mut qdisc, source(1, 0, 1).ecn(ECT_0)), [2, 2, 2, 2, 3, 3]);
    assert_eq!(burst(&mut qdisc, source(1, 0, 1)), [0; 6]);
    qdisc.change(&options(&[(&CE_SELECTOR, 0xb8), (&CE_MASK, 0xfc), (&WASH, 1)])).unwrap();
    assert_eq!(burst(&mut qdisc, source(1, AF41, 1).ecn(ECT_0)), [2; 6]);
    assert_eq!(burst(&mut qdisc, source(1, EF, 1).ecn(ECT_0)), [2, 2, 2, 2, 3, 3]);
    assert_eq!(qdisc.class(3, &class::PACKETS), 6);
}

#[test]
fn classes_and_flows_account_for_their_own_packets() {
    let mut qdisc = shaped(&[(&aqm_proto::shared::LIMIT, 5)]);
    assert_eq!(burst(&mut qdisc, source(9, CS1, 1)).len(), 5);
    let figures = [&class::BYTES, &class::PACKETS, &class::DROPS, &class::BACKLOG]
        .map(|it| qdisc.class(1, it));
    assert_eq!((figures, qdisc.class(2, &class::PACKETS)), ([7500, 5, 1, 0], 0));
    for (stat, micros) in
        [(&class::MEAN_WAIT, 2000.0), (&class::PEAK_WAIT, 4000.0), (&class::TOTAL_WAIT, 10_000.0)]
    {
        assert_within(qdisc.class(1, stat) as f64, micros, 0.002);
    }
    let listed = qdisc.entries().next().unwrap();
    let figures =
        [&flow::DESTINATION_LOW, &flow::CLASS, &flow::BYTES, &flow::DROPS, &flow::PROTOCOL];
    assert_eq!(
        figures.map(|it| listed.get(it.attribute).unwrap()),
        [mapped(9) as u64, 1, 7500, 1, 17]
    );

    // Later traffic puts the burst out of the recent figures.
    run(&mut qdisc, &[source(9, CS1, 100)]);
    assert_eq!(qdisc.class(1, &class::PEAK_WAIT), 0);
}
