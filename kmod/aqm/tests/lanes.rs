// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The express lane, the rounds and the hosts' shares, under senders that answer to nothing.

mod common;

use aqm::engine::FifoId;
use aqm::laws::Controller;
use aqm::{Nanos, Outcome};
use aqm_proto::shared::{BANDWIDTH, EXPRESS, GUARD, LIMIT, PRESET};
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{green, rtt, Opt};
use common::sources::{every, run, Got, STEP};
use common::*;
use proptest::prelude::*;
use std::collections::HashMap;

const MBIT: u64 = 125_000;

fn call_beside_a_flood<L: Controller>(more: &[(&Opt, u64)]) -> Got {
    let mut qdisc = Qdisc::<L>::new(&[&[(&BANDWIDTH, 10 * MBIT)], more].concat());
    run(&mut qdisc, 6, &[&every(4, udp(1, 1500)), &every(199, udp(2, 214))])[&2]
}

#[test]
fn a_call_waits_for_one_packet_at_most_and_loses_none() {
    // The second of each pair is at its limit all the time.
    for more in [&[(&EXPRESS, 1)][..], &[(&EXPRESS, 1), (&GUARD, 0), (&LIMIT, 10)]] {
        for got in [
            call_beside_a_flood::<Green>(more),
            call_beside_a_flood::<Green>(&[more, &[(&green::TWO_QUEUES, 1)]].concat()),
            call_beside_a_flood::<Fifa>(more),
            call_beside_a_flood::<Purple>(more),
            call_beside_a_flood::<TwoRegion>(more),
            call_beside_a_flood::<Edge>(more),
        ] {
            assert!(got.longest_wait <= Nanos::micros(1200), "{got:?}");
            assert!(got.bytes + 214 >= got.offered, "{got:?}");
        }
    }
}

#[test]
fn there_is_one_fifo_under_preset_paper_and_in_2rred() {
    let paper = [(&PRESET, 1)];
    for got in [
        call_beside_a_flood::<Green>(&paper),
        call_beside_a_flood::<Fifa>(&paper),
        call_beside_a_flood::<Edge>(&paper),
        call_beside_a_flood::<TwoRegion>(&[]),
        call_beside_a_flood::<Purple>(&[(&EXPRESS, 0)]),
    ] {
        assert!(got.longest_wait > Nanos::millis(5) || got.bytes < got.offered / 2, "{got:?}");
    }
}

#[test]
fn a_flood_of_one_packet_flows_leaves_the_main_lane_a_quarter() {
    let mut qdisc = Qdisc::<Edge>::new(&[(&BANDWIDTH, 10 * MBIT)]);
    let (mut express, mut all) = (0, 0);
    for step in 0..20_000 {
        qdisc.enqueue(&udp(step, 300));
        for (packet, _) in qdisc.advance(STEP) {
            express += u32::from(packet.fifo == FifoId::EXPRESS);
            all += 1;
        }
    }
    assert_within(f64::from(express) / f64::from(all), 0.75, 0.02);
}

fn shares_of_unequal_senders<L: Controller>(more: &[(&Opt, u64)]) -> [f64; 4] {
    let mut qdisc = Qdisc::<L>::new(&[&[(&BANDWIDTH, 10 * MBIT)], more].concat());
    // 40, 9.2, 4.1 and 1 Mbit/s.
    let sources = [(1, 3, 1500), (2, 13, 1500), (3, 7, 360), (4, 121, 1500)]
        .map(|(flow, steps, length)| every(steps, udp(flow, length)));
    let got = run(&mut qdisc, 20, &[&sources[0], &sources[1], &sources[2], &sources[3]]);
    [1, 2, 3, 4].map(|flow| got[&flow].bytes as f64 / 10.0 / MBIT as f64)
}

#[test]
fn rounds_give_each_flow_what_it_sends_or_an_equal_share() {
    for shares in [shares_of_unequal_senders::<Green>(&[]), shares_of_unequal_senders::<Fifa>(&[])]
    {
        for (got, wanted) in shares.into_iter().zip([3.0, 3.0, 3.0, 0.99]) {
            assert_within(got, wanted, 0.04);
        }
    }
    // These promise the law alone.
    for plain in [[(&rtt::TRIM, 0)], [(&PRESET, 1)]] {
        assert!(shares_of_unequal_senders::<Fifa>(&plain)[0] > 6.0);
    }
}

