// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A whole qdisc without a kernel, driven as the kernel's side drives it.

use super::{options, SEED};
use aqm::engine::{
    Candidate, Decision, Detail, Engine, FifoId, Note, Packets, Parties, Plan, Size, Tags,
};
use aqm::laws::Controller;
use aqm::packet::Packet;
use aqm::prefix_table::Upload;
use aqm::{Admission, Frames, Nanos, Outcome};
use aqm_proto::{rtt, shared, Opt, Record, Refusal, Stat};
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};

/// A packet in the queue.
#[derive(Clone, Copy, Debug)]
pub struct Queued {
    pub flow: u32,
    /// Counts all packets that were queued.
    pub number: u64,
    pub size: Size,
    pub arrived: Nanos,
    /// The one that it joined.
    pub fifo: FifoId,
    /// Its DSCP and ECN bits. Marks that it got on arrival are left out.
    pub ds_field: u8,
    note: Note,
}

thread_local! {
    static FIFOS: RefCell<Vec<VecDeque<Queued>>> = RefCell::default();
}

/// Refers to its packets, as the kernel's list does.
#[derive(Clone, Copy, Default)]
pub struct List(Option<usize>);

impl List {
    fn with<T>(&mut self, action: impl FnOnce(&mut VecDeque<Queued>) -> T) -> T {
        FIFOS.with_borrow_mut(|all| {
            let index = *self.0.get_or_insert(all.len());
            all.extend((index == all.len()).then(VecDeque::new));
            action(&mut all[index])
        })
    }
}

impl Packets for List {
    fn append(&mut self, other: &mut Self) {
        let packets = other.with(std::mem::take);
        self.with(|it| it.extend(packets));
    }
}

/// A packet with the number that the kernel would give it.
#[derive(Clone, Copy)]
struct Offered<'a>(&'a Packet<'a>, u32, Tags);

impl Parties for Offered<'_> {
    fn hosts(&self, _nat: bool) -> Option<[u128; 2]> {
        None
    }
}

impl Candidate for Offered<'_> {
    fn alias(&self) -> u32 {
        self.1
    }

    fn describe<T>(&self, detail: Detail, read: impl FnOnce(&Packet<'_>, Tags) -> T) -> T {
        let Packet { length, headers, .. } = *self.0;
        let packet = match detail {
            Detail::Length => Packet { length, ..Packet::default() },
            Detail::Headers => Packet { length, headers, ..Packet::default() },
            _ => *self.0,
        };
        read(&packet, self.2)
    }
}

pub struct Qdisc<C: Controller> {
    pub engine: Engine<C, List>,
    upload: Upload<C::Heap>,
    /// The packets in all FIFOs, by number.
    queued: BTreeMap<u64, Queued>,
    pub arrivals: u64,
    /// The packets that took no short way.
    pub judged: u64,
    pub now: Nanos,
    /// What the next packets come with: an alias, and memory beyond their length.
    pub alias: u32,
    pub overhead: u32,
    pub tags: Tags,
}

impl<C: Controller> Qdisc<C> {
    pub fn try_new(payload: &[u8]) -> Result<Self, Refusal> {
        Self::seeded(payload, &SEED)
    }

    pub fn seeded(payload: &[u8], seed: &aqm::Seed) -> Result<Self, Refusal> {
        let (mut upload, now) = (Upload::default(), Nanos::millis(5000));
        let engine = Engine::new(&mut Plan::new(None, &mut upload, payload)?, 1514, seed, now)?;
        Ok(Self {
            engine,
            upload,
            queued: BTreeMap::new(),
            arrivals: 0,
            judged: 0,
            now,
            alias: 0,
            overhead: 0,
            tags: Tags::default(),
        })
    }

    pub fn new(values: &[(&Opt, u64)]) -> Self {
        Self::try_new(&options(values)).unwrap()
    }

    /// With `noexpress` and `norounds`, so that the law alone decides.
    pub fn fifo(values: &[(&Opt, u64)]) -> Self {
        let plain = [(&shared::EXPRESS, 0), (&rtt::ROUNDS, 0)];
        Self::new(&[&plain[..1 + usize::from(C::ROUNDS)], values].concat())
    }

