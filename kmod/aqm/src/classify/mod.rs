// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells which class, which flow and which hosts a packet belongs to.

mod classifier;
mod hasher;
mod scheme;

pub(crate) use classifier::{Classifier, Key, Service};
pub use scheme::Class;
pub(crate) use scheme::{Scheme, WHOLE};

use crate::packet::{flags, Inner, Packet};

/// How much of a packet is wanted. The rest may be left zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Detail {
    /// Its length.
    Length,
    /// Also its headers.
    Headers,
    /// Also what its socket knows.
    Socket,
}

/// Tells whose a packet is. Asking is slow.
pub trait Parties {
    /// The source and the destination host, IPv4 mapped, if they are not those in the outermost IP
    /// header: inside a 6in4 or DS-Lite tunnel, or, with `nat`, behind this router's NAT.
    fn hosts(&self, nat: bool) -> Option<[u128; 2]>;
}

/// What sorts a packet, beyond its [`Headers`](crate::packet::Headers).
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Tags {
    /// What else tells its flow apart.
    pub inner: Inner,
    /// As [`packet::dscp`](crate::packet::dscp) gives it.
    pub dscp: u8,
    /// The firewall's mark.
    pub mark: u32,
    /// The kernel's priority, which may name a class.
    pub priority: u32,
    /// What a tc filter has returned, or 0. The major number names a host, and the minor one a flow.
    pub classid: u32,
}

/// A packet that is offered to an engine, which reads no more of it than it needs.
pub trait Candidate: Parties + Copy {
    /// A number that came with the packet, and that other flows' packets are unlikely to have; 0 if
    /// there is none. It spares parsing. A flow may change it at any time, and must when its
    /// [`Tags`] or its ECN bits change.
    fn alias(&self) -> u32 {
        0
    }

    /// False only if it is known not to have TCP's CWR. That can take less than [`Candidate::describe`].
    fn may_have_cwr(&self) -> bool {
        self.describe(Detail::Headers, |it, _| it.headers.flags & flags::CWR != 0)
    }

    /// Shows `read` the packet, and what else sorts it.
    fn describe<T>(&self, detail: Detail, read: impl FnOnce(&Packet<'_>, Tags) -> T) -> T;
}

impl Parties for Packet<'_> {
    fn hosts(&self, _nat: bool) -> Option<[u128; 2]> {
        None
    }
}

impl Candidate for Packet<'_> {
    #[inline(always)]
    fn describe<T>(&self, _detail: Detail, read: impl FnOnce(&Packet<'_>, Tags) -> T) -> T {
        read(self, Tags::default())
    }
}
