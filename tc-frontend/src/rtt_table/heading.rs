// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a column's heading says.

use super::value::unit_named;

const RTT: [&str; 5] = ["rtt", "rtts", "srtt", "roundtrip", "trip"];
const LIKE_RTT: [&str; 4] = ["latency", "delay", "ping", "time"];
const PREFIX: [&str; 7] = ["prefix", "prefixes", "network", "net", "subnet", "cidr", "destination"];
const LENGTH: [&str; 7] = ["length", "len", "prefixlen", "mask", "netmask", "masklen", "bits"];
/// What may stand between the quantity and a unit that is also an ordinary word.
const QUALIFIERS: [&str; 7] = ["in", "min", "max", "avg", "mean", "median", "average"];

/// Cuts at anything but letters, digits and apostrophes, and where `rttMs` rises to a capital.
fn words(heading: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for mut word in
        heading.split(|c: char| !c.is_alphanumeric() && !matches!(c, '\'' | '’' | '\u{fffd}'))
    {
        let rises = |pair: &[u8]| pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase();
        while let Some(at) = word.as_bytes().windows(2).position(rises) {
            words.push(&word[..=at]);
            word = &word[at + 1..];
        }
        words.extend((!word.is_empty()).then_some(word));
    }
    words
}

fn is_among(word: &str, list: &[&str]) -> bool {
    list.iter().any(|it| it.eq_ignore_ascii_case(word))
}

fn says(heading: &str, list: &[&str]) -> bool {
    words(heading).into_iter().any(|word| is_among(word, list))
}

pub(super) fn says_rtt(heading: &str) -> bool {
    says(heading, &RTT)
}

/// Whether it says RTT, or something that people call an RTT.
pub(super) fn names_rtt(heading: &str) -> bool {
    says_rtt(heading) || says(heading, &LIKE_RTT)
}

pub(super) fn names_prefix(heading: &str) -> bool {
    says(heading, &PREFIX)
}

pub(super) fn names_length(heading: &str) -> bool {
    says(heading, &LENGTH)
}

pub(super) fn names_units(heading: &str) -> bool {
    says(heading, &["unit", "units"])
}

/// Whether a cell belongs in a row of units under the headings.
pub(super) fn is_unit_or_dash(cell: &str) -> bool {
    cell == "-" || unit_named(cell.trim_matches(['(', ')', '[', ']'])).is_some()
}

/// The unit that a heading names. `in_capitals` says that its whole row has no small letters.
pub(super) fn unit(heading: &str, in_capitals: bool) -> Option<&'static str> {
    let words = words(heading);
    let belongs = |word: &&str| names_rtt(word) || is_among(word, &QUALIFIERS);
    let unit_at = |(at, word): (usize, &&str)| {
        let unit = unit_named(word)?;
        if !is_among(word, &["us", "s", "second"]) {
            return Some(unit);
        }
        // These are also in "RTT to us", "rtt_us_east", "US RTT" and "RTT (US)".
        let bracketed =
            [format!("({word})"), format!("[{word}]")].iter().any(|it| heading.contains(it));
        let follows_quantity = words.len() == 1
            || words[..at].last().is_some_and(belongs) && words.get(at + 1).is_none_or(belongs);
        ((bracketed || follows_quantity) && (*word != "US" || in_capitals)).then_some(unit)
    };
    let mut units = words.iter().enumerate().filter_map(unit_at);
    units.next_back()
}

/// The headings in a line of words: a unit, with any "in" before it, belongs to the word that it follows.
pub(super) fn from_words<'a>(words: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut headings: Vec<String> = Vec::new();
    for word in words {
        let bare = word.trim_matches(['(', ')', '[', ']']);
        match headings.last_mut() {
            Some(last) if unit_named(bare).is_some() || word.eq_ignore_ascii_case("in") => {
                *last += &format!(" {word}")
            }
            _ => headings.push(word.into()),
        }
    }
    headings
}
