// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The traffic toward one egress, and what its probes have shown.

use super::delivery::Delivery;
use super::map;
use super::meter::FlowMeter;
use super::mode::Switch;
use super::policy::Policy;
use super::tabs::Pace;
use super::trim::Reading;
use crate::units::{milli, tally, to_decimal};
use crate::{Nanos, Random, Verdict};
use aqm_fixed::{Ewma, Fix, Probability};
use aqm_proto::eaqm_edge::aggregate as stat;
use aqm_proto::feedback::{Measurement, Report};
use aqm_proto::Record;

/// After `hold` without an answer, the probability halves this often.
const HALF_LIFE_SHIFT: u32 = 28;
/// It is then zero after this many halvings: 2.1 s.
const HALVINGS: u64 = 8;
/// The most seconds between an agent's probes.
const LONGEST_GAP: Fix = milli(1100);
/// A count of bottlenecks lapses unless the agent repeats it within this time.
const TRACE_LIFE: Nanos = Nanos::millis(30_000);
/// Routers do not authenticate their answers, so they are believed only this far.
const MOST_BOTTLENECKS: Fix = Fix::int(4);

/// One aggregate. Delays are in seconds. The fields that every packet touches come first.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Aggregate {
    pub(super) peer: u128,
    pub(super) port: u16,
    /// The sum of the probabilities since the last signal, from an arbitrary start.
    phase: u32,
    probability: Probability,
    /// When the last answered probe was reported.
    answered: Nanos,
    /// That of a light flow among these.
    pub(super) pace: Pace,
    pub(super) packets: u64,
    pub(super) bytes: u64,
    pub(super) meter: FlowMeter,
    pub(super) drops: u64,
    pub(super) dropped_bytes: u64,
    pub(super) marks: u64,
    lost_probes: u64,
    /// When the agent last said anything, and last gave a delay or a loss.
    reported: Nanos,
    sampled: Nanos,
    stopped: bool,
    samples: u32,
    rtt: Ewma,
    queue_delay: Ewma,
    /// The average round trip without the queue.
    distance: Ewma,
    /// The largest recent sample, which a lost probe is taken to have met.
    peak_delay: Fix,
    bottlenecks: Fix,
    traced: Nanos,
    delivery: Delivery,
    switch: Switch,
    /// Trim's level over equation 6's probability.
    correction: Fix,
}

impl Aggregate {
    /// The probability in force, which fades when feedback stops.
    #[inline]
    fn probability(&self, now: Nanos, hold: Nanos) -> Probability {
        match (now - self.answered - hold).0 >> HALF_LIFE_SHIFT {
            0 => self.probability,
            halvings @ ..HALVINGS => {
                Probability::new(Fix::from_bits(self.probability.get().to_bits() >> halvings))
            }
            _ => Probability::ZERO,
        }
    }

    /// The paper draws for each packet. Trim spaces its signals, because two that chance puts close
    /// together leave a core with few flows idle.
    #[inline(always)]
    pub(super) fn judge(&mut self, now: Nanos, policy: &Policy, random: &mut Random) -> Verdict {
        let probability = self.probability(now, policy.hold);
        let hit = match policy.trim {
            true => probability.hits_evenly(&mut self.phase),
            false => probability.hits(random.draw()),
        };
        match hit {
            false => Verdict::Pass,
            // The probability stops at one half, so overload shows as reaching it.
            true if probability == Probability::HALF => Verdict::Overload,
            true => Verdict::Signal,
        }
    }

    /// Whether [`Self::judge`] would pass the next `count` packets. If not, nothing changes.
    #[inline]
    pub(super) fn spares(
        &mut self,
        now: Nanos,
        policy: &Policy,
        count: u32,
        random: &mut Random,
    ) -> bool {
        match policy.trim {
            true => self.spares_evenly(now, policy, count),
            false => random.all_miss(self.probability(now, policy.hold), count),
        }
    }

    /// The same under trim.
    #[inline(always)]
    pub(super) fn spares_evenly(&mut self, now: Nanos, policy: &Policy, count: u32) -> bool {
        self.probability(now, policy.hold).all_miss_evenly(&mut self.phase, count)
    }

    /// Counts packets of data, of the flow with this hash.
    #[inline(always)]
    pub(super) fn count(&mut self, hash: u64, length: u32, packets: u32) {
        tally(&mut self.packets, packets.into());
        tally(&mut self.bytes, u64::from(length) * u64::from(packets));
        self.meter.count(hash, packets as i32);
    }

    pub(super) fn report(&mut self, now: Nanos, report: &Report, policy: &Policy) {
        if (self.peer, self.port) != (report.peer, report.port) {
            let (peer, port) = (report.peer, report.port);
            *self = Self { peer, port, answered: now, sampled: now, ..Self::default() };
        }
        self.reported = now;
        self.stopped = report.measurement == Measurement::Stopped;
        match report.measurement {
            Measurement::Answered { rtt, queue_delay } => {
                let [rtt, delay] = [rtt, queue_delay].map(|it| Nanos::micros(it.into()));
                self.answer(now, rtt, delay, policy);
            }
            Measurement::Lost => {
                tally(&mut self.lost_probes, 1);
                self.sample(now, self.peak_delay, policy);
            }
            Measurement::Traced { bottlenecks } => {
                (self.bottlenecks, self.traced) = (milli(bottlenecks.into()), now);
            }
            Measurement::Silent => {}
            Measurement::Stopped => self.probability = Probability::ZERO,
        }
    }

