// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How much of a core's delay comes and goes by itself, as the wait for a slot on LTE or cable does.
//!
//! Under load, the swing of a slow core's queue looks just like that. Two things tell of jitter: it
//! was there even at the path's calmest, or the delay often touches the floor.
//!
//! The edges of a core must agree, since one that reads a tenth less delay takes a third more rate.
//! So nothing here is decided once and kept, and each estimate drifts toward the same value.

use super::swing::{Swing, FEWEST, WINDOW};

/// The swing of a path with jitter is at most this many times the spread of its calmest stretch.
const SWING_PER_SPREAD: f64 = 3.0;
/// Paths change, so that spread doubles in this many samples, from at least this many nanoseconds.
const DOUBLING: f64 = 6000.0;
const LEAST_SPREAD: f64 = 100e3;
/// A touch lies in the lowest of so many parts of the swing. Jitter alone makes one in so many samples.
const PARTS: f64 = 4.0;
/// Touches are averaged over this many samples.
const MEMORY: f64 = 300.0;
/// Jitter hardly ever brings a delay back to within so many nanoseconds of the last, or of the latest low.
const STILL: i64 = 100_000;

/// The estimator for one direction. Times are nanoseconds.
#[derive(Debug, Default)]
pub(super) struct Jitter {
    window: Swing,
    swing: f64,
    /// The least spread of [`FEWEST`] successive samples.
    calmest: Option<f64>,
    /// The least of the latest [`FEWEST`] samples.
    low: i64,
    /// The part of the swing that the touches vouch for.
    touched: f64,
    /// For so many more samples that may not rise.
    distrusted: usize,
    last: Option<i64>,
}

impl Jitter {
    /// Takes a delay above the floor, and returns the queue behind it.
    pub(super) fn add(&mut self, delay: i64) -> i64 {
        let last = self.last.replace(delay).unwrap_or(delay);
        let is_still = [last, self.low].iter().any(|it| (delay - it).abs() < STILL);
        self.calmest = self.calmest.map(|it| it.max(LEAST_SPREAD) * DOUBLING.recip().exp2());
        if let Some((swing, samples)) = self.window.add(delay) {
            let latest = || samples.iter().rev().take(FEWEST);
            self.low = *latest().min().unwrap_or(&0);
            let spread = (latest().max().unwrap_or(&0) - self.low) as f64;
            self.calmest = Some(self.calmest.map_or(spread, |it| it.min(spread)));
            self.swing = swing as f64;
        }
        self.distrusted = self.distrusted.saturating_sub(1);
        let is_touch = self.distrusted == 0 && (delay as f64) < self.swing / PARTS;
        let vouched = if is_touch { self.swing * PARTS } else { 0.0 };
        self.touched = self.swing.min(self.touched + (vouched - self.touched) / MEMORY);

        // The qdisc knows a longer route by a delay that keeps to one value, which a fading range would hide.
        let range = if is_still { 0 } else { self.range() };
        // Jitter only adds, so the lesser of two is nearer the truth, unless this one has risen by
        // more than jitter can.
        (last.min(delay).max(delay - range) - range / 2).max(0)
    }

    /// The last delay may have been made to swing by something else.
    pub(super) fn distrust(&mut self) {
        self.distrusted = WINDOW;
    }

    /// The path may be under load, and so must not be judged by the calmest that it is seen to be.
    pub(super) fn presume_calm(&mut self) {
        self.calmest = Some(0.0);
    }

    /// How far above the floor jitter alone takes a delay.
    fn range(&self) -> i64 {
        self.touched.max(self.calmest.unwrap_or(0.0) * SWING_PER_SPREAD).min(self.swing) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: f64 = 1e6;
    const MINUTE: usize = 600;

    /// Between 0 and 1.
    fn noise(step: usize) -> f64 {
        ((step as f64 * 12.9898).sin() * 43_758.545).rem_euclid(1.0)
    }

    /// The mean delay that is left out over the second half, in milliseconds.
    fn feed(jitter: &mut Jitter, samples: usize, delay: impl Fn(usize) -> f64) -> f64 {
        let left_out = |step| delay(step) - jitter.add((delay(step) * MS) as i64) as f64 / MS;
        let all: Vec<f64> = (0..samples).map(left_out).collect();
        all[samples / 2..].iter().sum::<f64>() / (samples / 2) as f64
    }

    fn once_calm() -> Jitter {
        let mut jitter = Jitter::default();
        feed(&mut jitter, 20, |step| 0.05 * noise(step));
        jitter
    }

    fn slots(step: usize) -> f64 {
        40.0 * noise(step)
    }

    fn restless_queue(step: usize) -> f64 {
        12.0 + 20.0 * noise(step)
    }

    #[track_caller]
    fn assert_within(value: f64, least: f64, most: f64) {
        assert!((least..=most).contains(&value), "{value}");
    }

    #[test]
    fn the_wait_for_a_slot_is_no_queue_but_a_queue_on_top_of_it_is() {
        let mut jitter = Jitter::default();
        assert_within(feed(&mut jitter, 40, slots), 14.0, 26.0);
        assert_within(feed(&mut jitter, 10 * MINUTE, |step| 50.0 + slots(step)), 18.0, 35.0);
        assert_eq!(feed(&mut jitter, MINUTE, |_| 20.0), 0.0);
    }

    #[test]
    fn neither_a_sawtooth_nor_a_restless_queue_on_a_calm_path_is_jitter() {
        assert_eq!(feed(&mut Jitter::default(), MINUTE, |step| (step % 30) as f64), 0.0);
        assert_within(feed(&mut once_calm(), 10 * MINUTE, restless_queue), 0.0, 1.0);
        let mut restarted = Jitter::default();
        restarted.presume_calm();
        assert_within(feed(&mut restarted, MINUTE, restless_queue), 0.0, 1.0);
    }

    #[test]
    fn an_edge_that_took_a_queue_for_jitter_comes_to_agree_with_one_that_did_not() {
        let (mut misled, mut other) = (once_calm(), once_calm());
        assert_within(feed(&mut misled, 2 * MINUTE, |step| 20.0 * noise(step)), 6.0, 12.0);
        let [misled, other] =
            [&mut misled, &mut other].map(|it| feed(it, 4 * MINUTE, restless_queue));
        assert_within(misled - other, -0.2, 0.2);
    }

    #[test]
    fn jitter_that_comes_later_is_learned_even_behind_a_standing_queue() {
        assert_within(feed(&mut once_calm(), 2 * MINUTE, slots), 13.0, 21.0);
        assert_within(feed(&mut once_calm(), 160 * MINUTE, |step| 50.0 + slots(step)), 18.0, 35.0);
    }

    #[test]
    fn an_empty_queue_on_a_longer_route_reads_as_one_value() {
        let mut jitter = once_calm();
        feed(&mut jitter, MINUTE, |step| 20.0 * noise(step));
        let now_and_then_a_packet = |step| 80.0 + (6.0 * noise(step) - 3.0).max(0.0);
        jitter.add(80_000_000);
        assert_eq!(feed(&mut jitter, 20, |_| 80.0), 0.0);
        for delay in (20..100).map(now_and_then_a_packet) {
            let queue = jitter.add((delay * MS) as i64);
            assert!(delay > 80.0 || queue == 80_000_000, "{queue}");
        }
    }

    #[test]
    fn distrusted_delays_teach_nothing() {
        let mut jitter = once_calm();
        for step in 0..MINUTE {
            jitter.distrust();
            jitter.add((slots(step) * MS) as i64);
        }
        assert_within(jitter.range() as f64 / MS, 0.0, 1.0);
    }
}
