// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Chooses which waiting packet goes when the queue is full, and counts what is dropped or marked.

use super::{Assignment, FifoId, Lanes, Packets};
use crate::classify::Class;
use crate::flows::Tenure;
use crate::laws::Controller;
use crate::units::tally;

impl<C: Controller, Q: Packets> Lanes<C, Q> {
    /// Lets the search for the longest queue know of this flow's.
    #[inline(always)]
    pub(crate) fn note_length(&mut self, assignment: Assignment) {
        if C::ROUNDS {
            self.tiers
                .get_mut(assignment.class)
                .rounds
                .note_length(&self.table.entries, assignment.entry);
        }
    }

    /// Of the FIFOs but the express lanes, the one with most bytes, and those.
    fn fullest_usual(&self) -> Option<(FifoId, u32)> {
        let shared = [(FifoId::SECOND, &self.shared.second), (FifoId::MAIN, &self.shared.main)];
        let shared = shared.into_iter().filter(|it| !it.1.is_empty()).map(|it| (it.0, it.1.bytes));
        let flows = self.tiers.iter().filter_map(|it| it.1.rounds.fullest(&self.table.entries));
        shared.chain(flows.map(|it| (FifoId(it.0), it.1))).max_by_key(|it| it.1)
    }

    /// The FIFO that can best spare a packet, unless all are empty.
    pub(crate) fn fullest(&self) -> Option<FifoId> {
        self.fullest_usual().map(|it| it.0).or_else(|| self.any_express())
    }

    /// The FIFO that should give up a packet for one of so many `bytes`, which does not fit.
    pub(crate) fn victim(&self, assignment: Assignment, bytes: u32) -> Option<FifoId> {
        let (fifo, most) = self.fullest_usual()?;
        let own = self.own_queue(assignment).bytes.saturating_add(bytes);
        (assignment.is_express() || self.fills_rounds() && own < most).then_some(fifo)
    }

    /// The FIFO of the packet's flow, if it can spare a packet.
    pub(crate) fn own_fifo(&self, assignment: Assignment) -> Option<FifoId> {
        (self.own_queue(assignment).packets > 1).then_some(FifoId(assignment.entry))
    }

    /// Records that a packet has been dropped from a FIFO: its head, unless that is not its last.
    pub(crate) fn evicted(&mut self, id: FifoId, bytes: u32) {
        let class = self.service_of(id).class();
        self.count(class, Some(id.0), false);
        let tier = self.tiers.get_mut(class);
        match self.table.entries.get_mut(usize::from(id.0)) {
            None => tier.fifo::<C>(&mut self.shared, id).leave(bytes),
            Some(entry) => {
                entry.leave(bytes);
                if entry.count == 0 {
                    tier.rounds.charge(entry, 0);
                    tier.rounds.unlink(&mut self.table.entries);
                } else {
                    tier.rounds.note_length(&self.table.entries, id.0);
                }
            }
        }
        self.arbiter.leave(class, bytes, tier.is_empty());
    }

    /// Counts an arriving packet that was `marked`, or else dropped.
    pub(crate) fn signalled(&mut self, assignment: Assignment, marked: bool) {
        let owned = Some(assignment.entry).filter(|_| assignment.tenure != Tenure::Guest);
        self.count(assignment.class, owned, marked);
    }

    /// Counts a packet that was marked as it left a FIFO.
    pub(crate) fn marked(&mut self, id: FifoId) {
        self.count(self.service_of(id).class(), Some(id.0), true);
    }

    fn count(&mut self, class: Class, entry: Option<u16>, marked: bool) {
        let account = &mut self.tiers.get_mut(class).account;
        tally(if marked { &mut account.marks } else { &mut account.drops }, 1);
        if let Some(profile) = entry.and_then(|it| self.table.profiles.get_mut(usize::from(it))) {
            profile.story.count(marked);
        }
    }
}
