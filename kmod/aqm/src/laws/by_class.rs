// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs GREEN or FIFA once for each class.
//!
//! To its law a class is a link of its own, with the rate that the others leave it. A crowd in one
//! class therefore brings no signal on a flow in another.

use super::{Controller, Glimpse, InRounds, Incoming, Reports, Ruling, Tables};
use crate::engine::Class;
use crate::flows::{self, Flow, FlowCount, Pace, Profile, Sources, Weigher};
use crate::per_class::PerClass;
use crate::pool::Commons;
use crate::prefix_table::PrefixTable;
use crate::{Heap, Link, Nanos, Outcome, Random, Seed};
use aqm_proto::{rtt, Kind, Record, Refusal, Settings};
use core::ops::RangeInclusive;

/// A law for one class. Its items are as [`Controller`]'s and its side traits'.
#[allow(missing_docs)]
pub trait ClassLaw: Copy + Send {
    const KIND: &'static Kind;
    const TWO_LANES: bool = false;
    /// Whether it gets a [`FlowCount`]. Only the usual class does, since only that can be one FIFO.
    const COUNTS_FLOWS: bool = false;

    fn new(weigher: Weigher, now: Nanos) -> Self;
    fn weigher(&self) -> &Weigher;
    fn weigher_mut(&mut self) -> &mut Weigher;
    fn check(_settings: &Settings) -> Result<(), Refusal> {
        Ok(())
    }
    fn configure(&mut self, settings: &Settings, link: &Link);
    fn setpoint(&self) -> u64;
    fn judge<H: Heap>(
        &mut self,
        shared: (&mut Sources<H>, Option<&mut FlowCount<H>>),
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling;
    fn pass_more(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        count: u32,
        random: &mut Random,
    ) -> bool;
    fn skim(&mut self, now: Nanos, pace: &mut Pace, glimpse: Glimpse) -> bool;
    /// Follows the weigher's part.
    fn settle(&mut self, incoming: &Incoming<'_>, outcome: Outcome);
    fn lane_shares(&self) -> (u32, u32) {
        (1, 0)
    }
    fn derived(&self, settings: &mut Settings);
    /// `flows` is the count's estimate.
    fn stats(&self, now: Nanos, flows: u64, record: &mut Record);
}

/// The law `L` for every class, and what those share.
pub struct ByClass<H: Heap, L: ClassLaw> {
    laws: PerClass<H, L>,
    sources: Sources<H>,
    count: Option<FlowCount<H>>,
}

impl<H: Heap, L: ClassLaw> Controller for ByClass<H, L> {
    const KIND: &'static Kind = L::KIND;
    const TWO_LANES: bool = L::TWO_LANES;

    #[inline(always)]
    fn new(_settings: &Settings, seed: &Seed, now: Nanos) -> Result<Self, Refusal> {
        let (sources, count) = (Sources::new()?, L::COUNTS_FLOWS.then(FlowCount::new).transpose()?);
        Ok(Self { laws: PerClass::new(L::new(Weigher::new(seed), now), true)?, sources, count })
    }

    fn check(settings: &Settings, _current: Option<&Settings>) -> Result<(), Refusal> {
        L::check(settings).and_then(|()| Sources::<H>::check(settings))
    }

    fn configure(&mut self, settings: &Settings, link: &Link) {
        self.sources.configure(settings);
        self.laws.iter_mut().for_each(|(_, law)| law.configure(settings, link));
    }

    fn setpoint(&self) -> u64 {
        self.laws.usual.setpoint()
    }

    #[inline(always)]
    fn judge(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling {
        let count = self.count.as_mut().filter(|_| incoming.class == Class::USUAL);
        self.laws.get_mut(incoming.class).judge((&mut self.sources, count), incoming, flow, random)
    }

    fn pass_more(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        _ruling: Ruling,
        count: u32,
        random: &mut Random,
    ) -> bool {
        self.laws.get_mut(incoming.class).pass_more(incoming, flow, count, random)
    }

    fn settle(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        ruling: &mut Ruling,
        outcome: Outcome,
    ) {
        let law = self.laws.get_mut(incoming.class);
        law.weigher_mut().settle(incoming, flow, ruling, outcome);
        law.settle(incoming, outcome);
    }

    #[inline]
    fn lane_shares(&self) -> (u32, u32) {
        self.laws.usual.lane_shares()
    }
}

impl<H: Heap, L: ClassLaw> InRounds for ByClass<H, L> {
    const ROUNDS: bool = true;
    const PROFILES: bool = true;

    #[inline]
    fn has_rounds(&self) -> bool {
        self.laws.usual.weigher().has_rounds()
    }

    fn share(&mut self, class: Class, settings: &Settings, link: &Link) {
        self.laws.get_mut(class).configure(settings, link);
    }

    fn join(&mut self, class: Class, commons: Option<Commons>) {
        self.laws.get_mut(class).weigher_mut().commons = commons;
    }

    #[inline(always)]
    fn skim(&mut self, now: Nanos, class: Class, pace: &mut Pace, glimpse: Glimpse) -> bool {
        self.laws.get_mut(class).skim(now, pace, glimpse)
    }

    #[inline(always)]
    fn waited(&mut self, class: Class, pace: &mut Pace, wait: Nanos) {
        self.laws.get_mut(class).weigher_mut().waited(pace, wait);
    }

    fn departed(&mut self, now: Nanos, token: u16, profiles: &mut [Profile]) {
        Weigher::departed(now, token, profiles);
    }
}

impl<H: Heap, L: ClassLaw> Tables for ByClass<H, L> {
    type Heap = H;
    type Row = ();
    const TABLE_VALUES: Option<RangeInclusive<u32>> = Some(flows::TABLE_VALUES);

    fn table(&mut self) -> Option<&mut Option<PrefixTable<H>>> {
        Some(&mut self.sources.table)
    }

    fn table_bytes(&self) -> usize {
        self.laws.bytes() + self.sources.bytes() + self.count.as_ref().map_or(0, FlowCount::bytes)
    }
}

/// Counts are of all classes, and the state of the law is the usual one's.
impl<H: Heap, L: ClassLaw> Reports for ByClass<H, L> {
    fn derived(&self, settings: &mut Settings) {
        self.laws.usual.weigher().derived(settings);
        self.laws.usual.derived(settings);
    }

    fn stats(&self, now: Nanos, record: &mut Record) {
        self.laws.iter().for_each(|(_, law)| law.weigher().count_into(record));
        let prefixes = self.sources.table.as_ref().map_or(0, PrefixTable::prefixes);
        record.put(&rtt::PREFIXES, prefixes as u64);
        record.put(&rtt::TARGET_DELAY, self.laws.usual.weigher().target.get().as_micros());
        self.laws.usual.stats(now, self.count.as_ref().map_or(0, FlowCount::estimate), record);
    }
}
