// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The *swing* of a delay: the range over which it moves at random from one probe to the next.
//!
//! It is found from how far a sample lies outside its two neighbours, which is nothing along a ramp or
//! a step. Jitter makes a delay swing, and so does a queue of a few packets on a slow line.

use std::collections::VecDeque;

/// The samples that are judged together, and the fewest that are.
pub(crate) const WINDOW: usize = 100;
pub(crate) const FEWEST: usize = 15;
/// They are judged again after this many more.
const STRIDE: usize = 5;
/// For delays that are spread evenly over a range, that is this many times the measure's upper quartile.
const RANGE_PER_QUARTILE: f64 = 3.6;

/// The median of three.
pub(crate) fn middle([a, b, c]: [i64; 3]) -> i64 {
    b.clamp(a.min(c), a.max(c))
}

/// One direction's latest delays above the floor, in nanoseconds.
#[derive(Debug, Default)]
pub(crate) struct Swing {
    samples: VecDeque<i64>,
    unjudged: usize,
}

impl Swing {
    /// Now and then returns the swing, and the samples that it was found from, oldest first.
    pub(crate) fn add(&mut self, delay: i64) -> Option<(i64, &[i64])> {
        if self.samples.len() == WINDOW {
            self.samples.pop_front();
        }
        self.samples.push_back(delay);
        self.unjudged += 1;
        if self.unjudged < STRIDE || self.samples.len() < FEWEST {
            return None;
        }
        self.unjudged = 0;
        let samples = self.samples.make_contiguous();
        let outside = |it: &[i64]| (it[1] - middle([it[0], it[1], it[2]])).abs();
        let mut measures: Vec<i64> = samples.windows(3).map(outside).collect();
        let rank = measures.len() * 3 / 4;
        Some(((RANGE_PER_QUARTILE * *measures.select_nth_unstable(rank).1 as f64) as i64, samples))
    }
}
