// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests about filters: enough to keep one redirect among other people's.

use super::listed::{TCA_KIND, TCA_OPTIONS};
use super::query::{nested, string, words};
use super::{Client, Place, TcHandle};
use anyhow::Result;
use aqm_proto::attribute::{Attributes, Fields};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirror, TcActionMirrorOption, TcActionOption,
    TcActionType, TcAttribute, TcFilterMatchAll, TcFilterMatchAllOption, TcMessage, TcMirror,
    TcMirrorActionType, TcOption,
};
use netlink_packet_route::RouteNetlinkMessage;
use nix::libc::ETH_P_ALL;

/// Within a matchall filter's options: its actions, the first of them, its options, and their fixed part.
const FIRST_ACTION_PARAMETERS: [u16; 4] = [2, 1, 2, 2];

/// Within an action: its kind, and its options.
const ACTION_KIND: u16 = 1;
const ACTION_OPTIONS: u16 = 2;
/// Kinds of action, and which of their options starts with an index, capabilities and a verdict.
const VERDICTS: [(&str, u16); 8] = [
    ("connmark", 1),
    ("csum", 1),
    ("ct", 1),
    ("ctinfo", 3),
    ("gact", 2),
    ("mirred", 2),
    ("skbedit", 2),
    ("vlan", 2),
];
/// The verdicts that let a packet in at once, when no action follows: tc's `pass` and `pipe`.
const ACCEPTING: [u32; 2] = [0, 3];

/// A filter of any kind.
#[derive(Clone, Debug)]
pub(crate) struct Filter {
    /// Its device and parent, and its own handle.
    pub(crate) place: Place,
    /// Filters run in the rising order of this.
    pub(crate) priority: u16,
    kind: String,
    options: Vec<u8>,
}

impl Filter {
    /// A filter that matches every packet.
    pub(crate) fn matching_all(place: Place, priority: u16) -> Self {
        Self { place, priority, kind: TcFilterMatchAll::KIND.into(), options: Vec::new() }
    }

    pub(crate) fn matches_all(&self) -> bool {
        self.kind == TcFilterMatchAll::KIND
    }

    /// Whether it is only the heading of a priority.
    pub(crate) fn is_heading(&self) -> bool {
        self.place.handle == TcHandle::UNSPEC
    }

    /// Whether it runs a program, which may do anything.
    pub(crate) fn is_program(&self) -> bool {
        self.kind == "bpf"
    }

    /// Whether any of its actions mirrors or redirects.
    pub(crate) fn forwards(&self) -> bool {
        let name = TcActionMirror::KIND.as_bytes();
        self.options.windows(name.len()).any(|bytes| bytes == name)
    }

    /// The kind of its last action, if that lets a packet in and keeps later filters from it.
    pub(crate) fn accepts_by(&self) -> Option<&'static str> {
        // Each kind of filter has another number for its list of actions.
        Attributes(&self.options).flatten().find_map(|(_, actions)| {
            let (_, last) = Attributes(actions).flatten().last()?;
            let kind = string(nested(last, &[ACTION_KIND])?);
            let &(kind, option) = VERDICTS.iter().find(|it| it.0 == kind)?;
            let [_index, _capabilities, verdict] =
                words(&mut Fields(nested(last, &[ACTION_OPTIONS, option])?))?;
            ACCEPTING.contains(&verdict).then_some(kind)
        })
    }

    /// Where one that [`Client::add_redirect`] made sends packets, unless that device has gone.
    pub(crate) fn target(&self) -> Option<u32> {
        let mirror = TcMirror::parse(nested(&self.options, &FIRST_ACTION_PARAMETERS)?).ok()?;
        Some(mirror.ifindex).filter(|&index| index != 0)
    }

    fn parse(payload: &[u8]) -> Option<Self> {
        let mut fields = Fields(payload);
        let [_family, device, handle, parent, info] = words(&mut fields)?;
        Some(Self {
            place: Place { device, parent: parent.into(), handle: handle.into() },
            priority: (info >> 16) as u16,
            kind: string(nested(fields.0, &[TCA_KIND])?),
            options: nested(fields.0, &[TCA_OPTIONS]).unwrap_or_default().into(),
        })
    }

    fn message(&self) -> TcMessage {
        let mut message = self.place.message();
        let protocol = (ETH_P_ALL as u16).to_be();
        message.header.info = (u32::from(self.priority) << 16) | u32::from(protocol);
        message.attributes.push(TcAttribute::Kind(self.kind.clone()));
        message
    }
}

impl Client {
    /// The filters of a qdisc or hook. Each priority has a heading too, whose handle is 0.
    pub(crate) fn filters(&mut self, device: u32, parent: TcHandle) -> Result<Vec<Filter>> {
        let message = Place { device, parent, handle: TcHandle::UNSPEC }.message();
        self.queries.all(RouteNetlinkMessage::GetTrafficFilter(message), Filter::parse)
    }

    /// Adds a filter from [`Filter::matching_all`], which hands packets to the device `to` to send.
    pub(crate) fn add_redirect(&mut self, filter: &Filter, to: u32) -> Result<()> {
        let mut mirror = TcMirror::default();
        mirror.generic.action = TcActionType::Stolen;
        (mirror.eaction, mirror.ifindex) = (TcMirrorActionType::EgressRedir, to);
        let mut action = TcAction::default();
        action.attributes = vec![
            TcActionAttribute::Kind(TcActionMirror::KIND.into()),
            TcActionAttribute::Options(vec![TcActionOption::Mirror(TcActionMirrorOption::Parms(
                mirror,
            ))]),
        ];
        let mut message = filter.message();
        let actions = TcOption::MatchAll(TcFilterMatchAllOption::Action(vec![action]));
        message.attributes.push(TcAttribute::Options(vec![actions]));
        self.send(RouteNetlinkMessage::NewTrafficFilter(message), NLM_F_CREATE | NLM_F_EXCL, None)
    }

    /// Removes a filter for all protocols.
    pub(crate) fn delete_filter(&mut self, filter: &Filter) -> Result<()> {
        self.send(RouteNetlinkMessage::DelTrafficFilter(filter.message()), 0, None)
    }
}
