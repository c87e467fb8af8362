// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A [`Law`] in one FIFO, around the engine's [`Regulator`].

use super::{Change, Law, Released};
use crate::engine::{Blame, Regulator, Size};
use crate::flows::{Flow, Pace};
use crate::laws::{Controller, Incoming};
use crate::packet::{Inner, Packet};
use crate::{Admission, Backlog, Frames, Lane, Link, Nanos, Outcome, Seed, Verdict};
use aqm_proto::{Record, Refusal, Settings};
use core::borrow::{Borrow, BorrowMut};
use core::mem::size_of;

/// A queue discipline without its packets. On its own it has no express lane and no rounds: a
/// [`Scheduler`](crate::Scheduler) adds those.
pub struct Discipline<L> {
    regulator: Regulator<Released<L>>,
    /// Of the packet judged last.
    pub(super) hash: u64,
}

#[doc(hidden)]
impl<L> Borrow<Regulator<Released<L>>> for Discipline<L> {
    fn borrow(&self) -> &Regulator<Released<L>> {
        &self.regulator
    }
}

#[doc(hidden)]
impl<L> BorrowMut<Regulator<Released<L>>> for Discipline<L> {
    fn borrow_mut(&mut self) -> &mut Regulator<Released<L>> {
        &mut self.regulator
    }
}

impl<L: Law> Discipline<L> {
    pub(super) fn unconfigured(
        settings: &Settings,
        has_lanes: bool,
        seed: &Seed,
        now: Nanos,
    ) -> Result<Self, Refusal> {
        let law = Released { law: L::new(settings, seed, now)?, has_lanes };
        Ok(Self { regulator: Regulator::with_law(law, seed), hash: 0 })
    }

    /// A discipline for a device whose frames, without GSO, have at most `frame` bytes.
    pub fn new(
        change: &mut Change<'_, L>,
        frame: u32,
        seed: &Seed,
        now: Nanos,
    ) -> Result<Self, Refusal> {
        let mut discipline = Self::unconfigured(change.settings(), false, seed, now)?;
        discipline.apply(change, frame, now);
        Ok(discipline)
    }

    /// Puts a change in force. The caller then drops packets while [`Self::is_over_limit`].
    pub fn apply(&mut self, change: &mut Change<'_, L>, frame: u32, now: Nanos) {
        self.resize(change, now);
        self.regulator.apply(&mut change.plan, frame, now);
    }

    pub(super) fn resize(&mut self, change: &mut Change<'_, L>, now: Nanos) {
        if let Some(flows) = &mut change.flows {
            self.regulator.law.law.resize(now, flows);
        }
    }

    /// The link.
    pub fn link(&self) -> &Link {
        &self.regulator.link
    }

    /// As [`Regulator::may_split`].
    pub fn may_split(&self) -> bool {
        self.regulator.may_split()
    }

    /// As [`Regulator::must_split`].
    pub fn must_split(&self, bytes: u32) -> bool {
        self.regulator.must_split(bytes)
    }

    fn judge(
        &mut self,
        now: Nanos,
        packet: &Packet<'_>,
        segments: u32,
        ahead: Backlog,
    ) -> (u32, Admission) {
        let it = &mut self.regulator;
        it.catch_up(now);
        self.hash = it.classifier.plain_key(&packet.headers, Inner::default()).hash;
        let (link, backlog) = (it.link, it.ledger.behind(ahead.packets, ahead.bytes));
        let incoming = Incoming { hash: self.hash, ..Incoming::last(now, packet, backlog, &link) };
        let (size, pace) = (Size::new(packet.length, segments, 0), &mut Pace::default());
        let (index, admission, _) =
            it.judge_segments(&incoming, &mut Flow::unknown(pace), Blame::Queue, size);
        (index, admission)
    }

    /// Judges a packet or a segment. `ahead` counts earlier segments that are not yet
    /// [`Self::pushed`], and packets that the kernel holds for a busy device.
    pub fn admit(&mut self, now: Nanos, packet: &Packet<'_>, ahead: Backlog) -> Admission {
        self.judge(now, packet, 1, ahead).1
    }

