// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes a download's shaping away, however far a command that was killed had got with it.

use super::state::{at, ifb_alias, ifb_name, State, INCOMING, ON_OUR_HOOK, OUTGOING};
use super::Direction;
use crate::netlink::{Client, Filter, Link, TcHandle, Verb};
use anyhow::Result;

/// Whether an ifb is ours, and no redirect leads to it. One that was only just made is down, and has no qdisc.
fn is_orphan(client: &mut Client, ifb: &Link) -> Result<bool> {
    let root = client.occupant(at(ifb.index, TcHandle::ROOT))?;
    Ok(ifb.is_ifb()
        && root.map_or(!ifb.up, |it| Direction::Download.owns(&it))
        && State::user_of(client, ifb)?.is_none())
}

fn orphan_named_for(client: &mut Client, device: &str) -> Result<Option<Link>> {
    let Some(ifb) = client.link_named(&ifb_name(device))? else { return Ok(None) };
    Ok(is_orphan(client, &ifb)?.then_some(ifb))
}

/// Removes the ifb of a device that has gone. Returns whether there was one.
pub(super) fn remove_orphan(client: &mut Client, device: &str) -> Result<bool> {
    let orphan = orphan_named_for(client, device)?;
    Ok(orphan.map(|it| client.delete_link(it.index)).transpose()?.is_some())
}

/// The ifb of a device without a redirect, which may have been renamed.
fn orphan_of(client: &mut Client, link: &Link) -> Result<Option<Link>> {
    let aliases = [false, true].map(|it| ifb_alias(link.index, it));
    match client.ifbs()?.into_iter().find(|it| aliases.contains(&it.alias)) {
        Some(ifb) if is_orphan(client, &ifb)? => Ok(Some(ifb)),
        _ => orphan_named_for(client, &link.name),
    }
}

/// The ifb goes last: the device would receive nothing without it, and its alias tells of the rest.
pub(super) fn end_download(client: &mut Client, state: &State) -> Result<()> {
    let device = state.link.index;
    let ifb = match &state.ifb {
        Some(ifb) => Some(ifb.clone()),
        None => orphan_of(client, &state.link)?,
    };
    let is_our_hook = match &state.redirect {
        Some(redirect) => redirect.place.handle == ON_OUR_HOOK,
        None => ifb.as_ref().is_some_and(|it| it.alias == ifb_alias(device, true)),
    };
    let hook = at(device, TcHandle::INGRESS);
    let filters = [client.filters(device, INCOMING)?, client.filters(device, OUTGOING)?].concat();
    let is_ours = |it: &Filter| {
        state.redirect.as_ref().is_some_and(|ours| {
            (ours.place.parent, ours.priority) == (it.place.parent, it.priority)
        })
    };
    if is_our_hook && filters.iter().all(is_ours) && client.occupant(hook)?.is_some() {
        client.request(Verb::Delete, hook, None, Vec::new())?;
    } else if let Some(redirect) = &state.redirect {
        client.delete_filter(redirect)?;
    }
    ifb.map_or(Ok(()), |it| client.delete_link(it.index))
}
