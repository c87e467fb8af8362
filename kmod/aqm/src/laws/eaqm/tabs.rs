// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells light flows from heavy ones, without a table of flows.
//!
//! Each packet puts some time on the tab that its flow's hash picks, and the clock pays it off. A flow
//! is light while its tab is short. Flows that share a tab count as one, so a collision can only make
//! a flow look heavier. Small datagrams have tabs of their own, which no number of transfers fills.

use crate::{Heap, Nanos};
use aqm_fixed::Fix;
use aqm_proto::Refusal;
use core::mem::size_of_val;

/// The tabs for either sort of packet.
const TABS: usize = 1024;
/// A tick is about a microsecond.
const TICK_SHIFT: u32 = 10;
const SECOND: u32 = 1_000_000_000 >> TICK_SHIFT;
/// No tab is this long, so one that seems to be has run out and wrapped round.
const LONGEST: u32 = 8 * SECOND;

/// What a light flow may send.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pace {
    /// The ticks that a packet costs.
    cost: u32,
    /// The longest tab that is still light.
    credit: u32,
}

impl Pace {
    /// For small datagrams: 200 a second, which covers calls and games, and 8 at once.
    const DATAGRAMS: Self = Self { cost: SECOND / 200, credit: 7 * (SECOND / 200) };

    /// A sixth of a typical flow's packets per second, and two at once.
    pub(super) fn beside(flow_rate: Fix) -> Self {
        let cost = (u64::from(6 * SECOND) / flow_rate.round().max(6)) as u32;
        Self { cost, credit: cost }
    }
}

/// When each tab will have been paid off.
pub(super) struct Tabs<H: Heap>(H::Slice<u32>);

/// Packets on a tab, which count once they are [`Entry::enter`]ed.
pub(super) struct Entry<'a> {
    tab: &'a mut u32,
    paid_off: u32,
    pub(super) is_light: bool,
}

impl Entry<'_> {
    /// Returns whether the flow is light.
    #[inline(always)]
    pub(super) fn enter(self) -> bool {
        *self.tab = self.paid_off;
        self.is_light
    }
}

impl<H: Heap> Tabs<H> {
    pub(super) fn new() -> Result<Self, Refusal> {
        H::slice(2 * TABS, 0).map(Self)
    }

    /// `count` more packets of a flow. Small datagrams have no `pace` of their own.
    #[inline(always)]
    pub(super) fn entry(
        &mut self,
        now: Nanos,
        hash: u32,
        pace: Option<Pace>,
        count: u32,
    ) -> Option<Entry<'_>> {
        let (half, Pace { cost, credit }) = pace.map_or((TABS, Pace::DATAGRAMS), |it| (0, it));
        let tab = self.0.get_mut(half + hash as usize % TABS)?;
        let now = (now.0 >> TICK_SHIFT) as u32;
        let owed = Some(tab.wrapping_sub(now)).filter(|&it| it < LONGEST).unwrap_or(0);
        // A flow that has slowed down is soon light again.
        let owes = owed.saturating_add(cost.saturating_mul(count)).min(credit + 2 * cost);
        Some(Entry { tab, paid_off: now.wrapping_add(owes), is_light: owes <= credit + cost })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
