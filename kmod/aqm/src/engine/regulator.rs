// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The half of an engine that needs no lanes: the law and its settings, the link, and the counts.

use super::guard::Guard;
use super::ledger::Ledger;
use super::retouch::Retoucher;
use super::splitter::Splitter;
use super::{sizes, Lane, Outcome, Plan, Size};
use crate::classify::Classifier;
use crate::lanes::AckFilter;
use crate::laws::Controller;
use crate::link::{given_rate, RateLearner, Shaper};
use crate::units::tally;
use crate::{Link, Nanos, Random, Seed};
use aqm_proto::{rtt, shared, Record, Settings};
use core::mem::{replace, swap};

/// A law, with the limits, the guard and the shaper around it.
///
/// The fields that every packet touches come first.
#[repr(C)]
pub struct Regulator<C> {
    pub(crate) ledger: Ledger,
    pub(crate) link: Link,
    pub(super) retoucher: Retoucher,
    pub(super) ack_filter: Option<AckFilter>,
    pub(crate) learner: RateLearner,
    pub(crate) shaper: Shaper,
    /// When a packet last found the link idle.
    pub(super) idle_at: Nanos,
    pub(crate) law: C,
    pub(crate) classifier: Classifier,
    pub(super) guard: Guard,
    pub(super) random: Random,
    pub(super) splitter: Splitter,
    outcomes: [u64; 4],
    splits: u64,
    pub(super) ack_drops: u64,
    frame: u32,
    pub(super) has_prefixes: bool,
    /// Whether it shares its shaped rate, so that the rate at which it drains is not the link's.
    pub(super) is_pooled: bool,
    pub(super) settings: Settings,
}

impl<C> Regulator<C> {
    /// One around a new law. [`Regulator::apply`] must follow before any packet.
    #[inline(always)]
    pub(crate) fn with_law(law: C, seed: &Seed) -> Self {
        Self {
            ledger: Ledger::default(),
            link: Link::default(),
            retoucher: Retoucher::default(),
            ack_filter: None,
            learner: RateLearner::default(),
            shaper: Shaper::default(),
            idle_at: Nanos::ZERO,
            law,
            classifier: Classifier::new(seed),
            guard: Guard::default(),
            random: Random::new(seed[0]),
            splitter: Splitter::default(),
            outcomes: [0; 4],
            splits: 0,
            ack_drops: 0,
            frame: 0,
            has_prefixes: false,
            is_pooled: false,
            settings: Settings::default(),
        }
    }
}

impl<C: Controller> Regulator<C> {
    pub(crate) fn apply<Q: Copy + Send>(
        &mut self,
        plan: &mut Plan<'_, C, Q>,
        frame: u32,
        now: Nanos,
    ) {
        swap(&mut self.settings, &mut plan.settings);
        self.frame = frame;
        let given = given_rate(&self.settings);
        if given != given_rate(&plan.settings) {
            self.learner.restart(given, now);
        }
        self.shaper.configure(&self.settings, now);
        let had_rounds = self.law.has_rounds();
        self.derive();
        if self.law.has_rounds() != had_rounds {
            // The default limits depend on that.
            self.derive();
        }
        self.retoucher = Retoucher::new(&self.settings);
        if let (Some(table), true) = (self.law.table(), plan.prefixes.is_some()) {
            swap(table, &mut plan.prefixes);
            self.has_prefixes = table.as_ref().is_some_and(|it| it.prefixes() != 0);
            self.law.table_replaced(&mut plan.rows);
        }
        if let Some(batch) = &plan.feedback {
            self.law.feedback(now, batch);
        }
    }

    fn derive_link(&self) -> Link {
        let ecn = self.settings.get(&shared::ECN).map_or(C::PAPER_MARKS, |on| on != 0);
        let rounds = C::PROFILES && self.law.has_rounds();
        let learned = self.learner.rate().filter(|_| !(self.is_pooled && self.shaper.is_on()));
        Link::new(&self.settings, learned, self.frame, ecn, rounds)
    }

    #[cold]
    fn derive(&mut self) {
        self.link = self.derive_link();
        self.law.configure(&self.settings, &self.link);
        self.guard.configure(self.settings.flag(&shared::GUARD), &self.link, self.law.setpoint());
        self.splitter.configure(&self.settings, &self.link, self.law.lane_shares().1 != 0);
    }

    /// Says whether `frame` is new.
    pub(super) fn set_frame(&mut self, frame: u32) -> bool {
        let new = replace(&mut self.frame, frame) != frame;
        if new {
            self.derive();
        }
        new
    }

    /// Catches up with the time before an arrival. Says whether it has done periodic work, which
    /// happens about 20 times a second and may change the link.
    #[inline(always)]
    pub(crate) fn catch_up(&mut self, now: Nanos) -> bool {
        if self.ledger.is_empty() {
            if self.shaper.next() < now {
                self.idle_at = now;
            }
            if self.shaper.is_on() {
                self.shaper.wake(now);
            }
            self.guard.relax();
        }
        let due = self.learner.is_due(now);
        if due {
            self.follow_learned_rate(now);
        }
        due
    }

    #[cold]
    fn follow_learned_rate(&mut self, now: Nanos) {
        if self.learner.close_sample(now, self.ledger.is_empty()) {
            let (old, new) = (self.link, self.derive_link());
            if new.known != old.known || new.rate.0.abs_diff(old.rate.0) > old.rate.0 / 128 {
                self.derive();
            }
        }
    }

