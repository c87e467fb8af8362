// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counts what is queued, holds it to the limits, and shares the link between a law's two lanes.

use super::{Backlog, Lane, Size};
use crate::Link;

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) backlog: Backlog,
    second_packets: u32,
    pub(crate) memory: u64,
    /// Positive while the main lane has had less than its share.
    main_credit: i64,
}

impl Ledger {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.backlog.packets == 0
    }

    /// The queue behind so many more packets and bytes.
    #[inline(always)]
    pub(crate) fn behind(&self, packets: u32, bytes: u32) -> Backlog {
        Backlog {
            packets: self.backlog.packets.wrapping_add(packets),
            bytes: self.backlog.bytes.wrapping_add(bytes),
            ..self.backlog
        }
    }

    /// Whether a packet may join this `backlog`. One segment of any size may enter an empty queue,
    /// or a small limit would block the link.
    #[inline(always)]
    pub(crate) fn fits(&self, link: &Link, backlog: Backlog, size: Size) -> bool {
        let packets = u64::from(backlog.packets) + u64::from(size.segments);
        let has_room = packets <= link.limit.into()
            && u64::from(backlog.bytes) + u64::from(size.bytes) <= link.max_bytes.into()
            && self.memory.wrapping_add(size.memory.into()) <= link.max_memory;
        has_room || packets <= 1
    }

    /// Whether a packet is within all limits, beside `held` more.
    #[inline(always)]
    pub(crate) fn has_room(&self, link: &Link, size: Size, held: u32) -> bool {
        // No limit and no packet comes near 2³¹.
        self.behind(held, 0).packets.wrapping_add(size.segments) <= link.limit
            && self.backlog.bytes.wrapping_add(size.bytes) <= link.max_bytes
            && self.memory.wrapping_add(size.memory.into()) <= link.max_memory
    }

    /// Whether the queue, with `held` more packets, exceeds a limit.
    pub(crate) fn is_over_limit(&self, link: &Link, held: u32) -> bool {
        let packets = self.backlog.packets.saturating_add(held);
        packets > link.limit
            || packets > 1 && (self.backlog.bytes > link.max_bytes || self.memory > link.max_memory)
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, lane: Lane, size: Size) {
        self.backlog.packets = self.backlog.packets.wrapping_add(size.segments);
        self.backlog.bytes = self.backlog.bytes.wrapping_add(size.bytes);
        self.memory = self.memory.wrapping_add(size.memory.into());
        if lane == Lane::Second {
            self.backlog.second_bytes = self.backlog.second_bytes.wrapping_add(size.bytes);
            self.second_packets = self.second_packets.wrapping_add(size.segments);
        }
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, lane: Lane, size: Size) {
        self.backlog.packets = self.backlog.packets.wrapping_sub(size.segments);
        self.backlog.bytes = self.backlog.bytes.wrapping_sub(size.bytes);
        self.memory = self.memory.wrapping_sub(size.memory.into());
        if lane == Lane::Second {
            self.backlog.second_bytes = self.backlog.second_bytes.wrapping_sub(size.bytes);
            self.second_packets = self.second_packets.wrapping_sub(size.segments);
            if self.second_packets == 0 {
                self.main_credit = 0;
            }
        }
    }

    #[inline]
    pub(crate) fn has_second(&self) -> bool {
        self.second_packets != 0
    }

    /// Whether the second lane is served before the main one.
    #[inline]
    pub(crate) fn is_seconds_turn(&self) -> bool {
        let second = self.second_packets;
        second != 0 && (second == self.backlog.packets || self.main_credit < 0)
    }

    /// Counts a packet that is about to leave against its lane's part of the `shares`.
    #[inline]
    pub(crate) fn take_turn(
        &mut self,
        lane: Lane,
        bytes: u32,
        shares: impl FnOnce() -> (u32, u32),
    ) {
        if self.second_packets == 0 || self.second_packets == self.backlog.packets {
            self.main_credit = 0;
            return;
        }
        let (main, second) = shares();
        let weighted = |share: u32| i64::from(bytes).saturating_mul(share.max(1).into());
        self.main_credit = match lane {
            Lane::Main => self.main_credit.saturating_sub(weighted(second)),
            Lane::Second => self.main_credit.saturating_add(weighted(main)),
        };
    }
}
