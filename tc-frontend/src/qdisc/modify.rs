// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `add`, `change`, `replace` and `del`.

use super::{selector, stab, Selector};
use crate::netlink::{self, Client, Place, SizeTable, TcHandle, Verb};
use crate::options::{self, Named};
use crate::{abbreviates, quoted, random, rtt_table, suggest};
use anyhow::{bail, Context, Result};
use aqm_proto::table::COMMIT;
use aqm_proto::Kind;
use std::path::Path;

/// A change to one qdisc.
#[derive(Debug)]
pub struct Modification {
    verb: Verb,
    device: String,
    selector: Selector,
    size_table: Option<SizeTable>,
    kind: Option<String>,
    named: Named,
}

/// tc's words before the kind that `aqmtc` does not have.
const TC_ONLY: [&str; 3] = ["estimator", "ingress_block", "egress_block"];

/// One of the kernel's own kinds, which can be had with its defaults.
fn other_kind(name: &str, options: &[String]) -> Result<String> {
    if TC_ONLY.iter().any(|full| name.len() >= 3 && abbreviates(name, full) && name != "egress") {
        bail!(
            "aqmtc does not have tc's {}; use tc, which our plugins teach these kinds",
            quoted(name)
        );
    }
    let ours = options::kind_names();
    let nearest = suggest::nearest(name, ours.iter().chain(&selector::WORDS).chain(&["stab"]));
    // Others may be a module that we do not know. The kernel's gred and pfifo are two letters from ours.
    let is_slip = nearest.is_some_and(|(word, distance)| distance <= 1 || word.starts_with(name));
    if options.is_empty()
        && !is_slip
        && name.len() < 16
        && name.bytes().all(|it| it.is_ascii_graphic())
    {
        return Ok(name.into());
    }
    match nearest.filter(|(_, distance)| is_slip || *distance <= name.len() / 4) {
        Some((word, _)) => bail!(
            "{} is not one of {}. Did you mean {word}? If not, use tc",
            quoted(name),
            ours.join(", ")
        ),
        None => bail!(
            "{} is not one of {}; use tc to give other kinds options",
            quoted(name),
            ours.join(", ")
        ),
    }
}

impl Modification {
    /// Parses the words after the verb.
    pub(super) fn parse(verb: Verb, words: &[String]) -> Result<Self> {
        let (mut selector, mut size_table) = (Selector::default(), None);
        let mut words = selector.read(words)?;
        if let Some((_, rest)) = words.split_first().filter(|it| it.0.eq_ignore_ascii_case("stab"))
        {
            let (table, rest) = stab::parse(rest)?;
            (size_table, words) = (Some(table), selector.read(rest)?);
        }
        let (kind, named) = match (words, &selector.hook) {
            ([], Some(hook)) => (Some(hook.clone()), Named::default()),
            ([], None) if verb == Verb::Delete => (None, Named::default()),
            ([], None) => {
                bail!("no kind is named: add one of {}", options::kind_names().join(", "))
            }
            ([name, ..], Some(hook)) if options::kind_named(name).is_some() => {
                bail!("{hook} queues nothing, so it cannot hold {name}; \"aqmtc shape\" controls what a device receives")
            }
            ([name, words @ ..], _) => match options::kind_named(name) {
                Some(kind) => (Some(kind.name.into()), options::parse(kind, words)?),
                None => (Some(other_kind(name, words)?), Named::default()),
            },
        };
        if size_table.is_some()
            && kind.as_deref().and_then(options::kind_named).is_some_and(Kind::is_mq)
        {
            bail!("the kernel does not apply a root's stab to its transmit queues; give overhead, mpu or atm instead");
        }
        let device = selector.device.clone().context("no device is named: add \"dev DEVICE\"")?;
        if selector.parent.is_none() && (selector.handle.is_none() || verb == Verb::Add) {
            bail!("no place is named: add \"root\" or \"parent CLASSID\" before the kind");
        }
        Ok(Self { verb, device, selector, size_table, kind, named })
    }

    pub(crate) fn device(&self) -> &str {
        &self.device
    }

    /// The kind that it attaches or changes, and the RTT table's file.
    pub(crate) fn attaches(&self) -> Option<(&str, Option<&Path>)> {
        let kind = self.kind.as_deref().filter(|_| self.verb != Verb::Delete)?;
        Some((kind, self.named.table.as_deref()))
    }

    /// Carries it out.
    pub fn run(&self, client: &mut Client) -> Result<()> {
        let place = Place {
            device: netlink::device_index(&self.device)?,
            parent: self.selector.parent.unwrap_or(TcHandle::UNSPEC),
            handle: self.selector.handle.unwrap_or(TcHandle::UNSPEC),
        };
        let kind = self.kind.as_deref();
        if self.verb == Verb::Delete {
            return client.request(self.verb, place, kind, Vec::new());
        }
        self.named.warn();
        let mut options = self.named.attributes();
        let (Some(path), Some(kind)) = (&self.named.table, kind) else {
            return client.request_with(self.verb, place, kind, options, self.size_table);
        };

        // A table needs a qdisc to go into. Where one exists, table and options change together.
        let table = rtt_table::load(path)?;
        let creates = match self.verb {
            Verb::Replace => !client.occupant(place)?.is_some_and(|it| it.stays_for(place, kind)),
            verb => verb == Verb::Add,
        };
        if creates {
            client.request(self.verb, place, Some(kind), std::mem::take(&mut options))?;
        }
        let token = random()?;
        options.push(netlink::integer(COMMIT, token));
        let loaded = client.upload_table(place, kind, token, &table).and_then(|()| {
            client.request_with(Verb::Change, place, Some(kind), options, self.size_table)
        });
        loaded.inspect_err(|_| {
            if creates {
                let _ = client.request(Verb::Delete, place, Some(kind), Vec::new());
            }
        })
    }
}
