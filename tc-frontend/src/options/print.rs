// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Options and statistics as text and JSON.

use super::same;
use super::spelling::bare_word;
use crate::units;
use aqm_proto::rtt::{CE_MASK, CE_SELECTOR, FWMARK};
use aqm_proto::shared::{FRAMING, OVERHEAD, UNDERHEAD};
use aqm_proto::{Kind, Opt, Record, Stat};
use serde_json::{json, Map, Value};

/// The words that give an option this value.
pub(super) fn words(option: &Opt, value: u64) -> Vec<String> {
    match bare_word(option, value) {
        Some(word) => vec![word],
        None => vec![option.name.into(), units::format(option.unit, value)],
    }
}

/// Each option that has a value, and whether that is negative, as only the overhead can be.
fn signed<'a>(
    kind: &Kind,
    options: &'a Record,
) -> impl Iterator<Item = (&'static Opt, u64, bool)> + 'a {
    let below_zero = options.get(UNDERHEAD.attribute).filter(|&bytes| bytes != 0);
    let shown = kind.options().filter(|option| !same(option, &UNDERHEAD));
    shown.filter_map(move |option| match below_zero {
        Some(bytes) if same(option, &OVERHEAD) => Some((option, bytes, true)),
        _ => Some((option, options.get(option.attribute)?, false)),
    })
}

/// Options as words that [`super::parse`] accepts.
pub fn to_words(kind: &Kind, options: &Record) -> Vec<String> {
    let spell = |(option, value, negative): (&Opt, u64, bool)| {
        let value = match () {
            () if negative => format!("-{value}"),
            () if same(option, &FWMARK) => format!("{value:#x}"),
            () if same(option, &CE_SELECTOR) => {
                format!("{value:#x}/{:#x}", options.get(CE_MASK.attribute).unwrap_or(0))
            }
            () => return words(option, value),
        };
        vec![option.name.into(), value]
    };
    let mut shown: Vec<_> = signed(kind, options).filter(|it| !same(it.0, &CE_MASK)).collect();
    // Scripts look for cake's "atm overhead N".
    let place = |option: &Opt| shown.iter().position(|it| same(it.0, option));
    if let Some((overhead, framing)) = place(&OVERHEAD).zip(place(&FRAMING)) {
        shown[overhead..=framing].rotate_right(1);
    }
    shown.into_iter().flat_map(spell).collect()
}

/// Options as a JSON object.
pub fn to_json(kind: &Kind, options: &Record) -> Map<String, Value> {
    let pair = |(option, value, negative): (&Opt, u64, bool)| match negative {
        true => (option.name.into(), json!((value as i64).saturating_neg())),
        false => (option.name.into(), units::to_json(option.unit, value)),
    };
    signed(kind, options).map(pair).collect()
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
