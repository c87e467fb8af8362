// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How much of a path's delay comes and goes by itself, as the wait for a slot on LTE or cable does.
//!
//! A queue changes little from one probe to the next, and mostly keeps its direction. Jitter is new for
//! each probe. So the measure is how far a sample lies outside its two neighbours, which is nothing
//! along a ramp or a step. A busy queue is restless too, but unlike jitter it seldom touches the floor.

use std::collections::VecDeque;

/// The samples that are judged together, and the fewest that are.
const WINDOW: usize = 100;
const FEWEST: usize = 15;
/// They are judged again after this many more.
const STRIDE: usize = 5;
/// Jitter comes near the floor this often in each stretch of so many samples.
const TOUCHES: usize = 3;
const STRETCH: usize = 20;
/// For delays that are spread evenly over a range, that is this many times the measure's upper quartile.
const RANGE_PER_QUARTILE: f64 = 3.6;

/// The median of three.
pub(crate) fn middle([a, b, c]: [i64; 3]) -> i64 {
    b.clamp(a.min(c), a.max(c))
}

/// The estimator for one direction. Times are nanoseconds.
#[derive(Debug, Default)]
pub(crate) struct Jitter {
    samples: VecDeque<i64>,
    unjudged: usize,
    /// For so many more samples the range may not rise.
    distrusted: usize,
    range: i64,
}

impl Jitter {
    /// Takes a delay above the floor.
    pub(crate) fn add(&mut self, delay: i64) {
        if self.samples.len() == WINDOW {
            self.samples.pop_front();
        }
        self.samples.push_back(delay);
        self.unjudged += 1;
        self.distrusted = self.distrusted.saturating_sub(1);
        if self.unjudged >= STRIDE && self.samples.len() >= FEWEST {
            self.unjudged = 0;
            self.judge();
        }
    }

    /// The last delay may have been made restless by something else.
    pub(crate) fn distrust(&mut self) {
        self.distrusted = WINDOW;
    }

    fn judge(&mut self) {
        let samples = self.samples.make_contiguous();
        let outside = |it: &[i64]| (it[1] - middle([it[0], it[1], it[2]])).abs();
        let mut measures: Vec<i64> = samples.windows(3).map(outside).collect();
        let rank = measures.len() * 3 / 4;
        let range = (RANGE_PER_QUARTILE * *measures.select_nth_unstable(rank).1 as f64) as i64;
        let touches = |it: &[i64]| it.iter().filter(|&&delay| delay < range / 4).count() >= TOUCHES;
        let mut stretches = samples.rchunks_exact(STRETCH.min(samples.len()));
        if range < self.range / 2 || self.distrusted == 0 && stretches.all(touches) {
            self.range = range;
        }
    }

    /// How far above the floor jitter alone takes a delay.
    pub(crate) fn range(&self) -> i64 {
        self.range
    }

    /// The queue behind the last delay. Jitter only adds, so the lesser of two is nearer the truth,
    /// unless the last has risen by more than jitter can.
    pub(crate) fn queue(&self) -> i64 {
        let mut recent = self.samples.iter().rev().copied();
        let last = recent.next().unwrap_or(0);
        let least = recent.next().map_or(last, |before| before.min(last));
        (least.max(last - self.range) - self.range / 2).max(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: f64 = 1e6;

    /// Between 0 and 1.
    fn noise(step: usize) -> f64 {
        ((step as f64 * 12.9898).sin() * 43_758.545).rem_euclid(1.0)
    }

    /// The range, and the mean queue over the second half, in milliseconds.
    fn feed(jitter: &mut Jitter, delay: impl Fn(usize) -> f64) -> (f64, f64) {
        let mut sum = 0.0;
        for step in 0..600 {
            jitter.add((delay(step) * MS) as i64);
            sum += if step >= 300 { jitter.queue() as f64 / MS } else { 0.0 };
        }
        (jitter.range() as f64 / MS, sum / 300.0)
    }

    #[test]
    fn the_wait_for_a_slot_is_no_queue_but_a_queue_on_top_of_it_is() {
        let mut jitter = Jitter::default();
        let (range, queue) = feed(&mut jitter, |step| 40.0 * noise(step));
        assert!((25.0..60.0).contains(&range) && queue < 4.0, "{range} {queue}");
        let (_, queue) = feed(&mut jitter, |step| 50.0 + 40.0 * noise(step));
        assert!((30.0..55.0).contains(&queue), "{queue}");
        assert_eq!(feed(&mut jitter, |_| 20.0), (0.0, 20.0));
    }

    #[test]
    fn neither_a_sawtooth_nor_a_restless_standing_queue_is_jitter() {
        assert_eq!(feed(&mut Jitter::default(), |step| (step % 30) as f64), (0.0, 14.5));
        assert_eq!(feed(&mut Jitter::default(), |step| 12.0 + 10.0 * noise(step)).0, 0.0);
    }
}
