// SPDX-License-Identifier: GPL-2.0 OR MIT

//! FIFA, section 4, and its bases with the constants of the paper's simulator.

use super::*;
use aqm_proto::fifa::*;
use aqm_proto::rtt::TRIM;
use common::{assert_within, options, Fifa};

const PACKETS: (&Opt, u64) = (&AVPKT, 1500);
const PLAIN: [(&Opt, u64); 2] = [(&ALPHA, 0), (&BETA, 0)];
const RED: (&Opt, u64) = (&BASE, 0);
const PI: (&Opt, u64) = (&BASE, 1);
const REM: (&Opt, u64) = (&BASE, 2);

/// Offers packets at each (gap in µs, standing queue, samples). Every `per_sample` packets, `model`
/// gets the queue and the seconds that have passed, and must return the base probability.
#[track_caller]
fn follows(
    mut queue: Qdisc<Fifa>,
    phases: &[(u64, usize, usize)],
    per_sample: impl Fn(u64) -> u64,
    mut model: impl FnMut(f64, f64, f64) -> f64,
) {
    queue.enqueue(&packet(100));
    for &(gap, standing, samples) in phases {
        let packets = per_sample(gap);
        for sample in 1..=samples {
            let arrive = |_| queue.meet(Nanos::micros(gap), standing, &packet(100)).0;
            let found = (0..packets).map(arrive).fold(0.0, |_, found| found);
            let want = model(found, packets as f64, (packets * gap) as f64 / 1e6);
            if sample % 10 == 0 {
                let got = queue.decimal(&PROBABILITY);
                assert!((got - want).abs() <= 0.01 * want + 3e-6, "{standing}: {got}, {want}");
            }
        }
    }
}

#[test]
fn red_averages_each_packet_and_is_gentle() {
    let red = [PAPER, PACKETS, (&RED_MIN, 10), (&RED_MAX, 30), (&RED_WEIGHT, ONE / 500)];
    let phases = [(1000, 25, 1000), (1000, 80, 1000), (5000, 0, 100), (500, 12, 1000)];
    let mut average = 0.0;
    follows(
        marking(&red),
        &phases,
        |_| 1,
        |found, _, seconds| {
            // An idle link counts as the packets that it could have sent.
            let kept = 0.998f64.powf(if found == 0.0 { seconds * 1000.0 } else { 1.0 });
            average = kept * average + (1.0 - kept) * found;
            match average {
                ..30.0 => 0.1 * (average - 10.0).max(0.0) / 20.0,
                _ => (0.1 + 0.9 * (average - 30.0) / 30.0).min(1.0),
            }
        },
    );
}

#[test]
fn red_spaces_signals_between_one_and_two_gaps_whatever_the_rtt() {
    let red = [PAPER, PACKETS, (&RED_MIN, 10), (&RED_WEIGHT, ONE), PLAIN[0], PLAIN[1]];
    let mut queue = marking::<Fifa>(&red);
    // Packets that pass while RED is off do not bring the first signal forward.
    signal_rates(&mut queue, &[10], 5, 100);
    let signals: Vec<u32> =
        (0..30_000).filter(|index| queue.meet(GAP, 20, &packet(10 + index % 2 * 390)).1).collect();
    assert!(signals[0] >= 20);
    let gaps: Vec<u32> = signals.windows(2).map(|pair| pair[1] - pair[0]).collect();
    // Half way between the thresholds, p is 1/20.
    assert_eq!((gaps.iter().min(), gaps.iter().max()), (Some(&21), Some(&39)));
    let share = |it: usize| it as f64 / gaps.len() as f64;
    assert_within(share(gaps.iter().filter(|&&gap| gap <= 30).count()), 0.5, 0.1);
    assert_within(share(signals.iter().filter(|&index| index % 2 == 0).count()), 0.5, 0.1);
}

#[test]
fn pi_samples_the_queue_at_170_hz() {
    let phases = [(1471, 200, 400), (1471, 60, 200), (1471, 0, 900), (1471, 90, 100)];
    let (mut p, mut old) = (0.0f64, 0.0);
    follows(
        marking(&[PAPER, PACKETS, PI]),
        &phases,
        |_| 4,
        |found, _, _| {
            p = (p + 1.822e-5 * (found - 50.0) - 1.816e-5 * (old - 50.0)).clamp(0.0, 1.0);
            old = found;
            p
        },
    );
}

#[test]
fn rem_prices_the_input_rate_and_the_queue_every_2_ms() {
    // Too much input alone, too long a queue alone, and then an idle link.
    let phases = [(250, 20, 500), (1000, 220, 2000), (2000, 0, 1000)];
    let mut price = 0.001f64;
    follows(
        marking(&[PAPER, PACKETS, REM]),
        &phases,
        |gap| 2000 / gap,
        |found, input, _| {
            price = (price + 0.001 * (0.1 * (found - 20.0) + input - 2.0)).max(0.0);
            1.0 - 1.001f64.powf(-price)
        },
    );
}

#[test]
fn rem_waits_for_the_links_rate() {
    let mut queue = Qdisc::<Fifa>::fifo(&[PAPER, REM]);
    (0..2000).for_each(|_| _ = queue.offer(Nanos::micros(10), 0, &packet(100)));
    assert_eq!(queue.stat(&PROBABILITY), 0);
}

