// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells which flow and which hosts a packet belongs to.

use crate::packet::{Headers, Inner, Packet};
use crate::random::fold;
use crate::Seed;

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

/// A packet that is offered to an engine, which reads no more of it than it needs.
pub trait Candidate: Parties {
    /// A number that came with the packet, and that other flows' packets are unlikely to have; 0 if
    /// there is none. It spares parsing. A flow may change it at any time.
    fn alias(&self) -> u32 {
        0
    }

    /// Shows `read` the packet, and what else tells its flow apart.
    fn describe<T>(&self, detail: Detail, read: impl FnOnce(&Packet<'_>, Inner) -> T) -> T;
}

impl Parties for Packet<'_> {
    fn hosts(&self, _nat: bool) -> Option<[u128; 2]> {
        None
    }
}

impl Candidate for Packet<'_> {
    #[inline(always)]
    fn describe<T>(&self, _detail: Detail, read: impl FnOnce(&Packet<'_>, Inner) -> T) -> T {
        read(self, Inner::default())
    }
}

/// A keyed hash of a flow's addresses, ports and protocol.
///
/// The kernel's own hash only adds to it, through [`Inner`]: a socket changes that one after a
/// timeout, and hardware gives a packet one that a remote sender can predict.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowHasher([u64; 6]);

impl FlowHasher {
    pub(crate) fn new(seed: &Seed) -> Self {
        let [_, _, key @ ..] = *seed;
        Self(key)
    }

    #[inline(always)]
    pub(crate) fn hash(&self, headers: &Headers<'_>, inner: Inner) -> u64 {
        let [a, b, c, d, e, f] = &self.0;
        let mut addresses = fold(headers.source as u64 ^ a, headers.destination as u64 ^ b);
        if headers.version == 6 {
            addresses ^=
                fold((headers.source >> 64) as u64 ^ c, (headers.destination >> 64) as u64 ^ d);
        }
        let rest = inner.0 ^ u32::from(headers.protocol);
        let transport = (u64::from(headers.ports) << 32) | u64::from(rest);
        // A last round, because ports that count upward would otherwise give hashes in a lattice.
        let mixed = fold(addresses ^ e, transport ^ f);
        fold(mixed, mixed ^ a)
    }
}
