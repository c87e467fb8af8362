// SPDX-License-Identifier: GPL-2.0 OR MIT

//! PURPLE (Pletka, Waldvogel and Mannal 2003).
//!
//! TCP's rate goes as 1/√p, so scaling the load by γ takes p/γ² from end to end. PURPLE reads that
//! p from ECN, and adds only what other routers do not: p_k = p/γ² − p_before − p_after (equation 3).

mod history;
mod round_trip;

use super::steering;
use super::{Controller, Glance, InRounds, Incoming, Reports, Ruling, Tables};
use crate::engine::Candidate;
use crate::flows::Flow;
use crate::packet::{Headers, TCP};
use crate::units::{from_decimal, milli, tally, to_decimal, Ticker};
use crate::{Heap, Link, Nanos, Outcome, Random, Seed, Verdict};
use aqm_fixed::{Ewma, Fix, Probability};
use aqm_proto::{purple as option, Kind, Preset, Record, Refusal, Settings};
use core::marker::PhantomData;
use history::History;
use round_trip::RoundTrip;

const TICK: Nanos = Nanos::millis(1);
/// The published weight of 1/32 in each tick, as halvings per second.
const HALVINGS: Fix = milli(45_804);
const CWR_FLOWS: usize = 32;

/// The bits of a ruling's memo. The flow's packets need no judging but for a signal, are ECN-capable,
/// and may have CWR.
const USUAL: u16 = 1;
const CAPABLE: u16 = 1 << 1;
const REDUCES: u16 = 1 << 2;

/// The probabilities of the last round trip.
#[derive(Clone, Copy, Debug, Default)]
struct Measured {
    total: Fix,
    before: Fix,
    after: Fix,
    local: Fix,
}

/// The PURPLE law.
#[repr(C)]
pub struct Purple<H> {
    tick: Ticker,
    p_k: Probability,
    phase: u32,
    published: bool,
    tick_bytes: u64,
    /// ECN-capable packets, which are the histories' clock.
    capable: u64,
    round_trip: RoundTrip,
    ce: History,
    cwr: History,
    /// For recent CWR packets, the sequence number that follows, mixed with the flow's hash.
    after_cwr: [u32; CWR_FLOWS],
    /// O/L.
    load: Ewma,
    /// q̄, in seconds.
    queue: Ewma,
    round: Ticker,
    /// The integral of p_k over this round trip, in seconds.
    applied: Fix,
    round_capable: u64,
    measured: Measured,
    /// How fast the two averages forget, per second.
    halvings: Fix,
    alpha: Fix,
    /// Whether the queue counts, by equation 4.
    drains: bool,
    target: Nanos,
    setpoint: u64,
    heap: PhantomData<fn() -> H>,
}

impl<H> Purple<H> {
    /// Whether a CWR is a window reduction. A flow with Accurate ECN can hold the bit set for
    /// packet after packet, which no reduction does.
    #[cold]
    fn count_cwr(&mut self, hash: u64, headers: &Headers<'_>) {
        let expected = &mut self.after_cwr[hash as usize % CWR_FLOWS];
        let here = headers.sequence.wrapping_add((hash >> 32) as u32);
        if core::mem::replace(expected, here.wrapping_add(headers.payload)) != here {
            self.cwr.record(self.capable);
        }
    }

    /// What [`Controller::passes`] must know of later packets like this one.
    #[inline]
    fn memo(&self, headers: &Headers<'_>) -> u16 {
        match (headers.is_ecn_capable(), headers.protocol) {
            _ if headers.is_marked() || self.round_trip.awaits_repair(headers.ports) => 0,
            (false, _) => USUAL,
            (true, TCP) => USUAL | CAPABLE | REDUCES,
            (true, _) => USUAL | CAPABLE,
        }
    }

    /// The macroscopic step, once in each round trip.
    fn measure(&mut self, now: Nanos) {
        let elapsed = self.round.restart(now, self.round_trip.get());
        let local = core::mem::take(&mut self.applied) / elapsed.seconds();
        let (mut before, mut total) = (self.ce.rate(self.capable), self.cwr.rate(self.capable));
        let last = self.measured;
        let mut after = (total - last.local - last.before).max(Fix::ZERO);
        if !self.published {
            // CWR tells nothing of drops, QUIC or Accurate ECN, and lags by 16 events. So the total
            // is built from its parts, and what others are said to add is bounded by our own.
            if core::mem::replace(&mut self.round_capable, self.capable) == self.capable {
                (before, after) = (Fix::ZERO, Fix::ZERO);
            }
            (before, after) = (before.min(local), after.min(local));
            total = local + before + after;
        }
        self.measured = Measured { total, before, after, local };
    }

