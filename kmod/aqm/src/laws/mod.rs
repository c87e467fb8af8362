// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The five control laws, and what the engine asks of one.

mod by_class;
pub(crate) mod eaqm;
mod fifa;
mod green;
mod incoming;
mod purple;
pub(crate) mod steering;
mod two_region;

#[doc(hidden)]
pub use by_class::{ByClass, ClassLaw};
pub use eaqm::Edge;
pub use fifa::Fifa;
pub use green::Green;
pub use incoming::{Glance, Glimpse, Incoming, OwnQueue};
pub use purple::Purple;
pub use two_region::TwoRegion;

use crate::engine::{Candidate, Class};
use crate::flows::{Flow, Pace, Profile};
use crate::pool::Commons;
use crate::prefix_table::PrefixTable;
use crate::{Heap, Lane, Link, Nanos, Outcome, Random, Seed};
use aqm_fixed::Probability;
use aqm_proto::feedback::Batch;
use aqm_proto::{Kind, Record, Refusal, Settings};
use core::ops::RangeInclusive;

/// A law's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Queue it.
    Pass,
    /// Queue it, and keep the overload guard off it.
    Protect,
    /// Mark it where ECN allows, or else drop it.
    Signal,
    /// A signal to senders that do not heed marks: a drop, unless the guard is off.
    Overload,
}

impl Verdict {
    /// The verdict after a draw at `probability`. Senders that need more than every other packet
    /// marked are not listening to marks.
    #[inline]
    pub(crate) fn drawn(hit: bool, probability: Probability) -> Self {
        match hit {
            false => Self::Pass,
            true if probability > Probability::HALF => Self::Overload,
            true => Self::Signal,
        }
    }
}

/// A verdict, with all else that a law has to say about one packet.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Ruling {
    /// What should become of the packet.
    pub verdict: Verdict,
    /// The lane in which it should wait.
    pub lane: Lane,
    /// Whether its flow's queue is so long that the packet at its head should go too.
    pub sheds: bool,
    /// Unless this is 0, [`InRounds::departed`] gets it back when the packet leaves.
    pub token: u16,
    /// For the law's own use, when the ruling comes back to it, and in the flow's next [`Glance`].
    pub memo: u16,
}

impl From<Verdict> for Ruling {
    #[inline]
    fn from(verdict: Verdict) -> Self {
        Self { verdict, lane: Lane::Main, sheds: false, token: 0, memo: 0 }
    }
}

/// A control law. One that has no use for a side trait implements it with an empty block.
pub trait Controller: InRounds + Tables + Reports + Sized + Send {
    /// Its options and statistics.
    const KIND: &'static Kind;
    /// Whether a packet's headers matter to it. If not, packets need no parsing.
    const READS_HEADERS: bool = true;
    /// Whether its paper's experiments mark rather than drop.
    const PAPER_MARKS: bool = false;
    /// Whether it ever chooses [`Lane::Second`].
    const TWO_LANES: bool = false;

    /// Allocates its state. [`Controller::configure`] follows before any packet.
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

    /// Does its periodic work if that is due, and judges a packet. One that takes the express lane
    /// should pass, unless the law steers a queue elsewhere.
    fn judge(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling;

    /// Takes `count` more segments like the one that has just passed with this `ruling`, if all
    /// would pass too. Otherwise it changes nothing, and gets them one by one.
    fn pass_more(
        &mut self,
        _incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        _ruling: Ruling,
        _count: u32,
        _random: &mut Random,
    ) -> bool {
        false
    }

    /// Learns that a packet was marked or dropped. It may give a marked one a token.
    fn settle(
        &mut self,
        _incoming: &Incoming<'_>,
        _flow: &mut Flow<'_>,
        _ruling: &mut Ruling,
        _outcome: Outcome,
    ) {
    }

    /// Whether a packet that finds the queue empty would pass, and tell it nothing new.
    #[inline]
    fn is_at_rest(&self) -> bool {
        false
    }

    /// Takes a packet, if it would pass and no periodic work is due. Otherwise it changes nothing, and
    /// [`Controller::judge`] follows. A law with profiles has [`InRounds::skim`] instead.
    #[inline]
    fn passes(&mut self, _glance: Glance, _packet: &impl Candidate) -> bool {
        false
    }

    /// The shares in which the main and the second lane are served.
    #[inline]
    fn lane_shares(&self) -> (u32, u32) {
        (1, 0)
    }
}

/// For a law that can have a queue for each flow.
pub trait InRounds {
    /// Whether it can.
    const ROUNDS: bool = false;
    /// Whether it keeps a [`Profile`] of each flow in the engine's table, and tells classes apart.
    const PROFILES: bool = false;

    /// Whether it does, as it is configured.
    #[inline]
    fn has_rounds(&self) -> bool {
        false
    }

    /// Follows a change of the part of the link that a class has. [`Controller::configure`] gives
    /// each the whole.
    fn share(&mut self, _class: Class, _settings: &Settings, _link: &Link) {}

    /// Gives a class what it has in common with other queues' engines, if anything.
    #[doc(hidden)]
    fn join(&mut self, _class: Class, _commons: Option<Commons>) {}

    /// Takes a packet without a look at it, if its flow's state shows that it would pass.
    /// Otherwise [`Controller::judge`] follows.
    #[inline]
    fn skim(&mut self, _now: Nanos, _class: Class, _pace: &mut Pace, _glimpse: Glimpse) -> bool {
        false
    }

    /// Learns how long a packet has waited in its flow's queue.
    #[inline]
    fn waited(&mut self, _class: Class, _pace: &mut Pace, _wait: Nanos) {}

    /// Learns that a packet with a [`Ruling::token`] has left.
    fn departed(&mut self, _now: Nanos, _token: u16, _profiles: &mut [Profile]) {}
}

/// A law's memory, and what user space loads into it.
pub trait Tables {
    /// Where its tables come from.
    type Heap: Heap;
    /// The state that it keeps for each value in its prefix table, or `()`.
    type Row: Copy + Default + Send;
    /// For a law that takes a prefix table, the values that the table may hold.
    const TABLE_VALUES: Option<RangeInclusive<u32>> = None;

    /// Its prefix table, if it has [`Tables::TABLE_VALUES`].
    fn table(&mut self) -> Option<&mut Option<PrefixTable<Self::Heap>>> {
        None
    }

    /// The table that [`Tables::table`] holds has been replaced. `spare` is a fresh row for each of
    /// its values; whatever is left in it is freed outside the lock.
    fn table_replaced(&mut self, _spare: &mut Option<<Self::Heap as Heap>::Slice<Self::Row>>) {}

    /// Takes an agent's measurements, whose token has been checked.
    fn feedback(&mut self, _now: Nanos, _batch: &Batch<'_>) {}

    /// The bytes in its tables.
    fn table_bytes(&self) -> usize {
        0
    }
}

/// What a law shows to the operator.
pub trait Reports {
    /// Writes the options that it derived.
    fn derived(&self, _settings: &mut Settings) {}

    /// Writes its statistics.
    fn stats(&self, _now: Nanos, _record: &mut Record) {}

    /// The number of places that can hold an aggregate.
    fn entry_count(&self) -> usize {
        0
    }

    /// The statistics of the aggregate at `index`, if there is one.
    fn entry(&self, _now: Nanos, _index: usize) -> Option<Record> {
        None
    }
}
