// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The lanes: which FIFO a packet joins, and which is served next.
//!
//! The express lane is one FIFO, and is served first. The main lane is either one FIFO, or a FIFO
//! for each flow, served in `rounds`. The second lane is `green twoqueue`'s. A packet takes the
//! express lane only if its flow has nothing waiting in the others, so no flow is reordered.

mod eviction;
mod express;
mod fifo;
mod rounds;
mod upkeep;

pub(crate) use express::{Tab, SMALL};
pub use fifo::Packets;
pub(crate) use fifo::Ticket;

use crate::engine::Size;
use crate::flows::{Flow, Pace, Profile, Table, Tenure};
use crate::laws::{Controller, Incoming, OwnQueue};
use crate::units::tally;
use crate::{Lane, Nanos};
use express::Gate;
use fifo::Fifo;
use rounds::Rounds;

/// Names one FIFO: a flow's, by the index of its entry, or one that flows share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FifoId(pub(crate) u16);

impl FifoId {
    /// The express lane.
    pub const EXPRESS: Self = Self(u16::MAX);
    /// The second lane.
    pub const SECOND: Self = Self(u16::MAX - 1);
    /// The main lane, while it is one FIFO.
    pub const MAIN: Self = Self(u16::MAX - 2);

    /// The lane that a law counts it in. To a law, the express lane is part of the main one.
    #[inline]
    pub(crate) fn lane<C: Controller>(self) -> Lane {
        if C::TWO_LANES && self == Self::SECOND {
            Lane::Second
        } else {
            Lane::Main
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Priority {
    Usual,
    Express,
    /// Through the express lane, because there is nothing to wait for. That takes nothing from
    /// other flows, so it costs no credit.
    Direct,
}

/// What the lanes have found out about an arriving packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Assignment {
    /// The index of its flow's entry, which is out of range if there was no need to look.
    entry: u16,
    pub(crate) tenure: Tenure,
    priority: Priority,
}

impl Assignment {
    const UNSORTED: Self =
        Self { entry: u16::MAX, tenure: Tenure::Guest, priority: Priority::Usual };
    pub(crate) const DIRECT: Self = Self { priority: Priority::Direct, ..Self::UNSORTED };

    #[inline]
    pub(crate) fn is_express(self) -> bool {
        self.priority != Priority::Usual
    }
}

/// The FIFOs in which packets of many flows wait.
#[derive(Default)]
struct Shared<Q> {
    main: Fifo<Q>,
    second: Fifo<Q>,
    /// The last packets in each whose flows are not known, because they came before a change.
    unsorted: [Ticket; 2],
}

impl<Q: Packets> Shared<Q> {
    #[inline(always)]
    fn holds<C: Controller>(&self, [main, second]: [Ticket; 2]) -> bool {
        self.main.holds(main) || C::TWO_LANES && self.second.holds(second)
    }
}

pub(crate) struct Lanes<C: Controller, Q: Packets> {
    express_on: bool,
    /// Whether the main lane's packets join the rounds. It follows `rounds_wanted` as soon as no
    /// flow can be reordered by that.
    rounds_on: bool,
    rounds_wanted: bool,
    rounds: Rounds,
    pub(crate) table: Table<C::Heap, Q>,
    express: Fifo<Q>,
    shared: Shared<Q>,
    gate: Gate,
    express_packets: u64,
}

impl<C: Controller, Q: Packets> Lanes<C, Q> {
    #[inline]
    pub(crate) fn tells_flows_apart(&self) -> bool {
        C::ROUNDS || self.express_on
    }

    #[inline]
    pub(crate) fn fills_rounds(&self) -> bool {
        C::ROUNDS && self.rounds_on
    }

    #[inline(always)]
    fn is_direct(&self, size: Size, load: Option<u32>) -> bool {
        load.is_none() && size.segments == 1 && (self.express_on || self.fills_rounds())
    }

    /// Finds the flow with this hash, unless its entry is `known`, and prioritises its packet.
    #[inline(always)]
    pub(crate) fn assign(
        &mut self,
        now: Nanos,
        (hash, known): (u64, Option<u16>),
        size: Size,
        load: Option<u32>,
    ) -> Assignment {
        if !C::PROFILES && self.is_direct(size, load) {
            return Assignment::DIRECT;
        } else if !self.tells_flows_apart() {
            return Assignment::UNSORTED;
        }
        let Self { table, shared, gate, .. } = self;
        let entry = known.or_else(|| table.find(hash)).map_or_else(
            || {
                let is_heavy = |tab| gate.debt(now, tab) != 0;
                table.claim(now, (hash, size.bytes), |tickets| shared.holds::<C>(tickets), is_heavy)
            },
            |entry| (entry, Tenure::Owner),
        );
        self.prioritise(now, entry, size, || load)
    }

    /// Says whether a packet takes the express lane. `load` is the bytes that are queued, unless
    /// the link is idle.
    #[inline(always)]
    pub(crate) fn prioritise(
        &mut self,
        now: Nanos,
        (entry, tenure): (u16, Tenure),
        size: Size,
        load: impl Fn() -> Option<u32>,
    ) -> Assignment {
        let queued = self.table.entries.get_mut(usize::from(entry));
        let priority = if let Some(it) = queued.filter(|it| C::ROUNDS && it.count != 0) {
            self.gate.hold_back(now, &mut it.tab, size.bytes);
            Priority::Usual
        } else if self.is_direct(size, load()) {
            Priority::Direct
        } else if self.express_on && self.is_light(now, entry, size, load().unwrap_or(0)) {
            Priority::Express
        } else {
            Priority::Usual
        };
        Assignment { entry, tenure, priority }
    }

    #[inline(always)]
    fn is_light(&mut self, now: Nanos, index: u16, size: Size, backlog: u32) -> bool {
        let Some(entry) = self.table.entries.get_mut(usize::from(index)) else { return false };
        if !self.gate.weigh(now, &mut entry.tab, size.bytes) || size.segments != 1 {
            return false;
        }
        let tickets = self.table.tickets.get(usize::from(index)).copied().unwrap_or_default();
        if self.shared.holds::<C>(tickets) || self.shared.holds::<C>(self.shared.unsorted) {
            return false;
        }
        if backlog == self.express.bytes {
            self.gate.refill(backlog);
        }
        self.gate.has_room(size.bytes, self.express.bytes)
    }

    #[inline(always)]
    fn own_queue(&self, assignment: Assignment) -> OwnQueue {
        let entry = self.table.entries.get(usize::from(assignment.entry)).filter(|_| C::ROUNDS);
        entry.map_or(OwnQueue::default(), |it| self.rounds.queue_of(it))
    }

    /// The queue and the pace of the flow in an entry.
    #[inline(always)]
    pub(crate) fn own(&mut self, index: u16) -> Option<(OwnQueue, &mut Pace)> {
        let entry = self.table.entries.get_mut(usize::from(index))?;
        Some((self.rounds.queue_of(entry), &mut entry.pace))
    }

    /// What a law knows of the packet's flow. `spare` stands in if no entry was looked up.
    #[inline(always)]
    pub(crate) fn flow<'a>(&'a mut self, assignment: Assignment, spare: &'a mut Pace) -> Flow<'a> {
        self.table.flow(assignment.entry, assignment.tenure, spare)
    }

    pub(crate) fn profiles(&mut self) -> &mut [Profile] {
        &mut self.table.profiles
    }

    /// Moves a packet from the end of one FIFO to where it would really wait.
    #[inline(always)]
    pub(crate) fn locate<'a>(&self, assignment: Assignment, last: Incoming<'a>) -> Incoming<'a> {
        let own = self.own_queue(assignment);
        let ahead = match assignment.is_express() {
            true => self.express.bytes,
            false if self.fills_rounds() => {
                let round = own.round(last.link, last.backlog);
                own.link_bytes().max(round.into()).min(last.ahead.into()) as u32
            }
            false => last.ahead,
        };
        Incoming { express: assignment.is_express(), ahead, own, ..last }
    }

