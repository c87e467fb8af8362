// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The exponentially weighted moving average.

use crate::Fix;

/// An exponentially weighted moving average.
///
/// Weights are taken within 0..=1. Samples must differ by less than 2³¹.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ewma(Fix);

impl Ewma {
    /// An average that starts at `value`.
    #[inline]
    pub const fn new(value: Fix) -> Self {
        Self(value)
    }

    /// The average.
    #[inline]
    pub const fn get(self) -> Fix {
        self.0
    }

    /// Moves the average `weight` of the way to `sample`, within 1 ulp, and returns it.
    #[inline]
    pub fn update(&mut self, sample: Fix, weight: Fix) -> Fix {
        self.0 += (sample - self.0) * weight.within(Fix::ZERO, Fix::ONE);
        self.0
    }

    /// Does `times` updates with one sample in at most 32 steps, and returns the average.
    ///
    /// The error is at most `times` ulps of the distance to `sample`, plus 1 ulp.
    pub fn repeat(&mut self, sample: Fix, weight: Fix, mut times: u32) -> Fix {
        let mut square = Fix::ONE - weight.within(Fix::ZERO, Fix::ONE);
        let mut kept = Fix::ONE;
        while times != 0 {
            if times & 1 != 0 {
                kept = kept * square;
            }
            square = square * square;
            times >>= 1;
        }
        self.update(sample, Fix::ONE - kept)
    }
}
