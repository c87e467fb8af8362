// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The released trait for laws, which keep their own flows and remember the packet judged last.

use crate::flows::FlowTable;
use crate::packet::Packet;
use crate::prefix_table::PrefixTable;
use crate::{Backlog, Heap, Lane, Link, Nanos, Outcome, Random, Seed, Verdict};
use aqm_proto::feedback::Batch;
use aqm_proto::{Kind, Record, Refusal, Settings};

/// Where the lanes would put a packet. Waits are in bytes that leave before it.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// Its flow's keyed hash; 0 if nothing reads headers.
    pub hash: u64,
    /// Whether it takes the express lane.
    pub express: bool,
    /// Whether a packet of its flow is waiting, as far as is known.
    pub waiting: bool,
    /// Its wait.
    pub wait: u32,
    /// The wait of a flow that has nothing queued.
    pub front: u32,
    /// Its flow's bytes in the queue. In one FIFO, where
    /// every flow answers for the whole queue, there is no end to them.
    pub own: u32,
}

/// What a law asks of the lanes for a packet.
#[derive(Clone, Copy, Debug)]
pub struct Booking {
    /// How much of its flow's share it uses up, in 256ths of its size.
    pub toll: u16,
    /// Unless this is 0, [`Law::departed`] gets it back when the packet leaves.
    pub token: u16,
}

impl Booking {
    /// Its size, and no token.
    pub const PLAIN: Self = Self { toll: 256, token: 0 };
}

/// Tells a packet's addresses as the hosts behind this router's NAT know them. Asking is slow.
pub trait Origin {
    /// The source and the destination, IPv4 mapped, if NAT changes either.
    fn behind_nat(&self) -> Option<[u128; 2]>;
}

/// The [`Origin`] of packets that pass no NAT.
pub(crate) struct NoNat;

impl Origin for NoNat {
    fn behind_nat(&self) -> Option<[u128; 2]> {
        None
    }
}

/// A packet at the door, and the state in which it finds the queue.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    /// The time.
    pub now: Nanos,
    /// The packet.
    pub packet: &'a Packet<'a>,
    /// The queue without it.
    pub backlog: Backlog,
    /// The link.
    pub link: &'a Link,
    /// Where it would go.
    pub place: Place,
    /// Its addresses behind NAT.
    pub origin: &'a dyn Origin,
}

impl Arrival<'_> {
    /// How long the whole queue takes to leave.
    #[inline]
    pub fn delay(&self) -> Nanos {
        self.link.time_for(self.backlog.bytes)
    }

    /// How long the packet would wait in its place.
    #[inline]
    pub fn wait(&self) -> Nanos {
        self.link.time_for(self.place.wait)
    }
}

/// A control law.
pub trait Law: Sized + Send {
    /// Where its tables come from.
    type Heap: Heap;
    /// The state that it keeps for each value in its prefix table, or `()`.
    type Row: Copy + Default + Send;
    /// Its options and statistics.
    const KIND: &'static Kind;
    /// Whether [`Packet::headers`] matters to it. If not, packets need no parsing.
    const READS_HEADERS: bool = true;
    /// Whether its paper's experiments mark rather than drop.
    const PAPER_MARKS: bool = false;
    /// For a law that takes a prefix table, the values that the table may hold.
    const TABLE_VALUES: Option<core::ops::RangeInclusive<u32>> = None;
    /// Whether it ever chooses [`Lane::Second`].
    const TWO_LANES: bool = false;
    /// Whether it has a flow table, and can have the main lane served in rounds.
    const ROUNDS: bool = false;

    /// Allocates its state. [`Law::configure`] follows before any packet.
    fn new(settings: &Settings, seed: &Seed, now: Nanos) -> Result<Self, Refusal>;

    /// Refuses settings that contradict one another, or the `current` ones of a running qdisc.
    fn check(_settings: &Settings, _current: Option<&Settings>) -> Result<(), Refusal> {
        Ok(())
    }

    /// Derives its parameters, keeping what it has learned. This also runs on the packet path, at
    /// most 20 times a second, when the learned rate moves.
    fn configure(&mut self, settings: &Settings, link: &Link);

    /// The queue, in bytes, that it regards as normal.
    fn setpoint(&self) -> u64;

    /// Judges a packet. One that takes the express lane should pass, unless the law steers a queue
    /// elsewhere.
    fn arrive(&mut self, arrival: &Arrival<'_>, random: &mut Random) -> Verdict;

    /// Whether a packet that finds the queue empty would pass, and tell it nothing new.
    #[inline]
    fn is_at_rest(&self) -> bool {
        false
    }

    /// Takes `count` more segments like the one that has just passed, if all would pass too.
    /// Otherwise it changes nothing, and gets them one by one.
    fn pass_more(&mut self, _arrival: &Arrival<'_>, _count: u32, _random: &mut Random) -> bool {
        false
    }

    /// Whether the main lane is served in rounds.
    #[inline]
    fn has_rounds(&self) -> bool {
        false
    }

    /// What it asks of the lanes for the packet that it judged last.
    #[inline]
    fn booking(&self) -> Booking {
        Booking::PLAIN
    }

    /// Learns that a packet with a [`Booking::token`] has left.
    fn departed(&mut self, _now: Nanos, _token: u16) {}

    /// Moves its flows into `table`, and leaves the old one there to be freed outside the lock.
    fn resize(&mut self, _now: Nanos, _table: &mut FlowTable<Self::Heap>) {}

    /// The lane for the packet that it judged last.
    #[inline]
    fn lane(&self) -> Lane {
        Lane::Main
    }

    /// The shares in which the main and the second lane are served.
    #[inline]
    fn lane_shares(&self) -> (u32, u32) {
        (1, 1)
    }

    /// Learns that the packet that it judged last was marked or dropped.
    fn settle(&mut self, _arrival: &Arrival<'_>, _outcome: Outcome) {}

    /// Its prefix table, if it has [`Law::TABLE_VALUES`].
    fn table(&mut self) -> Option<&mut Option<PrefixTable<Self::Heap>>> {
        None
    }

    /// The table that [`Law::table`] holds has been replaced. `spare` is a fresh [`Law::Row`] for
    /// each of its values; whatever is left in it is freed outside the lock.
    fn table_replaced(&mut self, _spare: &mut Option<<Self::Heap as Heap>::Slice<Self::Row>>) {}

    /// Takes an agent's measurements, whose token has been checked.
    fn feedback(&mut self, _now: Nanos, _batch: &Batch<'_>) {}

    /// Writes the options that it derived.
    fn derived(&self, _settings: &mut Settings) {}

    /// Writes its statistics.
    fn stats(&self, now: Nanos, record: &mut Record);

    /// The bytes in its tables.
    fn table_bytes(&self) -> usize {
        0
    }

    /// The number of places that can hold a flow or an aggregate.
    fn entry_count(&self) -> usize {
        0
    }

    /// The statistics of the flow or aggregate at `index`, if there is one.
    fn entry(&self, _now: Nanos, _index: usize) -> Option<Record> {
        None
    }
}
