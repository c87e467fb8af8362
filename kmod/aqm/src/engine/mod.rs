// SPDX-License-Identifier: GPL-2.0 OR MIT

//! All of a qdisc but the packets themselves.
//!
//! ```text
//! Engine::may_pass -> Engine::pass, which queues most packets in rounds; or else
//! Engine::offer -> Decision -> Engine::settle, unless it is simply queued -> Engine::commit, unless dropped
//! Engine::next  -> FifoId   -> Engine::charge, if it shapes               -> Engine::sent -> Retouch
//! ```
//!
//! The caller keeps each FIFO's packets in a [`Packets`] that the engine stores for it, and reports
//! every one that joins or leaves. `examples/flood.rs` does all that.

mod configure;
mod decision;
mod departure;
mod guard;
mod judge;
mod ledger;
mod plan;
mod regulator;
mod retouch;
pub(crate) mod sizes;

pub use crate::classify::{Candidate, Class, Detail, Parties, Tags};
pub use crate::lanes::{AckFilter, FifoId, Packets};
pub use configure::Site;
pub use decision::{Admission, Backlog, Decision, Lane, Note, Outcome, Route, Size};
pub(crate) use judge::Blame;
pub use plan::{Current, Plan};
pub use regulator::Regulator;
pub use retouch::Retouch;

use crate::classify::{Classifier, Key};
use crate::flows::{Pace, Tenure};
use crate::lanes::{Assignment, Lanes};
use crate::laws::{Controller, Incoming};
use crate::packet::Packet;
use crate::units::{tally, Stamp};
use crate::{Nanos, Verdict};
use core::borrow::BorrowMut;
use core::marker::PhantomData;

/// Decides what becomes of each packet, which FIFO it joins, and which FIFO is served next.
///
/// `R` holds the [`Regulator`]. Only the released [`Scheduler`](crate::Scheduler) has another.
#[repr(C)]
pub struct Engine<C: Controller, Q: Packets, R = Regulator<C>> {
    /// The latest time that it was told. Under a parent that shapes, a wait is measured up to that,
    /// which spares a second reading of the clock for each packet.
    clock: Stamp,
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

    /// Whether a packet of this size may take the short way: [`Engine::recall`] or
    /// [`Engine::find`], and then [`Engine::pass`]. The device must hold none.
    #[inline(always)]
    pub fn may_pass(&mut self, now: Nanos, size: Size) -> bool {
        C::PROFILES && self.lanes.fills_rounds() && {
            self.catch_up(now);
            self.regulator().fits(size, 0)
        }
    }

    /// The way into the FIFO that [`Engine::recall`] or [`Engine::find`] has named.
    #[inline(always)]
    pub fn way_in(&self, fifo: FifoId) -> Option<Route> {
        self.lanes.service(fifo.0).map(|service| Route::new(fifo, service, false))
    }

    /// Queues a packet as [`Engine::commit`] does, if what is known of its flow is enough to tell.
    /// Otherwise it must be offered.
    #[inline(always)]
    pub fn pass(&mut self, now: Nanos, route: Route, size: Size) -> Option<(FifoId, &mut Q, Note)> {
        let (index, service) = (route.fifo.0, route.service());
        if self.lanes.has_queue(index) {
            let it: &mut Regulator<C> = self.regulator.borrow_mut();
            let packets = self.lanes.lengthen(
                now,
                (index, service),
                size,
                #[inline(always)]
                |own, pace| it.law.skim(now, service.class(), pace, own, size),
            )?;
            it.ledger.add(Lane::Main, size);
            return Some((route.fifo, packets, Note::new(self.clock.0, 0)));
        }
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        let (own, pace) = self.lanes.own(index, service.class())?;
        it.law.skim(now, service.class(), pace, own, size).then_some(())?;
        let assignment =
            self.lanes.prioritise(now, (index, Tenure::Owner, service), size, || it.load(now, 0));
        Some(self.commit(&Decision::queue(0, assignment), size))
    }

    #[inline(always)]
    fn catch_up(&mut self, now: Nanos) {
        self.clock = Stamp::of(now);
        if self.regulator_mut().catch_up(now) {
            let Regulator { law, settings, link, .. } = self.regulator.borrow_mut();
            self.lanes.maintain(now, link, |class, part| law.share(class, settings, part));
        }
    }

    /// The FIFO of the flow whose packets had this [`Candidate::alias`] of late.
    #[inline(always)]
    pub fn recall(&self, alias: u32) -> Option<FifoId> {
        (C::PROFILES && alias != 0).then(|| self.lanes.table.recall(alias)).flatten().map(FifoId)
    }

    /// The FIFO of a packet's flow, if that has one of its own.
    #[inline(always)]
    pub fn find(&mut self, candidate: &impl Candidate) -> Option<FifoId> {
        let (classifier, table) = (&self.regulator.borrow().classifier, &mut self.lanes.table);
        let alias = candidate.alias();
        let found = candidate.describe(
            Detail::Headers,
            #[inline(always)]
            |packet, tags| {
                let key = classifier.usual_key(&packet.headers, tags)?;
                Some(table.look_up(key, alias))
            },
        );
        match found {
            Some(found) => found.map(FifoId),
            None => self.find_any(*candidate),
        }
    }

    #[cold]
    #[inline(never)]
    fn find_any(&mut self, candidate: impl Candidate) -> Option<FifoId> {
        let key = self.regulator().classifier.any_key(candidate);
        self.lanes.table.look_up(key, candidate.alias()).map(FifoId)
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
        let read = self.reads_headers();
        candidate.describe(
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
        )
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
        self.regulator.borrow_mut().ledger.add(lane, size);
        let (fifo, packets) = self.lanes.join(decision.assignment, lane, size.bytes);
        (fifo, packets, Note::new(self.clock.0, decision.ruling.token))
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
