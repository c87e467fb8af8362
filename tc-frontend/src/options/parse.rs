// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The words after a kind's name.

use super::named::{Named, AUTO};
use super::peers::{self, Idle, ALREADY_SO, AUTORATE, AUTORATE_HELP, IDLE, RTT, RTT_NAMES};
use super::spelling::{bare_words, FLOWBLIND, LINKS, UNLIMITED};
use super::{is_part, takes_table, TABLE};
use crate::{quoted, suggest, units};
use anyhow::{anyhow, bail, Context, Error, Result};
use aqm_proto::shared::{BANDWIDTH, EXPRESS, MEMORY_LIMIT, OVERHEAD, OVERHEAD_FROM, UNDERHEAD};
use aqm_proto::{Kind, Opt, Unit, KINDS};

/// The options that are written as their name and a value.
fn with_values(kind: &Kind) -> impl Iterator<Item = &'static Opt> {
    kind.options().filter(|option| option.unit != Unit::Flag && !is_part(option))
}

/// Every word that may start one of the kind's options.
pub(crate) fn vocabulary(kind: &Kind) -> Vec<String> {
    let others = [UNLIMITED, FLOWBLIND, peers::MEMORY_LIMIT].into_iter().chain(ALREADY_SO);
    let others = others.chain(IDLE.map(|it| it.name)).chain(RTT_NAMES.map(|it| it.0));
    let names = with_values(kind).map(|option| option.name).chain(others);
    let names =
        names.chain(takes_table(kind).then_some(TABLE)).chain(LINKS.iter().map(|link| link.name));
    let bare = kind.options().flat_map(bare_words).map(|(word, _)| word);
    let mut words: Vec<String> = names.map(Into::into).chain(bare).collect();
    words.sort();
    words.dedup();
    words
}

/// The kinds that take this word.
fn takers(word: &str) -> Vec<&'static str> {
    let takes = |kind: &&Kind| vocabulary(kind).iter().any(|it| it.eq_ignore_ascii_case(word));
    KINDS.into_iter().filter(takes).map(|kind| kind.name).collect()
}

/// Whether [`parse`] takes this word for some kind, or says what to use instead.
pub(crate) fn is_known(word: &str) -> bool {
    word.eq_ignore_ascii_case(AUTORATE) || !takers(word).is_empty()
}

/// A word that another kind takes is no typing error.
fn unknown(kind: &Kind, word: &str) -> Error {
    let hint = match &takers(word)[..] {
        [] => suggest::hint(word, vocabulary(kind)),
        [one] => format!(" The kind {one} has it."),
        [most @ .., last] => format!(" The kinds {} and {last} have it.", most.join(", ")),
    };
    let kind = kind.name;
    anyhow!("{kind} has no option {}.{hint} See \"aqmtc qdisc add {kind} help\"", quoted(word))
}

/// Whether the `next` word is meant as the value of an option whose name can also stand alone.
fn is_value(option: &Opt, next: &str) -> bool {
    next.eq_ignore_ascii_case(AUTO)
        || next.starts_with(|it: char| it.is_ascii_digit() || it == '-')
        || units::parse(option.unit, next).is_ok()
}

fn does_nothing(word: &str, idle: &Idle, kind: &Kind) -> String {
    format!("{word} does nothing under {}: {}", kind.name, idle.reason)
}

/// Parses the words after the kind's name.
pub fn parse(kind: &Kind, words: &[String]) -> Result<Named> {
    let mut named = Named::default();
    let mut words = words.iter().peekable();
    while let Some(word) = words.next() {
        let name = word.to_ascii_lowercase();
        let own_name = if name == peers::MEMORY_LIMIT { MEMORY_LIMIT.name } else { &name };
        let bare = |option| Some((option, bare_words(option).find(|it| it.0 == name)?.1));
        let bare = kind.options().find_map(bare);
        let has_value =
            |option: &&Opt| bare.is_none() || words.peek().is_some_and(|it| is_value(option, it));
        let valued = with_values(kind).find(|option| option.name == own_name).filter(has_value);
        let mut argument = || words.next().with_context(|| format!("{name} needs a value"));
        if let Some(option) = valued {
            named.set_from_word(option, argument()?).with_context(|| format!("bad {name}"))?;
        } else if let Some((option, value)) = bare {
            let auto = words.next_if(|it| name == option.name && it.eq_ignore_ascii_case(AUTO));
            named.set(option, auto.is_none().then_some(value));
        } else if let Some(link) = LINKS.iter().find(|link| link.name == name) {
            named.set_link(link)?;
        } else if let Some(idle) = IDLE.iter().find(|it| it.name == name) {
            units::parse(idle.unit, argument()?).with_context(|| format!("bad {name}"))?;
            named.warnings.push(does_nothing(&name, idle, kind));
        } else if let Some(&(_, micros)) = RTT_NAMES.iter().find(|it| it.0 == name) {
            match with_values(kind).find(|option| option.name == RTT) {
                Some(rtt) => named.set(rtt, Some(micros.clamp(rtt.min, rtt.max))),
                None => named.warnings.push(does_nothing(&name, &IDLE[0], kind)),
            }
        } else {
            match &name[..] {
                UNLIMITED => named.set(&BANDWIDTH, None),
                FLOWBLIND => named.set(&EXPRESS, Some(0)),
                TABLE if takes_table(kind) => named.table = Some(argument()?.into()),
                AUTORATE => bail!("{AUTORATE} is not taken: {AUTORATE_HELP}"),
                name if ALREADY_SO.contains(&name) => {}
                _ => return Err(unknown(kind, word)),
            }
        }
    }
    let has_overhead = [&OVERHEAD, &UNDERHEAD].iter().any(|it| named.last(it).flatten().is_some());
    if has_overhead && named.last(&OVERHEAD_FROM).is_none() {
        named.warnings.push(
            "cake counts overhead from the IP packet, and we from the device's frame unless told; add \"overhead-from ip\" for cake's meaning, or \"overhead-from frame\"".into(),
        );
    }
    Ok(named)
}
