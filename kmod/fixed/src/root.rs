// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Square and cubic roots. Both search bit by bit, so their cost does not depend on the input.

use crate::Fix;

/// The largest number of `bits` bits that `fits`, which must hold for 0 and fail only upward.
fn largest(bits: u32, fits: impl Fn(u64) -> bool) -> u64 {
    (0..bits).rev().fold(0, |found, bit| {
        let candidate = found | (1 << bit);
        if fits(candidate) {
            candidate
        } else {
            found
        }
    })
}

impl Fix {
    /// The square root, within 1 ulp; 0 for a negative number.
    pub fn sqrt(self) -> Self {
        let square = (self.to_bits().max(0) as u128) << 32;
        Self::from_bits(largest(48, |x| u128::from(x) * u128::from(x) <= square) as i64)
    }
}

/// The x in 0..=1 that solves `x + k·x³ = y`, within 2 ulp; 1 if the root is larger.
///
/// Negative arguments count as 0.
pub fn cubic_root(k: Fix, y: Fix) -> Fix {
    let (k, y) = (k.to_bits().max(0) as u128, y.to_bits().max(0) as u128);
    let fits = |x: u64| {
        let x = u128::from(x);
        // x³ keeps 64 fraction bits, so that a large k does not magnify its rounding.
        x <= 1 << 32 && x + ((((x * x * x) >> 32) * k) >> 64) <= y
    };
    Fix::from_bits(largest(33, fits) as i64)
}
