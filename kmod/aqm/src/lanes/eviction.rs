// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Chooses which waiting packet goes when the queue is full.

use super::{Assignment, FifoId, Lanes, Packets};
use crate::laws::Controller;

impl<C: Controller, Q: Packets> Lanes<C, Q> {
    /// Lets the search for the longest queue know of this flow's.
    #[inline(always)]
    pub(crate) fn note_length(&mut self, assignment: Assignment) {
        if C::ROUNDS {
            self.rounds.note_length(&self.table.entries, assignment.entry);
        }
    }

    /// Of the FIFOs but the express lane, the one with most bytes, and those.
    fn fullest_usual(&self) -> Option<(FifoId, u32)> {
        let shared = [(FifoId::SECOND, &self.shared.second), (FifoId::MAIN, &self.shared.main)];
        let shared = shared.into_iter().filter(|it| !it.1.is_empty()).map(|it| (it.0, it.1.bytes));
        let flow = self.rounds.fullest(&self.table.entries).map(|it| (FifoId(it.0), it.1));
        shared.chain(flow).max_by_key(|it| it.1)
    }

    /// The FIFO that can best spare a packet, unless all are empty.
    pub(crate) fn fullest(&self) -> Option<FifoId> {
        let express = self.has_express_packet().then_some(FifoId::EXPRESS);
        self.fullest_usual().map(|it| it.0).or(express)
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

    /// Records that the head of a FIFO has been dropped.
    pub(crate) fn evicted(&mut self, id: FifoId, bytes: u32) {
        let Some(entry) = self.table.entries.get_mut(usize::from(id.0)) else {
            return Self::shared_fifo(&mut self.express, &mut self.shared, id).leave(bytes);
        };
        entry.leave(bytes);
        match entry.count {
            0 => {
                let has_more = self.rounds.charge(entry, 0);
                self.rounds.move_on(&mut self.table.entries, has_more);
            }
            _ => self.rounds.note_length(&self.table.entries, id.0),
        }
    }
}