    /// Records that a packet joins the `lane` that the law chose, unless it takes the express lane.
    #[inline(always)]
    pub(crate) fn join(
        &mut self,
        assignment: Assignment,
        lane: Lane,
        bytes: u32,
    ) -> (FifoId, &mut Q) {
        if assignment.is_express() {
            if assignment.priority == Priority::Express {
                self.gate.spend(bytes);
                tally(&mut self.express_packets, 1);
            }
            self.express.join(bytes);
            return (FifoId::EXPRESS, &mut self.express.packets);
        }
        let (index, in_rounds) = (assignment.entry, self.fills_rounds() && lane == Lane::Main);
        let (entries, place) = (&mut *self.table.entries, usize::from(index));
        if in_rounds && entries.get(place).is_some_and(|it| it.count == 0) {
            self.rounds.enlist(entries, index);
        }
        if let Some(entry) = entries.get_mut(place) {
            self.gate.count(&mut entry.census);
            entry.has_guests |= assignment.tenure == Tenure::Guest;
            if in_rounds {
                entry.bytes = entry.bytes.wrapping_add(bytes);
                entry.count = entry.count.wrapping_add(1);
                return (FifoId(index), &mut entry.packets);
            }
        }
        let (id, fifo) = match lane {
            Lane::Main => (FifoId::MAIN, &mut self.shared.main),
            Lane::Second => (FifoId::SECOND, &mut self.shared.second),
        };
        fifo.join(bytes);
        if let Some(tickets) = self.table.tickets.get_mut(usize::from(index)) {
            tickets[lane as usize] = fifo.last_ticket();
        }
        (id, &mut fifo.packets)
    }

