// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests about devices.

use super::query::{nested, string, words};
use super::Client;
use anyhow::{Context, Result};
use aqm_proto::attribute::Fields;
use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoKind, LinkAttribute, LinkFlags, LinkInfo,
    LinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage;
use nix::errno::Errno;
use nix::libc::{
    IFLA_IFALIAS, IFLA_IFNAME, IFLA_INFO_KIND, IFLA_LINKINFO, IFLA_MASTER, IFLA_MTU,
    IFLA_NUM_TX_QUEUES, IFLA_PHYS_SWITCH_ID, IFLA_XDP,
};

/// Within `IFLA_XDP`: how a program is attached, or 0.
const XDP_ATTACHED: u16 = 2;

/// A device.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// Empty for a card.
    pub(crate) kind: String,
    /// A free text.
    pub(crate) alias: String,
    pub(crate) up: bool,
    pub(crate) mtu: u32,
    /// The most transmit queues that it can have.
    pub(crate) queues: u32,
    pub(crate) has_xdp: bool,
    /// Whether it is a port of a switch chip, and bridged.
    pub(crate) is_switched: bool,
}

impl Link {
    pub(crate) fn is_ifb(&self) -> bool {
        self.kind == "ifb"
    }

    fn parse(payload: &[u8]) -> Option<Self> {
        let mut fields = Fields(payload);
        let [_family_and_type, index, flags, _change] = words(&mut fields)?;
        let text = |path| nested(fields.0, path).map(string).unwrap_or_default();
        let number =
            |attribute| Fields(nested(fields.0, &[attribute])?).take().map(u32::from_ne_bytes);
        Some(Self {
            index,
            name: string(nested(fields.0, &[IFLA_IFNAME])?),
            kind: text(&[IFLA_LINKINFO, IFLA_INFO_KIND]),
            alias: text(&[IFLA_IFALIAS]),
            up: LinkFlags::from_bits_retain(flags).contains(LinkFlags::Up),
            mtu: number(IFLA_MTU)?,
            queues: number(IFLA_NUM_TX_QUEUES).unwrap_or(1),
            has_xdp: nested(fields.0, &[IFLA_XDP, XDP_ATTACHED]).is_some_and(|it| it != [0]),
            is_switched: number(IFLA_MASTER).is_some()
                && nested(fields.0, &[IFLA_PHYS_SWITCH_ID]).is_some(),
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

    /// Every ifb device.
    pub(crate) fn ifbs(&mut self) -> Result<Vec<Link>> {
        let question = RouteNetlinkMessage::GetLink(message(0, Vec::new()));
        self.queries.all(question, |it| Link::parse(it).filter(Link::is_ifb))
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

    /// Gives a device this one's state, MTU and alias.
    pub(crate) fn set_link(&mut self, link: &Link) -> Result<()> {
        // An alias is its bytes alone, and none removes it.
        let alias = DefaultNla::new(IFLA_IFALIAS, link.alias.clone().into());
        let mut message =
            message(link.index, vec![LinkAttribute::Mtu(link.mtu), LinkAttribute::Other(alias)]);
        message.header.change_mask = LinkFlags::Up;
        message.header.flags.set(LinkFlags::Up, link.up);
        self.send(RouteNetlinkMessage::SetLink(message), 0, None)
    }

    /// Removes a device.
    pub(crate) fn delete_link(&mut self, index: u32) -> Result<()> {
        self.send(RouteNetlinkMessage::DelLink(message(index, Vec::new())), 0, None)
    }
}
