// SPDX-License-Identifier: GPL-2.0 OR MIT

//! GREEN, section 2.

use super::*;
use aqm_proto::green::*;
use aqm_proto::rtt::TRIM;
use aqm_proto::shared::LIMIT;
use common::{assert_within, Green};

/// Equation 3, for a share in packets a second.
fn equation_3(share: f64, rtt: f64) -> f64 {
    (1.31 / (share * rtt)).powi(2)
}

#[test]
fn probabilities_follow_equation_3_whatever_the_queue() {
    for standing in [0, 100] {
        let mut queue = marking::<Green>(&[PAPER]);
        let rtts = [30, 60, 120, 270];
        signal_rates(&mut queue, &rtts, standing, 1000);
        assert_eq!(queue.stat(&FLOW_COUNT), 4);
        assert_eq!(queue.stat(&MEAN_RTT), 120_000);
        let share = queue.decimal(&GAMMA) * 1000.0 / 4.0;
        for rtt in rtts {
            let probability = queue.decimal(&PROBABILITY) * weight(&queue, rtt);
            assert_agrees(probability, equation_3(share, f64::from(rtt) / 1e3), 0.003);
        }
    }
}

#[test]
fn packets_are_signalled_at_their_flows_probability() {
    let mut queue = marking::<Green>(&[PAPER, (&MATHIS, 2620 * ONE / 1000)]);
    let rates = signal_rates(&mut queue, &[20, 40, 0], 0, 20_000);
    // Twice the constant is half the share, and a flow without an RTT has the mean.
    for (rate, rtt) in rates.into_iter().zip([0.02, 0.04, 0.03]) {
        assert_within(rate, equation_3(1000.0 / 3.0 / 2.0, rtt), 0.08);
    }
}

#[test]
fn gamma_follows_utilisation_and_overflow() {
    let mut queue = Qdisc::<Green>::fifo(&[PAPER, (&CAPACITY, 12 * MBIT), (&LIMIT, 50)]);
    // Each window's microseconds between packets, flows, standing queue, and a burst.
    let windows = [
        (1000, 20, 0, 0),
        (2000, 20, 9, 0),
        (1000, 20, 0, 0),
        (1000, 20, 0, 99),
        (2000, 20, 0, 99),
        (8000, 20, 0, 0),
        (4000, 20, 0, 0),
        (1000, 20, 0, 0),
        (8000, 20, 0, 0),
        (2000, 1, 0, 0),
        (1000, 1, 0, 0),
        (8000, 1, 0, 0),
        (1000, 1, 0, 99),
        (1000, 1, 0, 0),
    ];
    let (mut gamma, mut used, mut last_flows) = (1.0f64, 0.0, 1);
    for (gap, flows, standing, burst) in windows {
        let (mut sent, mut overflowed) = (0.0f64, false);
        for index in 0..1_000_000 / gap {
            for _ in 0..=if index == 100 { burst } else { 0 } {
                overflowed |= queue.enqueue(&packet(70 + index % flows)) == Some(Outcome::Overflow);
            }
            if index == 0 {
                assert_agrees(queue.decimal(&UTILISATION), used, 0.001);
                assert_eq!(queue.stat(&FLOW_COUNT), last_flows.into());
                assert_agrees(queue.decimal(&GAMMA), gamma, 0.002);
            }
            queue.now = queue.now + Nanos::micros(gap.into());
            while queue.len() > standing {
                queue.dequeue();
                sent += 1.0;
            }
        }
        (used, last_flows) = ((sent / 1000.0).min(1.0), flows);
        if overflowed {
            gamma *= 0.95;
        } else if used < 0.98 {
            gamma *= ((1.0 + used) / (2.0 * used)).min(2.5);
        }
        gamma = gamma.min((4.0 * f64::from(flows) * used).round().max(1.0));
    }
}

