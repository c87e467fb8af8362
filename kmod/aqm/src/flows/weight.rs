// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A flow's probability is that of an average flow times its weight.

use aqm_fixed::{mul_div, Fix, Probability};

const MOST: Fix = Fix::int(1024);

/// The probability of an average flow, in ulps. It may exceed 1, since a weight may be below 1.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Average(u64);

impl Average {
    pub(crate) fn new(value: Fix) -> Self {
        Self(value.within(Fix::ZERO, MOST).to_bits() as u64)
    }

    #[inline]
    pub(super) fn from_ulps(ulps: u64) -> Self {
        Self(ulps)
    }

    #[inline]
    pub(super) fn ulps(self) -> u64 {
        self.0
    }

    /// This times a fraction, within the range of [`Average::new`].
    pub(super) fn scaled(self, numerator: u32, denominator: u32) -> Self {
        let ulps = mul_div(self.0, numerator.into(), denominator.into());
        Self(ulps.min(MOST.to_bits() as u64))
    }

    pub(super) fn less(self, amount: Fix) -> Self {
        Self(self.0.saturating_sub(amount.to_bits() as u64))
    }

    pub(crate) fn probability(self) -> Probability {
        Weight::ONE.times(self)
    }
}

/// A flow's probability over an average flow's, with 20 fraction bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(super) struct Weight(u32);

impl Weight {
    pub(super) const ONE: Self = Self(1 << 20);
    /// For SYNs and pure ACKs, roughly by their size: losing one costs much and frees little.
    pub(super) const BARE: Self = Self(1 << 16);

    #[inline]
    pub(super) fn from_log2(log: Fix) -> Self {
        Self((log.within(Fix::int(-19), Fix::int(11)).exp2().to_bits() >> 12) as u32)
    }

    /// What the product with `average` exceeds a `threshold` by.
    #[inline]
    pub(super) fn beyond(self, average: Average, threshold: Fix) -> Probability {
        let product = average.0.saturating_mul(self.0.into()) >> 20;
        Probability::from_ulps(product.saturating_sub(threshold.to_bits() as u64))
    }

    /// The one whose product with `average` is this `probability`.
    pub(super) fn reaching(probability: Fix, average: Average) -> Self {
        let weight = ((probability.to_bits() as u64) << 20).checked_div(average.0);
        Self(weight.and_then(|it| it.try_into().ok()).unwrap_or(u32::MAX))
    }

    pub(super) fn get(self) -> Fix {
        Fix::from_bits(i64::from(self.0) << 12)
    }

    #[inline]
    pub(super) fn times(self, average: Average) -> Probability {
        Probability::from_ulps(average.0.saturating_mul(self.0.into()) >> 20)
    }
}