#[test]
fn hosts_share_equally_before_their_flows_do() {
    for (hosts, wanted) in [(0, 1.0 / 9.0), (1, 0.5), (2, 1.0 / 9.0)] {
        let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 10 * MBIT), (&rtt::HOSTS, hosts)]);
        let mut lone = udp(100, 1500);
        lone.headers.source = mapped(7);
        let busy = |step: u64| (step % 7 == 0).then(|| udp((step / 7 % 8) as u32, 1500));
        let got = run(&mut qdisc, 20, &[&every(13, lone), &busy]);
        assert_within(got[&100].bytes as f64 / 100.0 / MBIT as f64, wanted, 0.05);
    }
}

#[test]
fn the_table_follows_the_rate_and_keeps_its_flows_when_it_is_resized() {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 20 * MBIT)]);
    let tracked = |qdisc: &Qdisc<Green>| qdisc.entries().count();
    let flows = |step: u64| (step % 10 == 0).then(|| udp((step / 10 % 100) as u32, 1500));
    run(&mut qdisc, 1, &[&flows]);
    assert_eq!((qdisc.option(&rtt::FLOWS), tracked(&qdisc)), (512, 100));
    qdisc.change(&options(&[(&BANDWIDTH, 150 * MBIT)])).unwrap();
    assert_eq!((qdisc.option(&rtt::FLOWS), tracked(&qdisc)), (8192, 100));

    qdisc.change(&options(&[(&rtt::FLOWS, 20)])).unwrap();
    assert_eq!(tracked(&qdisc), 20);
    let before = qdisc.stat(&rtt::UNTRACKED);
    run(&mut qdisc, 1, &[&flows]);
    assert_eq!(qdisc.stat(&rtt::UNTRACKED) - before, 800);
}

#[test]
fn flows_that_a_full_table_leaves_out_are_signalled_by_their_rtts() {
    let prefix = |address, value| Prefix { address: mapped(address), length: 112, value };
    let rtts = table(&[prefix(0, 50_000), prefix(1 << 16, 100_000)]);
    let options = options(&[(&BANDWIDTH, 1000 * MBIT), (&rtt::FLOWS, 16), (&rtt::ROUNDS, 0)]);
    let mut qdisc = Qdisc::<Green>::try_new(&[options, rtts].concat()).unwrap();
    let mut drops = [0.0; 2];
    // 1% more than the link takes, in turn from 128 flows of each RTT.
    for number in 0..2_400_000 {
        let far = number % 2;
        let outcome = qdisc.enqueue(&udp((far << 16) + number / 2 % 128, 1500));
        drops[far as usize] += f64::from(number > 1_200_000 && outcome == Some(Outcome::Early));
        qdisc.advance(Nanos(11_880));
    }
    // The inverse square of 65 and 115 ms, the queue included.
    assert_within(drops[0] / drops[1], 3.1, 0.15);
    assert_within(qdisc.stat(&rtt::FROM_TABLE) as f64, 2.4e6, 0.001);
}

#[test]
fn a_heavy_flow_gets_an_entry_amid_flows_of_one_packet_and_keeps_it() {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 10_000 * MBIT), (&rtt::FLOWS, 64)]);
    let mut heavy = udp(0, 1500);
    heavy.headers.ports = 7;
    for number in 1..100_000 {
        let flood = udp(number, if number < 80_000 { 1500 } else { 100 });
        qdisc.enqueue(&if number > 1000 && number % 10 == 0 { heavy } else { flood });
        qdisc.advance(Nanos::micros(20));
    }
    let heavy = qdisc.entries().find(|it| it.get(rtt::flow::DESTINATION_PORT.attribute) == Some(7));
    assert!(heavy.unwrap().get(rtt::flow::RATE.attribute) > Some(10 * MBIT));
}

/// The segments that a flow at 1.1 times the rate loses, in packets of so many segments.
fn signals<L: Controller>(segments: u32) -> f64 {
    let mut qdisc = Qdisc::<L>::new(&[(&BANDWIDTH, 1200 * MBIT)]);
    let mut lost = 400_000;
    for _ in 0..400_000 / segments {
        qdisc.enqueue_gso(&udp(1, 1500 * segments), segments);
        let left = qdisc.advance(Nanos(u64::from(segments) * 9091));
        lost -= left.iter().map(|it| it.0.size.segments).sum::<u32>();
    }
    (lost - qdisc.queued().map(|it| it.size.segments).sum::<u32>()).into()
}

#[test]
fn a_gso_packet_gets_the_signals_of_its_segments() {
    assert_within(signals::<Green>(40), signals::<Green>(1), 0.05);
    assert_within(signals::<Fifa>(40), signals::<Fifa>(1), 0.05);
    assert_within(signals::<Purple>(40), signals::<Purple>(1), 0.05);
    assert_within(signals::<TwoRegion>(40), signals::<TwoRegion>(1), 0.05);
}

