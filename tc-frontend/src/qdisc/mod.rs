// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc qdisc`.

pub(crate) mod entry;
mod modify;
mod selector;
pub mod show;
mod stab;
pub(crate) mod usage;

pub use modify::Modification;
pub(crate) use selector::format_id;
pub use selector::Selector;

use crate::netlink::Verb;
use crate::{abbreviates, quoted, suggest};
use anyhow::{bail, Result};
use aqm_proto::all_kinds;

/// A parsed `qdisc` command.
#[derive(Debug)]
pub enum Command {
    /// Print this.
    Help(String),
    /// `add`, `change`, `replace` or `del`.
    Modify(Modification),
    /// `show`.
    Show(Selector),
}

pub(crate) fn usage() -> String {
    let kinds =
        Vec::from_iter(all_kinds().map(|kind| format!("  {:10} {}\n", kind.name, kind.summary)))
            .concat();
    format!(
        "Usage: aqmtc qdisc {{ add | change | replace | del }} dev DEVICE\n\
         \x20                  [ root | ingress | clsact | parent CLASSID ] [ handle HANDLE ]\n\
         \x20                  [ stab [ linklayer ethernet|atm ] [ overhead N ] [ mpu N ] [ mtu N ] [ tsize N ] ]\n\
         \x20                  [ KIND [ help | OPTIONS ] ]\n\
         \x20      aqmtc qdisc show [ dev DEVICE ] [ root | ingress | parent CLASSID | handle HANDLE ] [ invisible ]\n\n\
         Kinds:\n{kinds}"
    )
}

impl Command {
    /// Parses the words after `qdisc`. It reads no file and asks the kernel nothing.
    pub fn parse(words: &[String]) -> Result<Self> {
        let Some((verb, words)) = words.split_first() else {
            return Ok(Self::Show(Selector::default()));
        };
        let is = |full: &str| abbreviates(verb, full);
        let verbs = [
            ("add", Verb::Add),
            ("change", Verb::Change),
            ("replace", Verb::Replace),
            ("delete", Verb::Delete),
        ];
        if let Some((_, verb)) = verbs.into_iter().find(|(name, _)| is(name)) {
            return Ok(Self::Modify(Modification::parse(verb, words)?));
        }
        if is("list") || is("show") || is("lst") {
            return Ok(Self::Show(Selector::parse_all(words, &[])?));
        }
        if is("help") {
            return Ok(Self::Help(usage()));
        }
        let hint = suggest::hint(verb, verbs.map(|(name, _)| name).into_iter().chain(["show"]));
        bail!("Command {} is unknown.{hint} Try \"aqmtc qdisc help\"", quoted(verb))
    }
}
