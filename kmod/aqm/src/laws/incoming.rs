// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a law is shown of a packet and of the queue.

use crate::classify::{Class, Parties};
use crate::engine::Size;
use crate::packet::Packet;
use crate::{Backlog, Link, Nanos};

/// What a flow has waiting in the rounds. It is all zero in one FIFO.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct OwnQueue {
    /// A GSO packet counts once.
    pub packets: u32,
    /// Their length.
    pub bytes: u32,
    /// The flows that have packets waiting, this one included if it has.
    pub flows: u32,
}

impl OwnQueue {
    /// What the link sends until these packets have left, if all flows keep theirs coming.
    #[inline]
    pub(crate) fn link_bytes(self) -> u64 {
        u64::from(self.bytes) * u64::from(self.flows)
    }

    /// What the link sends in one round, at most.
    #[inline]
    pub(crate) fn round(self, link: &Link, backlog: Backlog) -> u32 {
        self.flows.saturating_mul(link.frame).min(backlog.bytes)
    }
}

/// What a law is told of a packet that it may pass without a look at it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Glimpse {
    /// Its size.
    pub size: Size,
    /// Its flow's queue without it.
    pub own: OwnQueue,
    /// Whether it takes the express lane.
    pub express: bool,
    /// Its flow's RTT. In rounds that is not looked up.
    pub rtt: Option<Nanos>,
}

/// What a law without profiles is told of a single packet that it may pass without judging it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Glance {
    /// The time.
    pub now: Nanos,
    /// Its length.
    pub bytes: u32,
    /// Whether it takes the express lane.
    pub express: bool,
    /// The whole queue without it.
    pub backlog: Backlog,
    /// The low half of its flow's keyed hash; 0 if nothing reads headers.
    pub hash: u32,
    /// The [`Ruling::memo`](super::Ruling::memo) for the last packet of that flow with these ECN bits, if
    /// that was simply queued; otherwise 0.
    pub memo: u16,
}

/// A packet at the door, and the state in which it finds the queue.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Incoming<'a> {
    /// The time.
    pub now: Nanos,
    /// The packet.
    pub packet: &'a Packet<'a>,
    /// Its hosts.
    pub parties: &'a dyn Parties,
    /// Its flow's keyed hash; 0 if nothing reads headers.
    pub hash: u64,
    /// Whether it takes the express lane.
    pub express: bool,
    /// The bytes that would leave before it. In rounds this is an estimate.
    pub ahead: u32,
    /// Its flow's queue without it.
    pub own: OwnQueue,
    /// The whole queue without it.
    pub backlog: Backlog,
    /// Its class, and that one's part of the whole queue's bytes.
    pub(crate) class: Class,
    pub(crate) in_class: u32,
    /// The host that a filter has put in place of both of its own.
    pub(crate) named_host: Option<u16>,
    /// When a packet last found the link idle.
    pub(crate) idle_at: Nanos,
    /// The link, or the part of it that the class has.
    pub link: &'a Link,
}

impl<'a> Incoming<'a> {
    /// A packet at the end of one FIFO.
    #[inline(always)]
    pub(crate) fn last(
        now: Nanos,
        packet: &'a Packet<'a>,
        backlog: Backlog,
        link: &'a Link,
    ) -> Self {
        let (own, ahead) = (OwnQueue::default(), backlog.bytes);
        Self {
            now,
            packet,
            parties: packet,
            hash: 0,
            express: false,
            ahead,
            own,
            backlog,
            class: Class::USUAL,
            in_class: ahead,
            named_host: None,
            idle_at: Nanos::ZERO,
            link,
        }
    }

    /// Gives a slow path a copy, so that the fast path need not keep its own in memory.
    #[inline(always)]
    pub(crate) fn aside<T>(&self, slow: impl FnOnce(&Incoming<'_>) -> T) -> T {
        let (packet, link) = (*self.packet, *self.link);
        slow(&Incoming { packet: &packet, link: &link, ..*self })
    }

    /// How long the whole queue takes to leave.
    #[inline]
    pub fn delay(&self) -> Nanos {
        self.link.time_for(self.backlog.bytes)
    }

    /// How long the packet would wait.
    #[inline]
    pub fn wait(&self) -> Nanos {
        self.link.time_for(self.ahead)
    }
}
