// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A [`Discipline`] with its lanes, around the [`Engine`].

use super::{Change, Discipline, Law, Origin, Released};
use crate::engine::{
    sizes, Candidate, Decision, Detail, Engine, FifoId, Note, Parties, Size, Tags,
};
use crate::flows::Shape;
use crate::lanes::Assignment;
use crate::packet::{Inner, Packet};
use crate::{Admission, Frames, Heap, Nanos, Outcome, Seed};
use aqm_proto::{Record, Refusal, Request, Settings};
use core::mem::MaybeUninit;

/// The fewest flows that have a FIFO. Callers keep [`Line`]s, so their number never changes.
const FEWEST_FLOWS: usize = 768;
const SHARED: [FifoId; 3] = [FifoId::EXPRESS, FifoId::SECOND, FifoId::MAIN];

/// Names one FIFO.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Line(FifoId);

impl Line {
    /// The express lane.
    pub const EXPRESS: Self = Self(FifoId::EXPRESS);
    /// The second lane.
    pub const SECOND: Self = Self(FifoId::SECOND);
}

/// Room for a [`Scheduler`], with its layout.
#[repr(transparent)]
pub struct Vacancy<L: Law, Q: Copy + Send>(MaybeUninit<Scheduler<L, Q>>);

impl<L: Law, Q: Copy + Default + Send> Vacancy<L, Q> {
    /// On success, it holds what [`Scheduler::new`] returns for the settings in a `TCA_OPTIONS`
    /// payload. Otherwise it holds nothing to drop.
    pub fn fill(&mut self, payload: &[u8], seed: &Seed, now: Nanos) -> Result<(), Refusal> {
        let settings = Request::parse(L::KIND, &Settings::default(), payload)?.settings;
        L::check(&settings, None)?;
        self.0.write(Scheduler::new(&settings, seed, now)?);
        Ok(())
    }
}

/// A packet or a GSO packet at the door.
#[derive(Clone, Copy)]
pub struct Offer<'a> {
    /// The time.
    pub now: Nanos,
    /// The packet.
    pub packet: &'a Packet<'a>,
    /// What else tells its flow apart.
    pub inner: Inner,
    /// Packets that have left the lanes but still count, because the device was busy.
    pub held: u32,
    /// Its addresses behind NAT.
    pub origin: &'a dyn Origin,
}

impl<'a> Offer<'a> {
    /// A packet that is in no tunnel, passes no NAT, and finds the device ready.
    pub fn plain(now: Nanos, packet: &'a Packet<'a>) -> Self {
        Self { now, packet, inner: Inner::default(), held: 0, origin: &super::law::NoNat }
    }
}

impl Parties for Offer<'_> {
    fn hosts(&self, nat: bool) -> Option<[u128; 2]> {
        nat.then(|| self.origin.behind_nat()).flatten()
    }
}

impl Candidate for Offer<'_> {
    fn describe<T>(&self, _detail: Detail, read: impl FnOnce(&Packet<'_>, Tags) -> T) -> T {
        read(self.packet, Tags { inner: self.inner, ..Tags::default() })
    }
}

/// Decides what becomes of each packet, which FIFO it joins, and which FIFO is served next.
///
/// The caller keeps each FIFO's packets in a `Q`, and reports every one that joins or leaves.
pub struct Scheduler<L: Law, Q: Copy + Send> {
    engine: Engine<Released<L>, (), Discipline<L>>,
    flows: <L::Heap as Heap>::Slice<Q>,
    shared: [Q; SHARED.len()],
    /// For the packet judged last.
    decision: Decision,
}

impl<L: Law, Q: Copy + Default + Send> Scheduler<L, Q> {
    /// [`Scheduler::apply`] must follow, with the change that has these settings, before any packet.
    pub fn new(settings: &Settings, seed: &Seed, now: Nanos) -> Result<Self, Refusal> {
        let shape = Shape { flows: sizes::flows(settings).max(FEWEST_FLOWS), ..Shape::default() };
        Ok(Self {
            engine: Engine::around(Discipline::unconfigured(settings, true, seed, now)?, shape)?,
            flows: L::Heap::slice(if L::ROUNDS { shape.flows } else { 0 }, Q::default())?,
            shared: Default::default(),
            decision: Decision::queue(0, Assignment::DIRECT),
        })
    }

    /// The law, the limits and the shaper.
    pub fn discipline(&self) -> &Discipline<L> {
        &self.engine.regulator
    }

    /// The same, to count with.
    pub fn discipline_mut(&mut self) -> &mut Discipline<L> {
        &mut self.engine.regulator
    }

    /// Puts a change in force. The caller then drops from [`Scheduler::rearmost`] while
    /// [`Discipline::is_over_limit`].
    pub fn apply(&mut self, change: &mut Change<'_, L>, frame: u32, now: Nanos) {
        self.discipline_mut().resize(change, now);
        self.engine.apply(&mut change.plan, frame, now);
    }

