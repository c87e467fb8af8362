// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The link as a law sees it: its rate, given or learned, and the limits that follow from that.

mod learner;
mod shaper;

pub(crate) use learner::RateLearner;
pub use shaper::Frames;
pub(crate) use shaper::{Shaper, CATCH_UP, GAP};

use crate::{Nanos, Rate};
use aqm_fixed::Fix;
use aqm_proto::shared::{BANDWIDTH, CAPACITY, INGRESS, LIMIT, MAX_BYTES, MEMORY_LIMIT};
use aqm_proto::{Preset, Settings};

/// The rate that sizes the limits until a real one is known: 100 Mbit/s.
const GUESS: Rate = Rate(12_500_000);
const ETHERNET_FRAME: u64 = 1514;
const DEFAULT_BUFFER: Nanos = Nanos::millis(250);
/// The default buffer holds at least this many full frames.
const FEWEST_FRAMES: u64 = 64;
/// In rounds a long queue delays only its own flow, so there is room for the first windows of a
/// hundred connections that open at once.
const FEWEST_FRAMES_IN_ROUNDS: u64 = 1024;
/// The default limit in packets lets frames this short fill the buffer.
const SHORTEST_FRAME: u64 = 64;
/// Drivers put a full frame in 2 to 4 KiB, and the kernel adds its own record of it.
const MEMORY_PER_BYTE: u64 = 4;
const LEAST_MEMORY: u64 = 4 << 20;

/// The link's rate and the queue's limits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    /// The rate at which the queue drains.
    pub rate: Rate,
    /// False while `rate` is only a guess.
    pub known: bool,
    /// The hard limit in packets.
    pub limit: u32,
    /// The hard limit in bytes.
    pub max_bytes: u32,
    /// Whether signals may be marks.
    pub ecn: bool,
    /// Whether packets have crossed the line already, so that a drop wastes it.
    pub ingress: bool,
    /// The device's largest frame without GSO, and at least Ethernet's.
    pub frame: u32,
    /// The hard limit on the memory that queued packets take.
    pub(crate) max_memory: u64,
    byte_time: Fix,
    /// The part of the real link that this is.
    pub(crate) share: Fix,
}

impl Link {
    /// `frame` is the device's largest frame without GSO.
    pub(crate) fn new(
        settings: &Settings,
        learned: Option<Rate>,
        frame: u32,
        ecn: bool,
        rounds: bool,
    ) -> Self {
        let known = given_rate(settings).or(learned);
        let rate = known.unwrap_or(GUESS);
        let frame = u64::from(frame).max(ETHERNET_FRAME);
        let (limit, bytes) = match settings.get(&LIMIT) {
            Some(limit) => (limit, limit * frame),
            None => {
                let fewest = if rounds { FEWEST_FRAMES_IN_ROUNDS } else { FEWEST_FRAMES };
                let frames =
                    (rate.bytes_in(DEFAULT_BUFFER) / ETHERNET_FRAME).clamp(fewest, LIMIT.max);
                let bytes = (frames * ETHERNET_FRAME).max(4 * frame);
                match settings.preset() {
                    Preset::Default => ((bytes / SHORTEST_FRAME).min(LIMIT.max), bytes),
                    Preset::Paper => (frames, bytes),
                }
            }
        };
        let max_bytes = settings.get(&MAX_BYTES).unwrap_or(bytes).min(MAX_BYTES.max);
        let memory = (max_bytes * MEMORY_PER_BYTE).max(LEAST_MEMORY);
        let rate = Self::real_rate(settings, rate, learned);
        Self {
            rate,
            known: known.is_some(),
            limit: limit as u32,
            max_bytes: max_bytes as u32,
            max_memory: settings.get(&MEMORY_LIMIT).unwrap_or(memory),
            ecn,
            ingress: settings.flag(&INGRESS),
            frame: frame as u32,
            byte_time: rate.byte_time(),
            share: Fix::ONE,
        }
    }

    /// A parent that lends or borrows, or framing, can drain the queue at another rate than the
    /// `given` one. The limits stay with that, but delays follow what is measured.
    fn real_rate(settings: &Settings, given: Rate, learned: Option<Rate>) -> Rate {
        let most = settings.get(&BANDWIDTH).map_or(Rate(u64::MAX), Rate);
        learned
            .filter(|_| settings.preset() == Preset::Default)
            .map(|rate| rate.min(most))
            .filter(|rate| rate.0.abs_diff(given.0) > given.0 / 8)
            .unwrap_or(given)
    }

    /// One with a `share` of its rate, and the same limits.
    #[cold]
    pub(crate) fn part(&self, share: Fix) -> Self {
        let rate = Rate(share.scale(self.rate.0).max(1));
        Self { rate, byte_time: rate.byte_time(), share, ..*self }
    }

    /// The time that `bytes` take to leave.
    #[inline]
    pub fn time_for(&self, bytes: u32) -> Nanos {
        Nanos(self.byte_time.scale(bytes.into()))
    }

    /// The bytes that fit, if packets are `packet_size` long.
    pub fn room(&self, packet_size: u32) -> u64 {
        (u64::from(self.limit) * u64::from(packet_size)).min(self.max_bytes.into())
    }
}

pub(crate) fn given_rate(settings: &Settings) -> Option<Rate> {
    settings.get(&BANDWIDTH).or(settings.get(&CAPACITY)).map(Rate)
}
