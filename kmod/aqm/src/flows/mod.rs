// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives each packet its flow's RTT and weight, from a table of fixed size.
//!
//! GREEN and FIFA both signal with the probability of an average flow times a weight that depends
//! on the RTT. The table keeps that weight, so logarithms and prefix searches are paid once in an
//! epoch rather than for each packet. A flow without a slot still gets the weight for its RTT.

mod count;
pub(crate) mod passive;
mod rtt;
mod slot;

pub use count::FlowCount;
pub use rtt::Rtt;

use crate::packet::{flags, FlowHasher, Packet};
use crate::prefix_table::PrefixTable;
use crate::random::reduce;
use crate::units::{from_decimal, tally, to_decimal};
use crate::{Arrival, Heap, Nanos, Outcome, Random, Seed, Verdict};
use aqm_fixed::{Fix, Probability};
use aqm_proto::rtt::{self as option, flow};
use aqm_proto::{refusal, Preset, Record, Refusal, Settings};
use core::mem::size_of_val;
use core::ops::RangeInclusive;
use passive::{Estimate, Handshakes};
use rtt::Source;
use slot::{epoch_of, Slot, Weight};

/// The RTTs, in microseconds, that a table may hold.
pub(crate) const TABLE_VALUES: RangeInclusive<u32> =
    option::MIN_RTT as u32..=option::MAX_RTT as u32;

/// A flow may take any of this many consecutive slots.
const WAYS: usize = 4;
/// A flow with fewer bytes in an epoch can be displaced by one that completes a handshake.
const MOUSE: u32 = 3000;

/// The flow of the packet in hand.
pub(crate) struct Flow<'a> {
    pub(crate) rtt: Rtt,
    weight: Weight,
    phase: Option<&'a mut u32>,
    /// Whether it has yet to answer its last signal, or does so with this packet.
    answering: bool,
}

impl Flow<'_> {
    /// Signals with the flow's weight times `average`, the probability of an average flow.
    #[inline]
    pub(crate) fn judge(self, average: Fix, random: &mut Random) -> Verdict {
        let probability = Probability::new(average * self.weight.get());
        let hit = match self.phase {
            // TCP takes all the signals of one round trip for one, and a lost retransmission costs it
            // a timeout. The next signal waits, and stays due.
            Some(phase) if self.answering && probability < Probability::HALF => {
                *phase = phase.saturating_add(probability.get().to_bits() as u32);
                false
            }
            Some(phase) => probability.hits_evenly(phase),
            None => probability.hits(random.draw()),
        };
        Verdict::drawn(hit, probability)
    }
}

/// Where RTTs may come from.
struct Sources<H: Heap> {
    /// A bit for each [`Source`] that is on.
    enabled: u8,
    label_max: Rtt,
    table: Option<PrefixTable<H>>,
}

impl<H: Heap> Sources<H> {
    #[inline]
    fn uses(&self, source: Source) -> bool {
        (self.enabled >> source as u8) & 1 != 0
    }

    #[inline]
    fn resolve(&self, packet: &Packet<'_>, passive: Rtt) -> (Rtt, Source) {
        if self.uses(Source::Socket) && packet.socket_rtt != 0 {
            return (Rtt::from_micros(packet.socket_rtt.into()), Source::Socket);
        }
        if self.uses(Source::Label) && packet.headers.options.len() >= 8 {
            if let Some(label) = packet.headers.label() {
                return (Rtt(label).min(self.label_max), Source::Label);
            }
        }
        if let Some(table) = self.table.as_ref().filter(|_| self.uses(Source::Table)) {
            // Either end can be the distant one. The more specific prefix wins, then the destination.
            let ends = [packet.headers.source, packet.headers.destination];
            let found =
                ends.into_iter().filter_map(|end| table.find(end)).max_by_key(|found| found.0);
            if let Some((_, micros)) = found.filter(|_| packet.headers.version != 0) {
                return (Rtt::from_micros(micros.into()), Source::Table);
            }
        }
        (passive, if passive.get().is_some() { Source::Passive } else { Source::Unknown })
    }
}

/// The volume of the flow that an average packet belongs to, which many small flows do not dilute.
#[derive(Default)]
struct MeanVolume {
    sum: u64,
    packets: u64,
    epoch: u16,
    log2: Option<Fix>,
}

impl MeanVolume {
    fn log2(&mut self, epoch: u16) -> Option<Fix> {
        if self.epoch != epoch {
            let log2 =
                self.sum.checked_div(self.packets).filter(|&mean| mean != 0).map(Fix::log2_of);
            *self = Self { sum: 0, packets: 0, epoch, log2 };
        }
        self.log2
    }
}

