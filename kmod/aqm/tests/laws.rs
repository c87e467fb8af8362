// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The published laws against their equations and tables.

mod common;

use aqm::packet::{flags, Packet};
use aqm::{Law, Nanos};
use aqm_proto::eaqm_edge::aggregate;
use aqm_proto::feedback::{self, Measurement, Report};
use aqm_proto::shared::{BANDWIDTH, CAPACITY, ECN, LIMIT, PRESET};
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{fifa, green, purple, two_region, Opt};
use common::*;

const PAPER: (&Opt, u64) = (&PRESET, 1);
const MBIT: u64 = 125_000;
/// A 1500-byte packet at 12 Mbit/s.
const GAP: Nanos = Nanos::millis(1);

/// The share of each flow's packets that is signalled, when the flows take turns.
fn signal_rates<L: Law>(
    queue: &mut Queue<L>,
    rtts_ms: &[u32],
    standing: usize,
    rounds: u32,
) -> Vec<f64> {
    let mut signals = vec![0.0; rtts_ms.len()];
    for round in 0..rounds {
        for (flow, rtt) in rtts_ms.iter().enumerate() {
            let packet =
                Packet { socket_rtt: rtt * 1000, ..data(flow as u32, round.wrapping_mul(1448)) };
            signals[flow] += f64::from(u8::from(queue.offer(GAP, standing, &packet).is_some()))
                / f64::from(rounds);
        }
    }
    signals
}

#[test]
fn green_signals_by_equation_3() {
    let mut queue = Queue::<Green>::new(&[PAPER, (&CAPACITY, 11 * MBIT)]);
    let rates = signal_rates(&mut queue, &[50, 100, 200, 200, 200], 0, 400_000);
    assert_eq!(queue.stat(&green::FLOW_COUNT), 5);
    assert_eq!(queue.decimal(&green::GAMMA), 1.0);
    for (rate, rtt) in rates.into_iter().zip([0.05f64, 0.1, 0.2]) {
        assert_within(rate, (5.0 * 1500.0 * 1.31 / (11e6 / 8.0 * rtt)).powi(2), 0.12);
    }
}

#[test]
fn green_moves_gamma_by_utilisation_and_overflow() {
    // Half used: γ grows by (1 + U) / 2U = 1.5 in a window, up to its bound.
    let mut queue = Queue::<Green>::new(&[PAPER, (&CAPACITY, 24 * MBIT), (&LIMIT, 10)]);
    signal_rates(&mut queue, &[500], 0, 1500);
    assert_within(queue.decimal(&green::GAMMA), 1.5, 0.02);
    signal_rates(&mut queue, &[500], 0, 10_000);
    assert_within(queue.decimal(&green::GAMMA), 4.0, 0.001);
    signal_rates(&mut queue, &[500], 99, 2000);
    assert_within(queue.decimal(&green::GAMMA), 4.0 * 0.95 * 0.95, 0.001);
    // A quiet hour winds nothing up.
    (0..360).for_each(|_| _ = queue.offer(Nanos::millis(10_000), 0, &data(0, 0)));
    assert_within(queue.decimal(&green::GAMMA), 1.0, 0.001);
}

#[test]
fn fifa_scales_the_base_by_equation_4() {
    for (ecn, alpha) in [(0, 0.65), (1, 1.6)] {
        let mut queue = Queue::<Fifa>::new(&[
            PAPER,
            (&CAPACITY, 10 * MBIT),
            (&ECN, ecn),
            (&fifa::AVPKT, 1500),
            (&fifa::RED_MIN, 10),
        ]);
        signal_rates(&mut queue, &[50, 150, 0], 20, 5000);
        let rates = signal_rates(&mut queue, &[50, 150, 0], 20, 200_000);
        let formula = queue.stat(&fifa::R_FORMULA) as f64 / 1000.0;
        assert!((formula - 100.0).abs() < 15.0, "{formula}");
        // Halfway between RED's thresholds, for the flow without an RTT.
        assert_within(rates[2], 0.05, 0.06);
        assert_within(rates[0] / rates[2], (formula / 50.0).powf(alpha), 0.05);
        assert_within(rates[1] / rates[2], (formula / 150.0).powf(1.4), 0.05);
    }
}