    /// The microscopic step. Ticks without a packet are caught up in one go.
    #[cold]
    fn on_tick(&mut self, incoming: &Incoming<'_>) {
        let link = incoming.link;
        let elapsed = self.tick.restart(incoming.now, TICK);
        let bytes = core::mem::take(&mut self.tick_bytes);
        let weight = Fix::ONE - (-elapsed.seconds() * self.halvings).exp2();
        let offered = Fix::ratio(link.time_for(bytes.min(u32::MAX.into()) as u32).0, elapsed.0);
        let load = self.load.update(offered.min(Fix::int(16)), weight);
        let queue = self.queue.update(incoming.delay().seconds(), weight);
        self.applied += self.p_k.get() * elapsed.seconds();
        if self.round.is_due(incoming.now) {
            self.measure(incoming.now);
        } else if !self.drains {
            return;
        }

        // Equation 4, X' = L / (α·(1 + q̄/Q)), with the queue counted from the target.
        let rtt = self.round_trip.get();
        let buffer = match incoming.backlog.bytes.checked_div(incoming.backlog.packets) {
            // Q sets how fast the excess is drained. A shallow buffer would make that faster than
            // the flows can answer, and a deep one needlessly slow.
            _ if !self.published => rtt + self.target,
            packet_size => link.time_for(link.room(packet_size.unwrap_or(1500)) as u32),
        };
        let excess = if self.drains { queue - self.target.seconds() } else { Fix::ZERO };
        let headroom = Fix::ONE + excess / buffer.seconds();
        let mut inverse_gamma = load * self.alpha * headroom.max(Fix::ZERO);
        if !self.published {
            // A slow start doubles the load, but does not need four times the signals.
            inverse_gamma = inverse_gamma.within(milli(700), milli(1400));
        }

        let Measured { mut total, before, after, .. } = self.measured;
        // p = 0 is a fixed point. A queue above the target starts the law at one signal per round trip.
        if queue > self.target.seconds() && inverse_gamma > Fix::ONE {
            let pipe = link.rate.bytes_in(rtt) / 1500;
            total = total.max(before + after + Fix::ratio(1, pipe.max(10)) * milli(250));
        }
        self.p_k = Probability::new(total * inverse_gamma * inverse_gamma - before - after);
    }
}

impl<H: Heap> Controller for Purple<H> {
    const KIND: &'static Kind = &option::KIND;
    const PAPER_MARKS: bool = true;

    fn new(_settings: &Settings, _seed: &Seed, now: Nanos) -> Result<Self, Refusal> {
        Ok(Self {
            tick: Ticker::new(now, TICK),
            p_k: Probability::ZERO,
            phase: 0,
            published: false,
            tick_bytes: 0,
            capable: 0,
            round_trip: RoundTrip::default(),
            ce: History::default(),
            cwr: History::default(),
            after_cwr: [0; CWR_FLOWS],
            load: Ewma::default(),
            queue: Ewma::default(),
            round: Ticker::new(now, TICK),
            applied: Fix::ZERO,
            round_capable: 0,
            measured: Measured::default(),
            halvings: HALVINGS,
            alpha: Fix::ONE,
            drains: true,
            target: Nanos::ZERO,
            setpoint: 0,
            heap: PhantomData,
        })
    }

    fn configure(&mut self, settings: &Settings, link: &Link) {
        self.published = settings.preset() == Preset::Paper;
        self.alpha = from_decimal(settings.value(&option::ALPHA));
        self.drains = settings.flag(&option::DRAIN);
        self.target = Nanos::micros(settings.value(&option::TARGET));
        if self.target != Nanos::ZERO {
            // Bursts need most of a shallow buffer.
            self.target = steering::reachable(self.target, link)
                .min(link.time_for((link.room(1500) / 16) as u32));
        }
        // On a slow link 32 ms hold so few packets that the load would be mostly noise.
        let slowest = if self.published {
            HALVINGS
        } else {
            Fix::ratio(link.rate.0, 64 * 1500).max(Fix::ONE)
        };
        self.halvings = HALVINGS.min(slowest);
        self.setpoint = link.rate.bytes_in(self.target);
    }

