// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The values that a command gives to options.

use super::help::range;
use super::peers::MOST_FLOWS;
use super::same;
use super::spelling::{Link, Overhead, UNLIMITED};
use crate::netlink::{self, Attribute};
use crate::{quoted, units};
use anyhow::{bail, Context, Result};
use aqm_proto::rtt::{hosts, CE_MASK, CE_SELECTOR, FLOWS, FWMARK, HOSTS};
use aqm_proto::shared::{
    BANDWIDTH, FRAMING, MEMORY_LIMIT, MPU, OVERHEAD, OVERHEAD_FROM, UNDERHEAD,
};
use aqm_proto::{Opt, Unit};
use std::path::PathBuf;

pub(super) const AUTO: &str = "auto";

/// The options on a command line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Named {
    /// Attribute numbers and values; `None` returns an option to its default.
    pub values: Vec<(u16, Option<u64>)>,
    /// The RTT table's file.
    pub table: Option<PathBuf>,
    /// What is valid, but probably not what was meant.
    pub warnings: Vec<String>,
}

impl Named {
    /// The values as attributes.
    pub fn attributes(&self) -> Vec<Attribute> {
        let attribute = |&(number, value): &(u16, Option<u64>)| {
            value.map_or((number, Vec::new()), |it| netlink::integer(number, it))
        };
        self.values.iter().map(attribute).collect()
    }

    /// Prints the warnings.
    pub fn warn(&self) {
        self.warnings.iter().for_each(crate::warn);
    }

    pub(super) fn set(&mut self, option: &Opt, value: Option<u64>) {
        self.values.push((option.attribute, value));
    }

    /// The overhead that the words so far have given.
    fn overhead(&self) -> i64 {
        let signed = |&(attribute, value): &(u16, Option<u64>)| match value.unwrap_or(0) as i64 {
            bytes if attribute == OVERHEAD.attribute => Some(bytes),
            bytes => (attribute == UNDERHEAD.attribute).then_some(-bytes),
        };
        self.values.iter().rev().find_map(signed).unwrap_or(0)
    }

    fn set_overhead(&mut self, bytes: i128) -> Result<()> {
        let option = if bytes < 0 { &UNDERHEAD } else { &OVERHEAD };
        if bytes.unsigned_abs() > option.max.into() {
            bail!("{bytes} is outside -{} to {}", UNDERHEAD.max, OVERHEAD.max);
        }
        self.set(option, Some(bytes.unsigned_abs() as u64));
        Ok(())
    }

    pub(super) fn set_link(&mut self, link: &Link) -> Result<()> {
        let bytes = match link.overhead {
            Overhead::Add(bytes) => self.overhead() + bytes,
            Overhead::Set(bytes) => bytes,
        };
        self.set_overhead(bytes.into()).context("bad overhead")?;
        let others =
            [(&MPU, link.mpu), (&FRAMING, link.framing), (&OVERHEAD_FROM, Some(link.from))];
        for (option, value) in others.into_iter().filter(|(_, value)| value.is_some()) {
            self.set(option, value);
        }
        Ok(())
    }

    /// The last value that it gives an option, if it names that.
    pub(crate) fn last(&self, option: &Opt) -> Option<Option<u64>> {
        self.values.iter().rfind(|it| it.0 == option.attribute).map(|it| it.1)
    }

    /// `None` returns it to its default.
    fn set_selector(&mut self, word: Option<&str>) -> Result<()> {
        let halves =
            word.map(|it| it.split_once('/').context("it is written VALUE/MASK, as in 0x1/0x1"));
        let halves = halves.transpose()?;
        for (option, half) in
            [(&CE_SELECTOR, halves.map(|it| it.0)), (&CE_MASK, halves.map(|it| it.1))]
        {
            self.set(option, half.map(|it| bits(option, it)).transpose()?);
        }
        Ok(())
    }

    /// Takes a number of flows that fq_codel would, and that our table cannot have.
    fn set_odd_flows(&mut self, flows: u64) {
        if flows == 1 {
            return self.set(&HOSTS, Some(hosts::BLIND));
        }
        let nearest = flows.clamp(FLOWS.min, FLOWS.max);
        self.warnings
            .push(format!("flows {flows} counts as {nearest}, the nearest that a table can have"));
        self.set(&FLOWS, Some(nearest));
    }

    pub(super) fn set_from_word(&mut self, option: &Opt, word: &str) -> Result<()> {
        let given = Some(word).filter(|it| !it.eq_ignore_ascii_case(AUTO));
        if same(option, &OVERHEAD) && given.is_some() {
            let (sign, digits) = word.strip_prefix('-').map_or((1, word), |digits| (-1, digits));
            return self.set_overhead(sign * i128::from(units::parse(Unit::Count, digits)?));
        } else if same(option, &CE_SELECTOR) {
            return self.set_selector(given);
        } else if same(option, &FWMARK) {
            self.set(option, given.map(|it| bits(option, it)).transpose()?);
            return Ok(());
        }
        let is_odd =
            |it: &u64| (1..=MOST_FLOWS).contains(it) && !(FLOWS.min..=FLOWS.max).contains(it);
        if let Some(flows) =
            units::parse(option.unit, word).ok().filter(|it| same(option, &FLOWS) && is_odd(it))
        {
            self.set_odd_flows(flows);
            return Ok(());
        }
        let value = value(option, word)?;
        if option.unit == Unit::Time && value.is_some_and(|it| it != 0) && units::is_bare(word) {
            let name = option.name;
            self.warnings.push(format!(
                "{name} {word} means {word} microseconds; write {word}ms or {word}us"
            ));
        }
        self.set(option, value);
        Ok(())
    }
}

/// A mask, which may be hexadecimal.
fn bits(option: &Opt, word: &str) -> Result<u64> {
    let lower = word.to_ascii_lowercase();
    let (digits, radix) = lower.strip_prefix("0x").map_or((&lower[..], 10), |digits| (digits, 16));
    let value = u64::from_str_radix(digits, radix).ok().filter(|&it| it <= option.max);
    value.with_context(|| format!("{} is not a number from 0 to {:#x}", quoted(word), option.max))
}

/// An option's value, or `None` for its default.
pub(crate) fn value(option: &Opt, word: &str) -> Result<Option<u64>> {
    let value = units::parse(option.unit, word);
    let is_zero = matches!(value, Ok(0)) && !word.contains(|c| matches!(c, '1'..='9'));
    let unshaped = same(option, &BANDWIDTH) && (is_zero || word.eq_ignore_ascii_case(UNLIMITED));
    if unshaped
        || is_zero && same(option, &MEMORY_LIMIT)
        || value.is_err() && word.eq_ignore_ascii_case(AUTO)
    {
        return Ok(None);
    }
    let value = value?;
    if !(option.min..=option.max).contains(&value) {
        let unit = match option.unit {
            Unit::Time if units::is_bare(word) => "; a bare number means microseconds",
            Unit::Rate if units::is_bare(word) => "; a bare number means bits per second",
            _ => "",
        };
        bail!("{} is outside {}{unit}", quoted(word), range(option));
    }
    Ok(Some(value))
}