#[test]
fn fifa_with_the_papers_red_and_without_exponents() {
    let mut queue =
        Queue::<Fifa>::new(&[PAPER, (&CAPACITY, 10 * MBIT), (&fifa::ALPHA, 0), (&fifa::BETA, 0)]);
    assert_eq!(
        [&fifa::RED_MIN, &fifa::RED_MAX, &fifa::RED_WEIGHT].map(|it| queue.option(it)),
        [10, 30, 800_000]
    );
    let rates = signal_rates(&mut queue, &[10, 400], 15, 100_000);
    assert_within(rates[0], rates[1], 0.05);
}

#[test]
fn every_base_rises_above_its_target_and_falls_below_it() {
    for (preset, base) in [0, 1].into_iter().flat_map(|preset| [0, 1, 2].map(|base| (preset, base)))
    {
        let mut queue =
            Queue::<Fifa>::new(&[(&PRESET, preset), (&fifa::BASE, base), (&CAPACITY, 12 * MBIT)]);
        signal_rates(&mut queue, &[100], 45, 30_000);
        assert!(queue.decimal(&fifa::PROBABILITY) > 0.004, "{preset} {base}");
        signal_rates(&mut queue, &[100], 0, 120_000);
        assert!(queue.decimal(&fifa::PROBABILITY) < 1e-5, "{preset} {base}");
    }
}

fn thresholds(queue: &Queue<TwoRegion>) -> [u64; 4] {
    [&two_region::BMIN, &two_region::BFLAT, &two_region::BTARGET, &two_region::BMAX]
        .map(|it| queue.option(it))
}

#[test]
fn two_region_thresholds_match_the_thesis() {
    // Tables 6.1 and 6.4.
    for (mbit, bmin, bflat, pipe) in
        [(155, 89, 134, 1292), (622, 357, 446, 5183), (1000, 575, 687, 8333)]
    {
        for preset in [0, 1] {
            let [min, flat, target, max] =
                thresholds(&Queue::new(&[(&PRESET, preset), (&CAPACITY, mbit * MBIT)]));
            assert!(
                min.abs_diff(bmin) <= 1 && flat.abs_diff(bflat) <= 1 && max == pipe,
                "{min} {flat} {max}"
            );
            assert!(preset == 0 || target == flat + 100);
        }
    }
    // W in Tables 4.1, 8.1 and 8.2.
    for (mbit, flows, window) in
        [(1000, 2, 3333), (1000, 40, 140), (1000, 200, 28), (155, 20, 44), (622, 100, 35)]
    {
        let queue = Queue::new(&[PAPER, (&CAPACITY, mbit * MBIT), (&two_region::N_BMIN, flows)]);
        assert_eq!(thresholds(&queue)[0], window);
    }
    // N_1DPR in Table 4.2.
    for (mbit, flows) in [(100_000, 745.4), (10_000, 235.7), (60, 18.3), (10, 7.5)] {
        let [min, flat, ..] = thresholds(&Queue::new(&[PAPER, (&CAPACITY, mbit * MBIT)]));
        assert!(((flat - min) as f64 - 1.5 * flows).abs() <= 1.0, "{mbit}: {min} {flat}");
    }
}

#[test]
fn two_region_thresholds_stay_ordered_at_every_rate() {
    for (preset, step) in
        [0, 1].into_iter().flat_map(|preset| (0..150).map(move |step| (preset, step)))
    {
        let queue =
            Queue::new(&[(&PRESET, preset), (&CAPACITY, (8000.0 * 1.1f64.powi(step)) as u64)]);
        let all = thresholds(&queue);
        assert!(
            all[0] >= 1 && all.is_sorted_by(|a, b| a < b) && all[3] <= queue.option(&LIMIT),
            "{all:?}"
        );
    }
}

