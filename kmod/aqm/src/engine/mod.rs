// SPDX-License-Identifier: GPL-2.0 OR MIT

//! All of a qdisc but the packets themselves.
//!
//! ```text
//! Engine::arrive -> Engine::may_pass -> Engine::pass, which queues most packets of green and fifa,
//!                   or Engine::offer_briefly, which decides on most of the other kinds'; or else
//! Engine::offer -> Decision -> Engine::settle, unless it is simply queued -> Engine::commit, unless dropped
//! Engine::next  -> FifoId   -> Engine::charge, if it shapes               -> Engine::sent -> Retouch
//! ```
//!
//! The caller keeps each FIFO's packets in a [`Packets`] that the engine stores for it, and reports
//! every one that joins or leaves. `examples/flood.rs` does all that.

mod clock;
mod configure;
mod decision;
mod departure;
mod guard;
mod judge;
mod ledger;
mod plan;
mod pooled;
mod regulator;
mod retouch;
pub(crate) mod sizes;
mod splitter;

pub use crate::classify::{Candidate, Class, Detail, Parties, Tags};
pub use crate::lanes::{AckFilter, FifoId, Packets};
pub use configure::Site;
pub use decision::{Admission, Backlog, Decision, Lane, Note, Outcome, Route, Size};
pub(crate) use judge::Blame;
pub use plan::{Current, Plan};
pub use regulator::Regulator;
pub use retouch::Retouch;

use crate::classify::{Classifier, Key};
use crate::flows::{Memo, Pace, Tenure};
use crate::lanes::{Assignment, Lanes, SMALL};
use crate::laws::{Controller, Glance, Incoming};
use crate::packet::Packet;
use crate::units::tally;
use crate::{Nanos, Verdict};
use aqm_proto::Preset;
use clock::Clock;
use core::borrow::BorrowMut;
use core::marker::PhantomData;

/// Decides what becomes of each packet, which FIFO it joins, and which FIFO is served next.
///
/// `R` holds the [`Regulator`]. Only the released [`Scheduler`](crate::Scheduler) has another.
#[repr(C)]
pub struct Engine<C: Controller, Q: Packets, R = Regulator<C>> {
    clock: Clock,
    pub(crate) lanes: Lanes<C, Q>,
    pub(crate) regulator: R,
    law: PhantomData<C>,
}

impl<C: Controller, Q: Packets, R: BorrowMut<Regulator<C>>> Engine<C, Q, R> {
    /// The law, the limits and the shaper.
    #[inline(always)]
    pub fn regulator(&self) -> &Regulator<C> {
        self.regulator.borrow()
    }

    /// The same, to count with.
    #[inline(always)]
    pub fn regulator_mut(&mut self) -> &mut Regulator<C> {
        self.regulator.borrow_mut()
    }

    /// Whether a packet's headers matter.
    #[inline]
    pub fn reads_headers(&self) -> bool {
        C::READS_HEADERS || self.lanes.tells_flows_apart()
    }

    /// The decision for a single packet, if it depends neither on the packet nor on the time. The
    /// device must hold none.
    #[inline(always)]
    pub fn offer_unseen(&mut self) -> Option<Decision> {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        (it.law.is_at_rest() && it.is_empty() && !it.shaper.is_on()).then(|| {
            it.guard.relax();
            Decision::queue(0, Assignment::DIRECT)
        })
    }

    /// The same after [`Engine::arrive`], if the law has no profiles, and can pass the packet by what it made
    /// of the last one of its flow.
    #[inline(always)]
    pub fn offer_briefly(
        &mut self,
        candidate: &impl Candidate,
        size: Size,
        held: u32,
    ) -> Option<Decision> {
        let (now, it) = (self.clock.now, self.regulator.borrow_mut());
        let backlog = it.ledger.behind(held, 0);
        if C::PROFILES || !it.ledger.has_room(&it.link, size, held) || it.guard.is_exceeded(backlog)
        {
            return None;
        }
        let (Memo { hash, memo }, known) = match C::READS_HEADERS {
            true => self.lanes.table.recall_memo(candidate.alias())?,
            false => Default::default(),
        };
        let assignment = self.lanes.assign_known(
            (now, known),
            (size, it.load(now, held)),
            #[inline(always)]
            |express| {
                let glance = Glance { now, bytes: size.bytes, express, backlog, hash, memo };
                it.law.passes(glance, candidate)
            },
        );
        assignment.map(|it| Decision::queue(0, it))
    }

