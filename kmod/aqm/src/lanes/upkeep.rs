// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes the lanes, and changes them under their packets without reordering a flow.

use super::{Arbiter, Lanes, Packets, Shared, Tier};
use crate::classify::{Class, Scheme};
use crate::flows::{Entry, Shape, Table};
use crate::laws::Controller;
use crate::per_class::PerClass;
use crate::{Link, Nanos};
use aqm_proto::rtt::class;
use aqm_proto::{Record, Refusal};
use core::mem::swap;

/// The parts of [`Lanes`] that are allocated.
pub(crate) struct Parts<C: Controller, Q: Packets>(PerClass<C::Heap, Tier<Q>>, Table<C::Heap, Q>);

impl<C: Controller, Q: Packets> Parts<C, Q> {
    #[inline(never)]
    pub(crate) fn new(shape: Shape) -> Result<Self, Refusal> {
        Ok(Self(PerClass::new(Tier::default(), C::PROFILES)?, Table::new(shape)?))
    }
}

impl<C: Controller, Q: Packets> Lanes<C, Q> {
    #[inline(always)]
    pub(crate) fn new(Parts(tiers, table): Parts<C, Q>) -> Self {
        Self {
            express_on: false,
            rounds_on: false,
            rounds_wanted: false,
            orderly: false,
            crowded: false,
            tiers,
            table,
            shared: Shared::default(),
            express_packets: 0,
            arbiter: Arbiter::default(),
        }
    }

    /// What they hold on the heap.
    pub(crate) fn bytes(&self) -> usize {
        self.table.bytes() + self.tiers.bytes()
    }

    /// Writes the statistics of a class, given the `total` bytes that are queued.
    pub(crate) fn class_stats(&self, class: Class, total: u32, record: &mut Record) {
        self.tiers.get(class).account.stats(record);
        record.put(&class::BACKLOG, self.arbiter.queued(class, total).into());
    }

    /// Any flow may now own any packet in the shared FIFOs.
    fn lose_track(&mut self) {
        self.shared.unsorted = [self.shared.main.last_ticket(), self.shared.second.last_ticket()];
    }

    /// Turns the express lane and the rounds on or off.
    pub(crate) fn configure(&mut self, express: bool, rounds: bool, link: &Link) {
        if !self.tells_flows_apart() {
            self.lose_track();
        }
        (self.express_on, self.rounds_wanted) = (express, C::ROUNDS && rounds);
        self.follow(link);
    }

    /// Sets the classes' ranks and thresholds, which mean more if the qdisc `shapes`.
    pub(crate) fn arrange(&mut self, scheme: &Scheme, shapes: bool) {
        self.arbiter.configure(scheme, shapes);
    }

    /// Adapts to the link.
    pub(crate) fn follow(&mut self, link: &Link) {
        for (_, tier) in self.tiers.iter_mut() {
            tier.follow(link, &self.table.entries);
        }
        self.change_form();
    }

    /// Adapts a class to its part of it.
    pub(crate) fn follow_part(&mut self, class: Class, part: &Link) {
        self.tiers.get_mut(class).follow(part, &self.table.entries);
    }

    /// The main lane changes its form once the other form is empty, which does not take long: that
    /// one is served first, and gets no packets.
    fn change_form(&mut self) {
        if self.is_other_form_empty() {
            self.rounds_on = self.rounds_wanted;
        }
    }

    fn is_other_form_empty(&self) -> bool {
        match self.rounds_on {
            true => self.shared.main.is_empty(),
            false => self.tiers.iter().all(|it| it.1.rounds.flows == 0),
        }
    }

    /// Finds out whether they are orderly, which they are not if packets need other `care`.
    pub(crate) fn review(&mut self, care: bool) {
        let is_changing = self.rounds_on != self.rounds_wanted || !self.is_other_form_empty();
        self.orderly = !care && !is_changing && self.shared.second.is_empty();
    }

    /// Periodic work. `shares` is told the link of each class whose part of the `whole` may have changed.
    #[cold]
    pub(crate) fn maintain(
        &mut self,
        now: Nanos,
        whole: &Link,
        mut shares: impl FnMut(Class, &Link),
    ) {
        let usual_bytes = self.tiers.usual.account.bytes;
        let active = if C::PROFILES { self.arbiter.age(usual_bytes, whole.frame) } else { 0 };
        for class in Class::all().filter(|it| (active | Class::USUAL.bit()) & it.bit() != 0) {
            let link = self.link(class, whole);
            let tier = self.tiers.get_mut(class);
            tier.gate.poll(now, &link);
            tier.account.poll(now);
            tier.follow(&link, &self.table.entries);
            if active & class.bit() != 0 && !self.arbiter.is_pooled() {
                shares(class, &link);
            }
        }
        self.change_form();
    }

    /// Moves the flows into `table`, and leaves the old one there. The packets of those that find
    /// no entry go into one FIFO, and the express lanes are closed until they have left.
    pub(crate) fn resize(&mut self, now: Nanos, table: &mut Table<C::Heap, Q>) {
        swap(table, &mut self.table);
        if !self.table.adopt(now, table, |tickets| self.shared.holds::<C>(tickets)) {
            for entry in table.entries.iter_mut().filter(|it| it.count != 0) {
                self.shared.main.absorb(entry, !self.rounds_on);
            }
            self.lose_track();
        }
        let usual_bytes = self.tiers.usual.account.bytes;
        self.arbiter.clear();
        for (class, tier) in self.tiers.iter_mut() {
            tier.rounds.flows = 0;
            if class != Class::USUAL && !tier.express.is_empty() {
                self.arbiter.join(class, tier.express.bytes, usual_bytes);
            }
        }
        for index in 0..self.table.entries.len() {
            let Some(entry) = self.table.entries.get(index).filter(|it| it.count != 0) else {
                continue;
            };
            let class = entry.service.class();
            if class != Class::USUAL {
                self.arbiter.join(class, entry.bytes, usual_bytes);
            }
            self.tiers.get_mut(class).rounds.enlist(&mut self.table.entries, index as u16);
        }
    }

    /// Hands every FIFO's packets to `purge`, and counts them as gone.
    pub(crate) fn reset(&mut self, mut purge: impl FnMut(&mut Q)) {
        for entry in self.table.entries.iter_mut().filter(|it| it.count != 0) {
            self.shared.main.absorb(entry, false);
        }
        self.arbiter.clear();
        let express = self.tiers.iter_mut().map(|(_, tier)| {
            tier.rounds.flows = 0;
            &mut tier.express
        });
        for fifo in express.chain([&mut self.shared.main, &mut self.shared.second]) {
            purge(&mut fifo.packets);
            fifo.clear();
        }
    }
}

impl<Q> Tier<Q> {
    fn follow(&mut self, link: &Link, entries: &[Entry<Q>]) {
        self.gate.configure(link);
        self.rounds.follow(link, entries);
    }
}
