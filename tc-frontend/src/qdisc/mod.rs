// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc qdisc`.

mod modify;
mod selector;
pub mod show;

pub use modify::Modification;
pub use selector::Selector;

use crate::netlink::Verb;
use crate::{abbreviates, options, quoted};
use anyhow::{bail, Result};
use aqm_proto::KINDS;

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
    let kinds = KINDS.map(|kind| format!("  {:10} {}\n", kind.name, kind.summary)).concat();
    format!(
        "Usage: aqmtc qdisc {{ add | change | replace | del }} dev DEVICE\n\
         \x20                  [ root | parent CLASSID ] [ handle HANDLE ] [ KIND [ help | OPTIONS ] ]\n\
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
            let (selector, rest) = Selector::parse(words)?;
            let asks = rest.iter().any(|word| word == "help");
            return Ok(match rest.first().and_then(|name| options::kind_named(name)) {
                Some(kind) if asks => Self::Help(options::help(kind)),
                None if asks => Self::Help(usage()),
                _ => Self::Modify(Modification::parse(verb, selector, rest)?),
            });
        }
        if is("list") || is("show") || is("lst") {
            return Ok(Self::Show(Selector::parse_all(words)?));
        }
        match options::kind_named(verb) {
            Some(kind) if words == ["help"] => Ok(Self::Help(options::help(kind))),
            _ if is("help") => Ok(Self::Help(usage())),
            _ => bail!("Command {} is unknown; try \"aqmtc qdisc help\"", quoted(verb)),
        }
    }
}
