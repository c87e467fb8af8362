// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides which packets may take the express lane.
//!
//! A flow is light while it sends less than a flow in the main lane gets: less than half of that in
//! large packets, unless it promises to be smooth. The lane is served first, so its share is bounded on the way in, by a credit that
//! the other lanes earn for it.

use crate::units::{tally, Lapse, Stamp, Ticker};
use crate::{Link, Nanos};

/// How often the flows in the other lanes are counted.
const CENSUS: Nanos = Nanos::millis(250);
/// A byte that leaves another lane earns the express lane this many.
const EARNINGS: u32 = 3;
/// A packet up to this size is small. It may use the last of the credit, and wait behind others.
pub(crate) const SMALL: u32 = 400;
/// However much a flow has sent, it is light again after a silence of a second or so.
const MEMORY: u32 = 1 << 20;
/// A flow with a queue of its own must be silent for so many frames at its share to be light again.
/// With fewer, a TCP flow's first packet in each round trip gets in the way of pings.
const BACKLOGGED: u32 = 16;
/// The most frames that a smooth flow owes.
const SMOOTH_MEMORY: u32 = 3;
/// The longest allowance, about a minute.
const LONGEST: u64 = 1 << 26;

/// What the gate remembers of a flow.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tab {
    /// When the flow will have made up for what it has sent.
    light_at: Stamp,
}

impl Tab {
    /// That of a flow that owes nothing.
    pub(crate) fn new(now: Nanos) -> Self {
        Self { light_at: Stamp::of(now) }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Gate {
    /// The bytes that the lane may yet take, up to `burst`.
    credit: u32,
    burst: u32,
    /// The time of one byte at a flow's share, with 16 fraction bits.
    byte_time: u64,
    /// The debt that a light flow may have: the time of a frame at that share.
    allowance: u32,
    /// That of one that has a queue of its own.
    backlogged: u32,
    /// The bytes in the lane up to which a large packet may join.
    room_for_large: u32,
    census: u8,
    flows: u32,
    bytes: u64,
    period: Ticker,
    /// What the last census found: flows, and the lane's part of the link in 256ths.
    last: (u32, u64),
}

impl Gate {
    pub(super) fn configure(&mut self, link: &Link) {
        let bytes_in = |micros| link.rate.bytes_in(Nanos::micros(micros)).min(1 << 24) as u32;
        self.burst = bytes_in(1000).max(link.frame.saturating_mul(4));
        self.room_for_large = bytes_in(20);
        let (flows, used) = self.last;
        let slowdown = u64::from(flows.max(1)) * 256 * 256 / (256 - used.min(192));
        self.byte_time = link.time_for(1 << 16).0.saturating_mul(slowdown) >> 18;
        self.byte_time = self.byte_time.min(LONGEST << 5);
        self.allowance = self.time_for(link.frame);
        self.backlogged = self.allowance + (BACKLOGGED * self.allowance).min(MEMORY);
    }

    #[inline]
    fn time_for(&self, bytes: u32) -> u32 {
        (self.byte_time.wrapping_mul(bytes.into()) >> 16).min(LONGEST) as u32
    }

    /// Closes the census, if that is due.
    pub(super) fn poll(&mut self, now: Nanos, link: &Link) {
        if !self.period.is_due(now) {
            return;
        }
        let elapsed = self.period.restart(now, CENSUS);
        let used = self.bytes.saturating_mul(256) / link.rate.bytes_in(elapsed).max(1);
        self.last = (if elapsed > CENSUS + CENSUS { 0 } else { self.flows }, used);
        (self.flows, self.bytes, self.census) = (0, 0, self.census.wrapping_add(1));
        self.configure(link);
    }

    /// The flows that the last census found.
    pub(super) fn flows(&self) -> u32 {
        self.last.0
    }

    /// How long the flow must be silent to owe nothing.
    #[inline]
    pub(super) fn debt(&self, now: Nanos, tab: Tab) -> u32 {
        let debt = tab.light_at.since(Stamp::of(now)).0;
        // Anything more lies in the past, or dates from a smaller share.
        if debt <= self.allowance.wrapping_add(MEMORY) {
            debt
        } else {
            0
        }
    }

    /// Adds an arriving packet to its flow's debt, and says whether the flow was light.
    #[inline(always)]
    pub(super) fn weigh(&self, now: Nanos, tab: &mut Tab, bytes: u32) -> bool {
        let debt = self.debt(now, *tab);
        let more = self.time_for(bytes) << u32::from(bytes > SMALL);
        let most = self.allowance.wrapping_add(MEMORY);
        tab.light_at = Stamp::of(now).after(Lapse(debt.wrapping_add(more).min(most)));
        debt <= self.allowance
    }

    /// As [`Gate::weigh`], for a smooth flow, which may send all of its share. It is light again as
    /// soon as it has slowed down to that.
    #[inline]
    pub(super) fn weigh_smooth(&self, now: Nanos, tab: &mut Tab, bytes: u32) -> bool {
        let debt = self.debt(now, *tab);
        let most = self.allowance.wrapping_mul(SMOOTH_MEMORY);
        tab.light_at =
            Stamp::of(now).after(Lapse(debt.wrapping_add(self.time_for(bytes)).min(most)));
        debt <= self.allowance
    }

    /// Notes a packet whose flow has others waiting in the rounds. Small ones go uncounted, so that
    /// a call is light again as soon as its queue has gone.
    #[inline(always)]
    pub(super) fn hold_back(&self, now: Nanos, tab: &mut Tab, bytes: u32, smooth: bool) {
        if smooth {
            self.weigh_smooth(now, tab, bytes);
        } else if bytes > SMALL {
            tab.light_at = Stamp::of(now).after(Lapse(self.backlogged));
        }
    }

    /// Whether the lane, which holds `queued` bytes, has room for a packet.
    #[inline]
    pub(super) fn has_room(&self, bytes: u32, queued: u32) -> bool {
        match bytes <= SMALL {
            true => bytes.max(1) <= self.credit,
            false => bytes <= self.credit / 2 && queued <= self.room_for_large,
        }
    }

    /// Records that a packet joins the lane.
    #[inline]
    pub(super) fn spend(&mut self, bytes: u32) {
        self.credit = self.credit.saturating_sub(bytes.max(1));
    }

    /// Records that a packet is a light flow's, and so takes from what the others share.
    #[inline]
    pub(super) fn count_light(&mut self, bytes: u32) {
        tally(&mut self.bytes, bytes.into());
    }

    /// Records that a packet is of a flow that has a share. `counted` is the census that last counted its flow.
    #[inline]
    pub(super) fn count(&mut self, counted: &mut u8) {
        if *counted != self.census {
            *counted = self.census;
            self.flows = self.flows.wrapping_add(1);
        }
    }

    /// Records that a packet has left another lane.
    #[inline]
    pub(super) fn earn(&mut self, bytes: u32) {
        if self.credit != self.burst {
            self.credit = self.credit.wrapping_add(bytes.wrapping_mul(EARNINGS)).min(self.burst);
        }
    }

    /// Records that the other lanes are empty, and that this one holds `queued` bytes.
    #[inline]
    pub(super) fn refill(&mut self, queued: u32) {
        self.credit = self.burst.saturating_sub(queued);
    }
}
