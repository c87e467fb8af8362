// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an engine leaves undone to save the CPU must change nothing that matters.

mod common;

use aqm::engine::Size;
use aqm::laws::Controller;
use aqm::packet::flags::CWR;
use aqm::{Frames, Nanos};
use aqm_proto::eaqm_edge::UNCLASSIFIED;
use aqm_proto::feedback::Measurement;
use aqm_proto::rtt::{flow, hosts, FLOWS, HOSTS};
use aqm_proto::shared::{BANDWIDTH, CAPACITY, EXPRESS, OVERHEAD, PRESET, SPLIT_GSO, TIMER_GAP};
use aqm_proto::table::{mapped, Prefix};
use common::sources::STEP;
use common::*;

const MBIT: u64 = 125_000;

#[test]
fn a_timer_s_gap_makes_no_packet_early_and_none_later_than_that() {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 1000 * MBIT), (&TIMER_GAP, 200)]);
    (0..5000).for_each(|it| _ = qdisc.enqueue(&udp(it % 5, 1500)));
    let (start, mut alarms) = (qdisc.now, 0);
    for number in 0..5000 {
        if !qdisc.engine.is_due() {
            (qdisc.now, alarms) = (qdisc.engine.set_alarm(), alarms + 1);
            qdisc.engine.set_time(qdisc.now);
        }
        qdisc.dequeue().unwrap();
        let due = start + Nanos::micros(12 * number);
        assert!((due..due + Nanos::micros(200)).contains(&qdisc.now), "packet {number}");
    }
    assert_eq!(alarms, 301);
}

#[test]
fn an_alarm_that_a_change_has_outdated_puts_off_no_other() {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 125)]);
    (0..3).for_each(|_| _ = qdisc.enqueue(&udp(1, 1500)));
    qdisc.dequeue();
    assert!(qdisc.engine.set_alarm() > qdisc.now + Nanos::SECOND);
    qdisc.change(&options(&[(&BANDWIDTH, 12 * MBIT)])).unwrap();
    assert!(qdisc.engine.set_alarm() <= qdisc.now + Nanos::millis(1));
}

#[test]
fn the_clock_is_spared_only_in_a_fast_queue_that_stands() {
    for (values, stands, wanted) in [
        (&[(&CAPACITY, 1000 * MBIT)][..], true, 10),
        (&[(&CAPACITY, 1000 * MBIT)], false, 100),
        (&[(&CAPACITY, 100 * MBIT)], true, 100),
        (&[(&BANDWIDTH, 1000 * MBIT)], true, 100),
        (&[(&CAPACITY, 1000 * MBIT), (&PRESET, 1)], true, 100),
        (&[], true, 100),
    ] {
        let (mut qdisc, mut readings) = (Qdisc::<Green>::new(values), 0);
        let (packet, size, now) = (udp(1, 1500), Size::new(1500, 1, 0), qdisc.now);
        for _ in 0..100 {
            let engine = &mut qdisc.engine;
            engine.arrive(|| (readings += 1, now).1);
            let decision = engine.judge(&packet, size, 0);
            let (fifo, _, note) = engine.commit(&decision, size);
            if !stands {
                _ = engine.sent(engine.way_out(fifo), size, note);
            }
        }
        assert_eq!(readings, wanted, "{values:?}");
    }
}

#[test]
fn the_flows_of_a_lone_host_weigh_as_they_would_without_hosts() {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 200 * MBIT), (&HOSTS, hosts::DUAL_SOURCE)]);
    let mut heaviest = 0;
    for step in 0..20_000 {
        qdisc.enqueue(&udp(step % 32, 1500));
        qdisc.advance(STEP);
        if step % 500 == 0 {
            let weights = qdisc.entries().filter_map(|it| it.get(flow::WEIGHT.attribute));
            heaviest = weights.fold(heaviest, u64::max);
        }
    }
    assert!((1..4).contains(&(heaviest / 1_000_000_000)), "{heaviest}");
}

fn alias_of(flow: u32) -> u32 {
    (flow + 1).wrapping_mul(0x9e37_79b9)
}

