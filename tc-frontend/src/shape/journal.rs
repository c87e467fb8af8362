// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The steps of a set-up, kept so that they can be taken back.

use super::state::at;
use crate::netlink::{self, Attribute, Client, Filter, Link, Listed, TcHandle, Verb};
use crate::{options, warn};
use anyhow::Result;
use aqm_proto::shared::{BANDWIDTH, CAPACITY};
use aqm_proto::{Kind, Opt, Record};

/// Something that was done.
pub(super) enum Step {
    MadeIfb(u32),
    /// The device as it was.
    AdjustedIfb(Link),
    MadeHook(u32),
    AddedRedirect(Filter),
    /// The device, and the root qdisc that it had.
    SetRoot(u32, Option<Box<Listed>>),
}

/// Attributes that return each of the kind's options to its default.
pub(super) fn cleared(kind: &Kind) -> Vec<Attribute> {
    kind.options().map(|option| (option.attribute, Vec::new())).collect()
}

fn restore(client: &mut Client, kind: &Kind, was: &Listed) -> Result<()> {
    let (place, wanted) = (was.place, was.options());
    let differing = |now: Record, chosen: fn(&Opt) -> bool| {
        let differs = |it: &&Opt| chosen(it) && now.get(it.attribute) != wanted.get(it.attribute);
        let value = |it: &Opt| Some(netlink::integer(it.attribute, wanted.get(it.attribute)?));
        kind.options().filter(differs).filter_map(value).collect::<Vec<_>>()
    };
    // A dump does not say which values were automatic. Those are named only if they do not come back by themselves.
    let is_never_derived = |it: &Opt| {
        it.defaults[0].is_some()
            || [BANDWIDTH.attribute, CAPACITY.attribute].contains(&it.attribute)
    };
    let options = [cleared(kind), differing(Record::default(), is_never_derived)].concat();
    client.request_with(Verb::Replace, place, Some(kind.name), options, was.size_table)?;
    let now = client.occupant(place)?.map(|it| it.options()).unwrap_or_default();
    client.request(Verb::Change, place, Some(kind.name), differing(now, |_| true))
}

impl Step {
    fn undo(self, client: &mut Client) -> Result<()> {
        let mut delete = |place| client.request(Verb::Delete, place, None, Vec::new());
        match self {
            Self::MadeHook(device) => delete(at(device, TcHandle::INGRESS)),
            Self::SetRoot(device, was) => {
                match was.and_then(|it| Some((options::kind_named(&it.kind)?, it))) {
                    Some((kind, was)) => restore(client, kind, &was),
                    None => delete(at(device, TcHandle::ROOT)),
                }
            }
            Self::MadeIfb(index) => client.delete_link(index),
            Self::AdjustedIfb(was) => client.set_link(&was),
            Self::AddedRedirect(filter) => client.delete_filter(&filter),
        }
    }
}

/// Takes the steps back, the last first.
pub(super) fn undo(client: &mut Client, steps: Vec<Step>) {
    for step in steps.into_iter().rev() {
        if let Err(error) = step.undo(client) {
            warn(format_args!("a step could not be undone: {error:#}"));
        }
    }
}
