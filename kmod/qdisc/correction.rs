// SPDX-License-Identifier: GPL-2.0

//! Tells a qdisc's ancestors of packets that came or went behind their backs.

use crate::bindings::{self, Qdisc};

/// What ancestors must be told, once the queue is no longer borrowed.
#[derive(Clone, Copy, Default)]
#[must_use]
pub(crate) struct Correction {
    /// Packets and bytes that they have not counted.
    pub(crate) added: Count,
    /// Packets and bytes that were dropped, among those or from the queue.
    pub(crate) dropped: Count,
}

/// Packets as the kernel counts them, a GSO packet once, and their bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Count {
    pub(crate) packets: u32,
    pub(crate) bytes: u32,
}

impl Count {
    /// Counts one more packet. Sums wrap, as the kernel's do.
    pub(crate) fn grow(&mut self, bytes: u32) {
        *self = self.plus(Self { bytes, packets: 1 });
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_add(other.bytes),
            packets: self.packets.wrapping_add(other.packets),
        }
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        self.plus(other.negated())
    }

    fn negated(self) -> Self {
        Self { bytes: self.bytes.wrapping_neg(), packets: self.packets.wrapping_neg() }
    }
}

impl Correction {
    /// # Safety
    ///
    /// `sch` must be valid and locked, and its queue not borrowed: a parent may call back.
    pub(crate) unsafe fn report(self, sch: *mut Qdisc) {
        let Self { added, dropped } = self;
        // Two calls, because only a positive count is also added to the ancestors' drops.
        for Count { packets, bytes } in [added.negated(), dropped] {
            if (packets, bytes) != (0, 0) {
                // SAFETY: `sch` is valid and locked, and its own counters are up to date.
                unsafe { bindings::qdisc_tree_reduce_backlog(sch, packets as i32, bytes as i32) };
            }
        }
    }
}
