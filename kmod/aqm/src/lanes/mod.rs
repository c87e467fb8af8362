// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The lanes: which FIFO a packet joins, and which is served next.
//!
//! The express lane is one FIFO, and is served first. The main lane is either one FIFO, or a FIFO
//! for each flow, served in `rounds`. The second lane is `green twoqueue`'s. A packet takes the
//! express lane only if its flow has nothing waiting in the others, so no flow is reordered.
//!
//! Each class has an express lane and rounds of its own, and the `arbiter` says whose turn it is. The
//! FIFOs of the main and the second lane are the usual class's.

mod account;
mod acks;
mod arbiter;
mod departure;
mod eviction;
mod express;
mod fifo;
mod pooled;
mod rounds;
mod upkeep;

pub use acks::AckFilter;
pub(crate) use express::{Tab, SMALL};
pub use fifo::Packets;
pub(crate) use fifo::Ticket;
pub(crate) use upkeep::Parts;

use crate::classify::{Class, Key, Service};
use crate::engine::Size;
use crate::flows::{Flow, Pace, Profile, Table, Tenure};
use crate::laws::{Controller, Glimpse, Incoming, OwnQueue};
use crate::per_class::PerClass;
use crate::units::tally;
use crate::{Backlog, Lane, Link, Nanos};
use account::Account;
use arbiter::Arbiter;
use express::Gate;
use fifo::Fifo;
use rounds::Rounds;

/// Names one FIFO: a flow's, by the index of its entry, or one that flows share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FifoId(pub(crate) u16);

impl FifoId {
    /// The usual class's express lane. Those of the others follow.
    pub const EXPRESS: Self = Self(u16::MAX - (Class::COUNT as u16 - 1));
    /// The second lane.
    pub const SECOND: Self = Self(Self::EXPRESS.0 - 1);
    /// The main lane, while it is one FIFO.
    pub const MAIN: Self = Self(Self::EXPRESS.0 - 2);

    #[inline(always)]
    fn express(class: Class) -> Self {
        Self(Self::EXPRESS.0 | class.index() as u16)
    }

    /// Whether it is the express lane of any class.
    #[inline(always)]
    pub fn is_express(self) -> bool {
        self.0 >= Self::EXPRESS.0
    }

    #[inline(always)]
    pub(crate) fn is_shared(self) -> bool {
        self.0 >= Self::MAIN.0
    }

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
    /// Through the express lane, but as one of the flows that have a share.
    Smooth,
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
    pub(crate) class: Class,
}

impl Assignment {
    pub(crate) const UNSORTED: Self = Self {
        entry: u16::MAX,
        tenure: Tenure::Guest,
        priority: Priority::Usual,
        class: Class::USUAL,
    };
    pub(crate) const DIRECT: Self = Self { priority: Priority::Direct, ..Self::UNSORTED };

    /// The index of its flow's own entry, or one that is out of range.
    #[inline]
    pub(crate) fn own_entry(self) -> u16 {
        if self.tenure == Tenure::Guest {
            u16::MAX
        } else {
            self.entry
        }
    }

    #[inline]
    pub(crate) fn is_express(self) -> bool {
        self.priority != Priority::Usual
    }

