// SPDX-License-Identifier: GPL-2.0 OR MIT

//! 2RegionRED (Wang 2001).
//!
//! Few flows need less than one signal per round trip: they get a single one each time the
//! persistent queue passes Bmin. Many flows need more, and push the queue past Bflat: there the
//! signal rate is adapted from how the queue answered the last one.

mod estimator;
mod high;
mod thresholds;

use super::{Controller, Glance, InRounds, Incoming, Reports, Ruling, Tables};
use crate::engine::Candidate;
use crate::flows::Flow;
use crate::units::{from_decimal, milli, tally, to_decimal, Ticker};
use crate::{Heap, Link, Nanos, Random, Seed, Verdict};
use aqm_fixed::{Fix, Probability};
use aqm_proto::{two_region as option, Kind, Preset, Record, Refusal, Settings};
use core::marker::PhantomData;
use estimator::{Estimator, Method, SLOTS};
use high::HighRegion;
use thresholds::Thresholds;

/// The numbers are those of the `region` statistic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Region {
    Quiet,
    Low,
    High,
    Overload,
}

/// The 2RegionRED law.
#[repr(C)]
pub struct TwoRegion<H> {
    slot: Ticker,
    probability: Probability,
    /// Spaces signals evenly.
    phase: u32,
    estimator: Estimator,
    region: Region,
    persistent: Fix,
    /// The end of the silence after a single signal.
    silent_until: Nanos,
    high: Option<HighRegion>,
    adjustment: Ticker,
    low_signals: u64,
    thresholds: Thresholds,
    rtt: Nanos,
    packet_size: u64,
    published: bool,
    heap: PhantomData<fn() -> H>,
}

impl<H> TwoRegion<H> {
    /// Ends a slot, and says whether a single signal is due.
    #[cold]
    fn on_slot(&mut self, now: Nanos, backlog: u32, link: &Link, random: &mut Random) -> bool {
        let length = Nanos(self.rtt.0 / SLOTS as u64);
        let elapsed = self.slot.restart(now, length);
        let idle_packets = link.rate.bytes_in(elapsed - length) / self.packet_size;
        let bytes = self.estimator.close_slots(
            elapsed.0 / length.0.max(1),
            backlog,
            idle_packets.min(u32::MAX.into()) as u32,
        );
        let queue = Fix::ratio(bytes, self.packet_size);
        self.persistent = queue;

        let Thresholds { min, flat, max, .. } = self.thresholds;
        self.region = match bytes / self.packet_size {
            packets if packets < min => Region::Quiet,
            packets if packets < flat => Region::Low,
            packets if packets < max => Region::High,
            _ => Region::Overload,
        };
        self.follow_high_region(now, elapsed, random);
        let adaptive = self.high.as_ref().map_or(Fix::ZERO, HighRegion::probability);
        self.probability = Probability::new(match self.region {
            Region::Overload => {
                let ramp = (queue - Fix::count(max)) / Fix::count(max);
                (milli(100) + milli(900) * ramp).max(adaptive)
            }
            Region::High => adaptive,
            // A remembered rate fades with the queue that is there now.
            _ => adaptive * Fix::ratio(backlog.into(), flat * self.packet_size).min(Fix::ONE),
        });

        let single = self.region == Region::Low && self.high.is_none() && now >= self.silent_until;
        if single {
            self.silent_until = now + self.rtt.times(milli(1500) + random.fraction() * milli(500));
            tally(&mut self.low_signals, 1);
        }
        single
    }

    /// The published law forgets its rate whenever the queue dips under Bflat, and the queue then
    /// spikes (section 6.3.1). By default the rate lives on until it has been adjusted away.
    fn follow_high_region(&mut self, now: Nanos, elapsed: Nanos, random: &mut Random) {
        let inside = matches!(self.region, Region::High | Region::Overload);
        let idle = elapsed > Nanos::SECOND + self.rtt;
        if !inside && (self.published || idle) {
            self.high = None;
        }
        // A minimum lags a growing queue by a whole round trip, and hides how far it swings.
        let typical = Fix::ratio(self.estimator.typical(), self.packet_size);
        let queue = if self.published { self.persistent } else { typical };
        match &mut self.high {
            None if inside => self.high = Some(HighRegion::new(&self.thresholds, queue)),
            Some(high) if self.adjustment.is_due(now) => {
                high.adjust(&self.thresholds, queue, self.published);
                if !inside && high.is_spent(&self.thresholds) {
                    self.high = None;
                }
            }
            _ => return,
        }
        // Table 6.4: a random interval keeps the flows from falling into step with it.
        self.adjustment.restart(now, self.rtt.times(milli(960) + random.fraction() * milli(480)));
    }
}

