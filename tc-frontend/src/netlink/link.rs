// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests about devices.

use super::query::{nested, string, words};
use super::Client;
use anyhow::{Context, Result};
use aqm_proto::attribute::Fields;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoKind, LinkAttribute, LinkFlags, LinkInfo,
    LinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage;
use nix::errno::Errno;
use nix::libc::{IFLA_IFNAME, IFLA_INFO_KIND, IFLA_LINKINFO, IFLA_MTU, IFLA_NUM_TX_QUEUES};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};

/// A device.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    pub(crate) is_ifb: bool,
    pub(crate) up: bool,
    pub(crate) mtu: u32,
    /// The most transmit queues that it can have.
    pub(crate) queues: u32,
}

impl Link {
    fn parse(payload: &[u8]) -> Option<Self> {
        let mut fields = Fields(payload);
        let [_family_and_type, index, flags, _change] = words(&mut fields)?;
        let kind = nested(fields.0, &[IFLA_LINKINFO, IFLA_INFO_KIND]).map(string);
        let number =
            |attribute| Fields(nested(fields.0, &[attribute])?).take().map(u32::from_ne_bytes);
        Some(Self {
            index,
            name: string(nested(fields.0, &[IFLA_IFNAME])?),
            is_ifb: kind.as_deref() == Some("ifb"),
            up: LinkFlags::from_bits_retain(flags).contains(LinkFlags::Up),
            mtu: number(IFLA_MTU)?,
            queues: number(IFLA_NUM_TX_QUEUES).unwrap_or(1),
        })
    }
}

fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    (message.header.index, message.attributes) = (index, attributes);
    message
}

impl Client {
    /// The device with this index.
    pub(crate) fn link(&mut self, index: u32) -> Result<Option<Link>> {
        let question = RouteNetlinkMessage::GetLink(message(index, Vec::new()));
        match self.queries.one(question, Link::parse)? {
            Err(Errno::ENODEV) => Ok(None),
            answer => answer.context("cannot look at the device"),
        }
    }

    /// The device with this name.
    pub(crate) fn link_named(&mut self, name: &str) -> Result<Option<Link>> {
        super::device_index(name).map_or(Ok(None), |index| self.link(index))
    }

    /// Makes an ifb device with so many transmit queues, which is down.
    pub(crate) fn add_ifb(&mut self, name: &str, queues: u32) -> Result<u32> {
        let kind = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Ifb)]);
        let new = message(
            0,
            vec![LinkAttribute::IfName(name.into()), LinkAttribute::NumTxQueues(queues), kind],
        );
        self.send(RouteNetlinkMessage::NewLink(new), NLM_F_CREATE | NLM_F_EXCL, None)?;
        let index = super::device_index(name)?;
        // Without an address it sends nothing of its own. A kernel without IPv6 refuses this.
        let none = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let quiet = message(index, vec![LinkAttribute::AfSpecUnspec(vec![none])]);
        let _ = self.send(RouteNetlinkMessage::SetLink(quiet), 0, None);
        Ok(index)
    }

    /// Sets a device's state and MTU.
    pub(crate) fn set_link(&mut self, index: u32, up: bool, mtu: u32) -> Result<()> {
        let mut message = message(index, vec![LinkAttribute::Mtu(mtu)]);
        message.header.change_mask = LinkFlags::Up;
        message.header.flags.set(LinkFlags::Up, up);
        self.send(RouteNetlinkMessage::SetLink(message), 0, None)
    }

    /// Removes a device.
    pub(crate) fn delete_link(&mut self, index: u32) -> Result<()> {
        self.send(RouteNetlinkMessage::DelLink(message(index, Vec::new())), 0, None)
    }
}
