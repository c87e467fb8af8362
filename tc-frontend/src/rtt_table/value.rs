// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads an RTT as people and spreadsheets write it.

use crate::{quoted, units};
use anyhow::{bail, Context, Result};
use aqm_proto::rtt::{MAX_RTT, MIN_RTT};
use aqm_proto::Unit;

/// What can only set thousands apart.
const GROUPING: [char; 5] = [' ', '\'', '’', '\u{2009}', '\u{202f}'];

/// tc's name for a unit of time.
pub(super) fn unit_named(word: &str) -> Option<&'static str> {
    Some(match word.to_lowercase().as_str() {
        "us" | "µs" | "μs" | "usec" | "usecs" | "microsecond" | "microseconds" => "us",
        "ms" | "msec" | "msecs" | "millisecond" | "milliseconds" => "ms",
        "s" | "sec" | "secs" | "second" | "seconds" => "s",
        _ => return None,
    })
}

/// Whether a cell is meant as an address or prefix, valid or not. Dates and times of day are not.
pub(super) fn is_address(cell: &str) -> bool {
    let (address, length) = cell.split_once('/').map_or((cell, None), |(a, b)| (a, Some(b)));
    let is_octet =
        |part: &str| (1..=3).contains(&part.len()) && part.bytes().all(|it| it.is_ascii_digit());
    let ipv4 = address.split('.').all(is_octet)
        && address.split('.').count() >= if length.is_some() { 2 } else { 4 };
    let ipv6 = address.bytes().all(|it| it.is_ascii_hexdigit() || matches!(it, b':' | b'.'))
        && (address.contains("::")
            || address.matches(':').count() > if length.is_some() { 0 } else { 5 });
    (ipv4 || ipv6) && length.is_none_or(|it| it.chars().all(|c| c.is_alphanumeric() || c == '.'))
}

/// A cell's number, and what follows it.
fn split(cell: &str) -> (&str, &str) {
    let number = cell.trim_end_matches(char::is_alphabetic);
    (number.trim_end(), &cell[number.len()..])
}