    fn setpoint(&self) -> u64 {
        self.setpoint
    }

    #[inline(always)]
    fn judge(
        &mut self,
        incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling {
        if self.tick.is_due(incoming.now) {
            incoming.aside(|it| self.on_tick(it));
        }
        let headers = &incoming.packet.headers;
        tally(&mut self.tick_bytes, incoming.packet.length.into());
        if self.round_trip.may_be_watching(headers.ports) {
            self.round_trip.observe(incoming.hash, incoming);
        }
        if headers.is_ecn_capable() {
            tally(&mut self.capable, 1);
            if headers.has_classic_cwr() {
                incoming.aside(|it| self.count_cwr(it.hash, &it.packet.headers));
            }
            if headers.is_marked() {
                self.ce.record(self.capable);
                // Equation 2 adds probabilities, which holds if routers mark only unmarked packets.
                if self.p_k.get() < milli(500) {
                    return Verdict::Pass.into();
                }
            }
        }
        if self.published {
            let hit = !incoming.express && headers.is_ecn_capable() && self.p_k.hits(random.draw());
            return if hit { Verdict::Signal } else { Verdict::Pass }.into();
        }
        let hit = !incoming.express && self.p_k.hits_evenly(&mut self.phase);
        Ruling { memo: self.memo(headers), ..Verdict::drawn(hit, self.p_k).into() }
    }

    #[inline(always)]
    fn passes(&mut self, glance: Glance, packet: &impl Candidate) -> bool {
        let passes = glance.memo != 0
            && !self.published
            && !self.tick.is_due(glance.now)
            && (glance.memo & REDUCES == 0 || !packet.may_have_cwr())
            && (glance.express || self.p_k.all_miss_evenly(&mut self.phase, 1));
        if passes {
            tally(&mut self.tick_bytes, glance.bytes.into());
            tally(&mut self.capable, (glance.memo & CAPABLE != 0).into());
        }
        passes
    }

    fn pass_more(
        &mut self,
        incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        _ruling: Ruling,
        count: u32,
        _random: &mut Random,
    ) -> bool {
        let headers = &incoming.packet.headers;
        if self.published
            || headers.is_marked()
            || !self.round_trip.ignores(incoming, count)
            || !self.p_k.all_miss_evenly(&mut self.phase, count)
        {
            return false;
        }
        tally(&mut self.tick_bytes, u64::from(incoming.packet.length) * u64::from(count));
        tally(&mut self.capable, if headers.is_ecn_capable() { count.into() } else { 0 });
        true
    }

    fn settle(
        &mut self,
        incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        _ruling: &mut Ruling,
        outcome: Outcome,
    ) {
        if outcome == Outcome::Early && !self.published {
            // Where signals are drops, the load that matters is what is left after them.
            self.tick_bytes = self.tick_bytes.saturating_sub(incoming.packet.length.into());
        }
        if outcome == Outcome::Marked || !self.published {
            self.round_trip.start(incoming.hash, incoming, outcome);
        }
    }
}

impl<H> InRounds for Purple<H> {}

impl<H: Heap> Tables for Purple<H> {
    type Heap = H;
    type Row = ();
}

impl<H> Reports for Purple<H> {
    fn stats(&self, _now: Nanos, record: &mut Record) {
        record.put(&option::PROBABILITY, to_decimal(self.p_k.get()));
        record.put(&option::P_TOTAL, to_decimal(self.measured.total));
        record.put(&option::P_BEFORE, to_decimal(self.ce.rate(self.capable)));
        record.put(&option::P_AFTER, to_decimal(self.measured.after));
        record.put(&option::RTT, self.round_trip.get().as_micros());
        record.put(&option::RTT_SAMPLES, self.round_trip.samples());
        record.put(&option::LOAD, to_decimal(self.load.get()));
        record.put(&option::CE_SEEN, self.ce.events());
        record.put(&option::CWR_SEEN, self.cwr.events());
    }
}
