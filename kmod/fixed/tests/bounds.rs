// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Every function against exact or f64 arithmetic, over its whole range, at its documented bound.

use aqm_fixed::{cubic_root, mul_div, Ewma, Fix, Probability};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const ULP: f64 = 1.0 / (1u64 << 32) as f64;

fn real(x: Fix) -> f64 {
    x.to_bits() as f64 * ULP
}

/// Every magnitude is as likely as any other, and the extremes come often.
fn integer() -> impl Strategy<Value = u64> {
    prop_oneof![
        8 => (any::<u64>(), 0..64).prop_map(|(x, shift)| x >> shift),
        1 => (0..64).prop_map(|shift| u64::MAX >> shift),
        1 => (0..64).prop_map(|shift| 1u64 << shift),
    ]
}

fn fix() -> impl Strategy<Value = Fix> {
    (integer(), any::<bool>())
        .prop_map(|(x, flip)| Fix::from_bits(if flip { !x } else { x } as i64))
}

fn between(low: i64, high: i64) -> impl Strategy<Value = Fix> {
    (low << 32..=high << 32).prop_map(Fix::from_bits)
}

#[track_caller]
fn assert_near(got: Fix, want: f64, relative: f64, absolute: f64) {
    let want = want.clamp(real(Fix::MIN), real(Fix::MAX));
    let bound = want.abs() * (relative + 4.0 * f64::EPSILON) + absolute;
    assert!((real(got) - want).abs() <= bound, "{} is not {want} ± {bound}", real(got));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 50_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn mul_div_is_exact(a in integer(), b in integer(), c in integer()) {
        let exact = (u128::from(a) * u128::from(b)).checked_div(c.into());
        prop_assert_eq!(mul_div(a, b, c), exact.and_then(|q| q.try_into().ok()).unwrap_or(u64::MAX));
    }

    #[test]
    fn operators(a in fix(), b in fix()) {
        let rounding = (real(a).abs() + real(b).abs()) * f64::EPSILON;
        assert_near(a + b, real(a) + real(b), 0.0, rounding);
        assert_near(a - b, real(a) - real(b), 0.0, rounding);
        assert_near(a * b, real(a) * real(b), 0.0, ULP);
        assert_near(a / b, if a == Fix::ZERO { 0.0 } else { real(a) / real(b) }, 0.0, ULP);
        assert_near(-a, -real(a), 0.0, ULP);
        assert_near(a.abs(), real(a).abs(), 0.0, ULP);
    }

    #[test]
    fn conversions(x in fix(), n in integer(), d in integer()) {
        assert_near(Fix::count(n), n as f64, 0.0, 0.0);
        assert_near(Fix::ratio(n, d), if n == 0 { 0.0 } else { n as f64 / d as f64 }, 0.0, ULP);
        let want = (real(x) * n as f64).clamp(0.0, u64::MAX as f64);
        prop_assert!((x.scale(n) as f64 - want).abs() <= 1.0 + want * 1e-15);
        prop_assert!((x.scale_rounded(n) as f64 - want).abs() <= 0.5 + want * 1e-15);
    }

    #[test]
    fn logarithms(x in fix(), n in integer()) {
        assert_near(x.log2(), real(x).max(ULP).log2(), 0.0, 3e-6);
        assert_near(Fix::log2_of(n), (n.max(1) as f64).log2(), 0.0, 3e-6);
    }

    #[test]
    fn exp2(x in prop_oneof![fix(), between(-35, 35)]) {
        assert_near(x.exp2(), real(x).exp2(), 1e-6, ULP);
    }

    #[test]
    fn pow(x in fix(), e in prop_oneof![between(-4, 4), between(-1000, 1000)]) {
        assert_near(x.pow(e), real(x).max(ULP).powf(real(e)), (1.0 + 2.1 * real(e).abs()) * 1e-6, ULP);
    }

    #[test]
    fn sqrt(x in fix()) {
        assert_near(x.sqrt(), real(x).max(0.0).sqrt(), 0.0, ULP);
    }

    #[test]
    fn cubic(k in fix(), y in fix()) {
        let (mut low, mut high) = (0.0f64, 1.0);
        for _ in 0..60 {
            let x = (low + high) / 2.0;
            if x + real(k).max(0.0) * x.powi(3) <= real(y) { low = x } else { high = x }
        }
        assert_near(cubic_root(k, y), low, 0.0, 2.0 * ULP);
    }

    #[test]
    fn ewma(start in between(-1 << 29, 1 << 29), sample in between(-1 << 29, 1 << 29), weight in fix(), times in integer()) {
        let (times, gap) = (times as u32, real(start) - real(sample));
        let kept = 1.0 - real(weight).clamp(0.0, 1.0);
        let slack = ULP + 1e-6;
        assert_near(Ewma::new(start).update(sample, weight), real(sample) + gap * kept, 0.0, slack);
        assert_near(
            Ewma::new(start).repeat(sample, weight, times),
            real(sample) + gap * kept.powf(times.into()),
            0.0,
            f64::from(times) * ULP * gap.abs() + slack,
        );
    }

    #[test]
    fn many_even_misses_at_once_are_those_one_by_one(ulps in integer(), start: u32, count in 0..20u32) {
        let (p, mut phase, mut at_once) = (Probability::from_ulps(ulps), start, start);
        let all_miss = (0..count).all(|_| !p.hits_evenly(&mut phase));
        prop_assert_eq!(p.all_miss_evenly(&mut at_once, count), all_miss);
        prop_assert_eq!(at_once, if all_miss { phase } else { start });
    }

    #[test]
    fn probability(x in fix(), random: u32) {
        let p = Probability::new(x);
        assert_near(p.get(), real(x).clamp(0.0, 1.0), 0.0, 0.0);
        prop_assert_eq!(Probability::from_ulps(x.to_bits().max(0) as u64), p);
 prop_assert_eq!(p.hits(random), f64::from(random) * ULP < real(x));
        let mut phase = random;
        let hits = (0..100).filter(|_| p.hits_evenly(&mut phase)).count();
        prop_assert!((hits as f64 - 100.0 * real(p.get())).abs() < 1.0);
    }
}
