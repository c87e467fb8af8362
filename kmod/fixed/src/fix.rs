// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The number type and its arithmetic.

use crate::mul_div;
use core::ops::{Add, AddAssign, Div, Mul, Neg, Sub, SubAssign};

/// A signed number with 32 integer and 32 fraction bits.
///
/// Every operator saturates. Sums are exact; products and quotients are within 1 ulp. Division by
/// zero gives the extreme of the dividend's sign, and 0 / 0 is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fix(i64);

impl Fix {
    /// 0.
    pub const ZERO: Self = Self(0);
    /// 1.
    pub const ONE: Self = Self(1 << 32);
    /// Just under 2³¹.
    pub const MAX: Self = Self(i64::MAX);
    /// −2³¹.
    pub const MIN: Self = Self(i64::MIN);
    /// The natural logarithm of 2.
    pub const LN_2: Self = Self(2_977_044_472);

    /// The number `bits` · 2⁻³².
    #[inline]
    pub const fn from_bits(bits: i64) -> Self {
        Self(bits)
    }

    /// The number in ulps.
    #[inline]
    pub const fn to_bits(self) -> i64 {
        self.0
    }

    /// A small integer, exactly.
    #[inline]
    pub const fn int(value: i32) -> Self {
        Self((value as i64) << 32)
    }

    /// A count, exactly, or [`Fix::MAX`] from 2³¹ up.
    #[inline]
    pub const fn count(value: u64) -> Self {
        if value >> 31 == 0 {
            Self((value as i64) << 32)
        } else {
            Self::MAX
        }
    }

    /// `numerator / denominator` within 1 ulp. 0 / 0 is 0.
    #[inline]
    pub const fn ratio(numerator: u64, denominator: u64) -> Self {
        if numerator == 0 {
            return Self::ZERO;
        }
        let bits = mul_div(numerator, 1 << 32, denominator);
        if bits >> 63 == 0 {
            Self(bits as i64)
        } else {
            Self::MAX
        }
    }

    /// `self · value`, rounded down; 0 if `self` is negative.
    #[inline]
    pub fn scale(self, value: u64) -> u64 {
        let product = (self.0.max(0) as u128 * u128::from(value)) >> 32;
        u64::try_from(product).unwrap_or(u64::MAX)
    }

    /// `self · value`, rounded to nearest; 0 if `self` is negative.
    #[inline]
    pub fn scale_rounded(self, value: u64) -> u64 {
        let product = (self.0.max(0) as u128 * u128::from(value) + (1 << 31)) >> 32;
        u64::try_from(product).unwrap_or(u64::MAX)
    }

    /// The nearest integer; 0 if `self` is negative.
    #[inline]
    pub fn round(self) -> u64 {
        self.scale_rounded(1)
    }

    /// The absolute value.
    #[inline]
    pub fn abs(self) -> Self {
        Self(self.0.saturating_abs())
    }

    /// The nearest value in `low..=high`. Unlike `clamp` it cannot panic: `high` wins a conflict.
    #[inline]
    pub fn within(self, low: Self, high: Self) -> Self {
        self.max(low).min(high)
    }
}

impl Add for Fix {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Fix {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Fix {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Fix {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Neg for Fix {
    type Output = Self;
    #[inline]
    fn neg(self) -> Self {
        Self(self.0.saturating_neg())
    }
}

impl Mul for Fix {
    type Output = Self;
    #[inline]
    fn mul(self, other: Self) -> Self {
        let product = (i128::from(self.0) * i128::from(other.0)) >> 32;
        let extreme = if product < 0 { i64::MIN } else { i64::MAX };
        Self(i64::try_from(product).unwrap_or(extreme))
    }
}

impl Div for Fix {
    type Output = Self;
    #[inline]
    fn div(self, other: Self) -> Self {
        let magnitude = Self::ratio(self.0.unsigned_abs(), other.0.unsigned_abs());
        if (self.0 < 0) == (other.0 < 0) {
            magnitude
        } else {
            -magnitude
        }
    }
}