    /// Brings its time up to date for an arrival. It does not always `read` the clock for that.
    #[inline(always)]
    pub fn arrive(&mut self, read: impl FnOnce() -> Nanos) {
        if self.clock.is_stale() {
            self.catch_up(read());
        }
    }

    /// The same, at a time that is known.
    #[inline(always)]
    pub fn catch_up(&mut self, now: Nanos) {
        self.clock.set(now);
        if self.regulator_mut().catch_up(now) {
            self.maintain();
        }
    }

    /// The latest time that it was told.
    #[inline(always)]
    pub fn now(&self) -> Nanos {
        self.clock.now
    }

    #[cold]
    #[inline(never)]
    fn maintain(&mut self) {
        let Regulator { law, settings, link, .. } = self.regulator.borrow_mut();
        self.lanes.maintain(self.clock.now, link, |class, part| law.share(class, settings, part));
        self.review();
    }

    /// Follows a change of the settings or of the link.
    fn review(&mut self) {
        let it: &Regulator<C> = self.regulator.borrow();
        let is_exact = it.shaper.is_on()
            || it.retoucher.has_threshold()
            || it.settings.preset() == Preset::Paper;
        self.clock.follow((it.link.known && !is_exact).then_some(&it.link));
        self.lanes.review(it.retoucher.is_on() || it.law.lane_shares().1 != 0);
    }

    /// Whether a GSO packet that has just arrived should be split, whatever the verdicts on its segments.
    #[inline]
    pub fn must_split(&mut self, bytes: u32) -> bool {
        self.regulator.borrow_mut().splitter.is_too_long(self.clock.now, bytes)
    }

    /// How many of its segments may then stay together.
    pub fn piece(&self, size: Size) -> u32 {
        self.regulator().splitter.piece(size)
    }

    /// Whether a packet of this size may take the short way: [`Engine::recall`] or
    /// [`Engine::find`], and then [`Engine::pass`]. The device holds `held` more.
    #[inline(always)]
    pub fn may_pass(&self, size: Size, held: u32) -> bool {
        C::PROFILES && self.regulator().ledger.has_room(&self.regulator().link, size, held)
    }

    /// The way into the FIFO that [`Engine::recall`] or [`Engine::find`] has named.
    #[inline(always)]
    pub fn way_in(&self, fifo: FifoId) -> Option<Route> {
        self.lanes.service(fifo.0).map(|service| Route::new(fifo, service, false))
    }

    /// Queues a packet as [`Engine::commit`] does, if what is known of its flow is enough to tell.
    /// Otherwise it must be judged.
    #[inline(always)]
    pub fn pass(&mut self, route: Route, size: Size) -> Option<(FifoId, &mut Q, Note)> {
        let (it, flow) = (self.regulator.borrow_mut(), (route.fifo.0, route.service()));
        let (Clock { now, stamp, .. }, class) = (self.clock, flow.1.class());
        if self.lanes.has_queue(route.fifo.0) {
            let packets = self.lanes.lengthen(
                now,
                flow,
                size,
                #[inline(always)]
                |glimpse, pace| it.law.skim(now, class, pace, glimpse),
            )?;
            it.ledger.add(Lane::Main, size);
            return Some((route.fifo, packets, Note::new(stamp.0, 0)));
        }
        if !self.lanes.fills_rounds() && it.guard.is_exceeded(it.ledger.backlog) {
            return None;
        }
        let assignment = self.lanes.assign_if(
            now,
            flow,
            (size, it.load(now, 0)),
            #[inline(always)]
            |glimpse, pace| it.law.skim(now, class, pace, glimpse),
        )?;
        Some(self.commit(&Decision::queue(0, assignment), size))
    }

    /// The FIFO of the flow whose packets had this [`Candidate::alias`] of late.
    #[inline(always)]
    pub fn recall(&self, alias: u32) -> Option<FifoId> {
        C::READS_HEADERS.then(|| self.lanes.table.recall(alias)).flatten().map(FifoId)
    }

    /// The FIFO of a packet's flow, if that has one of its own.
    #[inline(always)]
    pub fn find(&mut self, candidate: &impl Candidate) -> Option<FifoId> {
        self.look_up(candidate).ok()
    }

    /// The same, but a flow that has none may get one, if its packet is to [`Engine::pass`] next. Of
    /// many flows no second packet follows, and the first tells a law nothing, unless it is a small one
    /// that may belong to a handshake.
    #[inline(always)]
    pub fn find_or_open(&mut self, candidate: &impl Candidate, size: Size) -> Option<FifoId> {
        self.look_up(candidate).map_or_else(|key| self.open(key, size), Some)
    }

