// SPDX-License-Identifier: GPL-2.0

//! Shows an arriving packet to the engine: its headers, and what else the kernel knows of its flow.

use crate::bindings::{self, aqm_view};
use crate::skb::{Scratch, Skb};
use aqm::engine::{Candidate, Detail, Parties, Tags};
use aqm::packet::{
    dscp, may_have_cwr, parse_plain_dscp, tunnelled_hosts, Headers, Inner, Packet, TCP,
};
use core::mem::MaybeUninit;

/// What is known of a packet's flow before a look at its headers.
#[derive(Clone, Copy, Default)]
pub(crate) struct Clues {
    /// As [`Candidate::alias`].
    pub(crate) alias: u32,
    /// As [`Tags::classid`].
    pub(crate) classid: u32,
    /// For a segment, that of the packet that it was cut from, whose socket it may lack.
    pub(crate) identity: Option<u32>,
}

/// A packet at the door.
#[derive(Clone, Copy)]
pub(crate) struct Offered<'a> {
    skb: &'a Skb,
    /// As the qdisc counts it.
    length: u32,
    clues: Clues,
}

impl<'a> Offered<'a> {
    #[inline(always)]
    pub(crate) fn new(skb: &'a Skb, length: u32, clues: Clues) -> Self {
        Self { skb, length, clues }
    }

    /// What tells its flow apart beyond these headers. TCP's say it all. Any other may be a
    /// tunnel's, and without ports the kernel's dissector may read more than our parser.
    #[inline(always)]
    pub(crate) fn identity(&self, headers: &Headers<'_>) -> u32 {
        match self.clues.identity {
            _ if headers.protocol == TCP && headers.has_ports() => 0,
            Some(identity) => identity,
            // SAFETY: The packet is valid, and holds a reference to its socket if it has one.
            None => unsafe { bindings::aqm_skb_identity(self.skb.as_raw(), !headers.has_ports()) },
        }
    }

    /// The headers, the digest of a tunnel's and the DSCP, of a packet that is not plain.
    #[cold]
    #[inline(never)]
    fn parse_any(self, view: &aqm_view, scratch: &'a mut Scratch) -> (Headers<'a>, Inner, u8) {
        let (headers, inner) = self.skb.headers(view, scratch);
        (headers, inner, self.skb.read(view, dscp).unwrap_or(0))
    }
}

impl Candidate for Offered<'_> {
    #[inline(always)]
    fn alias(&self) -> u32 {
        self.clues.alias
    }

    #[inline(always)]
    fn may_have_cwr(&self) -> bool {
        may_have_cwr(self.skb.network_header())
    }

    #[inline(always)]
    fn describe<T>(&self, detail: Detail, read: impl FnOnce(&Packet<'_>, Tags) -> T) -> T {
        if detail == Detail::Length {
            return read(&Packet { length: self.length, ..Packet::default() }, Tags::default());
        }
        let (mut view, mut scratch) = (MaybeUninit::uninit(), Scratch::uninit());
        let (view, mut headers) = (self.skb.view(&mut view), Headers::default());
        let plain =
            parse_plain_dscp(view.ethertype, self.skb.linear(view), view.length, &mut headers);
        let (headers, inner, dscp) = match plain {
            Some(dscp) => (headers, Inner::default(), dscp),
            None => self.parse_any(view, &mut scratch),
        };
        let mut packet = Packet { length: self.length, headers, ..Packet::default() };
        if detail == Detail::Socket {
            // SAFETY: The packet is valid, and has a device.
            let socket = unsafe { bindings::aqm_skb_socket(self.skb.as_raw()) };
            (packet.local, packet.socket_rtt) = (socket.local, socket.rtt_us);
        }
        let mut tags = Tags::default();
        (tags.inner, tags.dscp) = (inner.with(self.identity(&headers)), dscp);
        (tags.mark, tags.priority, tags.classid) = (view.mark, view.priority, self.clues.classid);
        read(&packet, tags)
    }
}

impl Parties for Offered<'_> {
    #[cold]
    fn hosts(&self, nat: bool) -> Option<[u128; 2]> {
        let (mut view, mut scratch) = (MaybeUninit::uninit(), Scratch::uninit());
        let view = self.skb.view(&mut view);
        let inside = tunnelled_hosts(view.ethertype, self.skb.copy(view, &mut scratch));
        if !nat {
            return inside.map(|it| it.0);
        }
        let (hosts, start) = inside.or_else(|| {
            let it = Some(self.skb.headers(view, &mut scratch).0).filter(|it| it.version != 0)?;
            Some(([it.source, it.destination], it.ip_offset.into()))
        })?;
        let [source, destination] = hosts.map(u128::to_be_bytes);
        let mut addresses = bindings::aqm_addresses { source, destination };
        let (skb, offset) = (self.skb.as_raw(), view.offset + start);
        // SAFETY: The packet is valid, and the call only reads it, within its length. The packet path
        // is a read-side RCU section, as conntrack needs.
        unsafe { bindings::aqm_skb_behind_nat(skb, offset, inside.is_some(), &mut addresses) }
            .then(|| [addresses.source, addresses.destination].map(u128::from_be_bytes))
            .or(inside.map(|it| it.0))
    }
}
