// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an engine leaves undone to save the CPU must change nothing that matters.

mod common;

use aqm::engine::Size;
use aqm::Nanos;
use aqm_proto::rtt::{flow, hosts, HOSTS};
use aqm_proto::shared::{BANDWIDTH, CAPACITY, PRESET, TIMER_GAP};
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
