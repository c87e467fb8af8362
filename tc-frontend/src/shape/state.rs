// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds what `shape` has set up on a device.

use super::Direction;
use crate::netlink::{Client, Filter, Link, Listed, Place, TcHandle};
use crate::options;
use anyhow::{anyhow, Context, Result};
use sha2::{Digest, Sha256};

/// The hooks of a clsact qdisc. An ingress qdisc takes either name for its only one.
pub(super) const INCOMING: TcHandle = TcHandle { major: 0xffff, minor: TcHandle::MIN_INGRESS };
pub(super) const OUTGOING: TcHandle = TcHandle { major: 0xffff, minor: TcHandle::MIN_EGRESS };

/// The redirect's handle, where the qdisc that holds it was made for it, and where it was there before.
pub(super) const ON_OUR_HOOK: TcHandle = TcHandle { major: 0, minor: 0xa90 };
pub(super) const ON_THEIR_HOOK: TcHandle = TcHandle { major: 0, minor: 0xa91 };

const LONGEST_NAME: usize = 15;

impl Direction {
    /// The handles of its qdisc. It has two, because a qdisc's successor cannot take over its handle.
    pub(super) fn handles(self) -> [TcHandle; 2] {
        match self {
            Self::Upload => [0xa90, 0xa91],
            Self::Download => [0xa92, 0xa93],
        }
        .map(|major| TcHandle { major, minor: 0 })
    }

    pub(super) fn owns(self, qdisc: &Listed) -> bool {
        self.handles().contains(&qdisc.place.handle) && options::kind_named(&qdisc.kind).is_some()
    }
}

/// The name of the ifb device for `device`.
pub(crate) fn ifb_name(device: &str) -> String {
    let mut name = format!("ifb-{device}");
    if name.len() > LONGEST_NAME {
        let hash = format!("-{}", hex::encode(&Sha256::digest(device)[..2]));
        while name.len() + hash.len() > LONGEST_NAME {
            name.pop();
        }
        name += &hash;
    }
    name
}

pub(super) fn at(device: u32, parent: TcHandle) -> Place {
    Place { device, parent, handle: TcHandle::UNSPEC }
}

fn is_redirect(filter: &Filter) -> bool {
    filter.matches_all() && [ON_OUR_HOOK, ON_THEIR_HOOK].contains(&filter.place.handle)
}

/// The alias of a device's ifb. It is set before a clsact qdisc is made for the redirect and goes after that
/// is removed, so it tells what is ours when a command was killed and there is no redirect to tell.
pub(super) fn ifb_alias(device: u32, has_our_hook: bool) -> String {
    format!("aqmtc shape, for device {device}{}", if has_our_hook { " and its clsact" } else { "" })
}

/// The qdisc that shapes what a device receives, if `shape` has set one up.
pub(crate) fn download_of(client: &mut Client, device: u32) -> Result<Option<Listed>> {
    let state = client.link(device)?.map(|link| State::of(client, link)).transpose()?;
    Ok(state.and_then(|it| it.download))
}

/// The qdiscs that shape a device's upload and its download, or why there is none.
pub(crate) fn qdiscs_of(client: &mut Client, device: u32) -> Result<[Result<Listed>; 2]> {
    let link = client.link(device)?.context("the device has gone")?;
    let state = State::of(client, link)?;
    let ours = |direction: Direction, qdisc: &Option<Listed>| {
        let unshaped = || format!("the {} of {} is not shaped", direction.name(), state.link.name);
        qdisc.clone().ok_or_else(|| anyhow!(state.usurper(direction).unwrap_or_else(unshaped)))
    };
    Ok([ours(Direction::Upload, &state.upload), ours(Direction::Download, &state.download)])
}

/// Our parts on one device.
pub(super) struct State {
    pub(super) link: Link,
    pub(super) upload: Option<Listed>,
    pub(super) redirect: Option<Filter>,
    /// The redirect's target, which keeps its name when the device is renamed.
    pub(super) ifb: Option<Link>,
    pub(super) download: Option<Listed>,
    /// For each direction, a root qdisc that `shape` did not put there.
    foreign: [Option<Listed>; 2],
}

impl State {
    pub(super) fn of(client: &mut Client, link: Link) -> Result<Self> {
        let redirect = client.filters(link.index, INCOMING)?.into_iter().find(is_redirect);
        let target = redirect.as_ref().and_then(Filter::target);
        let ifb = target.map_or(Ok(None), |index| client.link(index))?.filter(Link::is_ifb);
        let upload = client.occupant(at(link.index, TcHandle::ROOT))?;
        let download =
            ifb.as_ref().map_or(Ok(None), |it| client.occupant(at(it.index, TcHandle::ROOT)))?;
        let mut foreign = [upload, download];
        let [upload, download] = [Direction::Upload, Direction::Download]
            .map(|direction| foreign[direction as usize].take_if(|it| direction.owns(it)));
        Ok(Self { link, upload, redirect, ifb, download, foreign })
    }

    /// Says what has taken the place of a direction's qdisc, if anything has.
    pub(super) fn usurper(&self, direction: Direction) -> Option<String> {
        Some(format!(
            "another tool or command has put {} where the {} of {} would be shaped",
            self.foreign[direction as usize].as_ref()?.kind.escape_debug(),
            direction.name(),
            self.link.name
        ))
    }

    /// That of every device that has any of our parts.
    pub(super) fn all(client: &mut Client) -> Result<Vec<Self>> {
        let telling =
            |it: &Listed| it.place.parent == TcHandle::INGRESS || Direction::Upload.owns(it);
        let mut devices: Vec<u32> =
            client.qdiscs(false)?.into_iter().filter(telling).map(|it| it.place.device).collect();
        devices.dedup();
        let mut all = Vec::new();
        for index in devices {
            let state = client.link(index)?.map(|link| Self::of(client, link)).transpose()?;
            all.extend(state.filter(|it| it.upload.is_some() || it.redirect.is_some()));
        }
        Ok(all)
    }

    /// The device whose redirect leads to `ifb`.
    pub(super) fn user_of(client: &mut Client, ifb: &Link) -> Result<Option<Link>> {
        let leads_there = |it: &Self| it.ifb.as_ref().is_some_and(|it| it.index == ifb.index);
        Ok(Self::all(client)?.into_iter().find(leads_there).map(|it| it.link))
    }

    /// Whether the redirect leads nowhere, so that the device receives nothing.
    pub(super) fn is_cut_off(&self) -> bool {
        self.redirect.is_some() && !self.ifb.as_ref().is_some_and(|ifb| ifb.up)
    }
}
