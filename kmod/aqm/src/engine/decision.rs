// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What passes between an engine and the side that holds the packets.

use crate::classify::Service;
use crate::lanes::{Assignment, FifoId};
use crate::laws::Ruling;

/// One of the two lanes that a law can choose. Only `green twoqueue` uses the second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lane {
    /// The usual lane.
    #[default]
    Main,
    /// The lane for flows without an RTT.
    Second,
}

/// What is queued. A GSO packet counts as its segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    /// Packets in both lanes.
    pub packets: u32,
    /// Bytes in both lanes.
    pub bytes: u32,
    /// Bytes in [`Lane::Second`].
    pub second_bytes: u32,
}

/// What became of a packet that was not simply queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It was queued with a CE mark.
    Marked,
    /// The law dropped it.
    Early,
    /// The overload guard dropped it.
    Guard,
    /// It met a hard limit.
    Overflow,
}

/// What to do with an arriving packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Queue it.
    Queue,
    /// Mark and queue it, or drop it if it cannot be marked. Either must be settled.
    Mark,
    /// Drop it, and settle that.
    Drop(Outcome),
}

/// What a packet counts for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Size {
    /// Its length on the link.
    pub bytes: u32,
    /// 1, unless it is a GSO packet.
    pub segments: u32,
    /// The memory that it holds.
    pub memory: u32,
}

impl Size {
    /// A size from its three measures.
    #[inline]
    pub const fn new(bytes: u32, segments: u32, memory: u32) -> Self {
        Self { bytes, segments, memory }
    }
}

/// An engine's answer to one packet, which the caller passes on to carry it out. It is good until
/// the next packet is offered, or a change applied.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Decision {
    /// What to do.
    pub admission: Admission,
    /// The segment of a GSO packet that this holds for. Those before it are simply queued, and
    /// those after it have yet to be offered.
    pub segment: u32,
    pub(crate) hash: u64,
    pub(crate) assignment: Assignment,
    pub(crate) ruling: Ruling,
}

/// A FIFO that a packet is about to join or leave, with what its flow asks for.
///
/// A caller that tests [`Route::is_plain`], and goes on in another function if not, gets a copy of the
/// engine's code that is free of classes and marks.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    /// The FIFO.
    pub fifo: FifoId,
    pub(crate) is_shared: bool,
    service: Service,
    plain: bool,
}

impl Route {
    #[inline(always)]
    pub(super) fn plain(fifo: FifoId) -> Self {
        Self::new(fifo, Service::default(), false)
    }

    /// The same, for a FIFO that is known to be a flow's.
    #[inline(always)]
    pub(super) fn of_flow(fifo: FifoId) -> Self {
        Self { is_shared: false, ..Self::plain(fifo) }
    }

    /// It is plain if the flow's `service` is, unless anything else needs `care`.
    #[inline(always)]
    pub(crate) fn new(fifo: FifoId, service: Service, care: bool) -> Self {
        Self { fifo, is_shared: fifo.is_shared(), service, plain: service.is_plain() && !care }
    }

    /// Whether no class but the usual one is concerned, and nothing is to be written into the packet.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        self.plain
    }

    #[inline(always)]
    pub(crate) fn service(self) -> Service {
        if self.plain {
            Service::default()
        } else {
            self.service
        }
    }
}

/// What travels with a packet while it waits.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Note {
    /// When it came, in the engine's own units.
    pub arrived: u32,
    /// Unless this is 0, the engine wants to be told the time at which the packet has departed.
    pub token: u16,
}

impl Note {
    /// A note from its fields, as they were stored.
    #[inline]
    pub const fn new(arrived: u32, token: u16) -> Self {
        Self { arrived, token }
    }
}
