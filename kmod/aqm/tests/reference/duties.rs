// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the laws owe to the layer around them, apart from their equations.

use super::*;
use aqm::packet::flags;
use aqm_proto::feedback::Measurement;
use aqm_proto::shared::{BANDWIDTH, LIMIT, MEMORY};
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{eaqm_edge, fifa, green, rtt, two_region};
use common::eaqm::Ingress;
use common::{table, udp, Fifa, Green, TwoRegion};

#[test]
fn each_names_the_queue_that_the_guard_goes_by() {
    fn setpoint<L: Controller>(options: Options<'_>) -> u64 {
        marking::<L>(options).law().setpoint()
    }
    assert_eq!(setpoint::<Green>(&[(&green::TARGET, 20_000)]), 30_000);
    assert_eq!(setpoint::<Green>(&[PAPER]), u64::MAX);
    assert_eq!(setpoint::<Fifa>(&[(&fifa::TARGET, 20_000)]), 30_000);
    let red = [(&fifa::BASE, 0), (&fifa::RED_MIN, 10), (&fifa::RED_MAX, 50)];
    assert_eq!(setpoint::<Fifa>(&red), 30 * 1500);
    assert_eq!(setpoint::<TwoRegion>(&[(&two_region::BTARGET, 40)]), 40 * 1500);
}

fn counts_its_slots<L: Controller>() {
    let memory = |slots| Qdisc::<L>::fifo(&[(&rtt::FLOWS, slots)]).stat(&MEMORY);
    assert_eq!(memory(1100) - memory(100), 184_000);
    assert!(
        Qdisc::<L>::new(&[(&BANDWIDTH, 20 * MBIT), (&rtt::HOSTS, 1)]).stat(&MEMORY) <= 128 << 10
    );
}

#[test]
fn memory_follows_the_flow_table() {
    counts_its_slots::<Green>();
    counts_its_slots::<Fifa>();
}

/// A marked packet waits for a stalled device, far longer than the queue's length suggests.
fn times_from_the_real_departure<L: Controller>() {
    let mut qdisc = Qdisc::<L>::new(&[(&CAPACITY, 12 * MBIT), (&GUARD, 0), (&LIMIT, 5000)]);
    let mut sequence = 0;
    let mut next = |flags| {
        sequence += 1448;
        let mut packet = data(1, sequence);
        (packet.headers.ecn, packet.headers.flags) = (2, flags);
        packet
    };
    while qdisc.enqueue(&next(flags::ACK)) != Some(Outcome::Marked) {
        qdisc.now = qdisc.now + Nanos::micros(500);
        if qdisc.arrivals % 2 == 0 {
            qdisc.dequeue();
        }
    }
    qdisc.now = qdisc.now + Nanos::millis(3000);
    while qdisc.dequeue().is_some() {}
    qdisc.now = qdisc.now + Nanos::millis(40);
    qdisc.enqueue(&next(flags::ACK | flags::CWR));
    let entry = qdisc.entries().next().unwrap();
    assert_agrees(entry.get(flow::RTT.attribute).unwrap() as f64, 40_000.0, 0.01);
}

#[test]
fn a_round_trip_is_timed_from_the_real_departure() {
    times_from_the_real_departure::<Green>();
    times_from_the_real_departure::<Fifa>();
}

#[test]
fn two_region_rests_only_without_a_queue_and_without_signals() {
    let mut queue = marking::<TwoRegion>(&[]);
    let mut after = |packets, standing| {
        (0..packets).for_each(|_| _ = queue.meet(GAP, standing, &packet(1)));
        queue.law().is_at_rest()
    };
    assert_eq!(
        [after(200, 0), after(200, 1), after(2000, 100), after(60_000, 0)],
        [true, false, false, true]
    );
}

#[test]
fn an_edge_takes_4096_aggregates() {
    for (value, fits) in [(4095, true), (4096, false)] {
        let prefix = Prefix { address: mapped(0), length: 112, value };
        assert_eq!(Ingress::new(&[]).queue.change(&table(&[prefix])).is_ok(), fits);
    }
}

#[test]
fn an_edge_protects_only_its_own_hosts_probes() {
    let mut edge = Ingress::new(&[]);
    // The peer's port is 1, but its address is not that of these packets.
    edge.report(Measurement::Silent);
    let mut is_probe = |local, ports: [u32; 2], tcp| {
        let mut packet = Packet { local, ..if tcp { data(1, 0) } else { udp(1, 100) } };
        packet.headers.ports = (ports[0] << 16) | ports[1];
        let before = edge.queue.stat(&eaqm_edge::PROBES);
        edge.queue.offer(GAP, 0, &packet);
        edge.queue.stat(&eaqm_edge::PROBES) > before
    };
    assert!(is_probe(true, [7479, 9], false) && is_probe(true, [9, 7479], false));
    assert!(!is_probe(false, [9, 7479], false) && !is_probe(true, [9, 7479], true));
    assert!(!is_probe(true, [9, 1], false));
}
