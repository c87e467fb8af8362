// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Calls and refusals that only the kernel's side and `aqmtc` reach.

use crate::common::*;
use crate::MBIT;
use aqm::engine::FifoId;
use aqm::{Nanos, Outcome};
use aqm_proto::feedback::Measurement;
use aqm_proto::shared::*;
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{rtt, Record};

#[test]
fn a_packet_is_due_from_its_departure_time_on() {
    let mut queue = Qdisc::<Green>::new(&[(&BANDWIDTH, MBIT)]);
    queue.enqueue(&udp(1, 1500));
    queue.send();
    let due = queue.engine.regulator().departure_time().unwrap();
    for (now, wanted) in [(due - Nanos(1), false), (due, true), (due + Nanos(1), true)] {
        queue.engine.set_time(now);
        assert_eq!(queue.engine.is_due(), wanted);
    }
}

#[test]
fn a_thinned_ack_leaves_its_flows_queue_and_is_counted_apart() {
    let mut queue = Qdisc::<Green>::new(&[(&BANDWIDTH, 1000), (&EXPRESS, 0)]);
    let ack = udp(1, 100);
    (0..3).for_each(|_| assert_eq!(queue.enqueue(&ack), None));
    let last = *queue.queued().last().unwrap();
    assert_eq!([&ack, &udp(2, 100)].map(|it| queue.engine.find(it)), [Some(last.fifo), None]);
    let backlog =
        |it: &Qdisc<Green>| it.entries().next().unwrap().get(rtt::flow::BACKLOG.attribute);
    let before = backlog(&queue).unwrap();
    queue.engine.thinned(last.fifo, last.size);
    assert_eq!(backlog(&queue), Some(before - 100));
    assert_within(queue.stat(&QUEUE_DELAY) as f64, 200_000.0, 0.001);
    assert_eq!([&rtt::ACK_DROPS, &EARLY_DROPS, &TAIL_DROPS].map(|it| queue.stat(it)), [1, 0, 0]);
}

#[test]
fn idle_time_pays_for_what_ingress_has_dropped() {
    let next_gap = |idle: u64| {
        let mut queue = Qdisc::<Green>::new(&[(&BANDWIDTH, 1_000_000), (&INGRESS, 1)]);
        queue.enqueue(&udp(1, 400));
        queue.evict(queue.engine.fullest().unwrap(), Outcome::Early);
        queue.now = queue.now + Nanos::micros(idle);
        queue.enqueue(&udp(1, 1000));
        queue.send();
        (queue.engine.regulator().departure_time().unwrap() - queue.now).0 as f64
    };
    for (idle, micros) in [(0, 1400.0), (150, 1250.0), (5000, 1000.0)] {
        assert_within(next_gap(idle), micros * 1000.0, 0.002);
    }
}

#[test]
fn no_packet_is_lost_when_the_table_shrinks_below_its_flows() {
    let mut queue = Qdisc::<Green>::new(&[(&CAPACITY, 1000 * MBIT), (&EXPRESS, 0)]);
    (0..200).for_each(|index| assert_eq!(queue.enqueue(&data(index % 100, 0)), None));
    assert!(queue.queued().all(|it| it.fifo != FifoId::MAIN));
    queue.change(&options(&[(&rtt::FLOWS, 16)])).unwrap();
    let mut latest = [0; 100];
    for _ in 0..200 {
        let it = queue.dequeue().unwrap();
        assert!(std::mem::replace(&mut latest[it.flow as usize], it.number) < it.number);
    }
    assert!(queue.dequeue().is_none());
}

#[test]
fn feedback_needs_an_edge_and_the_token_of_its_table() {
    let batch = |token| eaqm::batch(token, Measurement::Lost);
    let prefixes = table(&[Prefix { address: mapped(0), length: 112, value: 1000 }]);
    let (mut edge, mut green) = (Qdisc::<Edge>::new(&[]), Qdisc::<Green>::new(&[]));
    assert!(edge.change(&batch(1)).is_err());
    edge.change(&prefixes).and(green.change(&prefixes)).unwrap();
    assert_eq!([1, 2].map(|it| edge.change(&batch(it)).is_ok()), [true, false]);
    assert!(green.change(&batch(1)).is_err());
    assert!(Qdisc::<Purple>::try_new(&prefixes).is_err());
}

#[test]
fn labels_as_the_only_source_must_be_on() {
    let accepts = |source, labels| {
        Qdisc::<Green>::try_new(&options(&[(&rtt::SOURCE, source), (&rtt::LABELS, labels)])).is_ok()
    };
    assert_eq!([accepts(2, 0), accepts(2, 1), accepts(3, 0)], [false, true, true]);
}

#[test]
fn a_kind_without_flows_or_aggregates_lists_none() {
    assert_eq!(Qdisc::<Purple>::new(&[]).engine.entry_count(), 0);
    assert_eq!(Qdisc::<TwoRegion>::new(&[]).engine.entry_count(), 0);
}

#[test]
fn queues_add_their_counts_and_either_their_rates_or_their_waits() {
    let stats = [&TAIL_DROPS, &DRAIN_RATE, &QUEUE_DELAY, &rtt::PREFIXES];
    for (is_pooled, wanted) in [(false, [5, 5, 3, 3]), (true, [5, 3, 5, 3])] {
        let mut total = Record::default();
        for value in [3, 2] {
            let mut part = Record::default();
            stats.iter().for_each(|it| part.put(it, value));
            aqm::pool::add_stats(&aqm_proto::green::KIND, &mut total, &part, is_pooled);
        }
        assert_eq!(stats.map(|it| total.get(it.attribute).unwrap()), wanted);
    }
}

#[test]
fn a_gso_packet_is_split_from_some_length_on() {
    let queue = Qdisc::<Green>::new(&[(&BANDWIDTH, 100 * MBIT)]);
    assert_eq!([1500, 65_000].map(|it| queue.engine.regulator().must_split(it)), [false, true]);
}

#[test]
fn the_guard_acts_before_a_small_byte_limit() {
    let mut queue = Qdisc::<TwoRegion>::new(&[(&BANDWIDTH, 100 * MBIT), (&MAX_BYTES, 30_000)]);
    let mut flood = || {
        for step in 0..35_000 {
            queue.offer(Nanos::micros(60), usize::MAX, &udp(1, 1500));
            (step % 2 == 0).then(|| queue.dequeue());
        }
        queue.stat(&TAIL_DROPS)
    };
    let at_first = flood();
    assert!(at_first > 0 && flood() == at_first);
}
