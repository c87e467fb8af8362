// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ingress edge of EAQM (Zhu, Ansari, Cheng and Xu 2006).
//!
//! An agent in user space probes each egress and reports the core's queueing delay. Every edge maps
//! that delay to the same rate per flow, and signals with the probability that yields this rate at
//! the aggregate's RTT. By default `trim` finds that probability, `mode` suspends it while other
//! traffic holds the queue, and `tabs` finds the flows that are too light to be worth a signal. A packet
//! costs a table search and a few sums: the rest is done per report.

mod aggregate;
mod delivery;
mod map;
mod meter;
mod mode;
mod policy;
mod tabs;
mod trim;

pub use aggregate::Aggregate;

use super::{Controller, Glance, InRounds, Incoming, Reports, Ruling, Tables};
use crate::engine::Candidate;
use crate::flows::Flow;
use crate::lanes::SMALL;
use crate::packet::{Packet, TCP, UDP};
use crate::prefix_table::PrefixTable;
use crate::units::tally;
use crate::{Heap, Link, Nanos, Outcome, Random, Seed, Verdict};
use aqm_proto::feedback::Batch;
use aqm_proto::{eaqm_edge as option, Kind, Record, Refusal, Settings};
use core::mem::size_of_val;
use core::ops::RangeInclusive;
use policy::Policy;
use tabs::{Entry, Tabs};

/// The memo for a packet that is in no aggregate.
const UNCLASSIFIED: u16 = u16::MAX;

/// The EAQM ingress law.
pub struct Edge<H: Heap> {
    table: Option<PrefixTable<H>>,
    aggregates: Option<H::Slice<Aggregate>>,
    tabs: Tabs<H>,
    policy: Policy,
    probe_port: u16,
    unclassified: u64,
    probes: u64,
}

/// Calls, games, pings and DNS are made of these.
#[inline(always)]
fn is_small_datagram(packet: &Packet<'_>) -> bool {
    packet.length <= SMALL && packet.headers.protocol != TCP
}

/// Whether it counts toward the rate of a typical flow, which signals are meant to steer.
#[inline(always)]
fn is_metered(packet: &Packet<'_>, policy: &Policy) -> bool {
    !(packet.headers.is_bare_tcp() || policy.spare && is_small_datagram(packet))
}

impl<H: Heap> Edge<H> {
    #[inline]
    fn aggregates(&self) -> &[Aggregate] {
        self.aggregates.as_deref().unwrap_or_default()
    }

    /// A ruling's memo is one more than its aggregate's index. A probe's is 0.
    #[inline]
    fn aggregate(
        aggregates: &mut Option<H::Slice<Aggregate>>,
        memo: u16,
    ) -> Option<&mut Aggregate> {
        aggregates.as_mut()?.get_mut(usize::from(memo.wrapping_sub(1)))
    }
}

impl<H: Heap> Controller for Edge<H> {
    const KIND: &'static Kind = &option::KIND;

    fn new(_settings: &Settings, _seed: &Seed, _now: Nanos) -> Result<Self, Refusal> {
        Ok(Self {
            table: None,
            aggregates: None,
            tabs: Tabs::new()?,
            policy: Policy::default(),
            probe_port: 0,
            unclassified: 0,
            probes: 0,
        })
    }

    fn configure(&mut self, settings: &Settings, _link: &Link) {
        self.policy = Policy::new(settings);
        self.probe_port = settings.value(&option::PROBE_PORT) as u16;
    }

    /// The law does not manage the edge's own queue, so the guard waits until it is half full.
    fn setpoint(&self) -> u64 {
        u64::MAX
    }

