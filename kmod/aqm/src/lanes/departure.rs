// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Chooses the FIFO to serve, and records what leaves it.

use super::{Fifo, FifoId, Lanes, Packets, Shared, Tier};
use crate::classify::{Class, Service};
use crate::engine::{Route, Size};
use crate::flows::Pace;
use crate::laws::Controller;
use crate::units::Lapse;
use crate::{Link, Nanos};

impl<Q: Packets> Tier<Q> {
    pub(super) fn is_empty(&self) -> bool {
        self.express.is_empty() && self.rounds.flows == 0
    }

    /// The FIFO of this name, which is no flow's.
    #[inline(always)]
    pub(super) fn fifo<'a, C: Controller>(
        &'a mut self,
        shared: &'a mut Shared<Q>,
        id: FifoId,
    ) -> &'a mut Fifo<Q> {
        match id {
            _ if id.is_express() => &mut self.express,
            FifoId::SECOND if C::TWO_LANES => &mut shared.second,
            _ => &mut shared.main,
        }
    }
}

impl FifoId {
    /// The class of a FIFO that is no flow's.
    #[inline(always)]
    fn class<C: Controller>(self) -> Class {
        match C::PROFILES && self.is_express() {
            true => Class::of(self.0 as u8),
            false => Class::USUAL,
        }
    }
}

impl<C: Controller, Q: Packets> Lanes<C, Q> {
    #[inline]
    pub(crate) fn has_express_packet(&self) -> bool {
        !self.tiers.usual.express.is_empty()
    }

    /// Whether a smooth flow is to blame for the `wait` of a packet that has just left its FIFO. One that
    /// keeps to its share takes the express lane, or at least gets rid of its queue in each turn.
    pub(crate) fn exceeds_share(&self, id: FifoId, size: Size, wait: Nanos, link: &Link) -> bool {
        self.table.entries.get(usize::from(id.0)).is_some_and(|entry| {
            let longest = self.tiers.get(entry.service.class()).rounds.longest_packet();
            let is_late = wait > link.time_for(longest.saturating_mul(2));
            entry.bytes.saturating_add(size.bytes) > longest
                || is_late && size.segments == 1 && self.express_on && longest == link.frame
        })
    }

    /// An express lane that has a packet.
    pub(super) fn any_express(&self) -> Option<FifoId> {
        self.tiers.iter().find(|it| !it.1.express.is_empty()).map(|it| FifoId::express(it.0))
    }

    /// Whether only the usual class has packets.
    #[inline(always)]
    pub(crate) fn is_uncontested(&self) -> bool {
        !(C::PROFILES && self.arbiter.is_needed())
    }

    /// Whether that holds, and nothing else is unusual.
    #[inline(always)]
    pub(crate) fn is_orderly(&self) -> bool {
        self.orderly && self.is_uncontested()
    }

    /// The flow whose turn it is in the usual class, if any has packets.
    #[inline(always)]
    pub(crate) fn head(&self) -> Option<FifoId> {
        let rounds = &self.tiers.usual.rounds;
        (C::ROUNDS && rounds.flows != 0).then(|| FifoId(rounds.head()))
    }

    #[inline]
    pub(super) fn usual_waits(&self) -> bool {
        !(self.tiers.usual.is_empty()
            && self.shared.main.is_empty()
            && self.shared.second.is_empty())
    }

    /// The FIFO to serve in place of the [`Lanes::next`] one, if that is of a flow in debt.
    #[inline(always)]
    pub(crate) fn solvent(&mut self, id: FifoId) -> FifoId {
        match self.table.entries.get(usize::from(id.0)).filter(|it| C::ROUNDS && it.deficit <= 0) {
            Some(entry) => {
                let rounds = &mut self.tiers.get_mut(entry.service.class()).rounds;
                FifoId(rounds.pass_over_debtors(&mut self.table.entries))
            }
            None => id,
        }
    }

    /// Whether that flow is to be served, and asks for nothing.
    #[inline(always)]
    pub(crate) fn is_ready(&self, id: FifoId) -> bool {
        self.table
            .entries
            .get(usize::from(id.0))
            .is_some_and(|it| it.deficit > 0 && it.service.is_plain())
    }

