// SPDX-License-Identifier: GPL-2.0 OR MIT

//! EAQM, section 2. Times are in seconds.

use super::*;
use aqm_proto::eaqm_edge::aggregate::{DISTANCE, PROBABILITY, QUEUE_DELAY, RTT};
use aqm_proto::eaqm_edge::{FLOW_PPS, SLOPE, STEEPNESS, TARGET, WEIGHT};
use common::assert_within;
use common::eaqm::Ingress;

const BETA: f64 = 0.015;

/// The probability at which the right side of equation 6 is `rate`.
pub fn equation_6(rtt: f64, rate: f64) -> f64 {
    let throughput =
        |p: f64| 1.0 / (rtt * (2.0 * p / 3.0).sqrt() + 12.0 * rtt * (3.0 * p / 8.0).sqrt() * p);
    let halve = |(low, high): (f64, f64), _| match (low + high) / 2.0 {
        middle if throughput(middle) > rate => (middle, high),
        middle => (low, middle),
    };
    (0..60).fold((0.0, 1.0), halve).0
}

fn equation_9(delay: f64) -> f64 {
    (1.0 / (BETA * delay)).sqrt()
}

fn settled(options: &[(&Opt, u64)], rtt: f64, delay: f64) -> Ingress {
    let mut edge = Ingress::new(options);
    (0..2000).for_each(|_| edge.probe(rtt, delay));
    edge
}

fn dropped(edge: &mut Ingress) -> f64 {
    (0..100_000).filter(|_| !edge.passes(1)).count() as f64 / 1e5
}

#[test]
fn equation_6_follows_the_averages_of_equation_1() {
    for (options, weight) in [(&[PAPER][..], 0.01), (&[PAPER, (&WEIGHT, ONE / 5)], 0.2)] {
        let (mut rtt, mut delay) = (0.08, 0.01);
        let mut edge = settled(options, rtt, delay);
        for step in 0..600 {
            let queue = if step < 300 { 0.06 } else { 0.005 } + 0.004 * f64::from(step % 7);
            let sample = if step < 150 { 0.07 } else { 0.2 } + queue;
            edge.probe(sample, queue);
            rtt = (1.0 - weight) * rtt + weight * sample;
            delay = (1.0 - weight) * delay + weight * queue;
            assert_within(edge.stat(&RTT) as f64 / 1e6, rtt, 1e-4);
            assert_within(edge.stat(&QUEUE_DELAY) as f64 / 1e6, delay, 1e-4);
            assert_within(edge.decimal(&PROBABILITY), equation_6(rtt, equation_9(delay)), 2e-4);
        }
    }
}

#[test]
fn a_small_probability_is_that_of_equation_7() {
    let (rtt, delay) = (0.5, 0.002);
    let edge = settled(&[PAPER], rtt, delay);
    assert_within(edge.decimal(&PROBABILITY), 3.0 * BETA * delay / (2.0 * rtt * rtt), 0.005);
}

#[test]
fn equation_2_is_proportional_to_the_average_delay_at_any_rtt() {
    for (preset, rtt) in [(0, 0.1), (1, 0.1), (1, 0.4)] {
        let mut delay = 0.02;
        let mut edge = settled(&[(&PRESET, preset), (&SLOPE, 3 * ONE / 2)], rtt, delay);
        for _ in 0..100 {
            edge.probe(rtt, 0.08);
            delay = 0.99 * delay + 0.01 * 0.08;
            assert_within(edge.decimal(&PROBABILITY), 1.5 * delay, 1e-4);
        }
        assert_within(dropped(&mut edge), 1.5 * delay, 0.05);
    }
}

#[test]
fn the_options_of_the_map_replace_equation_9() {
    let map = [PAPER, (&TARGET, 10_000), (&FLOW_PPS, 300 * ONE), (&STEEPNESS, 2 * ONE)];
    for delay in [0.004, 0.01, 0.05] {
        let want = equation_6(0.1, 300.0 * (0.01f64 / delay).powi(2));
        assert_within(settled(&map, 0.1, delay).decimal(&PROBABILITY), want, 1e-3);
    }
}

#[test]
fn the_probability_stops_at_one_half() {
    assert!(equation_6(0.02, equation_9(2.0)) > 0.9);
    for options in [&[PAPER][..], &[(&SLOPE, ONE)]] {
        let mut edge = settled(options, 0.02, 2.0);
        assert_eq!(edge.decimal(&PROBABILITY), 0.5);
        assert_within(dropped(&mut edge), 0.5, 0.02);
    }
}

#[test]
fn marks_turn_into_drops_only_at_that_cap() {
    for (delay, outcome) in [(0.02, Outcome::Marked), (2.0, Outcome::Early)] {
        let mut edge = settled(&[PAPER, (&ECN, 1), (&GUARD, 1)], 0.02, delay);
        let mut packet = data(1, 0);
        packet.headers.ecn = 2;
        assert_eq!((0..1000).find_map(|_| edge.queue.offer(Nanos(1), 0, &packet)), Some(outcome));
    }
}

/// A restarted agent takes its floor from that.
#[test]
fn the_distance_is_right_from_the_first_probes_on() {
    let mut edge = Ingress::new(&[]);
    for delay in [0.6, 0.3, 0.02] {
        edge.probe(0.04 + delay, delay);
        edge.report(aqm_proto::feedback::Measurement::Lost);
        assert_eq!(edge.stat(&DISTANCE), 40_000);
    }
}
