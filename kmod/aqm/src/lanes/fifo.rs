// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The counts of a FIFO that flows share, beside whatever holds its packets.

use crate::flows::Entry;

/// Holds the packets of one FIFO, for the caller of an engine. One that has packets is moved, but never
/// duplicated.
pub trait Packets: Copy + Default + Send {
    /// Moves all of `other`'s packets behind its own.
    fn append(&mut self, other: &mut Self);
}

/// For a caller that keeps the packets elsewhere. It cannot follow a change of the table's size.
impl Packets for () {
    fn append(&mut self, _other: &mut Self) {}
}

/// A place in one FIFO: how many packets had joined it when a packet did, that one included.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ticket(u32);

/// The counts wrap, and a GSO packet counts once.
#[derive(Clone, Copy, Default)]
pub(super) struct Fifo<Q> {
    pub(super) packets: Q,
    joined: u32,
    left: u32,
    pub(super) bytes: u32,
}

impl<Q: Packets> Fifo<Q> {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.joined == self.left
    }

    /// Whether the packet with this ticket is still here.
    #[inline]
    pub(super) fn holds(&self, ticket: Ticket) -> bool {
        self.joined.wrapping_sub(ticket.0) < self.joined.wrapping_sub(self.left)
    }

    /// The ticket of the packet that joined last.
    #[inline]
    pub(super) fn last_ticket(&self) -> Ticket {
        Ticket(self.joined)
    }

    #[inline]
    pub(super) fn join(&mut self, bytes: u32) {
        self.joined = self.joined.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(bytes);
    }

    #[inline]
    pub(super) fn leave(&mut self, bytes: u32) {
        self.left = self.left.wrapping_add(1);
        self.bytes = self.bytes.wrapping_sub(bytes);
    }

    /// Takes all of a flow's packets, behind its own or `ahead` of them.
    pub(super) fn absorb(&mut self, entry: &mut Entry<Q>, ahead: bool) {
        if ahead {
            entry.packets.append(&mut self.packets);
        }
        self.packets.append(&mut entry.packets);
        self.joined = self.joined.wrapping_add(entry.count);
        self.bytes = self.bytes.wrapping_add(entry.bytes);
        (entry.count, entry.bytes) = (0, 0);
    }

    pub(super) fn clear(&mut self) {
        (self.left, self.bytes) = (self.joined, 0);
    }
}