#[derive(Clone, Debug)]
enum Event {
    /// Packets of so many flows from the first on, with so many leaving for each ten that come.
    Burst {
        first: u32,
        flows: u32,
        count: u32,
        length: u32,
        segments: u32,
        drain: u32,
        /// Whether flows have DSCPs and ECN bits that follow from their numbers.
        marked: bool,
    },
    Wait(u64),
    Change(Vec<u8>),
    Reset,
}

fn event() -> impl Strategy<Value = Event> {
    let flows = prop_oneof![1..4u32, 1..3000u32];
    let length = prop_oneof![Just(0), Just(64), Just(1500), 0..70_000u32];
    let segments = prop_oneof![3 => Just(1), 1 => 2..8u32];
    let burst = (0..6u32, flows, 1..600u32, length, segments, 0..14u32, any::<bool>());
    let change = |option: &'static Opt, values: std::ops::Range<u64>| {
        values.prop_map(move |value| Event::Change(options(&[(option, value)])))
    };
    prop_oneof![
        12 => burst.prop_map(|(first, flows, count, length, segments, drain, marked)| Event::Burst { first, flows, count, length, segments, drain, marked }),
        4 => (0..43u64).prop_map(|bits| Event::Wait(1 << bits)),
        1 => change(&EXPRESS, 0..2),
        1 => change(&rtt::ROUNDS, 0..2),
        1 => change(&rtt::FLOWS, 16..2000),
        1 => change(&rtt::HOSTS, 0..4),
        1 => change(&rtt::DIFFSERV, 0..5),
        1 => change(&green::TWO_QUEUES, 0..2),
        1 => change(&BANDWIDTH, 125..1 << 28),
        2 => change(&LIMIT, 1..1500),
        1 => Just(Event::Reset),
    ]
}

/// `twoqueue` may move a flow between its two lanes, so each keeps an order of its own. A flow with a
/// DSCP is another flow whenever the classes change.
fn keeps_order<L: Controller>(events: &[Event]) {
    let mut qdisc = Qdisc::<L>::new(&[(&BANDWIDTH, 10 * MBIT), (&EXPRESS, 1), (&GUARD, 0)]);
    let mut latest: HashMap<u32, [u64; 2]> = HashMap::new();
    let mut take = |qdisc: &mut Qdisc<L>| {
        let Some(packet) = qdisc.dequeue() else { return false };
        let lanes = match packet.fifo {
            fifo if fifo.is_express() => 0..2,
            FifoId::SECOND => 1..2,
            _ => 0..1,
        };
        for last in &mut latest.entry(packet.flow).or_default()[lanes] {
            assert!(std::mem::replace(last, packet.number) < packet.number, "{packet:?} is late");
        }
        true
    };
    let mut era = 0;
    for event in events {
        let classes = |qdisc: &Qdisc<L>| qdisc.engine.options().get(rtt::DIFFSERV.attribute);
        let before = classes(&qdisc);
        match *event {
            Event::Burst { first, flows, count, length, segments, drain, marked } => {
                for index in 0..count {
                    qdisc.now = qdisc.now + STEP;
                    let mut flow = first + index % flows;
                    qdisc.tags.dscp =
                        if marked { [8, 46, 45, 34, 16][flow as usize % 5] } else { 0 };
                    flow += if marked { (era + 1) << 16 } else { 0 };
                    // A socket changes its hash now and then, and some packets have none.
                    qdisc.alias = (flow + 1).wrapping_mul(0x9e37_79b9).wrapping_add(count)
                        * (index % 3).min(1);
                    let mut packet = udp(flow, length);
                    packet.headers.ecn = if marked { (index / flows % 4) as u8 } else { 0 };
                    match segments {
                        1 => drop(qdisc.enqueue(&packet)),
                        _ => drop(qdisc.enqueue_gso(&packet, segments)),
                    }
                    (index * drain / 10..(index + 1) * drain / 10)
                        .for_each(|_| _ = take(&mut qdisc));
                }
            }
            Event::Wait(time) => qdisc.now = qdisc.now + Nanos(time),
            // Not every kind has every option.
            Event::Change(ref payload) => drop(qdisc.change(payload)),
            Event::Reset => qdisc.reset(),
        }
        era += u32::from(classes(&qdisc) != before);
        let segments: u32 = qdisc.queued().map(|packet| packet.size.segments).sum();
        assert!(u64::from(segments) <= qdisc.option(&LIMIT));
    }
    while take(&mut qdisc) {}
    assert_eq!(qdisc.queued().count(), 0);
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn no_flow_is_reordered_and_no_packet_is_stranded(events in prop::collection::vec(event(), 1..40)) {
        keeps_order::<Green>(&events);
        keeps_order::<Purple>(&events);
        keeps_order::<TwoRegion>(&events);
    }
}
