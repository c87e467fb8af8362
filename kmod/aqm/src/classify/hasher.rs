// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The hash by which the flow table knows a flow.

use crate::packet::{Headers, Inner};
use crate::random::fold;
use crate::Seed;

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
