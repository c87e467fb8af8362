// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes the lanes, and changes them under their packets without reordering a flow.

use super::{Fifo, Gate, Lanes, Packets, Rounds, Shared};
use crate::flows::{Shape, Table};
use crate::laws::Controller;
use crate::{Link, Nanos};
use aqm_proto::Refusal;
use core::mem::swap;

impl<C: Controller, Q: Packets> Lanes<C, Q> {
    pub(crate) fn new(shape: Shape) -> Result<Self, Refusal> {
        Ok(Self {
            express_on: false,
            rounds_on: false,
            rounds_wanted: false,
            rounds: Rounds::default(),
            table: Table::new(shape)?,
            express: Fifo::default(),
            shared: Shared::default(),
            gate: Gate::default(),
            express_packets: 0,
        })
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

    /// Adapts to the link. The main lane changes its form once the other form is empty, which does
    /// not take long: that one is served first, and gets no packets.
    pub(crate) fn follow(&mut self, link: &Link) {
        self.gate.configure(link);
        self.rounds.reset_quantum(link.frame);
        if if self.rounds_on { self.shared.main.is_empty() } else { self.rounds.flows == 0 } {
            self.rounds_on = self.rounds_wanted;
        }
    }

    /// Periodic work.
    #[cold]
    pub(crate) fn maintain(&mut self, now: Nanos, link: &Link) {
        self.gate.poll(now, link);
        self.follow(link);
    }

    /// Moves the flows into `table`, and leaves the old one there. The packets of those that find
    /// no entry go into one FIFO, and the express lane is closed until they have left.
    pub(crate) fn resize(&mut self, now: Nanos, table: &mut Table<C::Heap, Q>) {
        swap(table, &mut self.table);
        if !self.table.adopt(now, table, |tickets| self.shared.holds::<C>(tickets)) {
            for entry in table.entries.iter_mut().filter(|it| it.count != 0) {
                self.shared.main.absorb(entry, !self.rounds_on);
            }
            self.lose_track();
        }
        self.rounds.flows = 0;
        for index in 0..self.table.entries.len() {
            if self.table.entries.get(index).is_some_and(|it| it.count != 0) {
                self.rounds.enlist(&mut self.table.entries, index as u16);
            }
        }
    }

    /// Hands every FIFO's packets to `purge`, and counts them as gone.
    pub(crate) fn reset(&mut self, mut purge: impl FnMut(&mut Q)) {
        for entry in self.table.entries.iter_mut().filter(|it| it.count != 0) {
            self.shared.main.absorb(entry, false);
        }
        self.rounds.flows = 0;
        for fifo in [&mut self.express, &mut self.shared.main, &mut self.shared.second] {
            purge(&mut fifo.packets);
            fifo.clear();
        }
    }
}