    /// The FIFO whose turn it is. There must be a packet.
    #[inline(always)]
    pub(crate) fn next(&self, seconds_turn: bool) -> FifoId {
        match self.is_uncontested() {
            true => self.next_usual(seconds_turn),
            false => self.next_of_any(seconds_turn),
        }
    }

    /// Of the main lane's two forms, the one that takes no new packets has the older ones.
    #[inline(always)]
    fn next_usual(&self, seconds_turn: bool) -> FifoId {
        let rounds = &self.tiers.usual.rounds;
        if self.has_express_packet() {
            FifoId::EXPRESS
        } else if seconds_turn {
            FifoId::SECOND
        } else if C::ROUNDS && rounds.flows != 0 && (self.shared.main.is_empty() || !self.rounds_on)
        {
            FifoId(rounds.head())
        } else {
            FifoId::MAIN
        }
    }

    #[cold]
    #[inline(never)]
    fn next_of_any(&self, seconds_turn: bool) -> FifoId {
        // What is left in one FIFO from before a change may be any class's, and is older than the rounds.
        if self.rounds_on && !self.shared.main.is_empty() {
            return self.any_express().unwrap_or(FifoId::MAIN);
        }
        let class = self.arbiter.choose(self.usual_waits());
        let Tier { express, rounds, .. } = self.tiers.get(class);
        match class {
            Class::USUAL => {
                self.next_usual(seconds_turn || rounds.flows == 0 && self.shared.main.is_empty())
            }
            _ if express.is_empty() => FifoId(rounds.head()),
            _ => FifoId::express(class),
        }
    }

    #[inline(always)]
    pub(crate) fn packets(&mut self, id: FifoId) -> &mut Q {
        self.packets_of(Route::new(id, Service::of(id.class::<C>()), false))
    }

    /// The same, where the FIFO's class is known.
    #[inline(always)]
    pub(crate) fn packets_of(&mut self, route: Route) -> &mut Q {
        let (id, class) = (route.fifo, route.service().class());
        match self
            .table
            .entries
            .get_mut(usize::from(id.0))
            .filter(|_| C::ROUNDS && !route.is_shared)
        {
            Some(entry) => &mut entry.packets,
            None => &mut self.tiers.get_mut(class).fifo::<C>(&mut self.shared, id).packets,
        }
    }

    /// What the packets in a FIFO ask for.
    #[inline(always)]
    pub(crate) fn service_of(&self, id: FifoId) -> Service {
        match self.service(id.0) {
            _ if !C::PROFILES => Service::default(),
            Some(service) => service,
            None => Service::of(id.class::<C>()),
        }
    }

    /// Records that the head of the next FIFO has left. If that is a flow's, `waited` is called.
    #[inline(always)]
    pub(crate) fn sent(
        &mut self,
        route: Route,
        (size, wait): (Size, Lapse),
        waited: impl FnOnce(&mut Pace),
    ) -> &mut Q {
        let Self { table, tiers, shared, .. } = self;
        let (tier, entries) = (tiers.get_mut(route.service().class()), &mut *table.entries);
        if C::PROFILES {
            tier.account.sent(size, wait);
        }
        if !route.is_shared || !route.fifo.is_express() {
            tier.gate.earn(size.bytes);
        }
        let index = usize::from(route.fifo.0);
        if let Some(entry) = entries.get_mut(index).filter(|_| C::ROUNDS && !route.is_shared) {
            entry.leave(size.bytes);
            waited(&mut entry.pace);
            if !tier.rounds.charge(entry, size.bytes) {
                tier.rounds.unlink(entries);
            }
        }
        match entries.get_mut(index).filter(|_| C::ROUNDS && !route.is_shared) {
            Some(entry) => &mut entry.packets,
            None => {
                let fifo = tier.fifo::<C>(shared, route.fifo);
                fifo.leave(size.bytes);
                &mut fifo.packets
            }
        }
    }

    /// Follows [`Lanes::sent`] unless [`Lanes::is_uncontested`], with what the packet took of the
    /// line too.
    pub(crate) fn arbitrate(&mut self, class: Class, bytes: u32, on_line: u32) {
        let usual_waits = class == Class::USUAL || self.usual_waits();
        self.arbiter.charge(class, on_line, usual_waits, self.tiers.usual.account.bytes);
        self.arbiter.leave(class, bytes, self.tiers.get(class).is_empty());
    }
}
