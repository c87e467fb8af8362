// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets the wait that a law steers toward, and turns the law's answer into each packet's.
//!
//! In one FIFO every packet waits alike, and a law signals them alike. In rounds it steers the mean
//! wait of the flows that want more than they get, and a packet gets its probability in proportion
//! to its own flow's queue.

use super::swing::Swing;
use super::weight::{Average, Weight};
use crate::laws::steering;
use crate::laws::Incoming;
use crate::units::{milli, Lapse};
use crate::{Link, Nanos};
use aqm_fixed::{Ewma, Fix};

/// The target in rounds, where flows need few signals.
const SHORT_TARGET: Nanos = Nanos::millis(4);
/// It is at least the least RTT among the flows over this. A shorter queue leaves the link idle while
/// even the quickest flow recovers from a signal.
const RTT_PER_TARGET: u64 = 40;
/// Up to this part of all packets, signals leave TCP's windows large.
const FEW_SIGNALS: Fix = milli(10);
/// What the target would grow by if every packet were signalled, and the longest that it gets.
const GROWTH: Nanos = Nanos::millis(175);
const LONGEST_TARGET: Nanos = Nanos::millis(20);
/// Both are this many times as long with `ingress`, where every drop costs goodput.
const INGRESS_FACTOR: u64 = 4;
/// The target in one FIFO, where a shorter queue leaves the link idle more often.
const FIFO_TARGET: Nanos = Nanos::millis(15);
/// A mark causes no timeout, so it takes this many to count as a drop.
pub(super) const MARKS_PER_DROP: u64 = 4;
/// A flow that needs more signals than this has a window of a few packets, which seldom queue behind
/// one another. Sparing the others would leave it over its share, and the law would lean on the rest.
pub(super) const SMALL_WINDOW: Fix = milli(250);
/// A wait of this many targets, and a quarter of the RTT, is an overshoot. A slow start that has
/// not yet filled its path queues less.
pub(super) const OVERSHOOT: u32 = 5;
/// Few page loads keep a queue standing for this long.
pub(super) const LINGERING: Nanos = Nanos::millis(1500);
/// After a silence this long, the mean wait is out of date.
const SILENCE: Nanos = Nanos::millis(100);
/// A link is full if at least this part of the ticks find a queue.
const FULL: Fix = milli(750);
/// It is wasted if fewer than this part do. DCTCP, which fills it, can dip below [`FULL`].
const WASTED: Fix = milli(600);

#[derive(Clone, Copy, Default)]
pub(crate) struct Target {
    pub(super) in_rounds: bool,
    /// Whether `mean` has had a sample since the last tick.
    sampled: bool,
    /// The target as flows are held to it, in time and in the link's bytes.
    pub(super) wait: Lapse,
    pub(super) bytes: u32,
    mean: Lapse,
    /// The targets that an overshoot counts as in that.
    for_overshoot: u32,
    /// The part of a queue that no flow is blamed for: what flows that are left alone have sent in
    /// bursts, mostly since the last tick, or else what a link that runs idle can bear.
    burst_bytes: u32,
    pub(super) swing: Swing,
    /// The time of a byte, with 16 fraction bits.
    byte_time: u32,
    /// 2³² over the target's bytes.
    per_byte: u32,
    /// What `average` would be at a mean wait of the target.
    at_target: Average,
    /// The weight beyond which a flow has a [`SMALL_WINDOW`].
    pub(super) heaviest_spared: Weight,
    average: Average,
    target: Nanos,
    least_target: Nanos,
    adaptive: bool,
    pub(super) least_rtt: Nanos,
    /// The part of all packets that is signalled, and the counts of both at the last tick.
    signalled: Ewma,
    counts: [u64; 2],
    busy: Ewma,
    silence: Nanos,
    /// How long the mean wait has been beyond the target.
    pressed: Nanos,
}

impl Target {
    /// `target` is the operator's.
    pub(crate) fn set(&mut self, target: Option<Nanos>, link: &Link) {
        let usual = if self.in_rounds { SHORT_TARGET } else { FIFO_TARGET };
        self.least_target = match target {
            Some(Nanos::ZERO) => Nanos::ZERO,
            _ => steering::reachable(target.unwrap_or(usual), link),
        };
        self.adaptive = self.in_rounds && target.is_none();
        self.follow_conditions(link);
    }

    /// Keeps a target that is not to be brought within the link's reach.
    pub(crate) fn fix(&mut self, target: Nanos, link: &Link) {
        (self.least_target, self.adaptive) = (target, false);
        self.follow_conditions(link);
    }

    /// Many signals mean small windows, which a longer queue keeps clear of timeouts.
    fn follow_conditions(&mut self, link: &Link) {
        self.target = self.least_target;
        if self.adaptive {
            let factor = if link.ingress { INGRESS_FACTOR } else { 1 };
            // A class that is left little of the link would otherwise wait longest of all.
            let many = (self.signalled.get() - FEW_SIGNALS).max(Fix::ZERO) * link.share.sqrt();
            let grown = self.target + Nanos(GROWTH.0 * factor).times(many);
            let for_rtt = Nanos(self.least_rtt.0 / RTT_PER_TARGET);
            self.target =
                steering::reachable(grown.min(Nanos(LONGEST_TARGET.0 * factor)).max(for_rtt), link);
        }
        // The signals of a law without a target are still shared out.
        let target = if self.target == Nanos::ZERO { FIFO_TARGET } else { self.target };
        self.wait = Lapse::of(target).max(Lapse(8));
        self.bytes = link.rate.bytes_in(target).clamp(8, 1 << 27) as u32;
        self.byte_time = (link.time_for(1 << 16).0 >> 10).min(u32::MAX.into()) as u32;
        self.per_byte = u32::MAX / self.bytes;
    }