    #[inline(always)]
    fn look_up(&mut self, candidate: &impl Candidate) -> Result<FifoId, Key> {
        let classifier = &self.regulator().classifier;
        let key = candidate.describe(
            Detail::Headers,
            #[inline(always)]
            |packet, tags| classifier.usual_key(&packet.headers, tags),
        );
        let key = key.unwrap_or_else(|| classifier.any_key(*candidate));
        self.lanes.table.look_up(key, candidate.alias()).map(FifoId).ok_or(key)
    }

    #[inline(never)]
    fn open(&mut self, key: Key, size: Size) -> Option<FifoId> {
        let it: &Regulator<C> = self.regulator.borrow();
        let round = self.lanes.round(key.service.class(), &it.link, it.ledger.backlog)?;
        let is_guarded = it.guard.is_exceeded(Blame::Bytes(round).of(it.ledger.backlog));
        (size.bytes > SMALL && size.segments == 1 && !is_guarded).then_some(())?;
        self.lanes.open(self.clock.now, key, size).map(FifoId)
    }

    #[inline(always)]
    fn key(&self, packet: &Packet<'_>, tags: Tags, candidate: &impl Candidate) -> Key {
        let classifier = &self.regulator().classifier;
        if !C::PROFILES {
            return classifier.plain_key(&packet.headers, tags.inner);
        }
        classifier
            .usual_key(&packet.headers, tags)
            .unwrap_or_else(|| classifier.any_key(*candidate))
    }

    /// Judges a packet. `held` more have left the lanes but still count, because the device was busy.
    #[inline(always)]
    pub fn offer(
        &mut self,
        now: Nanos,
        candidate: &impl Candidate,
        size: Size,
        held: u32,
    ) -> Decision {
        self.catch_up(now);
        self.judge(candidate, size, held)
    }

    /// The same, at the time that [`Engine::arrive`] has given.
    #[inline(always)]
    pub fn judge(&mut self, candidate: &impl Candidate, size: Size, held: u32) -> Decision {
        let (now, read) = (self.clock.now, self.reads_headers());
        let decision = candidate.describe(
            if read { Detail::Socket } else { Detail::Length },
            #[inline(always)]
            |packet, tags| {
                let key = if read { self.key(packet, tags, candidate) } else { Key::default() };
                // Flows that share an alias must share an entry on both ways, or lose their order.
                let (known, load) = (
                    self.recall(candidate.alias()).map(|it| it.0),
                    self.regulator().load(now, held),
                );
                let assignment = self.lanes.assign(now, (key, known), size, load);
                let whose =
                    (packet, candidate as &dyn Parties, Classifier::named_host(tags.classid));
                self.decide(now, whose, (size, held), (key.hash, assignment))
            },
        );
        if C::READS_HEADERS && !C::PROFILES {
            let memo =
                if decision.admission == Admission::Queue { decision.ruling.memo } else { 0 };
            let memo = Memo { hash: decision.hash as u32, memo };
            self.lanes.table.remember(candidate.alias(), decision.assignment.own_entry(), memo);
        }
        decision
    }