    fn answer(&mut self, now: Nanos, rtt: Nanos, delay: Nanos, policy: &Policy) {
        if now - self.answered > policy.hold + Nanos(HALVINGS << HALF_LIFE_SHIFT) {
            // What was known before a long silence no longer holds.
            (self.samples, self.queue_delay, self.peak_delay) = Default::default();
        }
        if self.samples == 0 {
            (self.delivery, self.switch) = Default::default();
        }
        self.answered = now;
        self.samples = self.samples.saturating_add(1);
        // Equation 1. The first samples count for more, or the RTT would start from 0.
        let weight = policy.weight.max(Fix::ratio(1, self.samples.into()));
        self.rtt.update(rtt.seconds(), weight);
        self.distance.update((rtt - delay).seconds(), weight);
        let passed = self.bytes.wrapping_sub(self.dropped_bytes);
        self.delivery.update(now, rtt, delay, passed);
        self.sample(now, delay.seconds(), policy);
    }

    fn sample(&mut self, now: Nanos, latest: Fix, policy: &Policy) {
        let elapsed = (now - core::mem::replace(&mut self.sampled, now)).seconds();
        self.meter.read(now, elapsed, self.distance.get());
        self.pace = Pace::beside(self.meter.flow_rate());
        self.peak_delay = latest.max(self.peak_delay * milli(970));
        let average = self.queue_delay.update(latest, policy.weight);
        self.correction = Fix::ONE;
        let probability = if policy.trim {
            // A silence says nothing of how long the queue has been as it is now.
            let observed = if self.samples > 1 { elapsed.min(LONGEST_GAP) } else { Fix::ZERO };
            let reading = self.reading(now, observed, latest, policy);
            self.correction = self.switch.level() / reading.reno(Fix::ONE);
            self.switch.update(now, &reading, &mut self.delivery, policy.compete)
        } else if policy.slope != Fix::ZERO {
            // Equation 2.
            policy.slope * average
        } else {
            map::probability(policy.map.log_rate(average), self.rtt.get())
        };
        // A peer's word alone must not black-hole its prefixes.
        self.probability = Probability::new(probability).min(Probability::HALF);
    }

    fn reading(&self, now: Nanos, elapsed: Fix, delay: Fix, policy: &Policy) -> Reading {
        let flow_rate = self.meter.flow_rate().max(Fix::ONE);
        let allowance = policy.map.allowance(self.bottlenecks(now, policy));
        let (goal, target) = (policy.map.delay(flow_rate) * allowance, policy.target * allowance);
        Reading { elapsed, distance: self.distance.get(), delay, goal, target, flow_rate }
    }

    fn bottlenecks(&self, now: Nanos, policy: &Policy) -> Fix {
        match policy.trace && now - self.traced < TRACE_LIFE {
            true => self.bottlenecks.within(Fix::ONE, MOST_BOTTLENECKS),
            false => Fix::ONE,
        }
    }

    /// Its statistics, once an agent has named its egress.
    pub(super) fn stats(&self, now: Nanos, policy: &Policy) -> Option<Record> {
        let hold = policy.hold;
        if self.port == 0 {
            return None;
        }
        let state =
            match (now - self.reported > hold, now - self.answered > hold || self.samples == 0) {
                _ if self.stopped => 3,
                (true, _) => 2,
                (false, true) => 1,
                (false, false) => 0,
            };
        let mut record = Record::default();
        record.put(&stat::PEER_HIGH, (self.peer >> 64) as u64);
        record.put(&stat::PEER_LOW, self.peer as u64);
        record.put(&stat::PEER_PORT, self.port.into());
        record.put(&stat::STATE, state);
        record.put(&stat::RTT, self.rtt.get().scale_rounded(1_000_000));
        record.put(&stat::QUEUE_DELAY, self.queue_delay.get().scale_rounded(1_000_000));
        record.put(&stat::DISTANCE, self.distance.get().scale_rounded(1_000_000));
        record.put(&stat::PROBABILITY, to_decimal(self.probability(now, hold).get()));
        record.put(&stat::CORRECTION, to_decimal(self.correction));
        record.put(&stat::FEEDBACK_AGE, (now - self.answered).as_micros());
        record.put(&stat::PACKETS, self.packets);
        record.put(&stat::BYTES, self.bytes);
        record.put(&stat::DROPS, self.drops);
        record.put(&stat::MARKS, self.marks);
        record.put(&stat::LOST_PROBES, self.lost_probes);
        record.put(&stat::MODE, self.switch.number());
        record.put(&stat::FLOW_RATE, self.meter.flow_rate().round());
        record.put(&stat::BOTTLENECKS, to_decimal(self.bottlenecks(now, policy)));
        Some(record)
    }
}