    /// The bytes that are queued, unless the link is idle.
    #[inline(always)]
    pub(super) fn load(&self, now: Nanos, held: u32) -> Option<u32> {
        (!self.is_empty() || self.shaper.next() > now || held != 0)
            .then_some(self.ledger.backlog.bytes)
    }

    /// Counts a packet that has left `lane` for the link. Says whether it was the last.
    #[inline(always)]
    pub(crate) fn drained(&mut self, lane: Lane, size: Size) -> bool {
        self.ledger.remove(lane, size);
        self.learner.sent(size.bytes, self.ledger.is_empty());
        self.ledger.is_empty()
    }

    /// Counts a packet that is about to leave against its lane's share.
    #[cold]
    pub(crate) fn take_turn(&mut self, lane: Lane, bytes: u32) {
        if C::TWO_LANES {
            self.ledger.take_turn(lane, bytes, || self.law.lane_shares());
        }
    }

    /// Counts a packet that was marked or dropped, and has the shaper charge for a drop.
    pub(crate) fn record(&mut self, outcome: Outcome, bytes: u32) {
        self.count(outcome, 1);
        if outcome != Outcome::Marked {
            self.shaper.charge_dropped(bytes);
        }
    }

    /// Records that every packet has been thrown away.
    pub(crate) fn reset(&mut self) {
        self.ledger = Ledger::default();
        self.shaper.reset();
        self.learner.sent(0, true);
    }

    /// Counts packets that met an outcome without being judged.
    pub fn count(&mut self, outcome: Outcome, packets: u32) {
        tally(&mut self.outcomes[outcome as usize], packets.into());
    }

    /// Counts a GSO packet that was split.
    pub fn count_split(&mut self) {
        tally(&mut self.splits, 1);
    }

    /// Whether a GSO packet may be split at all. If not, it shares the fate of its first segment
    /// that is not simply queued.
    #[inline]
    pub fn may_split(&self) -> bool {
        !self.splitter.is_off
    }

    /// Whether a GSO packet of `bytes` should be split whatever the verdicts on its segments, if
    /// light packets are about.
    #[inline]
    pub fn must_split(&self, bytes: u32) -> bool {
        bytes > self.splitter.longest
    }

    /// Whether a packet fits beside the queue and `held` more packets.
    #[inline(always)]
    pub fn fits(&self, size: Size, held: u32) -> bool {
        self.ledger.fits(&self.link, self.ledger.behind(held, 0), size)
    }

    /// Whether the queue, with `held` more packets that the kernel keeps, exceeds a limit.
    pub fn is_over_limit(&self, held: u32) -> bool {
        self.ledger.is_over_limit(&self.link, held)
    }

    /// Whether nothing is queued.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ledger.is_empty()
    }

    /// The earliest time at which a packet may leave, if the qdisc shapes.
    #[inline]
    pub fn departure_time(&self) -> Option<Nanos> {
        self.shaper.is_on().then_some(self.shaper.next())
    }

    /// Whether the shaper needs to know a packet's [`Frames`](crate::Frames).
    #[inline]
    pub fn is_framed(&self) -> bool {
        self.shaper.is_framed()
    }

    /// The options that the operator named.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The law.
    pub fn law(&self) -> &C {
        &self.law
    }

    /// Every option's effective value, but for those that the lanes decide.
    pub(crate) fn options(&self) -> Record {
        let mut settings = self.settings.clone();
        settings.set(&shared::LIMIT, self.link.limit.into());
        settings.set(&shared::MAX_BYTES, self.link.max_bytes.into());
        settings.set(&shared::MEMORY_LIMIT, self.link.max_memory);
        settings.set(&shared::ECN, self.link.ecn.into());
        settings.set(&shared::EXPRESS, sizes::has_express::<C>(&self.settings).into());
        if self.shaper.is_on() {
            settings.set(&shared::TIMER_GAP, self.shaper.gap().as_micros());
        }
        self.law.derived(&mut settings);
        let mut record = Record::default();
        for option in C::KIND.options() {
            record.set(option.attribute, settings.get(option));
        }
        record
    }

    /// The statistics, given the bytes of the instance and the lanes' count of express packets.
    pub(crate) fn stats(&self, now: Nanos, bytes: usize, express: u64) -> Record {
        let mut record = Record::default();
        record.put(&shared::DRAIN_RATE, if self.link.known { self.link.rate.0 } else { 0 });
        record.put(&shared::QUEUE_DELAY, self.link.time_for(self.ledger.backlog.bytes).as_micros());
        record.put(&shared::ECN_MARKS, self.outcomes[Outcome::Marked as usize]);
        record.put(&shared::EARLY_DROPS, self.outcomes[Outcome::Early as usize]);
        record.put(&shared::GUARD_DROPS, self.outcomes[Outcome::Guard as usize]);
        record.put(&shared::TAIL_DROPS, self.outcomes[Outcome::Overflow as usize]);
        record.put(&shared::GSO_SPLITS, self.splits);
        record.put(&shared::EXPRESS_PACKETS, express);
        record.put(&shared::MEMORY, (bytes + self.law.table_bytes()) as u64);
        record.put(&shared::QUEUED_MEMORY, self.ledger.memory);
        record.set(rtt::ACK_DROPS.attribute, C::ROUNDS.then_some(self.ack_drops));
        self.law.stats(now, &mut record);
        record
    }
}