    /// How many packets of light flows have skipped the queue.
    pub(crate) fn express_packets(&self) -> u64 {
        self.express_packets
    }

    #[inline]
    pub(crate) fn has_express_packet(&self) -> bool {
        !self.express.is_empty()
    }

    /// The FIFO to serve. There must be a packet. Of the main lane's two forms, the one that takes
    /// no new packets has the older ones.
    #[inline(always)]
    pub(crate) fn next(&self, seconds_turn: bool) -> FifoId {
        if self.has_express_packet() {
            FifoId::EXPRESS
        } else if seconds_turn {
            FifoId::SECOND
        } else if C::ROUNDS
            && self.rounds.flows != 0
            && (self.shared.main.is_empty() || !self.rounds_on)
        {
            FifoId(self.rounds.head())
        } else {
            FifoId::MAIN
        }
    }

    #[inline(always)]
    fn shared_fifo<'a>(
        express: &'a mut Fifo<Q>,
        shared: &'a mut Shared<Q>,
        id: FifoId,
    ) -> &'a mut Fifo<Q> {
        match id {
            FifoId::EXPRESS => express,
            FifoId::SECOND if C::TWO_LANES => &mut shared.second,
            _ => &mut shared.main,
        }
    }

    #[inline(always)]
    pub(crate) fn packets(&mut self, id: FifoId) -> &mut Q {
        match self.table.entries.get_mut(usize::from(id.0)).filter(|_| C::ROUNDS) {
            Some(entry) => &mut entry.packets,
            None => &mut Self::shared_fifo(&mut self.express, &mut self.shared, id).packets,
        }
    }

    /// Records that the head of the next FIFO has left. If that is a flow's, `waited` is called.
    #[inline(always)]
    pub(crate) fn sent(&mut self, id: FifoId, bytes: u32, waited: impl FnOnce(&mut Pace)) {
        let Self { table, rounds, express, shared, .. } = self;
        match table.entries.get_mut(usize::from(id.0)).filter(|_| C::ROUNDS) {
            Some(entry) => {
                entry.leave(bytes);
                waited(&mut entry.pace);
                let has_more = rounds.charge(entry, bytes);
                rounds.move_on(&mut table.entries, has_more);
            }
            None => Self::shared_fifo(express, shared, id).leave(bytes),
        }
        if id != FifoId::EXPRESS {
            self.gate.earn(bytes);
        }
    }
}
