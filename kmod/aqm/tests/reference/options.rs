// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the options that all kinds share, and their statistics, promise.

use crate::common::sources::{every, run};
use crate::common::*;
use crate::{packet, Options, MBIT, PAPER};
use aqm::laws::Controller;
use aqm::prefix_table::Upload;
use aqm::Nanos;
use aqm_proto::rtt::{self, class, flow, LABEL_PREFIX};
use aqm_proto::shared::*;
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::Stat;

#[test]
fn noecn_drops_what_would_be_marked() {
    fn check<L: Controller>() {
        for ecn in [0, 1] {
            let mut queue = Qdisc::<L>::new(&[(&BANDWIDTH, 4 * MBIT), (&ECN, ecn), (&GUARD, 0)]);
            run(&mut queue, 3, &[&every(25, packet(50))]);
            let [marks, drops] = [&ECN_MARKS, &EARLY_DROPS].map(|it| queue.stat(it));
            assert!(if ecn == 1 { marks > 0 } else { marks == 0 && drops > 0 }, "{}", L::KIND.name);
        }
    }
    check::<Green>();
    check::<Fifa>();
    check::<Purple>();
    check::<TwoRegion>();
}

#[test]
fn a_longer_label_counts_as_label_max() {
    for (label_ms, most_ms, believed_ms) in
        [(200, Some(300), 200), (900, Some(300), 300), (5000, None, 1000)]
    {
        let most = Vec::from_iter(most_ms.map(|it| (&rtt::LABEL_MAX, it * 1000)));
        let mut queue = Qdisc::<Green>::fifo(&most);
        let label = [&LABEL_PREFIX[..], &u16::to_be_bytes(label_ms * 10)].concat();
        let mut labelled = data(1, 0);
        labelled.headers.options = &label;
        queue.enqueue(&labelled);
        assert_eq!(
            queue.entries().next().unwrap().get(flow::RTT.attribute),
            Some(believed_ms * 1000)
        );
    }
}

#[test]
fn a_packet_that_is_pushed_out_counts_against_its_own_flow() {
    let mut queue = Qdisc::<Green>::new(&[(&BANDWIDTH, MBIT), (&LIMIT, 10)]);
    for flow in [1; 10].into_iter().chain([2; 3]) {
        assert_eq!(queue.enqueue(&data(flow, 0)), None);
    }
    let of = |address: u32, stat: &Stat| {
        let is_it = |it: &aqm_proto::Record| {
            it.get(flow::DESTINATION_LOW.attribute) == Some(mapped(address) as u64)
        };
        queue.entries().find(is_it).unwrap().get(stat.attribute).unwrap()
    };
    assert_eq!([of(1, &flow::DROPS), of(2, &flow::DROPS)], [3, 0]);
    assert_eq!(
        [queue.stat(&TAIL_DROPS), queue.class(2, &class::DROPS), queue.len() as u64],
        [3, 3, 10]
    );
}

/// While a main lane waits, the express lane holds 1 ms of the link, or four frames if that is more.
#[test]
fn the_express_lane_has_a_cap() {
    for (mbit, cap) in [(10, 4 * 1514), (200, 25_000)] {
        let mut queue = Qdisc::<Green>::new(&[(&BANDWIDTH, mbit * MBIT), (&rtt::FLOWS, 4096)]);
        for _ in 0..200 {
            queue.enqueue(&data(1, 0));
        }
        // The credit that these earn does not add up beyond it.
        for _ in 0..100 {
            queue.send();
        }
        let before = queue.stat(&EXPRESS_PACKETS);
        for flow in 2..300 {
            queue.enqueue(&udp(flow, 200));
        }
        assert_eq!(queue.stat(&EXPRESS_PACKETS) - before, cap / 200);
    }
}

