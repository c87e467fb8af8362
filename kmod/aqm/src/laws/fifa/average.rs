// SPDX-License-Identifier: GPL-2.0 OR MIT

//! R_average and R_formula (section 4.2 and Figure 5).

use crate::Nanos;

const PUBLISHED_BAND: Nanos = Nanos::micros(12_500);
const PATIENCE: Nanos = Nanos::millis(100);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct AverageRtt {
    /// R_average in nanoseconds; 0 before the first sample.
    average: i64,
    formula: Nanos,
    /// When R_average was last inside the band, or on its other side.
    since: Nanos,
    above: bool,
    /// A packet's weight, with 16 fraction bits.
    weight: i64,
    published: bool,
}

impl AverageRtt {
    pub(super) fn configure(&mut self, published: bool) {
        self.published = published;
        // A weight of 0.1 averages over less than one flow's burst.
        self.weight = if published { 6554 } else { 64 };
    }

    /// Takes `count` packets with this RTT.
    #[inline]
    pub(super) fn sample(&mut self, now: Nanos, rtt: Nanos, count: u32) {
        if self.average == 0 {
            (self.average, self.formula, self.since) = (rtt.0 as i64, rtt, now);
        }
        // RTTs have 33 bits at most, so nothing wraps.
        let weight =
            if count == 1 { self.weight } else { (self.weight * i64::from(count)).min(1 << 16) };
        let step = (rtt.0 as i64).wrapping_sub(self.average).wrapping_mul(weight) >> 16;
        self.average = self.average.wrapping_add(step);

        let average = self.average();
        let above = average > self.formula;
        // The published band is too wide where all RTTs are a few milliseconds.
        let band = if self.published { PUBLISHED_BAND.0 } else { self.formula.0 / 8 };
        if average.0.abs_diff(self.formula.0) < band || above != self.above {
            (self.since, self.above) = (now, above);
        } else if now - self.since > PATIENCE {
            // The paper does not say how far it moves.
            (self.since, self.formula) = (now, Nanos((self.formula + average).0 / 2));
        }
    }

    #[inline]
    pub(super) fn average(&self) -> Nanos {
        Nanos(self.average as u64)
    }

    #[inline]
    pub(super) fn formula(&self) -> Nanos {
        self.formula
    }
}
