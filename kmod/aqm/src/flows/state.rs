// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a law remembers about one flow: a [`Pace`] that every packet touches, and a [`Profile`]
//! that few do.

use super::hosts::Host;
use super::passive::{Estimate, Stopwatch};
use super::rtt::{Rtt, Source};
use super::standing::Watch;
use super::story::Story;
use super::weight::Weight;
use crate::units::{tally, Lapse, Stamp};
use crate::{Nanos, Rate};
use aqm_fixed::Fix;

/// Rates are measured, and weights renewed, once in each epoch of 2²⁸ ns: 268 ms.
const EPOCH_SHIFT: u32 = 28;
pub(crate) const EPOCH: Nanos = Nanos(1 << EPOCH_SHIFT);
/// A flow that has been silent for this many epochs gives up its entry to any other.
const IDLE_EPOCHS: u16 = 16;
/// Each epoch moves the rate 2 to the minus this of the way.
const RATE_SHIFT: u32 = 2;

const PREPAID: u8 = 8;

#[inline]
pub(crate) fn epoch_of(now: Nanos) -> u16 {
    (now.0 >> EPOCH_SHIFT) as u16
}

pub(super) fn end_of_epoch(now: Nanos) -> Nanos {
    Nanos(now.0 & !(EPOCH.0 - 1)) + EPOCH
}

/// What a law needs to pass a packet in rounds without a look at it.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Spaces the flow's signals evenly.
    pub(super) phase: u32,
    pub(super) weight: Weight,
    /// From then on, a packet needs a closer look. That is an epoch away at most.
    pub(super) due: Stamp,
    /// Bytes in this epoch.
    pub(super) bytes: u32,
    /// How long the last packet to leave its queue had waited.
    pub(super) wait: Lapse,
    /// What its bytes count for in the rounds, in 256ths.
    pub(crate) toll: u16,
    /// The number of its RTT's [`Source`], plus [`PREPAID`] for each packet that has been judged in advance.
    source_and_prepaid: u8,
    /// The bits of `standing`.
    pub(super) marks: u8,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            phase: 0,
            weight: Weight::ONE,
            due: Stamp::default(),
            bytes: 0,
            wait: Lapse::default(),
            toll: 256,
            source_and_prepaid: Source::Unknown as u8,
            marks: 0,
        }
    }
}

impl Pace {
    /// That of a new flow.
    pub(super) fn new(phase: u32, now: Nanos) -> Self {
        Self { phase, due: Stamp::of(now), ..Self::default() }
    }

    #[inline(always)]
    pub(super) fn source(&self) -> usize {
        usize::from(self.source_and_prepaid % PREPAID)
    }

    pub(super) fn set_source(&mut self, source: Source) {
        self.source_and_prepaid = source as u8;
    }

    /// Lets so many packets pass unjudged, which must be under 32.
    #[inline(always)]
    pub(super) fn set_prepaid(&mut self, packets: u8) {
        self.source_and_prepaid =
            (self.source_and_prepaid % PREPAID) | packets.wrapping_mul(PREPAID);
    }

    /// Lets the first packet of its flow pass.
    #[inline(always)]
    pub(crate) fn welcome(&mut self) {
        self.set_prepaid(1);
    }

    /// Takes one of them, if there is one left.
    #[inline(always)]
    pub(super) fn take_prepaid(&mut self) -> bool {
        self.source_and_prepaid
            .checked_sub(PREPAID)
            .map(|rest| self.source_and_prepaid = rest)
            .is_some()
    }

    /// Records a wait that no law steers.
    #[inline]
    pub(crate) fn set_wait(&mut self, wait: Lapse) {
        self.wait = wait;
    }

    #[inline]
    pub(super) fn is_due(&self, now: Nanos) -> bool {
        self.due.since(Stamp::of(now)).0.wrapping_sub(1) > Lapse::of(EPOCH).0
    }
}

/// How far a flow has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    /// It has sent nothing, or nothing but a SYN.
    #[default]
    Opening,
    /// It has sent no data either, and no handshake has been seen.
    Bare,
    Open,
}

/// What a law needs of a flow a few times a second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    /// The moving average of bytes per epoch.
    pub(super) volume: u32,
    /// With 12 fraction bits.
    excess: i16,
    pub(super) epoch: u16,
    pub(super) rtt: Rtt,
    pub(super) stage: Stage,
    /// Whether `rtt` and the weight hold until the epoch ends.
    pub(super) weighed: bool,
    pub(super) passive: Estimate,
    pub(super) stopwatch: Stopwatch,
    pub(super) watch: Watch,
    /// A bit for each class that may have guests in its spare entry, which were turned away here.
    /// That is not about the flow, and outlasts it.
    pub(super) turned_away: u8,
    pub(crate) story: Story,
}

impl Profile {
    #[inline]
    pub(crate) fn rtt(&self) -> Option<Nanos> {
        self.rtt.get()
    }

    /// Makes it that of a new flow.
    pub(super) fn restart(&mut self, now: Nanos) {
        *self = Self { epoch: epoch_of(now), turned_away: self.turned_away, ..Self::default() };
    }

    #[inline]
    pub(super) fn is_idle(&self, epoch: u16) -> bool {
        epoch.wrapping_sub(self.epoch) > IDLE_EPOCHS
    }

    /// What would be lost with it: the bytes per epoch of a flow that is still sending. Nothing is known
    /// of one that is still opening after its first epoch.
    #[inline]
    pub(super) fn worth(&self, pace: &Pace, epoch: u16) -> u32 {
        if self.is_idle(epoch) || self.epoch != epoch && self.stage == Stage::Opening {
            0
        } else {
            self.volume.max(pace.bytes).max(1)
        }
    }

    /// Folds the epochs that have ended into the average. Returns how many there were, and their bytes.
    pub(super) fn roll(&mut self, pace: &mut Pace, epoch: u16) -> (u16, u32) {
        let ended = epoch.wrapping_sub(self.epoch).min(IDLE_EPOCHS);
        let bytes = if ended == 0 { 0 } else { pace.bytes };
        tally(&mut self.story.bytes, bytes.into());
        for _ in 0..ended {
            self.volume = self.volume - (self.volume >> RATE_SHIFT) + (pace.bytes >> RATE_SHIFT);
            pace.bytes = 0;
        }
        self.epoch = epoch;
        (ended, bytes)
    }

    /// How far it has been over its share of late, as log₂. It is within ±8.
    pub(super) fn excess(&self) -> Fix {
        Fix::from_bits(i64::from(self.excess) << 20)
    }

    pub(super) fn set_excess(&mut self, excess: Fix) {
        self.excess = (excess.to_bits() >> 20) as i16;
    }

    pub(super) fn rate(&self) -> Rate {
        Rate::of(self.volume.into(), EPOCH)
    }
}

/// The flow of the packet in hand.
pub struct Flow<'a> {
    /// Its own, or that of the flow whose entry it shares.
    pub(crate) pace: &'a mut Pace,
    /// Only a flow with an entry of its own has one.
    pub(super) profile: Option<&'a mut Profile>,
    /// That of the flow whose entry it shares.
    pub(super) shared: Option<&'a mut Profile>,
    pub(super) hosts: &'a mut [Host],
    /// Under which it hears of a packet's departure.
    pub(super) token: u16,
}

impl<'a> Flow<'a> {
    /// One that is in no table.
    #[inline]
    pub(crate) fn unknown(pace: &'a mut Pace) -> Self {
        Self { pace, profile: None, shared: None, hosts: &mut [], token: 0 }
    }
}
