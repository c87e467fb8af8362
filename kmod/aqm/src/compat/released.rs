// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lets the engine run a [`Law`].

use super::{Arrival, Law, Origin, Place};
use crate::engine::Parties;
use crate::flows::{Flow, Profile};
use crate::laws::{Controller, InRounds, Incoming, Reports, Ruling, Tables};
use crate::prefix_table::PrefixTable;
use crate::{Heap, Link, Nanos, Outcome, Random, Seed};
use aqm_proto::feedback::Batch;
use aqm_proto::{rtt, Kind, Record, Refusal, Settings};
use core::ops::RangeInclusive;

/// A [`Law`] as a [`Controller`].
pub struct Released<L> {
    pub(super) law: L,
    /// False where no lanes will serve it. It must then not count on rounds.
    pub(super) has_lanes: bool,
}

struct BehindNat<'a>(&'a dyn Parties);

impl Origin for BehindNat<'_> {
    fn behind_nat(&self) -> Option<[u128; 2]> {
        self.0.hosts(true)
    }
}

impl<L: Law> Released<L> {
    fn show<T>(
        &mut self,
        incoming: &Incoming<'_>,
        to: impl FnOnce(&mut L, &Arrival<'_>) -> T,
    ) -> T {
        let Incoming { now, packet, hash, express, ahead: wait, own, backlog, link, .. } =
            *incoming;
        let (waiting, front, own) = match self.law.has_rounds() {
            true => (own.packets != 0, own.round(link, backlog), own.bytes),
            false => (true, backlog.bytes, u32::MAX),
        };
        let (place, origin) =
            (Place { hash, express, waiting, wait, front, own }, &BehindNat(incoming.parties));
        to(&mut self.law, &Arrival { now, packet, backlog, link, place, origin })
    }
}

impl<L: Law> Controller for Released<L> {
    const KIND: &'static Kind = L::KIND;
    const READS_HEADERS: bool = L::READS_HEADERS;
    const PAPER_MARKS: bool = L::PAPER_MARKS;
    const TWO_LANES: bool = L::TWO_LANES;

    fn new(settings: &Settings, seed: &Seed, now: Nanos) -> Result<Self, Refusal> {
        Ok(Self { law: L::new(settings, seed, now)?, has_lanes: true })
    }

    fn check(settings: &Settings, current: Option<&Settings>) -> Result<(), Refusal> {
        L::check(settings, current)
    }

    fn configure(&mut self, settings: &Settings, link: &Link) {
        if self.has_lanes || !L::ROUNDS {
            return self.law.configure(settings, link);
        }
        let mut settings = settings.clone();
        settings.set(&rtt::ROUNDS, 0);
        self.law.configure(&settings, link);
    }

    fn setpoint(&self) -> u64 {
        self.law.setpoint()
    }

    fn judge(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling {
        let verdict = self.show(incoming, |law, arrival| law.arrive(arrival, random));
        let booking = self.law.booking();
        flow.pace.toll = booking.toll;
        Ruling { lane: self.law.lane(), token: booking.token, ..verdict.into() }
    }

    fn pass_more(
        &mut self,
        incoming: &Incoming<'_>,
        _: &mut Flow<'_>,
        _: Ruling,
        count: u32,
        random: &mut Random,
    ) -> bool {
        self.show(incoming, |law, arrival| law.pass_more(arrival, count, random))
    }

    fn settle(
        &mut self,
        incoming: &Incoming<'_>,
        _: &mut Flow<'_>,
        ruling: &mut Ruling,
        outcome: Outcome,
    ) {
        self.show(incoming, |law, arrival| law.settle(arrival, outcome));
        ruling.token = self.law.booking().token;
    }

    fn is_at_rest(&self) -> bool {
        self.law.is_at_rest()
    }

    fn lane_shares(&self) -> (u32, u32) {
        // A law with one lane may name any shares.
        if L::TWO_LANES {
            self.law.lane_shares()
        } else {
            (1, 0)
        }
    }
}

impl<L: Law> InRounds for Released<L> {
    const ROUNDS: bool = L::ROUNDS;

    fn has_rounds(&self) -> bool {
        self.law.has_rounds()
    }

    fn departed(&mut self, now: Nanos, token: u16, _: &mut [Profile]) {
        self.law.departed(now, token);
    }
}

impl<L: Law> Tables for Released<L> {
    type Heap = L::Heap;
    type Row = L::Row;
    const TABLE_VALUES: Option<RangeInclusive<u32>> = L::TABLE_VALUES;

    fn table(&mut self) -> Option<&mut Option<PrefixTable<L::Heap>>> {
        self.law.table()
    }

    fn table_replaced(&mut self, spare: &mut Option<<L::Heap as Heap>::Slice<L::Row>>) {
        self.law.table_replaced(spare);
    }

    fn feedback(&mut self, now: Nanos, batch: &Batch<'_>) {
        self.law.feedback(now, batch);
    }

    fn table_bytes(&self) -> usize {
        self.law.table_bytes()
    }
}

impl<L: Law> Reports for Released<L> {
    fn derived(&self, settings: &mut Settings) {
        self.law.derived(settings);
    }

    fn stats(&self, now: Nanos, record: &mut Record) {
        self.law.stats(now, record);
    }

    fn entry_count(&self) -> usize {
        self.law.entry_count()
    }

    fn entry(&self, now: Nanos, index: usize) -> Option<Record> {
        self.law.entry(now, index)
    }
}