    /// Whether it is of a flow that minds a short wait. A large light packet is often a piece of a GSO one.
    #[inline(always)]
    pub(crate) fn is_hurried(self, size: Size) -> bool {
        self.priority == Priority::Smooth || self.is_express() && size.bytes <= SMALL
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

/// Whether a packet may use all of its flow's share in the express lane, and could not otherwise.
#[inline(always)]
fn is_smooth(service: Service, size: Size) -> bool {
    service.is_smooth() && size.bytes > SMALL
}

/// What each class has for itself.
#[derive(Clone, Copy, Default)]
struct Tier<Q> {
    rounds: Rounds,
    express: Fifo<Q>,
    gate: Gate,
    account: Account,
}

pub(crate) struct Lanes<C: Controller, Q: Packets> {
    express_on: bool,
    /// Whether the main lane's packets join the rounds. It follows `rounds_wanted` as soon as no
    /// flow can be reordered by that.
    rounds_on: bool,
    rounds_wanted: bool,
    /// Whether packets wait only in express lanes and in the main lane's present form, and none
    /// needs anything written into it.
    orderly: bool,
    /// Whether the last flow that looked for an entry found none.
    crowded: bool,
    tiers: PerClass<C::Heap, Tier<Q>>,
    pub(crate) table: Table<C::Heap, Q>,
    shared: Shared<Q>,
    express_packets: u64,
    arbiter: Arbiter,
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

    /// Finds the flow with this key, unless its entry is `known`, and prioritises its packet.
    #[inline(always)]
    pub(crate) fn assign(
        &mut self,
        now: Nanos,
        (key, known): (Key, Option<u16>),
        size: Size,
        load: Option<u32>,
    ) -> Assignment {
        if !C::PROFILES && self.is_direct(size, load) {
            return Assignment::DIRECT;
        } else if !self.tells_flows_apart() {
            return Assignment::UNSORTED;
        }
        let found = known.or_else(|| self.table.find(key.hash));
        let (entry, tenure) =
            found.map_or_else(|| self.claim(now, key, size), |it| (it, Tenure::Owner));
        let service = match tenure {
            _ if !C::PROFILES => Service::default(),
            Tenure::Guest => Service::of(key.service.class()),
            _ => self.table.follow(entry, key),
        };
        self.prioritise(now, (entry, tenure, service), size, || load)
    }

    #[inline(always)]
    fn claim(&mut self, now: Nanos, key: Key, size: Size) -> (u16, Tenure) {
        let Self { table, shared, tiers, .. } = self;
        let is_heavy = |tab| tiers.usual.gate.debt(now, tab) != 0;
        let newcomer = (key.hash, key.service.class(), size.bytes);
        let claimed = table.claim(now, newcomer, |tickets| shared.holds::<C>(tickets), is_heavy);
        self.crowded = claimed.1 == Tenure::Guest;
        claimed
    }

    /// Finds an entry for a flow that has none, unless it must be a guest. The flow's first packet needs
    /// no judging. It does not try while the table is crowded, since a guest's search is made again.
    #[inline(always)]
    pub(crate) fn open(&mut self, now: Nanos, key: Key, size: Size) -> Option<u16> {
        (!self.crowded).then_some(())?;
        let (index, _) = Some(self.claim(now, key, size)).filter(|it| it.1 == Tenure::Newcomer)?;
        self.table.follow(index, key);
        self.table.entries.get_mut(usize::from(index))?.pace.welcome();
        Some(index)
    }

    /// What the link sends in one round of a class, if there are rounds.
    #[inline(always)]
    pub(crate) fn round(&self, class: Class, link: &Link, backlog: Backlog) -> Option<u32> {
        let own = OwnQueue { flows: self.tiers.get(class).rounds.flows, ..OwnQueue::default() };
        self.fills_rounds().then(|| own.round(link, backlog))
    }

    /// Says whether a packet takes the express lane. `load` is the bytes that are queued, unless
    /// the link is idle.
    #[inline(always)]
    pub(crate) fn prioritise(
        &mut self,
        now: Nanos,
        (entry, tenure, service): (u16, Tenure, Service),
        size: Size,
        load: impl Fn() -> Option<u32>,
    ) -> Assignment {
        let (class, smooth) = (service.class(), is_smooth(service, size));
        let queued = self.table.entries.get_mut(usize::from(entry));
        let priority = if let Some(it) = queued.filter(|it| C::ROUNDS && it.count != 0) {
            self.tiers.get(class).gate.hold_back(now, &mut it.tab, size.bytes, smooth);
            Priority::Usual
        } else if self.is_direct(size, load()) {
            Priority::Direct
        } else if !self.express_on
            || !self.is_light(now, (entry, class, smooth), size, load().unwrap_or(0))
        {
            Priority::Usual
        } else if smooth {
            Priority::Smooth
        } else {
            Priority::Express
        };
        Assignment { entry, tenure, priority, class }
    }

    #[inline(always)]
    fn is_light(
        &mut self,
        now: Nanos,
        (index, class, smooth): (u16, Class, bool),
        size: Size,
        backlog: u32,
    ) -> bool {
        let Some(entry) = self.table.entries.get_mut(usize::from(index)) else { return false };
        let Tier { gate, express, .. } = self.tiers.get_mut(class);
        let weigh = if smooth { Gate::weigh_smooth } else { Gate::weigh };
        if !weigh(gate, now, &mut entry.tab, size.bytes) || size.segments != 1 {
            return false;
        }
        let tickets = self.table.tickets.get(usize::from(index)).copied().unwrap_or_default();
        if self.shared.holds::<C>(tickets) || self.shared.holds::<C>(self.shared.unsorted) {
            return false;
        }
        if express.bytes == if C::PROFILES { self.arbiter.queued(class, backlog) } else { backlog }
        {
            gate.refill(express.bytes);
        }
        gate.has_room(size.bytes, express.bytes)
    }

    #[inline(always)]
    fn own_queue(&self, assignment: Assignment) -> OwnQueue {
        let entry = self.table.entries.get(usize::from(assignment.entry)).filter(|_| C::ROUNDS);
        entry.map_or(OwnQueue::default(), |it| self.tiers.get(assignment.class).rounds.queue_of(it))
    }

    /// What the flow in an entry asks for.
    #[inline(always)]
    pub(crate) fn service(&self, index: u16) -> Option<Service> {
        self.table.entries.get(usize::from(index)).map(|it| it.service)
    }

    /// Prioritises a packet of the flow that owns an entry, if the law `passes` it.
    #[inline(always)]
    pub(crate) fn assign_if(
        &mut self,
        now: Nanos,
        (index, service): (u16, Service),
        (size, load): (Size, Option<u32>),
        passes: impl FnOnce(Glimpse, &mut Pace) -> bool,
    ) -> Option<Assignment> {
        let tab = self.table.entries.get(usize::from(index))?.tab;
        let assignment = self.prioritise(now, (index, Tenure::Owner, service), size, || load);
        let entry = self.table.entries.get_mut(usize::from(index))?;
        let own = self.tiers.get(service.class()).rounds.queue_of(entry);
        let profile = self.table.profiles.get(usize::from(index)).filter(|_| !self.rounds_on);
        let glimpse = Glimpse {
            size,
            own,
            express: assignment.is_express(),
            rtt: profile.and_then(Profile::rtt),
        };
        if passes(glimpse, &mut entry.pace) {
            return Some(assignment);
        }
        // The packet will be weighed again.
        entry.tab = tab;
        None
    }

    /// As [`Lanes::assign`] for a law without profiles, if no entry is needed but one that is `known`, and
    /// the law `passes` the packet. That is told whether it takes the express lane.
    #[inline(always)]
    pub(crate) fn assign_known(
        &mut self,
        (now, known): (Nanos, Option<u16>),
        (size, load): (Size, Option<u32>),
        passes: impl FnOnce(bool) -> bool,
    ) -> Option<Assignment> {
        if !self.tells_flows_apart() {
            passes(false).then_some(Assignment::UNSORTED)
        } else if self.is_direct(size, load) {
            passes(true).then_some(Assignment::DIRECT)
        } else {
            self.assign_if(
                now,
                (known?, Service::default()),
                (size, load),
                #[inline(always)]
                |glimpse, _| passes(glimpse.express),
            )
        }
    }

    /// Whether the flow in an entry has packets in the rounds, so that its next must join them.
    #[inline(always)]
    pub(crate) fn has_queue(&self, index: u16) -> bool {
        self.table.entries.get(usize::from(index)).is_some_and(|it| it.count != 0) && self.rounds_on
    }

    /// Records that it does, if the law `passes` it.
    #[inline(always)]
    pub(crate) fn lengthen(
        &mut self,
        now: Nanos,
        (index, service): (u16, Service),
        size: Size,
        passes: impl FnOnce(Glimpse, &mut Pace) -> bool,
    ) -> Option<&mut Q> {
        let (entry, class) = (self.table.entries.get_mut(usize::from(index))?, service.class());
        let own = self.tiers.get(class).rounds.queue_of(entry);
        passes(Glimpse { size, own, express: false, rtt: None }, &mut entry.pace).then_some(())?;
        if class != Class::USUAL {
            self.arbiter.join(class, size.bytes, self.tiers.usual.account.bytes);
        }
        let gate = &mut self.tiers.get_mut(class).gate;
        gate.hold_back(now, &mut entry.tab, size.bytes, is_smooth(service, size));
        gate.count(&mut entry.census);
        Some(entry.join(size.bytes))
    }

    /// What a law knows of the packet's flow. `spare` stands in if no entry was looked up.
    #[inline(always)]
    pub(crate) fn flow<'a>(&'a mut self, assignment: Assignment, spare: &'a mut Pace) -> Flow<'a> {
        self.table.flow(assignment.entry, assignment.tenure, spare)
    }

    pub(crate) fn profiles(&mut self) -> &mut [Profile] {
        &mut self.table.profiles
    }

    /// The part of the `whole` link that a class has. To its law, that is the link.
    #[inline(always)]
    pub(crate) fn link(&self, class: Class, whole: &Link) -> Link {
        self.share(class).map_or(*whole, |share| whole.part(share))
    }

    /// Moves a packet from the end of one FIFO to where it would really wait.
    #[inline(always)]
    pub(crate) fn locate<'a>(&self, assignment: Assignment, last: Incoming<'a>) -> Incoming<'a> {
        let (own, class) = (self.own_queue(assignment), assignment.class);
        let in_class =
            if C::PROFILES { self.arbiter.queued(class, last.ahead) } else { last.ahead };
        let ahead = match assignment.is_express() {
            true => self.tiers.get(class).express.bytes,
            false if self.fills_rounds() => {
                let round = own.round(last.link, last.backlog);
                own.link_bytes().max(round.into()).min(in_class.into()) as u32
            }
            false => in_class,
        };
        Incoming { express: assignment.is_express(), ahead, own, class, in_class, ..last }
    }

