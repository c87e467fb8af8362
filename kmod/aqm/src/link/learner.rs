// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Learns the rate at which the queue drains.

use super::ETHERNET_FRAME;
use crate::units::Ticker;
use crate::{Nanos, Rate};
use aqm_proto::shared::CAPACITY;
use core::mem::replace;

/// Time that is backlogged throughout measures the rate; other time can only show
/// that it is higher than was thought.
#[derive(Debug, Default)]
pub(crate) struct RateLearner {
    rate: Option<Rate>,
    sample: Ticker,
    sent: u64,
    ran_dry: bool,
    samples: u64,
    /// Whether the last sample was far off.
    strayed: bool,
}

impl RateLearner {
    /// A sample lasts at least this long, and until it has seen enough bytes or ten times as long.
    const SAMPLE: Nanos = Nanos::millis(50);
    const ENOUGH_BYTES: u64 = 16 * ETHERNET_FRAME;

    /// Starts over from the rate that the operator gave, or from nothing once that is taken back.
    pub(crate) fn restart(&mut self, rate: Option<Rate>, now: Nanos) {
        let (sample, samples) = (Ticker::new(now, Self::SAMPLE), rate.map_or(0, |_| 8));
        *self = Self { rate, sample, sent: 0, ran_dry: true, samples, strayed: false };
    }

    pub(crate) fn rate(&self) -> Option<Rate> {
        self.rate
    }

    #[inline]
    pub(crate) fn sent(&mut self, bytes: u32, now_empty: bool) {
        self.sent = self.sent.wrapping_add(bytes.into());
        if now_empty {
            self.ran_dry = true;
        }
    }

    #[inline]
    pub(crate) fn is_due(&self, now: Nanos) -> bool {
        self.sample.is_due(now)
    }

    /// Closes the sample that is due, unless it has seen too little. Says whether it did.
    pub(crate) fn close_sample(&mut self, now: Nanos, empty: bool) -> bool {
        let backlogged = !self.ran_dry && !empty;
        let mut next = self.sample;
        let elapsed = next.restart(now, Self::SAMPLE);
        // A stalled device says nothing about its rate until it moves again.
        let too_few = self.sent < Self::ENOUGH_BYTES && elapsed.0 < 10 * Self::SAMPLE.0;
        if backlogged && (too_few || self.sent == 0) {
            return false;
        }
        let measured = Rate::of(self.sent, elapsed).0.clamp(CAPACITY.min, CAPACITY.max);
        let old = self.rate.map_or(0, |rate| rate.0);
        if backlogged {
            // Two samples running that are far off show a new rate, and not noise.
            let strays = measured.abs_diff(old) > old / 4;
            let most = if replace(&mut self.strayed, strays) && strays { 2 } else { 8 };
            self.samples = (self.samples + 1).min(most);
            self.rate = Some(Rate((old * (self.samples - 1) + measured) / self.samples));
        } else if self.rate.is_some() && measured > old + old / 8 {
            self.rate = Some(Rate((old + measured) / 2));
        }
        (self.sample, self.sent, self.ran_dry) = (next, 0, false);
        true
    }
}