    #[inline(always)]
    fn decide(
        &mut self,
        now: Nanos,
        (packet, parties, named_host): (&Packet<'_>, &dyn Parties, Option<u16>),
        (size, held): (Size, u32),
        (hash, assignment): (u64, Assignment),
    ) -> Decision {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        let (link, backlog) =
            (self.lanes.link(assignment.class, &it.link), it.ledger.behind(held, 0));
        let last = Incoming {
            parties,
            named_host,
            hash,
            idle_at: it.idle_at,
            ..Incoming::last(now, packet, backlog, &link)
        };
        let incoming = self.lanes.locate(assignment, last);
        self.lanes.note_length(assignment);
        let blame = match assignment.tenure {
            _ if !self.lanes.fills_rounds() => Blame::Queue,
            Tenure::Owner => Blame::Bytes(0),
            _ => Blame::Bytes(incoming.own.round(&link, backlog)),
        };
        let mut spare = Pace::default();
        let flow = &mut self.lanes.flow(assignment, &mut spare);
        let (segment, admission, ruling) = if size.segments > 1 {
            incoming.aside(|whole| it.judge_segments(whole, flow, blame, size))
        } else {
            let (admission, ruling) = it.judge(&incoming, flow, blame, size.memory);
            (0, admission, ruling)
        };
        Decision { admission, segment, hash, assignment, ruling }
    }

    /// Records that a packet was marked, in which case [`Engine::commit`] follows, or dropped.
    #[cold]
    pub fn settle(
        &mut self,
        now: Nanos,
        decision: &mut Decision,
        candidate: &impl Candidate,
        outcome: Outcome,
    ) {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        let detail = if C::READS_HEADERS { Detail::Socket } else { Detail::Length };
        candidate.describe(detail, |packet, _| {
            it.record(outcome, packet.length);
            self.lanes.signalled(decision.assignment, outcome == Outcome::Marked);
            let link = self.lanes.link(decision.assignment.class, &it.link);
            let last = Incoming::last(now, packet, it.ledger.backlog, &link);
            let last = Incoming { hash: decision.hash, ..last };
            let (incoming, mut spare) =
                (self.lanes.locate(decision.assignment, last), Pace::default());
            let flow = &mut self.lanes.flow(decision.assignment, &mut spare);
            it.law.settle(&incoming, flow, &mut decision.ruling, outcome);
        });
    }

    /// Records that a packet joins the queue. The caller adds it, with the note, to the FIFO.
    #[inline(always)]
    pub fn commit(&mut self, decision: &Decision, size: Size) -> (FifoId, &mut Q, Note) {
        let second = C::TWO_LANES && !decision.assignment.is_express();
        let lane = if second { decision.ruling.lane } else { Lane::Main };
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        it.ledger.add(lane, size);
        if decision.assignment.is_hurried(size) {
            it.splitter.has_seen_light = true;
        }
        let (fifo, packets) = self.lanes.join(decision.assignment, lane, size.bytes);
        (fifo, packets, Note::new(self.clock.stamp.0, decision.ruling.token))
    }

    /// The FIFO whose head should be dropped in favour of a packet that does not fit. That goes on
    /// until it [`Regulator::fits`].
    pub fn victim(&self, decision: &Decision, size: Size) -> Option<FifoId> {
        self.lanes.victim(decision.assignment, size.bytes)
    }

    /// The FIFO whose head should be dropped as well as a packet that the law refused.
    pub fn surplus(&self, decision: &Decision) -> Option<FifoId> {
        let sheds =
            decision.ruling.sheds && decision.admission != Admission::Drop(Outcome::Overflow);
        self.lanes.own_fifo(decision.assignment).filter(|_| sheds)
    }

    /// The FIFO that can best spare its head, unless all are empty.
    pub fn fullest(&self) -> Option<FifoId> {
        self.lanes.fullest()
    }

    /// Records that the head of a FIFO that the engine has just named has been dropped.
    pub fn evicted(&mut self, fifo: FifoId, size: Size, outcome: Outcome) {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        it.ledger.remove(fifo.lane::<C>(), size);
        it.record(outcome, size.bytes);
        self.lanes.evicted(fifo, size.bytes);
    }

    /// The ACK filter, if it is on. After a TCP segment has joined a flow's FIFO, the caller drops
    /// the packet there that the filter names.
    #[inline(always)]
    pub fn ack_filter(&self) -> Option<AckFilter> {
        self.regulator().ack_filter.filter(|_| C::PROFILES)
    }

    /// Records that it has.
    pub fn thinned(&mut self, fifo: FifoId, size: Size) {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        it.ledger.remove(Lane::Main, size);
        it.shaper.charge_dropped(size.bytes);
        tally(&mut it.ack_drops, 1);
        self.lanes.table.thinned(fifo.0, size.bytes);
        self.lanes.evicted(fifo, size.bytes);
    }

    /// Hands every FIFO's packets to `purge`, which must empty it.
    pub fn reset(&mut self, purge: impl FnMut(&mut Q)) {
        self.lanes.reset(purge);
        self.clock.expire();
        self.regulator_mut().reset();
    }
}

impl Decision {
    /// What it means for the segment at `index`, which must not lie after [`Decision::segment`].
    #[inline]
    pub fn for_segment(self, index: u32) -> Self {
        Self {
            admission: if index < self.segment { Admission::Queue } else { self.admission },
            ..self
        }
    }

    #[inline(always)]
    pub(crate) fn queue(hash: u64, assignment: Assignment) -> Self {
        let ruling = Verdict::Pass.into();
        Self { admission: Admission::Queue, segment: 0, hash, assignment, ruling }
    }
}
