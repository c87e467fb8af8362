// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How options are described, in the help and in the manuals.

use super::peers::{self, ALREADY_SO, AUTORATE, AUTORATE_HELP, IDLE, RTT, RTT_NAMES};
use super::spelling::{bare_word, Link, Overhead, FLOWBLIND, LINKS, UNLIMITED};
use super::{has, same, takes_table, TABLE, TABLE_HELP};
use crate::units;
use aqm_proto::rtt::{CE_MASK, CE_SELECTOR, FWMARK, HOSTS};
use aqm_proto::shared::{BANDWIDTH, FRAMING, MEMORY_LIMIT, OVERHEAD, PRESET, UNDERHEAD};
use aqm_proto::{Kind, Opt, Unit};
use std::fmt::Write as _;

pub(super) fn range(option: &Opt) -> String {
    let [min, max] = [option.min, option.max].map(|limit| units::format(option.unit, limit));
    format!("{min} to {max}")
}

/// An option as a usage line writes it.
pub fn synopsis(option: &Opt) -> String {
    let name = option.name;
    let each = |values: &mut dyn Iterator<Item = u64>| {
        values
            .map(|value| super::print::words(option, value).join(" "))
            .collect::<Vec<_>>()
            .join(" | ")
    };
    match option.unit {
        Unit::Flag => each(&mut [1, 0].into_iter()),
        Unit::Choice(names) if same(option, &HOSTS) => format!("[ {name} ] {}", names.join(" | ")),
        Unit::Choice(_) if bare_word(option, option.max).is_some() => each(&mut (0..=option.max)),
        Unit::Choice(names) => format!("{name} {}", names.join("|")),
        Unit::Count if same(option, &UNDERHEAD) => format!("{} -N", OVERHEAD.name),
        Unit::Count if same(option, &FWMARK) => format!("{name} MASK"),
        Unit::Count if same(option, &CE_SELECTOR) => format!("{name} VALUE/MASK"),
        Unit::Count => format!("{name} N"),
        Unit::Size => format!("{name} SIZE"),
        Unit::Rate if same(option, &BANDWIDTH) => format!("{name} RATE | {UNLIMITED}"),
        Unit::Rate => format!("{name} RATE"),
        Unit::Time => format!("{name} TIME"),
        Unit::Decimal => format!("{name} NUMBER"),
    }
}

/// An option's range and defaults, in words.
pub fn particulars(option: &Opt) -> String {
    if same(option, &UNDERHEAD) {
        return format!("-{} to -{}", option.max, option.min);
    }
    if same(option, &FWMARK) || same(option, &CE_SELECTOR) {
        return format!("0 to {:#x}; 0 unless given", option.max);
    }
    let word =
        |value| bare_word(option, value).unwrap_or_else(|| units::format(option.unit, value));
    let [ours, paper] = option.defaults.map(|default| default.map_or("auto".into(), word));
    let mut text = match option.unit {
        Unit::Flag | Unit::Choice(_) => format!("{ours} unless given"),
        _ => format!("{}; {ours} unless given", range(option)),
    };
    if paper != ours && !same(option, &PRESET) {
        let _ = write!(text, ", or {paper} with preset paper");
    }
    text
}

/// The options that a link's name stands for.
fn meaning(link: &Link) -> String {
    let overhead = match link.overhead {
        Overhead::Add(bytes) => format!("adds {bytes} to the overhead"),
        Overhead::Set(bytes) => format!("overhead {bytes}"),
    };
    let mpu = link.mpu.map(|bytes| format!("mpu {bytes}"));
    let framing = link.framing.and_then(|value| bare_word(&FRAMING, value));
    let from = super::print::words(&aqm_proto::shared::OVERHEAD_FROM, link.from).join(" ");
    [Some(overhead), mpu, framing, Some(from)].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// The options that have a line of their own in a list of them.
pub fn listed(kind: &Kind) -> impl Iterator<Item = &'static Opt> {
    kind.options().filter(|option| !same(option, &CE_MASK))
}

/// As [`items`], for the words of cake and fq_codel that are none of the kind's options.
fn peers_words(kind: &Kind) -> Vec<[String; 3]> {
    let owns = |name: &str| kind.options().any(|it| it.name == name);
    let item = |words: String, effect: &str, help: &str| [words, effect.into(), help.into()];
    let mut items = vec![item(
        format!("{} SIZE", peers::MEMORY_LIMIT),
        MEMORY_LIMIT.name,
        "fq_codel's name for it",
    )];
    for idle in IDLE.iter().filter(|it| !owns(it.name)) {
        let value = if idle.unit == Unit::Time { "TIME" } else { "N" };
        items.push(item(format!("{} {value}", idle.name), "does nothing", idle.reason));
    }
    let effect = if owns(RTT) { "the nearest rtt" } else { "does nothing" };
    items.push(item(
        RTT_NAMES.map(|it| it.0).join(" | "),
        effect,
        "cake's names for values of rtt",
    ));
    if !has(kind, &HOSTS) {
        items.push(item(FLOWBLIND.into(), "noexpress", "one queue for all flows"));
        items.push(item(ALREADY_SO.join(" | "), "does nothing", "it is always so"));
    }
    items.push(item(AUTORATE.into(), "refused", AUTORATE_HELP));
    items
}

/// Everything that the kind takes: how it is written, its values, and what it is for.
pub fn items(kind: &Kind) -> impl Iterator<Item = [String; 3]> {
    let options = listed(kind).map(|it| [synopsis(it), particulars(it), it.help.into()]);
    let table = takes_table(kind)
        .then(|| [format!("{TABLE} FILE"), "none unless given".into(), TABLE_HELP.into()]);
    let links = LINKS.iter().map(|it| [it.name.into(), meaning(it), format!("link: {}", it.help)]);
    options.chain(table).chain(links).chain(peers_words(kind))
}

/// What `KIND help` prints.
pub fn help(kind: &Kind) -> String {
    let mut text =
        format!("Usage: ... {} [ OPTION ]...\n{}\n\nOptions:\n", kind.name, kind.summary);
    for [synopsis, values, help] in items(kind) {
        let _ = writeln!(text, "  {synopsis}  ({values})\n      {help}");
    }
    text + "\nThe value \"auto\" after an option's name returns it to its default.\n"
}