    fn take(&mut self, fifo: FifoId) -> Queued {
        let packet = self.engine.packets(fifo).with(VecDeque::pop_front).unwrap();
        self.queued.remove(&packet.number).unwrap()
    }

    /// Drops the head of a FIFO.
    pub fn evict(&mut self, fifo: FifoId, outcome: Outcome) {
        let size = self.take(fifo).size;
        self.engine.evicted(fifo, size, outcome);
    }

    pub fn change(&mut self, payload: &[u8]) -> Result<(), Refusal> {
        let mut plan = Plan::new(Some(&self.engine.current()), &mut self.upload, payload)?;
        self.engine.apply(&mut plan, 1514, self.now);
        while self.engine.regulator().is_over_limit(0) {
            self.evict(self.engine.fullest().unwrap(), Outcome::Overflow);
        }
        Ok(())
    }

    pub fn reset(&mut self) {
        let mut purged = 0;
        self.engine.reset(|list| purged += list.with(std::mem::take).len());
        assert_eq!(purged, std::mem::take(&mut self.queued).len());
    }

    fn size(&self, packet: &Packet<'_>, segments: u32) -> Size {
        Size::new(packet.length, segments, packet.length + self.overhead)
    }

    fn push(&mut self, packet: &Packet<'_>, size: Size, (fifo, note): (FifoId, Note)) {
        self.arrivals += 1;
        let (flow, number) = (packet.headers.destination as u32, self.arrivals);
        let ds_field = (self.tags.dscp << 2) | packet.headers.ecn;
        let queued = Queued { flow, number, size, arrived: self.now, fifo, ds_field, note };
        self.engine.packets(fifo).with(|it| it.push_back(queued));
        self.queued.insert(number, queued);
    }

    fn carry_out(
        &mut self,
        packet: &Packet<'_>,
        size: Size,
        mut decision: Decision,
    ) -> Option<Outcome> {
        let outcome = match decision.admission {
            Admission::Queue => None,
            Admission::Mark if packet.headers.is_ecn_capable() => Some(Outcome::Marked),
            Admission::Mark => Some(Outcome::Early),
            Admission::Drop(Outcome::Overflow) => {
                let fits = |it: &Self| it.engine.regulator().fits(size, 0);
                while let Some(fifo) = self.engine.victim(&decision, size).filter(|_| !fits(self)) {
                    self.evict(fifo, Outcome::Overflow);
                }
                (!fits(self)).then_some(Outcome::Overflow)
            }
            Admission::Drop(outcome) => Some(outcome),
        };
        if let Some(outcome) = outcome {
            self.engine.settle(self.now, &mut decision, &Offered(packet, 0, self.tags), outcome);
        }
        if matches!(outcome, None | Some(Outcome::Marked)) {
            let (fifo, _, note) = self.engine.commit(&decision, size);
            self.push(packet, size, (fifo, note));
        } else if let Some(fifo) = self.engine.surplus(&decision) {
            self.evict(fifo, Outcome::Early);
        }
        outcome
    }

    /// The decision for a packet, unless it has been queued by the short way.
    fn decide(&mut self, packet: &Packet<'_>, size: Size) -> Option<Decision> {
        let Tags { dscp, mark, priority, classid, .. } = self.tags;
        let mixed = (u32::from((dscp << 2) | packet.headers.ecn) + mark + priority) % 0xffff;
        let alias = if self.alias == 0 || classid != 0 { 0 } else { self.alias ^ mixed };
        let (engine, offered) = (&mut self.engine, Offered(packet, alias, self.tags));
        match size.segments {
            1 => engine.arrive(|| self.now),
            _ => engine.catch_up(self.now),
        }
        if let Some(decision) =
            (size.segments == 1).then(|| engine.offer_briefly(&offered, size, 0)).flatten()
        {
            return Some(decision);
        } else if engine.may_pass(size, 0) {
            let flow = engine.recall(alias).or_else(|| engine.find_or_open(&offered, size));
            let flow = flow.and_then(|flow| engine.way_in(flow));
            if let Some((fifo, _, note)) = flow.and_then(|flow| engine.pass(flow, size)) {
                self.push(packet, size, (fifo, note));
                return None;
            }
        }
        self.judged += 1;
        Some(self.engine.judge(&offered, size, 0))
    }