#[test]
fn two_region_has_its_regions() {
    for estimator in 0..3 {
        let limits = [
            (&two_region::BMIN, 10),
            (&two_region::BFLAT, 20),
            (&two_region::BTARGET, 25),
            (&two_region::BMAX, 50),
        ];
        let mut queue = Queue::<TwoRegion>::new(
            &[&limits[..], &[PAPER, (&CAPACITY, 12 * MBIT), (&two_region::ESTIMATOR, estimator)]]
                .concat(),
        );
        let mut rate = |standing| {
            signal_rates(&mut queue, &[0], standing, 5000);
            signal_rates(&mut queue, &[0], standing, 20_000)[0]
        };
        assert_eq!(rate(8), 0.0);
        // One signal, then 1.5 to 2 RTT of silence.
        assert_within(rate(15), 1.0 / 178.0, 0.05);
        // A steady queue below the target leaves the rate near its start, one in a pipeful.
        assert_within(rate(22), 0.0125, 0.25);
        assert_within(rate(45), 0.1, 0.05);
        assert_within(rate(75), 0.55, 0.07);
    }
}

#[test]
fn absmin_ignores_a_queue_that_empties_every_round_trip() {
    let mut queue = Queue::<TwoRegion>::new(&[(&CAPACITY, 12 * MBIT)]);
    for step in 0..10_000 {
        assert_eq!(queue.offer(GAP, step % 30, &data(0, 0)), None);
    }
    assert_eq!(queue.stat(&two_region::PERSISTENT), 0);
}

#[test]
fn purple_measures_ce_and_cwr_and_discounts_accurate_ecn() {
    let mut queue = Queue::<Purple>::new(&[PAPER, (&CAPACITY, 100 * MBIT)]);
    for index in 0..10_000u32 {
        // The second flow's Accurate ECN counter stands at 2, which looks like CWR.
        let mut packet = data(index % 2, index / 2 * 1448);
        packet.headers.ecn = if index % 100 == 0 { 3 } else { 2 };
        packet.headers.flags |= if index % 40 == 0 || index % 2 == 1 { flags::CWR } else { 0 };
        queue.offer(GAP, 0, &packet);
    }
    assert_within(queue.decimal(&purple::P_BEFORE), 0.01, 0.07);
    assert_within(queue.decimal(&purple::P_TOTAL), 0.025, 0.07);
    assert_within(queue.decimal(&purple::P_AFTER), 0.015, 0.15);
    assert_within(queue.decimal(&purple::LOAD), 0.12, 0.02);
}

#[test]
fn purple_starts_from_zero_and_drops_without_ecn_only_by_default() {
    let rate = |preset| {
        signal_rates(
            &mut Queue::<Purple>::new(&[(&PRESET, preset), (&CAPACITY, 10 * MBIT)]),
            &[0],
            20,
            10_000,
        )[0]
    };
    assert!(rate(0) > 0.1);
    assert_eq!(rate(1), 0.0);
}

fn report(queue: &mut Queue<Edge>, measurement: Measurement) {
    let report = Report { aggregate: 0, peer: 1, port: 1, measurement };
    queue
        .change(&attribute(feedback::BATCH, &[&1u64.to_ne_bytes()[..], &report.encode()].concat()))
        .unwrap();
}

#[test]
fn eaqm_solves_equation_6_and_fades() {
    for (rtt, delay) in [(0.04, 0.005), (0.24, 0.03), (0.1, 0.4)] {
        let mut queue = Queue::<Edge>::new(&[PAPER]);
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
        let probability = |queue: &Queue<Edge>| {
            queue
                .discipline
                .law()
                .entry(queue.now, 0)
                .unwrap()
                .get(aggregate::PROBABILITY.attribute)
                .unwrap() as f64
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
        let mut queue = Queue::<Edge>::new(&[(&BANDWIDTH, rate)]);
        let (start, packet) = (queue.now, Packet { length: 66, ..Packet::default() });
        for _ in 0..=100_000 {
            queue.enqueue(&packet);
            queue.dequeue();
        }
        assert_within(66e5 / ((queue.now - start).0 as f64 / 1e9), rate as f64, 1e-4);
    }
}
