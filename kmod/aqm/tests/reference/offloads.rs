// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Here the model of a law that is given GSO packets is the same law, given their segments.

use super::*;
use aqm_proto::feedback::Measurement;
use aqm_proto::{eaqm_edge, fifa, green, purple, rtt, two_region, Record, Stat};
use common::eaqm::Ingress;
use common::{Fifa, Green, Purple, TwoRegion};

const SEGMENTS: u32 = 8;

/// The segments from `first` on, as the kernel would make them.
fn segments(one: &Packet<'static>, first: u32, count: u32) -> Packet<'static> {
    let mut packet = Packet { length: one.length * count, ..*one };
    packet.headers.sequence += first * one.headers.payload;
    packet.headers.payload *= count;
    packet
}

/// Offers them in one piece or singly, and returns how many were signalled.
fn offer<L: Controller>(queue: &mut Qdisc<L>, one: &Packet<'static>, whole: bool) -> u32 {
    match whole {
        true => queue.enqueue_gso(&segments(one, 0, SEGMENTS), SEGMENTS) as u32,
        false => (0..SEGMENTS).filter(|&it| queue.enqueue(&segments(one, it, 1)).is_some()).count()
            as u32,
    }
}

/// Three flows fill the link, behind a queue that is too long.
fn load<L: Controller>(
    queue: &mut Qdisc<L>,
    whole: bool,
    mut between: impl FnMut(&mut Qdisc<L>),
) -> u32 {
    let mut signals = 0;
    for step in 0..600 {
        queue.now = queue.now + Nanos::millis(SEGMENTS.into());
        queue.cut_to(40);
        let mut one = packet([20, 60, 200][step as usize % 3]);
        one.headers.sequence = step / 3 * SEGMENTS * one.headers.payload;
        signals += offer(queue, &one, whole);
        between(queue);
    }
    signals
}

#[track_caller]
fn assert_alike(outcomes: [(u32, Record); 2], stats: &[&Stat]) {
    let [(signals, got), (want_signals, want)] = outcomes;
    assert!(
        want_signals >= 3 && signals.abs_diff(want_signals) <= 1 + want_signals / 20,
        "{signals}, {want_signals}"
    );
    for stat in stats {
        let [got, want] = [&got, &want].map(|it| it.get(stat.attribute).unwrap() as f64);
        assert!(
            want > 0.0 && (got / want - 1.0).abs() < 0.02,
            "{}: {got} is not {want}",
            stat.name
        );
    }
}

#[track_caller]
fn agrees<L: Controller>(options: Options<'_>, stats: &[&Stat]) {
    let outcomes = [true, false].map(|whole| {
        let mut queue = marking::<L>(options);
        let signals = load(&mut queue, whole, |_| ());
        assert_eq!(queue.stat(&aqm_proto::shared::ECN_MARKS), signals.into());
        (signals, queue.engine.stats(queue.now))
    });
    assert_alike(outcomes, stats);
}

#[test]
fn the_laws_count_and_signal_alike() {
    let plain = (&rtt::ROUNDS, 0);
    for options in [&[plain][..], &[PAPER]] {
        agrees::<Green>(
            options,
            &[&green::UTILISATION, &green::MEAN_RTT, &green::PROBABILITY, &rtt::FROM_SOCKET],
        );
    }
    for options in [&[plain, (&fifa::BASE, 0)][..], &[PAPER]] {
        agrees::<Fifa>(options, &[&fifa::R_AVERAGE, &rtt::FROM_SOCKET]);
    }
    agrees::<Purple>(&[], &[&purple::LOAD, &purple::PROBABILITY]);
    agrees::<TwoRegion>(&[], &[&two_region::PERSISTENT, &two_region::PROBABILITY]);
}

#[test]
fn purple_counts_each_segment_that_arrives_marked() {
    let (mut queue, mut marked) = (marking::<Purple>(&[]), packet(100));
    marked.headers.ecn = 3;
    offer(&mut queue, &marked, true);
    assert_eq!(queue.stat(&purple::CE_SEEN), SEGMENTS.into());
}

#[test]
fn so_does_an_edge() {
    use eaqm_edge::aggregate::{BYTES, FLOW_RATE, MARKS, PACKETS, PROBABILITY};
    let outcomes = [true, false].map(|whole| {
        let mut edge =
            Ingress::new(&[(&CAPACITY, 12 * MBIT), (&GUARD, 0), (&eaqm_edge::COMPETE, 0)]);
        edge.report(Measurement::Silent);
        let signals = load(&mut edge.queue, whole, |queue| {
            common::eaqm::report(queue, Measurement::Answered { rtt: 60_000, queue_delay: 20_000 })
        });
        assert_eq!(
            (edge.stat(&MARKS), edge.stat(&PACKETS)),
            (signals.into(), 600 * u64::from(SEGMENTS))
        );
        (signals, edge.queue.engine.entry(edge.queue.now, 0).unwrap())
    });
    assert_alike(outcomes, &[&BYTES, &FLOW_RATE, &PROBABILITY]);
}
