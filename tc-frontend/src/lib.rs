// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc` configures rust-aqm's queue disciplines as tc would, and runs the EAQM agent.
//!
//! The command line is the stable interface. This library serves the binary, the tc plugin and the lab.

mod autorate;
mod bpf;
pub mod cli;
mod daemon;
mod doctor;
pub mod eaqm;
mod label;
pub mod netlink;
pub mod options;
mod prefix;
pub mod qdisc;
pub mod rtt_table;
mod shape;
pub mod suggest;
pub mod text;
pub mod units;
mod watch;

use std::fmt::Write as _;

/// Quotes a user's word for a message, with control characters escaped and a long one cut short.
pub(crate) fn quoted(word: &str) -> String {
    const MOST: usize = 60;
    let mut text = String::from('"');
    for character in word.chars().take(MOST) {
        let _ = match character.is_control() {
            true => write!(text, "{}", character.escape_default()),
            false => write!(text, "{character}"),
        };
    }
    text + if word.chars().nth(MOST).is_some() { "...\"" } else { "\"" }
}

/// Tells the user of something that does not stop the command.
pub(crate) fn warn(message: impl std::fmt::Display) {
    eprintln!("Warning: {message}.");
}

/// Whether `word` is `full` or a prefix of it, which is how tc abbreviates.
pub(crate) fn abbreviates(word: &str, full: &str) -> bool {
    !word.is_empty() && full.starts_with(&word.to_ascii_lowercase())
}

/// A random number from the kernel.
pub(crate) fn random() -> anyhow::Result<u64> {
    Ok(getrandom::u64()?)
}
