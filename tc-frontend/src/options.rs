// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A kind's options and statistics as words, help, text and JSON, all from its declaration.

use crate::netlink::{self, Attribute};
use crate::{quoted, units};
use anyhow::{anyhow, bail, Context, Result};
use aqm_proto::{shared, Kind, Opt, Record, Stat, Unit, KINDS};
use serde_json::{Map, Value};
use std::fmt::Write as _;
use std::path::PathBuf;

/// The one option that is a file, and so is not among the declared attributes.
pub const TABLE: &str = "rtt-table";
/// Its line of help.
pub const TABLE_HELP: &str = "replace the RTT table; each line is like \"192.0.2.0/24 80ms\"";

/// Our kind of this name.
pub fn kind_named(name: &str) -> Option<&'static Kind> {
    KINDS.into_iter().find(|kind| kind.name.eq_ignore_ascii_case(name))
}

/// Whether the kind has the option [`TABLE`].
pub fn takes_table(kind: &Kind) -> bool {
    kind.options().any(|option| option.name == aqm_proto::rtt::SOURCE.name)
}

/// The options on a command line.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Named {
    /// Attribute numbers and values; `None` returns an option to its default.
    pub values: Vec<(u16, Option<u64>)>,
    /// The RTT table's file.
    pub table: Option<PathBuf>,
}

impl Named {
    /// The values as attributes.
    pub fn attributes(&self) -> Vec<Attribute> {
        let attribute = |&(number, value): &(u16, Option<u64>)| {
            value.map_or((number, Vec::new()), |it| netlink::integer(number, it))
        };
        self.values.iter().map(attribute).collect()
    }
}

fn value(option: &Opt, word: &str) -> Result<Option<u64>> {
    let value = units::parse(option.unit, word);
    let unshaped =
        option.attribute == shared::BANDWIDTH.attribute && word.eq_ignore_ascii_case("unlimited");
    if value.is_err() && (unshaped || word.eq_ignore_ascii_case("auto")) {
        return Ok(None);
    }
    let value = value?;
    if !(option.min..=option.max).contains(&value) {
        bail!("{} is outside {}", quoted(word), range(option));
    }
    Ok(Some(value))
}

fn range(option: &Opt) -> String {
    format!(
        "{} to {}",
        units::format(option.unit, option.min),
        units::format(option.unit, option.max)
    )
}

/// Parses the words after the kind's name.
pub fn parse(kind: &Kind, words: &[String]) -> Result<Named> {
    let mut named = Named::default();
    let mut words = words.iter();
    while let Some(word) = words.next() {
        let name = word.to_ascii_lowercase();
        let mut argument = || words.next().with_context(|| format!("{name} needs a value"));
        let find = |name: &str| kind.options().find(|option| option.name == name);
        let negated =
            name.strip_prefix("no").and_then(find).filter(|option| option.unit == Unit::Flag);
        match (find(&name), negated) {
            (Some(option), _) if option.unit == Unit::Flag => {
                named.values.push((option.attribute, Some(1)))
            }
            (Some(option), _) => {
                let value = value(option, argument()?).with_context(|| format!("bad {name}"))?;
                named.values.push((option.attribute, value));
            }
            (_, Some(option)) => named.values.push((option.attribute, Some(0))),
            _ if name == TABLE && takes_table(kind) => named.table = Some(argument()?.into()),
            _ => return Err(unknown(kind, word)),
        }
    }
    Ok(named)
}

fn unknown(kind: &Kind, word: &str) -> anyhow::Error {
    let stem: String = word.to_lowercase().chars().take(3).collect();
    let similar = kind.options().find(|option| stem.len() == 3 && option.name.starts_with(&stem));
    let hint = similar.map_or(String::new(), |option| format!(" Did you mean {}?", option.name));
    anyhow!(
        "{} has no option {}.{hint} See \"aqmtc qdisc add {} help\"",
        kind.name,
        quoted(word),
        kind.name
    )
}

fn word(option: &Opt, value: u64) -> String {
    match (option.unit, value) {
        (Unit::Flag, 0) => format!("no{}", option.name),
        (Unit::Flag, _) => option.name.into(),
        _ => units::format(option.unit, value),
    }
}

/// An option as a usage line writes it.
pub fn synopsis(option: &Opt) -> String {
    let placeholder = match option.unit {
        Unit::Flag => return format!("{0} | no{0}", option.name),
        Unit::Choice(names) => &names.join("|"),
        Unit::Count => "N",
        Unit::Size => "SIZE",
        Unit::Rate => "RATE",
        Unit::Time => "TIME",
        Unit::Decimal => "NUMBER",
    };
    format!("{} {placeholder}", option.name)
}

/// An option's range and defaults, in words.
pub fn particulars(option: &Opt) -> String {
    let [ours, paper] =
        option.defaults.map(|default| default.map_or("auto".into(), |value| word(option, value)));
    let mut text = match option.unit {
        Unit::Flag | Unit::Choice(_) => format!("default {ours}"),
        _ => format!("{}; default {ours}", range(option)),
    };
    if paper != ours && option.attribute != shared::PRESET.attribute {
        let _ = write!(text, ", paper {paper}");
    }
    text
}

/// What `KIND help` prints.
pub fn help(kind: &Kind) -> String {
    let mut text =
        format!("Usage: ... {} [ OPTION ]...\n{}\n\nOptions:\n", kind.name, kind.summary);
    for option in kind.options() {
        let _ = writeln!(
            text,
            "  {}  ({})\n      {}",
            synopsis(option),
            particulars(option),
            option.help
        );
    }
    if takes_table(kind) {
        let _ = writeln!(text, "  {TABLE} FILE\n      {TABLE_HELP}");
    }
    text + "\nThe value \"auto\" returns an option to its default.\n"
}

/// Options as words that [`parse`] accepts.
pub fn to_words(kind: &Kind, options: &Record) -> Vec<String> {
    let mut words = Vec::new();
    for (option, value) in kind.options().filter_map(|it| Some((it, options.get(it.attribute)?))) {
        words.extend((option.unit != Unit::Flag).then(|| option.name.into()));
        words.push(word(option, value));
    }
    words
}

/// Options as a JSON object.
pub fn to_json(kind: &Kind, options: &Record) -> Map<String, Value> {
    let pair =
        |it: &Opt| Some((it.name.into(), units::to_json(it.unit, options.get(it.attribute)?)));
    kind.options().filter_map(pair).collect()
}

/// Statistics as `name value` pairs.
pub fn stats_to_text<'a>(
    stats: impl IntoIterator<Item = &'a Stat>,
    record: &Record,
) -> Vec<String> {
    let pair = |it: &Stat| {
        Some(format!("{} {}", it.name, units::format_measured(it.unit, record.get(it.attribute)?)))
    };
    stats.into_iter().filter_map(pair).collect()
}

/// Statistics as a JSON object.
pub fn stats_to_json<'a>(
    stats: impl IntoIterator<Item = &'a Stat>,
    record: &Record,
) -> Map<String, Value> {
    let pair =
        |it: &Stat| Some((it.name.into(), units::to_json(it.unit, record.get(it.attribute)?)));
    stats.into_iter().filter_map(pair).collect()
}