/// Whether a cell is a number, with or without a unit of time.
pub(super) fn is_number(cell: &str) -> bool {
    let (number, unit) = split(cell);
    let number = number.trim_start_matches(['+', '-']);
    let (digits, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    digits.ends_with(|c: char| c.is_ascii_digit() || c == '.')
        && digits.contains(|c: char| c.is_ascii_digit())
        && digits
            .chars()
            .all(|c| c.is_ascii_digit() || matches!(c, '.' | ',') || GROUPING.contains(&c))
        && (digits.matches('.').count() <= 1
            || read_with(digits, ',').is_some() && !is_address(digits))
        && exponent.parse::<i32>().is_ok()
        && (unit.is_empty() || unit_named(unit).is_some())
}

/// The number without `marks`, if they stand between groups of three digits.
fn ungrouped(number: &str, marks: &[char]) -> Option<String> {
    let groups: Vec<&str> = number.split(marks).collect();
    let is_digits = |group: &str| group.bytes().all(|it| it.is_ascii_digit());
    let (first, rest) = groups.split_first()?;
    let leads = (1..=3).contains(&first.len()) && is_digits(first) && !first.starts_with('0');
    (rest.is_empty() || leads && rest.iter().all(|it| it.len() == 3 && is_digits(it)))
        .then(|| groups.concat())
}

/// The number with a point and no grouping, if it reads with `decimal` as its decimal mark.
fn read_with(number: &str, decimal: char) -> Option<String> {
    let other = if decimal == '.' { ',' } else { '.' };
    let (whole, fraction) = number.split_once(decimal).unwrap_or((number, ""));
    let whole = ungrouped(whole, &[&GROUPING[..], &[other]].concat())?;
    let point = if fraction.is_empty() { "" } else { "." };
    (!fraction.contains(['.', ','])).then(|| format!("{whole}{point}{fraction}"))
}

/// The microseconds of a number with a decimal point, if an RTT can be that long.
fn in_range(number: &str, unit: &str) -> Option<u64> {
    units::parse(Unit::Time, &format!("{number}{unit}"))
        .ok()
        .filter(|it| (MIN_RTT..=MAX_RTT).contains(it))
}

/// What a table's rows show about how it is written.
#[derive(Default)]
pub(super) struct Habits {
    separator: char,
    decimal_point: bool,
    decimal_comma: bool,
    whole_numbers: bool,
    /// A number such as 12.345, which is too long for an RTT if the point sets thousands apart.
    three_decimals: bool,
    /// The column after the RTT holds a unit that nothing else is spelt like.
    column_of_units: bool,
}

impl Habits {
    pub(super) fn new(separator: char) -> Self {
        Self { separator, ..Self::default() }
    }

    pub(super) fn note(&mut self, rtt: &Rtt<'_>, of_column: Option<&str>) {
        let (number, own) = split(rtt.number);
        if number.contains(['.', ',']) {
            let [point, comma] = ['.', ','].map(|mark| read_with(number, mark));
            self.decimal_point |= point.is_some() && comma.is_none();
            self.decimal_comma |= comma.is_some() && point.is_none();
            let grouped = comma.zip(of_column).filter(|_| own.is_empty() && !number.contains(','));
            self.three_decimals |= grouped.is_some_and(|(it, unit)| in_range(&it, unit).is_none());
        } else {
            self.whole_numbers |= own.is_empty();
        }
        self.column_of_units |= rtt.unit.is_some_and(|(unit, _)| !unit.eq_ignore_ascii_case("us"));
    }

    /// Whether a bare 1.250 may come from a spreadsheet that sets thousands apart with points. Such a one
    /// separates cells with semicolons. One that writes 80 for 80.0 would write 1.25.
    fn may_group_with_points(&self, number: &str) -> bool {
        let is_likely =
            self.separator == ';' || matches!(self.separator, '\t' | '|') && number.ends_with('0');
        is_likely && self.whole_numbers && !self.three_decimals
    }

    /// `bare_unit` is that of a number that has none in its own cell.
    fn read(&self, number: &str, bare_unit: Option<&str>) -> Result<Option<String>> {
        let [point, comma] = ['.', ','].map(|mark| read_with(number, mark));
        if !number.contains(|c| c == ',' || GROUPING.contains(&c)) && !self.decimal_comma {
            let is_possible = |it: &str| bare_unit.and_then(|unit| in_range(it, unit)).is_some();
            match &comma {
                Some(grouped) if self.may_group_with_points(number) && is_possible(grouped) => {}
                _ => return Ok(Some(number.into())),
            }
        }
        Ok(match (point, comma, self.decimal_point, self.decimal_comma) {
            (Some(point), Some(comma), ..) if point == comma => Some(point),
            (Some(_), Some(comma), false, true) => Some(comma),
            (Some(point), Some(_), true, false) => Some(point),
            (Some(point), Some(comma), ..) => {
                // A fourth decimal cannot be taken for thousands.
                let point = if point == number { point + "0" } else { point };
                bail!("the RTT {} could be {point} or {comma}; write one of those", quoted(number))
            }
            (point, comma, ..) => point.or(comma),
        })
    }
}

/// An RTT as it is written.
pub(super) struct Rtt<'a> {
    /// The cell, which may end with a unit.
    pub(super) number: &'a str,
    /// A unit in the next cell, and whether it cannot be anything else.
    pub(super) unit: Option<(&'a str, bool)>,
}

impl Rtt<'_> {
    /// `of_column` is the heading's unit, or advice on giving it one.
    pub(super) fn micros(
        &self,
        of_column: &Result<&'static str, String>,
        habits: &Habits,
    ) -> Result<u32> {
        let not_a_time = || format!("{} is not a time, such as 15ms", quoted(self.number));
        let (number, own) = split(self.number);
        if !is_number(self.number) {
            bail!(not_a_time());
        }
        let unit = match (unit_named(own), self.unit, of_column) {
            (Some(unit), ..) => unit,
            (_, Some((word, false)), _) if !habits.column_of_units => bail!(
                "{} after the RTT could be its unit or another column; write {number}us, or head each column",
                quoted(word)
            ),
            (_, Some((word, _)), _) => unit_named(word).with_context(not_a_time)?,
            (_, _, Ok(unit)) => unit,
            (_, _, Err(advice)) => bail!("the RTT {} needs a unit: add us, ms or s, {advice}", quoted(number)),
        };
        let read = habits.read(number.trim_start_matches('+'), own.is_empty().then_some(unit));
        let time = read?.with_context(not_a_time)? + unit;
        let micros = units::parse(Unit::Time, &time)?;
        if !(MIN_RTT..=MAX_RTT).contains(&micros) {
            let [min, max] = [MIN_RTT, MAX_RTT].map(|limit| units::format(Unit::Time, limit));
            bail!("the RTT {} is outside {min} to {max}", quoted(&time));
        }
        Ok(micros as u32)
    }
}