#[test]
fn a_quiet_link_winds_nothing_up() {
    for gap in [Nanos::millis(50), Nanos::millis(2500)] {
        let mut queue = marking::<Green>(&[PAPER, (&CAPACITY, 13 * MBIT)]);
        signal_rates(&mut queue, &[100, 200], 0, 5000);
        assert!(queue.decimal(&GAMMA) > 1.3);
        (0..400).for_each(|index| _ = queue.offer(gap, 0, &packet(100 + index % 2)));
        assert_eq!(queue.decimal(&GAMMA), 1.0);
    }
}

#[test]
fn flows_are_forgotten_after_an_idle_window() {
    for (idle_ms, flows) in [(400, 3), (1100, 0)] {
        let mut queue = marking::<Green>(&[PAPER, (&WINDOW, 500_000)]);
        signal_rates(&mut queue, &[10, 20, 30], 0, 200);
        queue.now = queue.now + Nanos::millis(idle_ms);
        assert_eq!(queue.stat(&FLOW_COUNT), flows);
        queue.enqueue(&packet(10));
        assert_eq!(queue.stat(&FLOW_COUNT), flows.max(1));
    }
}

const STEERED: Options<'_> = &[(&TRIM, 0), (&TARGET, 20_000)];

#[test]
fn the_default_equation_allows_for_cubic_timeouts_and_the_queue() {
    let mut queue = marking::<Green>(STEERED);
    let rtts = [1, 40, 259, 900];
    signal_rates(&mut queue, &rtts, 20, 2500);
    let share = queue.decimal(&GAMMA) * 1000.0 / 4.0;
    for rtt_ms in rtts {
        let rtt = f64::from(rtt_ms + 20) / 1e3;
        let reno = equation_3(share, rtt);
        // CUBIC's window is (RTT/p)^¾, and timeouts allow 1 / (1.84·RTO·p^1.5) packets a second.
        let cubic = rtt / (share * rtt).powf(4.0 / 3.0);
        let timeouts = (1.84 * (rtt + 0.2) * share).powf(-2.0 / 3.0);
        let want = reno.max((reno * cubic).sqrt()).min(timeouts);
        assert_agrees(queue.decimal(&PROBABILITY) * weight(&queue, rtt_ms), want, 0.01);
    }
}

#[test]
fn the_default_gamma_follows_the_queueing_delay() {
    let mut queue = marking::<Green>(STEERED);
    let mut at_target = 0.0;
    for standing in [20, 60, 30, 10, 4] {
        signal_rates(&mut queue, &[5000], standing, 200);
        let before = queue.decimal(&GAMMA);
        signal_rates(&mut queue, &[5000], standing, 2000);
        // The probability goes as 1/γ², so two seconds' doublings halve γ half as often.
        let (gain, doublings) = steering(standing as f64 / 20.0);
        let gamma = queue.decimal(&GAMMA);
        assert_agrees(gamma / before, (-doublings).exp2(), 0.005);
        // At so long an RTT, the mean of Reno's and CUBIC's exponents is 5/3.
        let unsteered = queue.decimal(&PROBABILITY) * gamma.powf(5.0 / 3.0) / gain;
        at_target = if standing == 20 { unsteered } else { at_target };
        assert_within(unsteered, at_target, 0.02);
    }
}

#[test]
fn the_default_gamma_is_bounded_and_drifts_back_on_a_quiet_link() {
    for (standing, bound, drifted) in [(0, 8.0, 8f64.powf(0.25)), (200, 1.0 / 64.0, 1.0 / 16.0)] {
        let mut queue = marking::<Green>(STEERED);
        signal_rates(&mut queue, &[100, 200], standing, 8000);
        assert_agrees(queue.decimal(&GAMMA), bound, 0.001);
        let mut quiet_for = |packets| {
            (0..packets).for_each(|it| _ = queue.offer(Nanos::millis(40), 0, &packet(1 + it % 2)));
            queue.decimal(&GAMMA)
        };
        // The first window still saw the old traffic.
        let (two_windows, many) = (quiet_for(55), quiet_for(500));
        assert_within(two_windows, drifted, 0.3);
        assert_agrees(many, 1.0, 0.001);
    }
}