#[test]
fn only_a_qdisc_that_nobody_asks_about_may_be_skipped() {
    let may = |options: Options<'_>| Qdisc::<Green>::new(options).engine.may_be_skipped();
    assert!(may(&[]) && may(&[(&LIMIT, 50), (&WASH, 0)]));
    for option in
        [PAPER, (&BANDWIDTH, MBIT), (&CAPACITY, MBIT), (&WASH, 1), (&SPLIT_GSO, 1), (&rtt::NAT, 1)]
    {
        assert!(!may(&[option]), "{}", option.0.name);
    }
    let mut edge = Qdisc::<Edge>::new(&[]);
    for prefixes in [&[Prefix { address: mapped(0), length: 112, value: 0 }][..], &[]] {
        edge.change(&table(prefixes)).unwrap();
        assert_eq!(edge.engine.may_be_skipped(), prefixes.is_empty());
    }
}

#[test]
fn classes_and_the_ack_filter_need_rounds() {
    let lacks = |options: Options<'_>| Qdisc::<Fifa>::new(options).engine.lacks_rounds();
    assert!(!lacks(&[(&rtt::ROUNDS, 0)]));
    for option in [(&rtt::DIFFSERV, 2), (&rtt::ACK_FILTER, 1)] {
        assert!(!lacks(&[option]) && lacks(&[option, (&rtt::ROUNDS, 0)]));
    }
}

#[test]
fn the_kernel_s_side_is_told_what_it_must_provide() {
    let needs = |options: Options<'_>| {
        let engine = Qdisc::<Green>::new(options).engine;
        [engine.regulator().is_framed(), engine.needs_time(), engine.regulator().may_split()]
    };
    assert_eq!(needs(&[(&BANDWIDTH, MBIT)]), [false, false, true]);
    let all = [(&BANDWIDTH, MBIT), (&OVERHEAD, 4), (&rtt::CE_THRESHOLD, 1000), (&SPLIT_GSO, 0)];
    assert_eq!(needs(&all), [true, true, false]);
}

#[test]
fn splits_and_packets_that_were_never_judged_are_counted() {
    let mut queue = Qdisc::<Purple>::new(&[]);
    queue.engine.regulator_mut().count_split();
    queue.engine.regulator_mut().count(aqm::Outcome::Overflow, 5);
    assert_eq!([queue.stat(&GSO_SPLITS), queue.stat(&TAIL_DROPS)], [1, 5]);
}

#[test]
fn the_statistic_memory_has_all_that_was_allocated() {
    fn check<L: Controller>(payload: &[u8]) {
        let before = ALLOCATED.get();
        let mut plan =
            aqm::engine::Plan::<L, ()>::new(None, &mut Upload::default(), payload).unwrap();
        let engine =
            aqm::engine::Engine::<L, ()>::new(&mut plan, 1514, &SEED, Nanos::ZERO).unwrap();
        drop(plan);
        let all = ALLOCATED.get() - before + size_of_val(&engine);
        assert_eq!(
            engine.stats(Nanos::ZERO).get(MEMORY.attribute),
            Some(all as u64),
            "{}",
            L::KIND.name
        );
    }
    let prefixes = table(&[Prefix { address: mapped(0), length: 112, value: 1000 }]);
    check::<Green>(&[options(&[(&rtt::HOSTS, 3)]), prefixes.clone()].concat());
    check::<Fifa>(&[]);
    check::<Purple>(&[]);
    check::<TwoRegion>(&[]);
    check::<Edge>(&prefixes);
}

#[test]
fn a_class_s_waits_are_those_of_its_packets() {
    let mut queue = Qdisc::<Green>::new(&[(&BANDWIDTH, 12 * MBIT)]);
    for _ in 0..11 {
        queue.enqueue(&data(1, 0));
    }
    queue.advance(Nanos::millis(20));
    for (stat, micros) in
        [(&class::MEAN_WAIT, 5000.0), (&class::PEAK_WAIT, 10_000.0), (&class::TOTAL_WAIT, 55_000.0)]
    {
        assert_within(queue.class(2, stat) as f64, micros, 0.001);
    }
}