    /// Judges the segments of a GSO packet, up to the first that is not simply queued, and returns
    /// that one's index and fate.
    pub fn admit_segments(
        &mut self,
        now: Nanos,
        whole: Packet<'_>,
        segments: u32,
        held: u32,
    ) -> Option<(u32, Admission)> {
        let held = Backlog { packets: held, ..Backlog::default() };
        Some(self.judge(now, &whole, segments, held)).filter(|it| it.1 != Admission::Queue)
    }

    /// Whether a packet of `length` bytes fits beside the queue and `held` more packets.
    pub fn fits(&self, length: u32, held: u32) -> bool {
        self.regulator.fits(Size::new(length, 1, 0), held)
    }

    /// Records that the packet judged last was marked or dropped.
    pub fn settle(&mut self, now: Nanos, packet: &Packet<'_>, outcome: Outcome) {
        let it = &mut self.regulator;
        it.record(outcome, packet.length);
        let incoming = Incoming {
            hash: self.hash,
            ..Incoming::last(now, packet, it.ledger.backlog, &it.link)
        };
        let (pace, ruling) = (&mut Pace::default(), &mut Verdict::Pass.into());
        it.law.settle(&incoming, &mut Flow::unknown(pace), ruling, outcome);
    }

    /// Counts packets that met an outcome without being judged.
    pub fn count(&mut self, outcome: Outcome, packets: u32) {
        self.regulator.count(outcome, packets);
    }

    /// Counts a GSO packet that was split.
    pub fn count_split(&mut self) {
        self.regulator.count_split();
    }

    /// Records that the packet judged last joins the queue, and says in which lane.
    pub fn pushed(&mut self, bytes: u32, segments: u32) -> Lane {
        let lane = self.law().lane();
        self.regulator.ledger.add(lane, Size::new(bytes, segments, 0));
        lane
    }

    /// The lane to serve next, unless the queue is empty.
    pub fn next_lane(&self) -> Option<Lane> {
        let second = L::TWO_LANES && self.regulator.ledger.is_seconds_turn();
        (!self.regulator.is_empty()).then_some(if second { Lane::Second } else { Lane::Main })
    }

    /// The earliest time at which a packet may leave, if the discipline shapes.
    pub fn departure_time(&self) -> Option<Nanos> {
        self.regulator.departure_time()
    }

    /// Charges the shaper for a packet that left.
    pub fn charge(&mut self, now: Nanos, bytes: u32, segments: u32) {
        self.regulator.shaper.charge(now, bytes, segments, Frames::default());
    }

    /// Whether the shaper needs to know a packet's [`Frames`].
    pub fn is_framed(&self) -> bool {
        self.regulator.is_framed()
    }

    /// Records that a packet has left `lane` for the link.
    pub fn sent(&mut self, lane: Lane, bytes: u32, segments: u32) {
        self.regulator.take_turn(lane, bytes);
        self.regulator.drained(lane, Size::new(bytes, segments, 0));
    }

    /// Records that a packet has been taken out of `lane`.
    pub fn removed(&mut self, lane: Lane, bytes: u32, segments: u32) {
        self.regulator.ledger.remove(lane, Size::new(bytes, segments, 0));
    }

    /// As [`Regulator::is_over_limit`].
    pub fn is_over_limit(&self, held: u32) -> bool {
        self.regulator.is_over_limit(held)
    }

    /// Records that every packet has been thrown away.
    pub fn reset(&mut self) {
        self.regulator.reset();
    }

    /// The options that the operator named.
    pub fn settings(&self) -> &Settings {
        self.regulator.settings()
    }

    /// Every option's effective value.
    pub fn options(&self) -> Record {
        self.regulator.options()
    }

    /// The statistics.
    pub fn stats(&self, now: Nanos) -> Record {
        self.regulator.stats(now, size_of::<Self>(), 0)
    }

    /// The law.
    pub fn law(&self) -> &L {
        &self.regulator.law.law
    }
}
