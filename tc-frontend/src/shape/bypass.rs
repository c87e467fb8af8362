// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds what takes packets around the shapers, and what the download's redirect turns off.

use super::state::{State, INCOMING};
use crate::netlink::nftables::{self, Hooked};
use crate::netlink::{Client, Filter};
use crate::{bpf, quoted, warn};
use anyhow::Result;

/// Kinds of device whose packets a flowtable can forward on the device below.
const STACKED: [&str; 3] = ["ppp", "vlan", "bridge"];

fn of_device(State { link, redirect, .. }: &State) -> Vec<String> {
    let (device, mut found) = (link.name.escape_debug(), Vec::new());
    if link.is_switched {
        found.push(format!(
            "{device} is a bridged port of a switch chip, and what the chip forwards is not shaped"
        ));
    }
    if link.has_xdp {
        found.push(format!("an XDP program sees what {device} receives first, and what it forwards or sends back is not shaped"));
    }
    match redirect.as_ref().map(|_| bpf::before_filters(link.index)) {
        Some(Ok(programs)) => found.extend(programs.iter().map(|id| {
            format!("the BPF program {id} on the tcx hook sees what {device} receives first, and only what it hands on with TCX_NEXT is shaped")
        })),
        Some(Err(error)) => found.push(format!("cannot look for BPF programs that take packets of {device} around the shaper: {error}")),
        None => {}
    }
    found
}

/// What `other` does, on the hook that has our redirect at this `priority`.
fn of_filter(device: &str, other: &Filter, priority: u16) -> Option<String> {
    let filter = format!(
        "the filter at pref {} on the ingress of {}",
        other.priority,
        device.escape_debug()
    );
    Some(match other.accepts_by() {
        _ if other.priority > priority => format!("{filter} is behind the redirect, and sees no packets"),
        _ if other.forwards() && other.accepts_by().is_none() => format!("{filter} mirrors or redirects, and what it redirects is not shaped"),
        Some(action) => format!("{filter} ends the search with {action}, so what it matches is not shaped; end its action with \"continue\""),
        None if other.is_program() => format!("{filter} runs a BPF program, and only what that hands on with TC_ACT_UNSPEC is shaped"),
        None => return None,
    })
}

fn of_flowtable(State { link, redirect, .. }: &State, table: &Hooked) -> Option<String> {
    let (device, name) = (link.name.escape_debug(), quoted(&table.name));
    let (is_here, is_stacked) = (table.is_on(&link.name), STACKED.contains(&link.kind.as_str()));
    Some(match () {
        () if table.is_offloaded && (is_here || is_stacked) => {
            format!("the nftables flowtable {name} is offloaded to hardware, and the flows of {device} in it are not shaped")
        }
        () if is_stacked => {
            format!("the nftables flowtable {name} may forward the flows of {device} on the device below it, where they are not shaped")
        }
        () if is_here && redirect.is_some() => {
            format!("the nftables flowtable {name} no longer sees what {device} receives, which takes the slower way through the firewall")
        }
        () => return None,
    })
}

fn of_nftables(state: &State) -> Vec<String> {
    let device = state.link.name.escape_debug();
    let [chains, flowtables] = match nftables::hooked() {
        Ok(hooked) => hooked,
        Err(error) => {
            return vec![format!(
                "cannot look for nftables chains that shaping turns off on {device}: {}",
                error.root_cause()
            )]
        }
    };
    let skipped = chains.iter().filter(|it| state.redirect.is_some() && it.is_on(&state.link.name));
    let skipped = skipped.map(|it| {
        format!("the rules of the nftables chain {} are NOT IN FORCE on {device} while its download is shaped; move them to the prerouting hook", quoted(&it.name))
    });
    skipped.chain(flowtables.iter().filter_map(|it| of_flowtable(state, it))).collect()
}

/// A sentence for each, if the device is shaped at all.
fn find(client: &mut Client, state: &State) -> Result<Vec<String>> {
    if state.upload.is_none() && state.redirect.is_none() {
        return Ok(Vec::new());
    }
    let mut found = [of_nftables(state), of_device(state)].concat();
    if let Some(Filter { priority, .. }) = state.redirect {
        let filters = client.filters(state.link.index, INCOMING)?;
        let others = filters.iter().filter(|it| !it.is_heading() && it.priority != priority);
        found.extend(others.filter_map(|it| of_filter(&state.link.name, it, priority)));
    }
    found.dedup();
    Ok(found)
}

pub(super) fn warn_of(client: &mut Client, state: &State) -> Result<()> {
    find(client, state).map(|found| found.iter().for_each(warn))
}

/// Those of every shaped device.
pub(crate) fn all(client: &mut Client) -> Result<Vec<String>> {
    let found = State::all(client)?.into_iter().map(|it| find(client, &it));
    Ok(found.collect::<Result<Vec<_>>>()?.concat())
}
