// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Presents one of our laws as a [`Law`].

use super::{Arrival, Booking, Law, Origin};
use crate::engine::{sizes, Class, Parties};
use crate::flows::{Flow, Pace, Shape, Table, Tenure};
use crate::laws::{Controller, Incoming, OwnQueue, Ruling};
use crate::prefix_table::PrefixTable;
use crate::{Heap, Lane, Link, Nanos, Outcome, Random, Seed, Verdict};
use aqm_proto::feedback::Batch;
use aqm_proto::{rtt, Kind, Record, Refusal, Settings};
use core::ops::RangeInclusive;

/// The flows and hosts of a [`Law`].
pub struct FlowTable<H: Heap>(Table<H, ()>);

impl<H: Heap> FlowTable<H> {
    pub(super) fn shape(settings: &Settings) -> Shape {
        sizes::with_profiles(settings, sizes::flows(settings))
    }

    pub(super) fn new(settings: &Settings) -> Result<Self, Refusal> {
        Table::new(Self::shape(settings)).map(Self)
    }
}

/// A [`Controller`] with a flow table of its own, which remembers the packet that it judged last.
pub struct Standalone<C: Controller> {
    law: C,
    flows: Option<FlowTable<C::Heap>>,
    entry: (u16, Tenure),
    ruling: Ruling,
    toll: u16,
}

struct Asked<'a>(&'a dyn Origin);

impl Parties for Asked<'_> {
    fn hosts(&self, nat: bool) -> Option<[u128; 2]> {
        nat.then(|| self.0.behind_nat()).flatten()
    }
}

impl<C: Controller> Standalone<C> {
    /// Shows the law a packet of the flow that was looked up last.
    fn show<T>(
        &mut self,
        arrival: &Arrival<'_>,
        to: impl FnOnce(&mut C, &Incoming<'_>, &mut Flow<'_>) -> T,
    ) -> T {
        let Arrival { now, packet, backlog, link, place, origin } = *arrival;
        let bytes = if place.waiting { place.own.min(backlog.bytes) } else { 0 };
        let own = OwnQueue {
            packets: bytes.div_ceil(packet.length.max(1)),
            bytes,
            flows: place.front.div_ceil(link.frame.max(1)),
        };
        let (hash, express, ahead, parties) =
            (place.hash, place.express, place.wait, &Asked(origin));
        let incoming = Incoming {
            parties,
            hash,
            express,
            ahead,
            own,
            ..Incoming::last(now, packet, backlog, link)
        };
        let spare = &mut Pace::default();
        let mut flow = match &mut self.flows {
            Some(flows) => flows.0.flow(self.entry.0, self.entry.1, spare),
            None => Flow::unknown(spare),
        };
        let result = to(&mut self.law, &incoming, &mut flow);
        self.toll = flow.pace.toll;
        result
    }
}

impl<C: Controller> Law for Standalone<C> {
    type Heap = C::Heap;
    type Row = C::Row;
    const KIND: &'static Kind = C::KIND;
    const READS_HEADERS: bool = C::READS_HEADERS;
    const PAPER_MARKS: bool = C::PAPER_MARKS;
    const TABLE_VALUES: Option<RangeInclusive<u32>> = C::TABLE_VALUES;
    const TWO_LANES: bool = C::TWO_LANES;
    const ROUNDS: bool = C::ROUNDS;

    fn new(settings: &Settings, seed: &Seed, now: Nanos) -> Result<Self, Refusal> {
        Ok(Self {
            law: C::new(settings, seed, now)?,
            flows: C::PROFILES.then(|| FlowTable::new(settings)).transpose()?,
            entry: (u16::MAX, Tenure::Guest),
            ruling: Verdict::Pass.into(),
            toll: Booking::PLAIN.toll,
        })
    }

    fn check(settings: &Settings, current: Option<&Settings>) -> Result<(), Refusal> {
        C::check(settings, current)
    }