    pub(crate) fn get(&self) -> Nanos {
        self.target
    }

    pub(crate) fn least(&self) -> Nanos {
        self.least_target
    }

    /// Whether the link has nearly always had a queue of late.
    pub(super) fn is_full(&self) -> bool {
        self.busy.get() > FULL
    }

    pub(super) fn is_wasted(&self) -> bool {
        self.busy.get() < WASTED
    }

    /// The probability of an average flow at the mean wait.
    pub(crate) fn average(&self) -> Average {
        match self.in_rounds && self.mean < self.seen() {
            true => self.at_target.scaled(self.mean.0, self.wait.0),
            false => self.average,
        }
    }

    /// The queue, in bytes, that the law should see at a tick that comes after `elapsed`.
    pub(crate) fn queue(&mut self, incoming: &Incoming<'_>, elapsed: Nanos) -> u32 {
        if !self.in_rounds {
            return incoming.backlog.bytes;
        }
        // While the link is often idle, a short queue is one that is about to drain.
        let passing = if self.is_full() { 0 } else { self.bytes };
        let swing = self.swing.tick(incoming.now - incoming.idle_at < elapsed, self.wait);
        let swing = incoming.link.rate.bytes_in(swing.get()).min(1 << 30) as u32;
        self.burst_bytes = (self.burst_bytes / 4).max(passing).max(swing);
        let busy = Fix::count((incoming.in_class != 0).into());
        self.busy.update(busy, elapsed.seconds() * Fix::int(2));
        let sampled = core::mem::take(&mut self.sampled) && elapsed < SILENCE;
        self.silence = if sampled { Nanos::ZERO } else { self.silence + elapsed };
        if self.silence > SILENCE {
            self.mean = Lapse::default();
        }
        // An overshoot has signals of its own. If the law followed a brief one, as from a page load,
        // it would leave the link idle afterwards.
        self.pressed = if self.mean > self.wait { self.pressed + elapsed } else { Nanos::ZERO };
        self.for_overshoot = if self.pressed > LINGERING { 4 } else { 2 };
        incoming.link.rate.bytes_in(self.seen().get()).clamp(1, u32::MAX.into()) as u32
    }

    /// With a floor, so that a wait that arises before the next tick meets a probability.
    fn seen(&self) -> Lapse {
        self.mean.max(Lapse(self.wait.0 / 8)).max(Lapse(1))
    }

    /// Takes the law's answer at a tick, with the running counts of signals, in marks, and of packets.
    pub(super) fn steer(
        &mut self,
        average: Average,
        counts: [u64; 2],
        elapsed: Nanos,
        link: &Link,
    ) {
        self.average = average;
        if self.in_rounds {
            self.at_target = average.scaled(self.wait.0, self.seen().0);
            self.heaviest_spared = Weight::reaching(SMALL_WINDOW, average);
            let before = core::mem::replace(&mut self.counts, counts);
            let [signals, packets] = [0, 1].map(|it| counts[it].wrapping_sub(before[it]));
            let part =
                Fix::ratio(signals, packets.max(1).saturating_mul(MARKS_PER_DROP)).min(Fix::ONE);
            self.signalled.update(part, elapsed.seconds() * milli(500));
            self.follow_conditions(link);
        }
    }

    #[inline(always)]
    pub(super) fn count_burst(&mut self, bytes: u32) {
        self.burst_bytes = self.burst_bytes.wrapping_add(bytes);
    }

    /// The part of a wait that others' bursts do not explain. TCP keeps its window while they pass,
    /// so its queue grows by as many bytes, and shrinks again by itself.
    #[inline(always)]
    pub(super) fn own_part(&self, wait: Lapse) -> Lapse {
        let others = (u64::from(self.burst_bytes) * u64::from(self.byte_time)) >> 16;
        Lapse(u64::from(wait.0).saturating_sub(others) as u32)
    }

    /// Takes the wait of a packet into the mean, with a cap, so that one flow that ignores signals
    /// does not raise everyone's.
    #[inline(always)]
    pub(super) fn sample(&mut self, wait: Lapse) {
        let capped = match wait {
            _ if wait <= self.wait.times(3) => wait,
            _ if wait <= self.wait.times(OVERSHOOT) => self.wait.times(3),
            _ => self.wait.times(self.for_overshoot),
        };
        let step = (capped.0 as i32).wrapping_sub(self.mean.0 as i32) >> 4;
        (self.mean, self.sampled) = (Lapse(self.mean.0.wrapping_add_signed(step)), true);
    }

    /// The probability of an average flow, whatever its wait.
    #[inline(always)]
    pub(super) fn for_all(&self) -> Average {
        self.average
    }

    /// That of one in rounds, behind whose queue the link must send so many `bytes`. It is 0 up to
    /// half the target, and rises with the square beyond twice the target.
    #[inline(always)]
    pub(super) fn for_queue(&self, bytes: u64) -> Average {
        const ONE: u64 = 1 << 8;
        let bytes = bytes.saturating_sub(self.burst_bytes.into()).min(16 * u64::from(self.bytes));
        let ratio = bytes.wrapping_mul(self.per_byte.into()) >> 24;
        let factor = match ratio {
            ..=ONE => (2 * ratio).saturating_sub(ONE),
            _ => ratio.max(ratio.wrapping_mul(ratio) / (2 * ONE)),
        };
        Average::from_ulps(self.at_target.ulps().wrapping_mul(factor) >> 8)
    }
}