/// The flow table and the RTT sources.
pub(crate) struct Flows<H: Heap> {
    hasher: FlowHasher,
    slots: H::Slice<Slot>,
    handshakes: Handshakes<H>,
    sources: Sources<H>,
    mean: MeanVolume,
    trim: Fix,
    even_spacing: bool,
    by_source: [u64; 5],
}

impl<H: Heap> Flows<H> {
    pub(crate) fn new(settings: &Settings, seed: &Seed) -> Result<Self, Refusal> {
        Ok(Self {
            hasher: FlowHasher::new(seed),
            slots: H::slice(settings.value(&option::FLOWS) as usize, Slot::default())?,
            handshakes: Handshakes::new()?,
            sources: Sources { enabled: 0, label_max: Rtt::default(), table: None },
            mean: MeanVolume::default(),
            trim: Fix::ZERO,
            even_spacing: false,
            by_source: [0; 5],
        })
    }

    pub(crate) fn check(settings: &Settings, current: Option<&Settings>) -> Result<(), Refusal> {
        if current.is_some_and(|old| old.value(&option::FLOWS) != settings.value(&option::FLOWS)) {
            return Err(refusal!(
                Invalid,
                "flows cannot be changed: delete the qdisc and add it again"
            ));
        }
        if settings.value(&option::SOURCE) == Source::Label as u64
            && !settings.flag(&option::LABELS)
        {
            return Err(refusal!(Invalid, "rtt-source label contradicts nolabels"));
        }
        Ok(())
    }

    /// `plain` leaves every flow to the same coin, unless the operator asks for `trim`.
    pub(crate) fn configure(&mut self, settings: &Settings, plain: bool) {
        let labels = u8::from(!settings.flag(&option::LABELS)) << Source::Label as u8;
        self.sources.enabled = match settings.value(&option::SOURCE) {
            0 => !labels,
            only => 1 << only,
        };
        self.sources.label_max = Rtt::from_micros(settings.value(&option::LABEL_MAX));
        let usual = if plain { Fix::ZERO } else { Fix::int(3) };
        self.trim = settings.get(&option::TRIM).map_or(usual, from_decimal);
        self.even_spacing = settings.preset() == Preset::Default && !plain;
    }

    #[inline]
    pub(crate) fn hash(&self, packet: &Packet<'_>) -> u64 {
        self.hasher.hash(&packet.headers)
    }

    /// The slots that the flow may take, and its tag.
    #[inline]
    fn ways(slots: &mut [Slot], hash: u64) -> (Option<&mut [Slot; WAYS]>, u32) {
        let first = reduce(hash as u32, slots.len().saturating_sub(WAYS - 1));
        (slots.get_mut(first..).and_then(<[Slot]>::first_chunk_mut), (hash >> 32) as u32 | 1)
    }

    /// Finds the packet's flow. `log_weight` gives log₂ of the weight for a known RTT.
    #[inline(always)]
    pub(crate) fn arrive(
        &mut self,
        hash: u64,
        arrival: &Arrival<'_>,
        log_weight: impl Fn(Nanos) -> Fix,
    ) -> Flow<'_> {
        let (packet, epoch) = (arrival.packet, epoch_of(arrival.now));
        let passive = self.sources.uses(Source::Passive);
        let (ways, tag) = Self::ways(&mut self.slots, hash);
        let slot = ways.and_then(|ways| {
            if packet.headers.flags & flags::SYN != 0 {
                self.handshakes.open(hash, arrival);
                return None;
            }
            if let Some(way) = ways.iter().position(|slot| slot.tag == tag) {
                return ways.get_mut(way);
            }
            let sample = self.handshakes.close(hash, arrival);
            let slot = Self::vacancy(ways, packet, sample.is_some(), epoch)?;
            *slot = Slot {
                tag,
                ports: packet.headers.ports,
                phase: tag.rotate_left(13) ^ arrival.now.0 as u32,
                epoch,
                stale: true,
                passive: sample.unwrap_or_default(),
                ..Slot::default()
            };
            Some(slot)
        });
        let Some(slot) = slot else {
            let (rtt, source) = self.sources.resolve(packet, Rtt::default());
            tally(&mut self.by_source[source as usize], 1);
            let weight = match rtt.get() {
                _ if self.even_spacing && packet.headers.is_bare_tcp() => Weight::BARE,
                Some(rtt) => Weight::from_log2(log_weight(rtt)),
                None => Weight::ONE,
            };
            return Flow { rtt, weight, phase: None, answering: false };
        };