    fn configure(&mut self, settings: &Settings, link: &Link) {
        self.law.configure(settings, link);
    }

    fn setpoint(&self) -> u64 {
        self.law.setpoint()
    }

    fn arrive(&mut self, arrival: &Arrival<'_>, random: &mut Random) -> Verdict {
        if let Some(FlowTable(table)) = &mut self.flows {
            let (now, hash) = (arrival.now, arrival.place.hash);
            let found = table.find(hash).map(|index| (index, Tenure::Owner));
            self.entry = found.unwrap_or_else(|| {
                table.claim(now, (hash, Class::USUAL, arrival.packet.length), |_| false, |_| false)
            });
        }
        self.ruling = self.show(arrival, |law, incoming, flow| {
            // This interface tells of no departures, so the expected wait stands for a measured one.
            if law.has_rounds() && !incoming.express {
                law.waited(Class::USUAL, flow.pace, incoming.wait());
            }
            law.judge(incoming, flow, random)
        });
        self.ruling.verdict
    }

    fn is_at_rest(&self) -> bool {
        self.law.is_at_rest()
    }

    fn pass_more(&mut self, arrival: &Arrival<'_>, count: u32, random: &mut Random) -> bool {
        let ruling = self.ruling;
        self.show(arrival, |law, incoming, flow| {
            law.pass_more(incoming, flow, ruling, count, random)
        })
    }

    fn has_rounds(&self) -> bool {
        self.law.has_rounds()
    }

    fn booking(&self) -> Booking {
        Booking { toll: self.toll, token: self.ruling.token }
    }

    fn departed(&mut self, now: Nanos, token: u16) {
        if let Some(flows) = &mut self.flows {
            self.law.departed(now, token, &mut flows.0.profiles);
        }
    }

    fn resize(&mut self, now: Nanos, table: &mut FlowTable<C::Heap>) {
        if let Some(flows) = &mut self.flows {
            table.0.adopt(now, &mut flows.0, |_| false);
            core::mem::swap(flows, table);
        }
    }

    fn lane(&self) -> Lane {
        self.ruling.lane
    }

    fn lane_shares(&self) -> (u32, u32) {
        if C::TWO_LANES {
            self.law.lane_shares()
        } else {
            (1, 1)
        }
    }

    fn settle(&mut self, arrival: &Arrival<'_>, outcome: Outcome) {
        let mut ruling = self.ruling;
        self.show(arrival, |law, incoming, flow| law.settle(incoming, flow, &mut ruling, outcome));
        self.ruling = ruling;
    }

    fn table(&mut self) -> Option<&mut Option<PrefixTable<C::Heap>>> {
        self.law.table()
    }

    fn table_replaced(&mut self, spare: &mut Option<<C::Heap as Heap>::Slice<C::Row>>) {
        self.law.table_replaced(spare);
    }

    fn feedback(&mut self, now: Nanos, batch: &Batch<'_>) {
        self.law.feedback(now, batch);
    }

    fn derived(&self, settings: &mut Settings) {
        self.law.derived(settings);
        if C::PROFILES {
            settings.set(&rtt::FLOWS, self.entry_count() as u64);
            settings.set(&rtt::HOSTS, rtt::hosts::mode(settings));
            settings.set(&rtt::DIFFSERV, 0);
        }
    }

    fn stats(&self, now: Nanos, record: &mut Record) {
        self.law.stats(now, record);
    }

    fn table_bytes(&self) -> usize {
        self.law.table_bytes() + self.flows.as_ref().map_or(0, |it| it.0.bytes())
    }

    fn entry_count(&self) -> usize {
        self.flows.as_ref().map_or(self.law.entry_count(), |it| it.0.shape().flows)
    }

    fn entry(&self, now: Nanos, index: usize) -> Option<Record> {
        self.flows.as_ref().map_or_else(|| self.law.entry(now, index), |it| it.0.record(now, index))
    }
}
