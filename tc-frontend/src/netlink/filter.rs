// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests about filters: enough to keep one redirect among other people's.

use super::listed::{TCA_KIND, TCA_OPTIONS};
use super::query::{nested, string, words};
use super::{Client, Place, TcHandle};
use anyhow::Result;
use aqm_proto::attribute::{Attributes, Fields};
use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirror, TcActionMirrorOption, TcActionOption,
    TcActionType, TcAttribute, TcFilterMatchAll, TcFilterMatchAllOption, TcMessage, TcMirror,
    TcMirrorActionType, TcOption,
};
use netlink_packet_route::RouteNetlinkMessage;
use nix::libc::ETH_P_ALL;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};

/// Within a matchall filter's options: its actions, the first of them, its options, and their fixed part.
const FIRST_ACTION_PARAMETERS: [u16; 4] = [2, 1, 2, 2];

/// Within an action: its kind, and the fixed part of ctinfo's options.
const ACTION_KIND: [u16; 1] = [1];
const CTINFO_PARAMETERS: [u16; 2] = [2, 3];
/// The verdict that tc calls `continue`.
const CONTINUE: u32 = u32::MAX;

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

    /// Whether any of its actions mirrors or redirects.
    pub(crate) fn forwards(&self) -> bool {
        let name = TcActionMirror::KIND.as_bytes();
        self.options.windows(name.len()).any(|bytes| bytes == name)
    }

    /// Whether its last action is ctinfo, with a verdict that keeps later filters from the packet.
    pub(crate) fn ends_with_ctinfo(&self) -> bool {
        // Each kind of filter has another number for its list of actions.
        let verdict = |(_, actions): (u16, &[u8])| {
            let (_, last) = Attributes(actions).flatten().last()?;
            nested(last, &ACTION_KIND).filter(|kind| string(kind) == "ctinfo")?;
            let [_index, _capabilities, verdict] =
                words(&mut Fields(nested(last, &CTINFO_PARAMETERS)?))?;
            Some(verdict)
        };
        Attributes(&self.options).flatten().filter_map(verdict).any(|it| it != CONTINUE)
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