    /// Follows a change of the device's largest frame.
    pub fn set_frame(&mut self, frame: u32) {
        self.engine.set_frame(frame);
    }

    /// Whether [`Packet::headers`] matters.
    pub fn reads_headers(&self) -> bool {
        self.engine.reads_headers()
    }

    /// Whether a single packet is admitted whatever it is, and whatever the time, if the device
    /// holds none. If so, [`Scheduler::push`] must follow.
    pub fn admit_unseen(&mut self) -> bool {
        self.engine.offer_unseen().map(|decision| self.decision = decision).is_some()
    }

    /// Judges a packet. If it is queued, [`Scheduler::push`] must follow.
    pub fn admit(&mut self, offer: &Offer<'_>) -> Admission {
        self.admit_segments(offer, 1).map_or(Admission::Queue, |it| it.1)
    }

    /// As [`Scheduler::admit`], unless it [`Scheduler::reads_headers`].
    pub fn admit_unread(&mut self, now: Nanos, length: u32) -> Admission {
        self.admit(&Offer::plain(now, &Packet { length, ..Packet::default() }))
    }

    /// Judges the segments of a GSO packet, up to the first that is not simply queued, and returns
    /// that one's index and fate.
    pub fn admit_segments(&mut self, offer: &Offer<'_>, segments: u32) -> Option<(u32, Admission)> {
        let size = Size::new(offer.packet.length, segments, 0);
        self.decision = self.engine.offer(offer.now, offer, size, offer.held);
        self.engine.regulator.hash = self.decision.hash;
        Some((self.decision.segment, self.decision.admission)).filter(|it| it.1 != Admission::Queue)
    }

    /// Records that the packet judged last joins the queue. Returns its FIFO, and a token for
    /// [`Scheduler::departed`] or 0.
    pub fn push(&mut self, bytes: u32, segments: u32) -> (Line, &mut Q, u16) {
        let line = Line(self.engine.commit(&self.decision, Size::new(bytes, segments, 0)).0);
        let token = self.discipline().law().booking().token;
        (line, self.packets(line), token)
    }

    /// After [`Outcome::Overflow`], the FIFO whose head should be dropped in favour of the packet
    /// judged last. That goes on until the packet [`Discipline::fits`].
    pub fn victim(&self) -> Option<Line> {
        self.engine
            .victim(&self.decision, Size::new(self.discipline().link().frame, 1, 0))
            .map(Line)
    }

    /// The FIFO that can best spare its head, unless all are empty.
    pub fn rearmost(&self) -> Option<Line> {
        self.engine.fullest().map(Line)
    }

    /// The FIFO to serve next, unless the queue is empty.
    pub fn next_line(&self) -> Option<Line> {
        self.engine.in_turn().map(Line)
    }

    /// Whether the FIFO to serve next is [`Line::EXPRESS`].
    pub fn has_express_packet(&self) -> bool {
        self.engine.lanes.has_express_packet()
    }

    /// A FIFO's packets.
    pub fn packets(&mut self, line: Line) -> &mut Q {
        let shared = SHARED.iter().position(|&it| it == line.0).unwrap_or(0);
        self.flows.get_mut(usize::from(line.0 .0)).unwrap_or(&mut self.shared[shared])
    }

    /// Records that the head of `line` has left for the link.
    pub fn sent(&mut self, line: Line, bytes: u32, segments: u32) {
        _ = self.engine.sent(
            self.engine.way_out(line.0),
            Size::new(bytes, segments, 0),
            Note::default(),
        );
        // `next_line` cannot pass over the flows that are in debt.
        self.engine.next();
    }

    /// Charges the shaper for a packet that left.
    pub fn charge(&mut self, now: Nanos, bytes: u32, segments: u32, frames: Frames) {
        self.engine.set_time(now);
        self.engine.charge(Size::new(bytes, segments, 0), frames);
    }

    /// Records when a packet with a token has left.
    pub fn departed(&mut self, now: Nanos, token: u16) {
        self.engine.departed(now, token);
    }

    /// Records that the head of `line` has been dropped.
    pub fn dropped(&mut self, line: Line, bytes: u32, segments: u32) {
        self.engine.evicted(line.0, Size::new(bytes, segments, 0), Outcome::Overflow);
    }

    /// Hands every FIFO's packets to `purge`, which must empty it.
    pub fn reset(&mut self, purge: impl FnMut(&mut Q)) {
        self.flows.iter_mut().chain(&mut self.shared).for_each(purge);
        self.engine.reset(|()| {});
    }

    /// The statistics.
    pub fn stats(&self, now: Nanos) -> Record {
        self.engine.stats(now)
    }
}