    pub fn enqueue(&mut self, packet: &Packet<'_>) -> Option<Outcome> {
        let size = self.size(packet, 1);
        let decision = self.engine.offer_unseen().or_else(|| self.decide(packet, size))?;
        self.carry_out(packet, size, decision)
    }

    /// Returns how many segments were marked or dropped.
    pub fn enqueue_gso(&mut self, whole: &Packet<'_>, segments: u32) -> usize {
        let size = self.size(whole, segments);
        let Some(first) = self.decide(whole, size) else { return 0 };
        if first.admission == Admission::Queue {
            self.carry_out(whole, size, first);
            return 0;
        }
        let mut segment = whole.first_segment(segments);
        let signalled = |&index: &u32| {
            let outcome = match index <= first.segment {
                true => self.carry_out(&segment, self.size(&segment, 1), first.for_segment(index)),
                false => self.enqueue(&segment),
            };
            segment.advance();
            outcome.is_some()
        };
        (0..segments).filter(signalled).count()
    }

    /// Takes the next packet, whatever the shaper says.
    pub fn dequeue(&mut self) -> Option<Queued> {
        let engine = &mut self.engine;
        let plain =
            (!engine.regulator().is_empty()).then(|| engine.send_plain(|_, route| Some(route)))?;
        let route = plain.or_else(|| engine.next().map(|it| engine.way_out(it)))?;
        let list = engine.packets_on(route).0;
        assert_eq!(list, engine.packets(route.fifo).0);
        let (fifo, mut packet) = (route.fifo, self.take(route.fifo));
        if self.engine.regulator().departure_time().is_some() {
            self.engine.set_time(self.now);
            self.engine.charge(packet.size, Frames { header: 14, segment: 0 });
        }
        if plain.is_some() {
            self.engine.sent_plain(route, packet.size, packet.note);
        } else if let Some(retouch) = self.engine.sent(route, packet.size, packet.note) {
            if retouch.marks(packet.ds_field) {
                self.engine.marked(fifo);
            }
            packet.ds_field = retouch.apply(packet.ds_field);
        }
        if packet.note.token != 0 {
            self.engine.departed(self.now, packet.note.token);
        }
        Some(packet)
    }

    /// Takes the next packet, after waiting for the shaper if there is one.
    pub fn send(&mut self) -> Option<Queued> {
        self.engine.next()?;
        self.now = self.now.max(self.engine.regulator().departure_time().unwrap_or_default());
        self.dequeue()
    }

    /// Lets `time` pass on a shaped link. Returns what left, and how long each had waited.
    pub fn advance(&mut self, time: Nanos) -> Vec<(Queued, Nanos)> {
        let (end, mut left) = (self.now + time, Vec::new());
        while self.engine.regulator().departure_time().unwrap() <= end {
            let Some(packet) = self.send() else { break };
            left.push((packet, self.now - packet.arrived));
        }
        self.now = end;
        left
    }

    /// Offers a packet `gap` after the last, to a queue that is held at `standing` packets.
    pub fn offer(&mut self, gap: Nanos, standing: usize, packet: &Packet<'_>) -> Option<Outcome> {
        self.now = self.now + gap;
        while self.len() > standing {
            self.send();
        }
        self.enqueue(packet)
    }

    pub fn len(&self) -> usize {
        self.queued.len()
    }

    pub fn queued(&self) -> impl Iterator<Item = &Queued> {
        self.queued.values()
    }

    pub fn law(&self) -> &C {
        self.engine.regulator().law()
    }

    /// The statistics of the class with this number.
    pub fn class(&self, number: usize, stat: &Stat) -> u64 {
        self.engine.class(number - 1).unwrap().get(stat.attribute).unwrap()
    }

    /// The flows or aggregates that it lists.
    pub fn entries(&self) -> impl Iterator<Item = Record> + '_ {
        (0..self.engine.entry_count()).filter_map(|index| self.engine.entry(self.now, index))
    }

    pub fn stat(&self, stat: &Stat) -> u64 {
        self.engine.stats(self.now).get(stat.attribute).unwrap()
    }

    pub fn decimal(&self, stat: &Stat) -> f64 {
        self.stat(stat) as f64 / 1e9
    }

    pub fn option(&self, option: &Opt) -> u64 {
        self.engine.options().get(option.attribute).unwrap()
    }
}