    /// Records that a packet joins the `lane` that the law chose, unless it takes the express lane.
    #[inline(always)]
    pub(crate) fn join(
        &mut self,
        assignment: Assignment,
        lane: Lane,
        bytes: u32,
    ) -> (FifoId, &mut Q) {
        let (index, in_rounds) = (assignment.entry, self.fills_rounds() && lane == Lane::Main);
        let class = if C::PROFILES { assignment.class } else { Class::USUAL };
        if class != Class::USUAL && (in_rounds || assignment.is_express()) {
            self.arbiter.join(class, bytes, self.tiers.usual.account.bytes);
        }
        let Tier { rounds, express, gate, .. } = self.tiers.get_mut(class);
        let (entries, place) = (&mut *self.table.entries, usize::from(index));
        if assignment.is_express() {
            if assignment.priority != Priority::Direct {
                gate.spend(bytes);
                tally(&mut self.express_packets, 1);
                match entries.get_mut(place).filter(|_| assignment.priority == Priority::Smooth) {
                    Some(entry) => gate.count(&mut entry.census),
                    None => gate.count_light(bytes),
                }
            }
            express.join(bytes);
            return (FifoId::express(class), &mut express.packets);
        }
        if in_rounds && entries.get(place).is_some_and(|it| it.count == 0) {
            rounds.enlist(entries, index);
        }
        if let Some(entry) = entries.get_mut(place) {
            gate.count(&mut entry.census);
            if assignment.tenure == Tenure::Guest {
                entry.service.set_guests(true);
            }
            if in_rounds {
                return (FifoId(index), entry.join(bytes));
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
}