        let answering = slot.stopwatch.is_running();
        if answering {
            if let Some(lap) = slot.stopwatch.observe(arrival) {
                slot.passive.add(lap);
                slot.stale = true;
            }
        }
        if slot.epoch != epoch || slot.stale {
            slot.roll(epoch);
            let measured = if passive { slot.passive } else { Estimate::default() };
            (slot.rtt, slot.source) = self.sources.resolve(packet, measured.rtt);
            let for_rtt = slot.rtt.get().map_or(Fix::ZERO, log_weight);
            let for_rate = self.mean.log2(epoch).map_or(Fix::ZERO, |mean| {
                (Fix::log2_of(slot.volume.into()) - mean).within(Fix::int(-4), Fix::int(4))
            });
            slot.weight = Weight::from_log2(for_rtt + self.trim * for_rate);
            // The packets of a handshake come before the socket's estimate and the first label.
            slot.stale = slot.volume == 0 && slot.bytes == 0 && packet.headers.payload == 0;
        }
        slot.bytes = slot.bytes.saturating_add(packet.length);
        tally(&mut self.mean.sum, slot.volume.into());
        tally(&mut self.mean.packets, 1);
        tally(&mut self.by_source[slot.source as usize], 1);
        Flow {
            rtt: slot.rtt,
            weight: slot.weight,
            phase: self.even_spacing.then_some(&mut slot.phase), answering,
        }
    }

    /// A slot for a new flow. Pure ACKs earn none, and a flow that has shown nothing but one packet
    /// displaces only an idle one, or it would take a flood of spoofed packets to empty the table.
    #[inline]
    fn vacancy<'a>(
        ways: &'a mut [Slot; WAYS],
        packet: &Packet<'_>,
        shook_hands: bool,
        epoch: u16,
    ) -> Option<&'a mut Slot> {
        if shook_hands {
            ways.iter_mut()
                .min_by_key(|slot| slot.worth(epoch))
                .filter(|slot| slot.worth(epoch) < MOUSE)
        } else if packet.headers.payload != 0 {
            ways.iter_mut().find(|slot| slot.is_idle(epoch))
        } else {
            None
        }
    }

    /// Starts to time the answer to a drop or a mark.
    pub(crate) fn settle(&mut self, arrival: &Arrival<'_>, outcome: Outcome) {
        let hash = self.hash(arrival.packet);
        let (ways, tag) = Self::ways(&mut self.slots, hash);
        if let Some(slot) = ways.into_iter().flatten().find(|slot| slot.tag == tag) {
            slot.stopwatch.start(arrival, outcome);
        }
    }

    pub(crate) fn table(&mut self) -> &mut Option<PrefixTable<H>> {
        &mut self.sources.table
    }

    pub(crate) fn derived(&self, settings: &mut Settings) {
        if settings.get(&option::TRIM).is_none() {
            settings.set(&option::TRIM, to_decimal(self.trim));
        }
    }

    pub(crate) fn stats(&self, record: &mut Record) {
        use option::{FROM_LABEL, FROM_PASSIVE, FROM_SOCKET, FROM_TABLE, UNKNOWN};
        let stats = [UNKNOWN, FROM_SOCKET, FROM_LABEL, FROM_TABLE, FROM_PASSIVE];
        for (stat, packets) in stats.iter().zip(self.by_source) {
            record.put(stat, packets);
        }
        record.put(
            &option::PREFIXES,
            self.sources.table.as_ref().map_or(0, PrefixTable::prefixes) as u64,
        );
    }

    pub(crate) fn bytes(&self) -> usize {
        let table = self.sources.table.as_ref().map_or(0, PrefixTable::bytes);
        size_of_val(&*self.slots) + self.handshakes.bytes() + table
    }

    pub(crate) fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn entry(&self, now: Nanos, index: usize) -> Option<Record> {
        let slot = self.slots.get(index).filter(|slot| !slot.is_idle(epoch_of(now)))?;
        let mut record = Record::default();
        record.put(&flow::SOURCE_PORT, (slot.ports >> 16).into());
        record.put(&flow::DESTINATION_PORT, (slot.ports & 0xffff).into());
        record.put(&flow::RTT, slot.rtt.get().unwrap_or_default().as_micros());
        record.put(&flow::SOURCE, slot.source as u64);
        record.put(&flow::RATE, slot.rate().0);
        record.put(&flow::WEIGHT, to_decimal(slot.weight.get()));
        Some(record)
    }
}
