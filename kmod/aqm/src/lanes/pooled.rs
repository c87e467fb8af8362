// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The lanes as a pool's member sees them.

use super::{Lanes, Packets};
use crate::classify::Class;
use crate::laws::Controller;
use crate::pool::FLOW;
use aqm_fixed::Fix;

impl<C: Controller, Q: Packets> Lanes<C, Q> {
    /// A number that changes with the classes that have packets, and with those that have express ones.
    #[inline(always)]
    pub(crate) fn outline(&self) -> u32 {
        match self.is_uncontested() {
            true => self.has_express_packet().into(),
            false => self.contested_outline(),
        }
    }

    #[cold]
    #[inline(never)]
    fn contested_outline(&self) -> u32 {
        let express = Class::among(self.waiting()).filter(|&it| self.has_express(it));
        express
            .fold(u32::from(self.waiting()) << Class::COUNT, |bits, it| bits | u32::from(it.bit()))
    }

    /// A bit for each class that has packets.
    #[inline]
    pub(crate) fn waiting(&self) -> u8 {
        self.arbiter.waiting(self.usual_waits())
    }

    /// The highest in rank among the classes with these bits.
    #[inline]
    pub(crate) fn highest(&self, bits: u8) -> Option<Class> {
        self.arbiter.highest(bits)
    }

    #[inline]
    pub(crate) fn has_express(&self, class: Class) -> bool {
        !self.tiers.get(class).express.is_empty()
    }

    #[inline]
    pub(crate) fn threshold(&self, class: Class) -> u16 {
        self.arbiter.threshold(class)
    }

    /// A class's flows that wait. In one FIFO those of the last census stand for them.
    #[inline]
    pub(crate) fn flows(&self, class: Class) -> u32 {
        let tier = self.tiers.get(class);
        if self.rounds_on { tier.rounds.flows } else { tier.gate.flows() }.max(1)
    }

    /// What each of them is due, on average.
    #[inline(never)]
    pub(crate) fn mean_weight(&self, class: Class) -> u32 {
        self.tiers.get(class).rounds.mean_weight(&self.table.entries).unwrap_or(FLOW as u32)
    }

    /// Has a class served next, for as long as it has packets.
    #[inline]
    pub(crate) fn grant(&mut self, class: Class) {
        self.arbiter.grant(class);
    }

    /// Whether a pool decides between the classes, and on their shares.
    pub(crate) fn set_pooled(&mut self, pooled: bool) {
        self.arbiter.set_pooled(pooled);
    }

    /// The part of the link that a class has, unless that is all.
    #[inline(always)]
    pub(crate) fn share(&self, class: Class) -> Option<Fix> {
        C::PROFILES.then(|| self.arbiter.share(class)).flatten()
    }

    pub(crate) fn set_share(&mut self, class: Class, share: Fix) {
        self.arbiter.set_share(class, share);
    }
}
