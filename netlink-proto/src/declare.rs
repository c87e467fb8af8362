// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a declaration holds, and the macros that write one in a line.

use crate::{shared, Refusal};

/// The wire value of a [`Unit::Decimal`] of 1.
pub const DECIMAL_ONE: u64 = 1_000_000_000;

/// What a value means. Every value travels as an unsigned integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// A plain number, such as packets.
    Count,
    /// Bytes.
    Size,
    /// Bytes per second.
    Rate,
    /// Microseconds.
    Time,
    /// Billionths.
    Decimal,
    /// 0 or 1, written `noNAME` or `NAME`.
    Flag,
    /// An index into these names.
    Choice(&'static [&'static str]),
}

/// A set of defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preset {
    /// Ours.
    Default,
    /// The published law with the published constants.
    Paper,
}

/// An option.
#[derive(Debug)]
pub struct Opt {
    /// Its attribute type within `TCA_OPTIONS`.
    pub attribute: u16,
    /// Its name on the command line and in JSON.
    pub name: &'static str,
    /// Its unit.
    pub unit: Unit,
    /// The smallest value allowed.
    pub min: u64,
    /// The largest value allowed.
    pub max: u64,
    /// Its default under each [`Preset`], or `None` where the qdisc derives it.
    pub defaults: [Option<u64>; 2],
    /// One line of help.
    pub help: &'static str,
    /// The answer to a value outside `min..=max`.
    pub out_of_range: Refusal,
}

/// A statistic.
#[derive(Debug)]
pub struct Stat {
    /// Its attribute type within `TCA_STATS_APP`.
    pub attribute: u16,
    /// Its name in text and JSON.
    pub name: &'static str,
    /// Its unit.
    pub unit: Unit,
    /// One line of help.
    pub help: &'static str,
}

/// A queue discipline.
#[derive(Debug)]
pub struct Kind {
    /// The name that tc uses.
    pub name: &'static str,
    /// One line on what it is for.
    pub summary: &'static str,
    /// Its options beyond the shared ones.
    pub option_groups: &'static [&'static [Opt]],
    /// Its statistics beyond the shared ones.
    pub stat_groups: &'static [&'static [Stat]],
    /// The name and statistics of the flows or aggregates that it lists as classes.
    pub entries: Option<(&'static str, &'static [Stat])>,
}

impl Kind {
    /// The name of the kind that does its work: its own, or for an `_mq` root that of its children.
    pub fn law(&self) -> &'static str {
        self.name.trim_end_matches("_mq")
    }

    /// Whether it is such a root.
    pub fn is_mq(&self) -> bool {
        self.law() != self.name
    }

    /// All its options.
    pub fn options(&self) -> impl Iterator<Item = &'static Opt> {
        shared::OPTIONS.iter().chain(self.option_groups.iter().copied().flatten())
    }

    /// All its statistics.
    pub fn stats(&self) -> impl Iterator<Item = &'static Stat> {
        shared::STATS.iter().chain(self.stat_groups.iter().copied().flatten())
    }
}

/// Declares a constant for each option, and `OPTIONS`. A default is a value or `auto`.
macro_rules! options {
    ($($attribute:literal $id:ident $name:literal: $unit:expr, $range:expr,
       default $default:tt, paper $paper:tt, $help:literal;)*) => {
        $(#[doc = $help]
        pub const $id: $crate::Opt = $crate::Opt {
            attribute: $attribute,
            name: $name,
            unit: $unit,
            min: *$range.start(),
            max: *$range.end(),
            defaults: [options!(@default $default), options!(@default $paper)],
            help: $help,
            out_of_range: $crate::refusal!(Invalid, $name, " is out of range"),
        };)*
        pub(crate) const OPTIONS: &[$crate::Opt] = &[$($id),*];
    };
    (@default auto) => { None };
    (@default $value:expr) => { Some($value) };
}

/// Declares a constant for each statistic, and a list of them.
macro_rules! stats {
    ($list:ident: $($attribute:literal $id:ident $name:literal: $unit:expr, $help:literal;)*) => {
        $(#[doc = $help]
        pub const $id: $crate::Stat =
            $crate::Stat { attribute: $attribute, name: $name, unit: $unit, help: $help };)*
        pub(crate) const $list: &[$crate::Stat] = &[$($id),*];
    };
}
