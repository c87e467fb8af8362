// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The overload guard, for senders that ignore signals.
//!
//! Above a threshold well beyond the law's setpoint, the guard drops in proportion to the excess.
//! Its strength starts negligible and doubles for as long as the queue stays there, so a burst or
//! a slow start that ends within a second loses next to nothing.

use crate::units::Ticker;
use crate::{Backlog, Link, Nanos, Random};
use aqm_fixed::{Fix, Probability};

const DOUBLING: Nanos = Nanos::millis(80);
/// Full strength takes this many doublings.
const STEPS: u32 = 20;
const LEAST_DELAY: Nanos = Nanos::millis(50);
const LEAST_BYTES: u64 = 6000;

#[derive(Debug, Default)]
pub(crate) struct Guard {
    bytes: u32,
    packets: u32,
    strength: u32,
    step: Ticker,
    was_over: bool,
}

impl Guard {
    pub(crate) fn configure(&mut self, on: bool, link: &Link, setpoint: u64) {
        (self.bytes, self.packets) = match on {
            true => (Self::threshold(link, setpoint), link.limit / 2),
            false => (u32::MAX, u32::MAX),
        };
    }

    /// The bytes beyond which it acts, if it is on.
    fn threshold(link: &Link, setpoint: u64) -> u32 {
        let bytes =
            link.rate.bytes_in(LEAST_DELAY).max(setpoint.saturating_mul(3)).max(LEAST_BYTES);
        bytes.min(u64::from(link.max_bytes / 2)) as u32
    }

    #[inline]
    pub(crate) fn is_exceeded(&self, backlog: Backlog) -> bool {
        backlog.bytes > self.bytes || backlog.packets > self.packets
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.bytes != u32::MAX
    }

    #[inline]
    pub(crate) fn drops(&mut self, now: Nanos, backlog: Backlog, random: &mut Random) -> bool {
        self.is_exceeded(backlog)
            && self.over(now, backlog.bytes, backlog.packets).hits(random.draw())
    }

    /// Notes that the queue has been empty, which no unresponsive flood allows.
    #[inline]
    pub(crate) fn relax(&mut self) {
        self.was_over = false;
    }

    #[cold]
    fn over(&mut self, now: Nanos, bytes: u32, packets: u32) -> Probability {
        if self.step.is_due(now) {
            // Every whole step without a packet above the threshold halves the strength.
            let steps = self.step.restart(now, DOUBLING).0 / DOUBLING.0;
            let calm = steps.saturating_sub(1).min(STEPS.into()) as u32;
            self.strength = match self.was_over {
                true => (self.strength + 1).saturating_sub(calm).min(STEPS),
                false => self.strength.saturating_sub(calm + 2),
            };
            self.was_over = true;
        }
        let fill = Fix::ratio(bytes.into(), self.bytes.into())
            .max(Fix::ratio(packets.into(), self.packets.into()));
        // Certain at 1.5 times the threshold, which is at most 3/4 of the limit.
        let excess = ((fill - Fix::ONE) * Fix::int(2)).min(Fix::ONE);
        Probability::new(Fix::from_bits(excess.to_bits() >> (STEPS - self.strength)))
    }
}
