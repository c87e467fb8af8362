// SPDX-License-Identifier: GPL-2.0 OR MIT

//! EAQM's equation and the shaper's clock. `reference` has the other laws.

mod common;

use aqm::packet::Packet;
use aqm::Nanos;
use aqm_proto::eaqm_edge::aggregate;
use aqm_proto::feedback::Measurement;
use aqm_proto::shared::{BANDWIDTH, PRESET};
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::Opt;
use common::eaqm::report;
use common::*;

const PAPER: (&Opt, u64) = (&PRESET, 1);
const MBIT: u64 = 125_000;

#[test]
fn eaqm_solves_equation_6_and_fades() {
    for (rtt, delay) in [(0.04, 0.005), (0.24, 0.03), (0.1, 0.4)] {
        let mut queue = Qdisc::<Edge>::fifo(&[PAPER]);
        queue.change(&table(&[Prefix { address: mapped(0), length: 127, value: 0 }])).unwrap();
        for _ in 0..2000 {
            report(
                &mut queue,
                Measurement::Answered {
                    rtt: (rtt * 1e6) as u32,
                    queue_delay: (delay * 1e6) as u32,
                },
            );
        }
        let probability = |queue: &Qdisc<Edge>| {
            queue.engine.entry(queue.now, 0).unwrap().get(aggregate::PROBABILITY.attribute).unwrap()
                as f64
                / 1e9
        };
        let (p, x) = (probability(&queue), probability(&queue).sqrt());
        assert_within(
            rtt * ((2.0f64 / 3.0).sqrt() * x + 12.0 * (3.0f64 / 8.0).sqrt() * x.powi(3)),
            (0.015f64 * delay).sqrt(),
            1e-4,
        );

        let mut drops = |flow| {
            (0..300_000).filter(|_| queue.offer(Nanos(1), 0, &data(flow, 0)).is_some()).count()
                as f64
                / 3e5
        };
        assert_within(drops(1), p, 0.07);
        assert_eq!(drops(2), 0.0);
        queue.now = queue.now + Nanos::millis(1900);
        assert_eq!(probability(&queue), p);
        queue.now = queue.now + Nanos::millis(2400);
        assert_eq!(probability(&queue), 0.0);
    }
}

#[test]
fn the_shaper_keeps_fractions_of_a_nanosecond() {
    for rate in [125, MBIT, 999 * MBIT, 100_000 * MBIT] {
        let mut queue = Qdisc::<Edge>::fifo(&[(&BANDWIDTH, rate)]);
        let (start, packet) = (queue.now, Packet { length: 66, ..Packet::default() });
        for _ in 0..=100_000 {
            queue.enqueue(&packet);
            queue.send();
        }
        assert_within(66e5 / ((queue.now - start).0 as f64 / 1e9), rate as f64, 1e-4);
    }
}