    #[inline(always)]
    fn judge(
        &mut self,
        incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling {
        let (packet, headers) = (incoming.packet, &incoming.packet.headers);
        // In a closure, the search would not be inlined.
        let memo = match &self.table {
            Some(table) if headers.version != 0 => table
                .find(headers.destination)
                .map_or(0, |(_, index)| (index as u16).wrapping_add(1)),
            _ => 0,
        };
        let aggregate = Self::aggregate(&mut self.aggregates, memo);
        // Only this host's own packets, or any sender could escape by its choice of port.
        if packet.local && headers.protocol == UDP {
            let to_peer = |it: &&mut Aggregate| {
                (it.peer, it.port) == (headers.destination, headers.ports as u16)
            };
            let ports = [(headers.ports >> 16) as u16, headers.ports as u16];
            if ports.contains(&self.probe_port) || aggregate.as_ref().is_some_and(to_peer) {
                tally(&mut self.probes, 1);
                return Verdict::Protect.into();
            }
        }
        let Some(aggregate) = aggregate else {
            tally(&mut self.unclassified, 1);
            return Ruling { memo: UNCLASSIFIED, ..Verdict::Pass.into() };
        };
        tally(&mut aggregate.packets, 1);
        tally(&mut aggregate.bytes, packet.length.into());
        if is_metered(packet, &self.policy) {
            aggregate.meter.count(incoming.hash, 1);
        }
        if self.policy.spare {
            let pace = (!is_small_datagram(packet)).then_some(aggregate.pace);
            let entry = self.tabs.entry(incoming.now, incoming.hash as u32, pace, 1);
            if headers.is_bare_tcp() || entry.is_some_and(Entry::enter) {
                return Ruling { memo, ..Verdict::Pass.into() };
            }
        }
        Ruling { memo, ..aggregate.judge(incoming.now, &self.policy, random).into() }
    }

    /// A small packet may be a probe or a bare one, which count differently.
    #[inline(always)]
    fn passes(&mut self, glance: Glance, _packet: &impl Candidate) -> bool {
        if glance.bytes <= SMALL {
            return false;
        }
        let Some(aggregate) = Self::aggregate(&mut self.aggregates, glance.memo) else {
            tally(&mut self.unclassified, (glance.memo == UNCLASSIFIED).into());
            return glance.memo == UNCLASSIFIED;
        };
        let Some(entry) = self.tabs.entry(glance.now, glance.hash, Some(aggregate.pace), 1) else {
            return false;
        };
        let passes = self.policy.spare && entry.is_light
            || self.policy.trim && aggregate.spares_evenly(glance.now, &self.policy, 1);
        if passes {
            entry.enter();
            aggregate.count(glance.hash.into(), glance.bytes, 1);
        }
        passes
    }

    fn pass_more(
        &mut self,
        incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        ruling: Ruling,
        count: u32,
        random: &mut Random,
    ) -> bool {
        let packet = incoming.packet;
        let Some(aggregate) = Self::aggregate(&mut self.aggregates, ruling.memo) else {
            tally(&mut self.unclassified, count.into());
            return true;
        };
        let entry =
            self.tabs.entry(incoming.now, incoming.hash as u32, Some(aggregate.pace), count);
        if !is_metered(packet, &self.policy)
            || !aggregate.spares(incoming.now, &self.policy, count, random)
        {
            return false;
        }
        entry.map(Entry::enter);
        aggregate.count(incoming.hash, packet.length, count);
        true
    }

    fn settle(
        &mut self,
        incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        ruling: &mut Ruling,
        outcome: Outcome,
    ) {
        if let Some(aggregate) = Self::aggregate(&mut self.aggregates, ruling.memo) {
            if outcome == Outcome::Marked {
                tally(&mut aggregate.marks, 1);
            } else {
                tally(&mut aggregate.drops, 1);
                tally(&mut aggregate.dropped_bytes, incoming.packet.length.into());
                if is_metered(incoming.packet, &self.policy) {
                    aggregate.meter.count(incoming.hash, -1);
                }
            }
        }
    }
}

impl<H: Heap> InRounds for Edge<H> {}

impl<H: Heap> Tables for Edge<H> {
    type Heap = H;
    type Row = Aggregate;
    const TABLE_VALUES: Option<RangeInclusive<u32>> = Some(0..=option::MAX_AGGREGATES as u32 - 1);

    fn table(&mut self) -> Option<&mut Option<PrefixTable<H>>> {
        Some(&mut self.table)
    }

    fn table_replaced(&mut self, spare: &mut Option<H::Slice<Aggregate>>) {
        for (new, old) in spare.as_deref_mut().unwrap_or_default().iter_mut().zip(self.aggregates())
        {
            *new = *old;
        }
        core::mem::swap(&mut self.aggregates, spare);
    }

    fn feedback(&mut self, now: Nanos, batch: &Batch<'_>) {
        for report in batch.reports() {
            if let Some(aggregate) =
                Self::aggregate(&mut self.aggregates, report.aggregate.wrapping_add(1))
            {
                aggregate.report(now, &report, &self.policy);
            }
        }
    }

    fn table_bytes(&self) -> usize {
        self.table.as_ref().map_or(0, PrefixTable::bytes)
            + size_of_val(self.aggregates())
            + self.tabs.bytes()
    }
}

impl<H: Heap> Reports for Edge<H> {
    fn stats(&self, _now: Nanos, record: &mut Record) {
        record.put(&option::AGGREGATES, self.aggregates().len() as u64);
        record.put(&option::PREFIXES, self.table.as_ref().map_or(0, PrefixTable::prefixes) as u64);
        record.put(&option::UNCLASSIFIED, self.unclassified);
        record.put(&option::PROBES, self.probes);
    }

    fn entry_count(&self) -> usize {
        self.aggregates().len()
    }

    fn entry(&self, now: Nanos, index: usize) -> Option<Record> {
        self.aggregates().get(index)?.stats(now, &self.policy)
    }
}