/// Gives the same packets to one qdisc with aliases and to one without, which must do the same. A
/// signal is answered 200 steps later. `step` runs before each, and the link is overloaded at times.
fn assert_aliases_change_nothing<C: Controller>(express: u64, step: impl Fn(&mut Qdisc<C>, u32)) {
    let [(with, judged), (without, all)] = [true, false].map(|aliases| {
        let mut qdisc = Qdisc::<C>::new(&[(&BANDWIDTH, 100 * MBIT), (&EXPRESS, express)]);
        let (mut history, mut answers) = (Vec::new(), std::collections::BTreeMap::new());
        for number in 0..30_000u32 {
            step(&mut qdisc, number);
            let flow = if number % 97 == 0 { 8 } else { number % 7 };
            let mut packet = if flow < 5 { data(flow, number * 1448) } else { udp(flow, 1500) };
            packet.headers.ports += flow;
            packet.headers.ecn = if number % 301 == 0 { 3 } else { 2 } * (flow % 2) as u8;
            if number % 89 == 0 {
                (packet.length, packet.headers.payload) = (66, 0);
            }
            packet = answers.remove(&number).unwrap_or(packet);
            let flow = packet.headers.destination as u32;
            qdisc.alias = if aliases { alias_of(flow) } else { 0 };
            let outcome = qdisc.enqueue(&packet);
            if outcome.is_some() && flow < 5 {
                packet.headers.flags |= if packet.headers.ecn == 0 { 0 } else { CWR };
                answers.insert(number + 200, packet);
            }
            let left = qdisc.advance(Nanos::micros(if number % 10_000 < 6000 { 105 } else { 170 }));
            history.push(format!(
                "{outcome:?} {:?}",
                left.iter().map(|it| it.0.number).collect::<Vec<_>>()
            ));
        }
        assert!(history.iter().filter(|it| it.starts_with("Some")).count() > 100);
        let records = qdisc.entries().chain([qdisc.engine.stats(qdisc.now)]);
        history.extend(records.map(|it| format!("{it:?}")));
        (history, qdisc.judged)
    });
    assert_eq!(with.iter().zip(&without).find(|(one, other)| one != other), None);
    assert!(judged < all / 2, "{judged} of {all}");
}

#[test]
fn purple_does_the_same_by_the_short_way() {
    [0, 1].into_iter().for_each(|it| assert_aliases_change_nothing::<Purple>(it, |_, _| {}));
}

/// The flows below `end`, which is a power of 2, are the one aggregate.
fn aggregate_below(qdisc: &mut Qdisc<Edge>, end: u32) {
    let length = 128 - end.ilog2() as u8;
    qdisc.change(&table(&[Prefix { address: mapped(0), length, value: 0 }])).unwrap();
}

#[test]
fn eaqm_does_the_same_by_the_short_way_and_follows_a_new_table() {
    for express in [0, 1] {
        assert_aliases_change_nothing::<Edge>(express, |qdisc, number| {
            if number % 15_000 == 0 {
                aggregate_below(qdisc, if number == 0 { 2 } else { 4 });
            } else if number % 500 == 1 {
                eaqm::report(qdisc, Measurement::Answered { rtt: 120_000, queue_delay: 100_000 });
            }
            assert!(number < 20 || qdisc.stat(&UNCLASSIFIED) != 0);
        });
    }
}

#[test]
fn two_aliases_with_one_place_do_not_oust_each_other() {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 100 * MBIT)]);
    for flow in [1, 2, 1, 2, 1, 2] {
        qdisc.alias = flow;
        qdisc.enqueue(&udp(flow, 1500));
    }
    let [one, other] = [1, 2].map(|it| qdisc.engine.recall(it));
    assert!(one.is_some() && other.is_some() && one != other);
}

#[test]
fn a_flow_of_one_packet_gives_up_its_entry_before_one_that_is_known() {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 1000 * MBIT), (&FLOWS, 16)]);
    // The known one has sent less than any of those.
    (0..2).for_each(|_| _ = qdisc.enqueue(&udp(1, 100)));
    for flow in 100..160 {
        qdisc.advance(if flow % 5 == 0 { Nanos::millis(300) } else { STEP });
        // The law looks at the first packet after each pause.
        [2, flow].into_iter().for_each(|it| _ = qdisc.enqueue(&udp(it, 1500)));
    }
    assert!(qdisc
        .entries()
        .any(|it| it.get(flow::DESTINATION_LOW.attribute) == Some(mapped(1) as u64)));
}

#[test]
fn a_piece_holds_the_link_little_longer_than_a_segment() {
    let piece =
        |values: &[_]| Qdisc::<Green>::new(values).engine.piece(Size::new(44 * 1514, 44, 0));
    assert_eq!([20, 100, 400].map(|it| piece(&[(&CAPACITY, it * MBIT)])), [1, 2, 5]);
    assert_eq!([&SPLIT_GSO, &PRESET].map(|it| piece(&[(&CAPACITY, 400 * MBIT), (it, 1)])), [1, 1]);
}

/// SCTP's packets give 65,535 for the size of a segment.
#[test]
fn a_whole_gso_packet_is_charged_its_length_whatever_its_segments_claim() {
    for segment in [0, 1500, 65_535 + 42] {
        let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 8 * MBIT), (&OVERHEAD, 24)]);
        qdisc.engine.charge(Size::new(4200, 3, 8192), Frames { header: 14, segment });
        let taken = qdisc.engine.regulator().departure_time().unwrap() - qdisc.now;
        assert_eq!(taken, Nanos::micros(4200 + 3 * 24), "{segment}");
    }
}
