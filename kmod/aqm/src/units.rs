// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Times and rates, and their conversions from and to the wire.

use aqm_fixed::{mul_div, Fix};
use aqm_proto::DECIMAL_ONE;
use core::ops::{Add, Sub};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A duration, or an instant of the monotonic clock. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time.
    pub const ZERO: Self = Self(0);
    /// One second.
    pub const SECOND: Self = Self(NANOS_PER_SECOND);

    /// So many microseconds.
    #[inline]
    pub const fn micros(count: u64) -> Self {
        Self(count.saturating_mul(1000))
    }

    /// So many milliseconds.
    #[inline]
    pub const fn millis(count: u64) -> Self {
        Self(count.saturating_mul(1_000_000))
    }

    /// So many seconds.
    #[inline]
    pub fn from_seconds(seconds: Fix) -> Self {
        Self(seconds.scale_rounded(NANOS_PER_SECOND))
    }

    /// In whole microseconds.
    #[inline]
    pub const fn as_micros(self) -> u64 {
        self.0 / 1000
    }

    /// In seconds, by a multiplication.
    #[inline]
    pub fn seconds(self) -> Fix {
        const PER_NANO: u128 = (1 << 92) / NANOS_PER_SECOND as u128;
        Fix::from_bits(((u128::from(self.0) * PER_NANO) >> 60).min(i64::MAX as u128) as i64)
    }

    /// This duration multiplied by `factor`.
    #[inline]
    pub fn times(self, factor: Fix) -> Self {
        Self(factor.scale(self.0))
    }
}

impl Add for Nanos {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Nanos {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

/// An instant in 32 bits, in units of 1024 ns. It wraps after 73 minutes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp(pub(crate) u32);

impl Stamp {
    #[inline]
    pub(crate) fn of(time: Nanos) -> Self {
        Self((time.0 >> 10) as u32)
    }

    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Lapse {
        Lapse(self.0.wrapping_sub(earlier.0))
    }

    #[inline]
    pub(crate) fn after(self, lapse: Lapse) -> Self {
        Self(self.0.wrapping_add(lapse.0))
    }
}

/// The time between two [`Stamp`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lapse(pub(crate) u32);

impl Lapse {
    /// Four minutes at most, which leaves room to multiply it by 16.
    #[inline]
    pub(crate) fn of(time: Nanos) -> Self {
        Self((time.0 >> 10).min((1 << 28) - 1) as u32)
    }

    #[inline]
    pub(crate) fn get(self) -> Nanos {
        Nanos(u64::from(self.0) << 10)
    }

    /// A sum of lapses, in microseconds.
    pub(crate) fn micros_of(sum: u64) -> u64 {
        mul_div(sum, 1 << 10, 1000)
    }

    #[inline]
    pub(crate) fn times(self, factor: u32) -> Self {
        Self(self.0.wrapping_mul(factor))
    }
}

/// Bytes per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    /// The rate that moves `bytes` in `time`.
    #[inline]
    pub const fn of(bytes: u64, time: Nanos) -> Self {
        Self(mul_div(bytes, NANOS_PER_SECOND, time.0))
    }

    /// The bytes that it moves in `time`.
    #[inline]
    pub const fn bytes_in(self, time: Nanos) -> u64 {
        mul_div(self.0, time.0, NANOS_PER_SECOND)
    }

    /// The nanoseconds that one byte takes.
    #[inline]
    pub const fn byte_time(self) -> Fix {
        Fix::ratio(NANOS_PER_SECOND, self.0)
    }
}

/// Runs periodic work from the packet path.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ticker {
    last: Nanos,
    next: Nanos,
}

impl Ticker {
    /// A ticker whose first period begins now.
    pub(crate) fn new(now: Nanos, period: Nanos) -> Self {
        Self { last: now, next: now + period }
    }

    /// Whether the period is over.
    #[inline]
    pub(crate) fn is_due(&self, now: Nanos) -> bool {
        now >= self.next
    }

    /// Begins another period, and returns how long the last one really took.
    #[inline]
    pub(crate) fn restart(&mut self, now: Nanos, period: Nanos) -> Nanos {
        let elapsed = now - self.last;
        *self = Self::new(now, period);
        elapsed
    }
}

/// Adds to a statistic, which wraps as the kernel's counters do.
#[inline]
pub(crate) fn tally(counter: &mut u64, amount: u64) {
    *counter = counter.wrapping_add(amount);
}

/// A decimal option as a number.
pub(crate) const fn from_decimal(value: u64) -> Fix {
    Fix::ratio(value, DECIMAL_ONE)
}

/// A number as a decimal option or statistic.
pub(crate) fn to_decimal(value: Fix) -> u64 {
    value.scale_rounded(DECIMAL_ONE)
}

/// So many thousandths, for writing constants.
pub(crate) const fn milli(thousandths: u64) -> Fix {
    Fix::ratio(thousandths, 1000)
}
