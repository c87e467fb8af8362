// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Values with units, and numbers with limits. Each is checked as it is read, so that an error
//! comes with its line.

use aqm_proto::Unit;
use aqmtc::units;
use serde::{Deserialize, Serialize};
use std::time::Duration;

macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident, $unit:expr, $range:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub u64);

        impl TryFrom<String> for $name {
            type Error = String;
            fn try_from(text: String) -> Result<Self, String> {
                let value = units::parse($unit, &text.replace(' ', "")).map_err(|error| error.to_string())?;
                if value != 0 && text.ends_with(|c: char| c.is_ascii_digit()) {
                    return Err(format!("{text:?} needs a unit"));
                }
                let [min, max] = [*$range.start(), *$range.end()].map(|limit| units::format($unit, limit));
                $range.contains(&value).then_some(Self(value)).ok_or(format!("{text:?} is outside {min} to {max}"))
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> String {
                units::format($unit, value.0)
            }
        }
    };
}

quantity!(
    /// Microseconds.
    Time, Unit::Time, 0..=172_800_000_000u64
);
quantity!(
    /// Bytes per second.
    Rate, Unit::Rate, 125..=12_500_000_000u64
);
quantity!(
    /// Bytes per second, or 0 for an outage.
    LineRate, Unit::Rate, 0..=12_500_000_000u64
);
quantity!(
    /// Bytes.
    Size, Unit::Size, 1..=1u64 << 30
);

impl Time {
    pub const fn from_seconds(seconds: u64) -> Self {
        Self(seconds * 1_000_000)
    }

    pub fn get(self) -> Duration {
        Duration::from_micros(self.0)
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "i64", into = "i64")]
pub struct Bounded<const MIN: usize, const MAX: usize>(pub usize);

impl<const MIN: usize, const MAX: usize> Default for Bounded<MIN, MAX> {
    fn default() -> Self {
        Self(MIN)
    }
}

impl<const MIN: usize, const MAX: usize> TryFrom<i64> for Bounded<MIN, MAX> {
    type Error = String;
    fn try_from(value: i64) -> Result<Self, String> {
        let bounded = usize::try_from(value).ok().filter(|value| (MIN..=MAX).contains(value));
        bounded.map(Self).ok_or(format!("{value} is outside {MIN} to {MAX}"))
    }
}

impl<const MIN: usize, const MAX: usize> From<Bounded<MIN, MAX>> for i64 {
    fn from(value: Bounded<MIN, MAX>) -> i64 {
        value.0 as i64
    }
}

/// One time, or the two ends of a range: `"50ms"` or `"20ms..310ms"`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span(pub Time, pub Time);

impl TryFrom<String> for Span {
    type Error = String;
    fn try_from(text: String) -> Result<Self, String> {
        let (first, last) = text.split_once("..").unwrap_or((&text, &text));
        let span = Self(first.trim().to_owned().try_into()?, last.trim().to_owned().try_into()?);
        (span.0 <= span.1).then_some(span).ok_or(format!("{text:?} runs backward"))
    }
}

impl From<Span> for String {
    fn from(span: Span) -> String {
        format!("{}..{}", String::from(span.0), String::from(span.1))
    }
}

impl Span {
    /// The time `fraction` of the way through it.
    pub fn at(self, fraction: f64) -> Time {
        Time(self.0 .0 + ((self.1 .0 - self.0 .0) as f64 * fraction).round() as u64)
    }
}