#[test]
fn the_default_pi_and_rem_steer_the_logarithm() {
    let phases = [(1000, 100, 300), (1000, 30, 200), (1000, 10, 200), (1000, 0, 200)];
    let queue = |base| marking(&[base, PLAIN[0], PLAIN[1], (&TARGET, 20_000)]);
    let mut steady = 2f64.powi(-12);
    follows(
        queue(PI),
        &phases,
        |_| 8,
        |found, _, seconds| {
            let (gain, doublings) = steering(found / 20.0);
            steady *= (doublings * seconds).exp2();
            steady * gain
        },
    );
    // The least price is what one flow of 100 ms needs.
    let (least, mut markup, mut old) = (1e-4, 1.0f64, 0.0);
    follows(
        queue(REM),
        &phases,
        |_| 8,
        |found, _, seconds| {
            let growth = ((found + 20.0) / (old + 20.0)).powi(2);
            markup = (markup * growth * (steering(found / 20.0).1 * seconds).exp2()).max(1.0);
            old = found;
            1.0 - (least - least * markup).exp()
        },
    );
}

#[test]
fn the_default_red_adapts_max_p() {
    let phases = [(1000, 25, 200), (1000, 70, 100), (1000, 12, 200), (1000, 200, 300)];
    let (mut average, mut max_p) = (0.0, 0.02f64);
    follows(
        marking(&[RED, PLAIN[0], PLAIN[1], (&TARGET, 20_000)]),
        &phases,
        |_| 8,
        |found, _, seconds| {
            average += (1.0 - 0.98f64.powi(8)) * (found - average);
            let position = (average - 10.0) / 20.0;
            max_p = (max_p * ((position - 0.5).clamp(-0.5, 2.0) * seconds).exp2()).min(0.5);
            match average {
                ..30.0 => max_p * position.max(0.0),
                _ => max_p.powf((1.0 - (average - 30.0) / 120.0).max(0.0)),
            }
        },
    );
}

#[test]
fn r_average_and_r_formula_follow_figure_5() {
    for (preset, weight) in [(1, 0.1), (0, 1.0 / 1024.0)] {
        let mut queue = marking::<Fifa>(&[(&PRESET, preset)]);
        let (mut average, mut formula, mut since, mut above) = (100.0, 100.0f64, 0, false);
        // Inside the band, swinging across it, and beyond it on either side.
        let rtts =
            [100].into_iter().chain([110; 500]).chain((0..600).map(|it| 20 + it / 60 % 2 * 160));
        for (now, rtt) in rtts.chain([300; 1500]).chain([30; 2500]).enumerate() {
            queue.offer(GAP, 0, &packet(rtt));
            average += weight * (f64::from(rtt) - average);
            let band = if preset == 1 { 12.5 } else { formula / 8.0 };
            if (average - formula).abs() < band || above != (average > formula) {
                (since, above) = (now, average > formula);
            } else if now - since > 100 {
                (since, formula) = (now, (formula + average) / 2.0);
            }
            assert_agrees(queue.stat(&R_AVERAGE) as f64 / 1e3, average, 0.001);
            assert_agrees(queue.stat(&R_FORMULA) as f64 / 1e3, formula, 0.001);
        }
    }
}

#[test]
fn weights_follow_equation_4() {
    let cases: [(Options<'_>, f64, f64, f64); 3] = [
        (&[PAPER, (&ECN, 0), PI], 0.65, 1.4, 0.0),
        (&[PAPER], 1.6, 1.4, 0.0),
        // The defaults add the wait in this queue.
        (&[(&TRIM, 0), (&TARGET, 30_000), (&BETA, 2 * ONE)], 1.0, 2.0, 30.0),
    ];
    for (options, alpha, beta, wait) in cases {
        let mut queue = marking::<Fifa>(options);
        signal_rates(&mut queue, &[100, 50, 150], 30, 3000);
        assert_agrees(queue.option(&ALPHA) as f64 / 1e9, alpha, 0.0);
        let formula = queue.stat(&R_FORMULA) as f64 / 1e3 + wait;
        assert_agrees(weight(&queue, 50), (formula / (50.0 + wait)).powf(alpha), 0.002);
        assert_agrees(weight(&queue, 150), (formula / (150.0 + wait)).powf(beta), 0.002);
    }
}

#[test]
fn packets_are_signalled_at_the_base_probability_times_their_weight() {
    let mut queue = marking::<Fifa>(&[PAPER, PACKETS, REM]);
    signal_rates(&mut queue, &[100], 220, 10_000);
    // At its target and its capacity, REM keeps its price.
    let rates = signal_rates(&mut queue, &[50, 150, 0], 20, 15_000);
    let base = queue.decimal(&PROBABILITY);
    for (rate, weight) in rates.into_iter().zip([weight(&queue, 50), weight(&queue, 150), 1.0]) {
        assert_within(rate, base * weight, 0.1);
    }
}

#[test]
fn reds_constants_are_those_of_section_5_3_unless_given() {
    let red = |queue: &Qdisc<Fifa>| [&RED_MIN, &RED_MAX, &RED_WEIGHT].map(|it| queue.option(it));
    let mut queue = Qdisc::<Fifa>::fifo(&[PAPER, (&CAPACITY, 10 * MBIT)]);
    assert_eq!(red(&queue), [10, 30, 800_000]);
    assert_eq!(queue.law().setpoint(), 20_000);
    queue.change(&options(&[(&RED_MAX, 90)])).unwrap();
    assert_eq!(red(&queue), [30, 90, 800_000]);
    assert!(queue.change(&options(&[(&RED_MIN, 90)])).is_err());
}