impl<H: Heap> Controller for TwoRegion<H> {
    const KIND: &'static Kind = &option::KIND;
    const READS_HEADERS: bool = false;
    const PAPER_MARKS: bool = true;

    fn new(_settings: &Settings, _seed: &Seed, now: Nanos) -> Result<Self, Refusal> {
        Ok(Self {
            slot: Ticker::new(now, Nanos::ZERO),
            probability: Probability::ZERO,
            phase: 0,
            estimator: Estimator::default(),
            region: Region::Quiet,
            persistent: Fix::ZERO,
            silent_until: Nanos::ZERO,
            high: None,
            adjustment: Ticker::default(),
            low_signals: 0,
            thresholds: Thresholds::default(),
            rtt: Nanos::ZERO,
            packet_size: 1,
            published: false,
            heap: PhantomData,
        })
    }

    fn check(settings: &Settings, _current: Option<&Settings>) -> Result<(), Refusal> {
        Thresholds::check(settings)
    }

    fn configure(&mut self, settings: &Settings, link: &Link) {
        self.thresholds = Thresholds::new(settings, link);
        self.rtt = Nanos::micros(settings.value(&option::RTT));
        self.packet_size = settings.value(&option::AVPKT);
        self.published = settings.preset() == Preset::Paper;
        self.estimator.method = match settings.value(&option::ESTIMATOR) {
            0 => Method::AbsMin,
            1 => Method::Ewma,
            _ => Method::EwmaPrime,
        };
        // Average over about one round trip, as ABSMIN does.
        let weight = (Fix::ONE / self.thresholds.pipe).max(Fix::from_bits(5));
        self.estimator.weight = settings.get(&option::WEIGHT).map_or(weight, from_decimal);
    }

    fn setpoint(&self) -> u64 {
        self.thresholds.target * self.packet_size
    }

    #[inline(always)]
    fn judge(
        &mut self,
        incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling {
        self.estimator.sample(incoming.backlog.bytes);
        if incoming.express {
            return Verdict::Pass.into();
        }
        if self.slot.is_due(incoming.now)
            && self.on_slot(incoming.now, incoming.backlog.bytes, incoming.link, random)
        {
            return Verdict::Signal.into();
        }
        Verdict::drawn(self.probability.hits_evenly(&mut self.phase), self.probability).into()
    }

    #[inline]
    fn is_at_rest(&self) -> bool {
        self.probability == Probability::ZERO && self.estimator.has_seen_no_queue()
    }

    #[inline(always)]
    fn passes(&mut self, glance: Glance, _packet: &impl Candidate) -> bool {
        let passes = glance.express
            || !self.slot.is_due(glance.now)
                && self.probability.all_miss_evenly(&mut self.phase, 1);
        if passes {
            self.estimator.sample(glance.backlog.bytes);
        }
        passes
    }

    fn pass_more(
        &mut self,
        _incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        _ruling: Ruling,
        count: u32,
        _random: &mut Random,
    ) -> bool {
        // Later segments find a longer queue, which cannot be the least.
        self.estimator.method == Method::AbsMin
            && self.probability.all_miss_evenly(&mut self.phase, count)
    }
}

impl<H> InRounds for TwoRegion<H> {}

impl<H: Heap> Tables for TwoRegion<H> {
    type Heap = H;
    type Row = ();
}

impl<H> Reports for TwoRegion<H> {
    fn derived(&self, settings: &mut Settings) {
        self.thresholds.derived(settings);
        if self.estimator.method != Method::AbsMin && settings.get(&option::WEIGHT).is_none() {
            settings.set(&option::WEIGHT, to_decimal(self.estimator.weight));
        }
    }

    fn stats(&self, _now: Nanos, record: &mut Record) {
        record.put(&option::PROBABILITY, to_decimal(self.probability.get()));
        record.put(&option::PERSISTENT, self.persistent.round());
        record.put(&option::REGION, self.region as u64);
        record.put(
            &option::WINDOW,
            to_decimal(self.high.as_ref().map_or(Fix::ZERO, HighRegion::window)),
        );
        record.put(&option::LOW_SIGNALS, self.low_signals);
    }
}
