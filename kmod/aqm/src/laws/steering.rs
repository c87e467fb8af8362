// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Steers a signal probability toward a queueing delay, in the logarithmic domain.
//!
//! The right probability spans six orders of magnitude between two flows on a fast link and
//! hundreds on a slow one. A controller that multiplies it behaves alike at all of them.

use crate::units::milli;
use crate::{Link, Nanos};
use aqm_fixed::Fix;

/// How often the controllers that use this module run. In `rounds` a packet's probability follows
/// its flow's wait at once, which leaves them only the slow part.
pub(crate) fn tick(rounds: bool) -> Nanos {
    Nanos::millis(if rounds { 32 } else { 8 })
}

/// The queueing delay over its target.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pressure(Fix);

impl Pressure {
    pub(crate) fn new(delay: Nanos, target: Nanos) -> Self {
        Self(Fix::ratio(delay.0, target.0.max(1)))
    }

    /// The proportional part: the factor on the probability. It is 0 with no queue, so that an
    /// idle link loses nothing, 1 at the target, and steeper far above it, to catch slow starts.
    pub(crate) fn gain(self) -> Fix {
        let excess = (self.0 - Fix::int(2)).within(Fix::ZERO, Fix::int(8));
        self.0 * (excess * milli(500)).exp2()
    }

    /// The integral part: the doublings of the probability that `elapsed` at this pressure earns.
    pub(crate) fn doublings(self, elapsed: Nanos) -> Fix {
        (self.0 - Fix::ONE).min(Fix::int(8)) * elapsed.min(Nanos::SECOND).seconds() * milli(500)
    }
}

/// A probability that follows [`Pressure`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Steered {
    log2: Fix,
}

impl Default for Steered {
    fn default() -> Self {
        Self { log2: Fix::int(-12) }
    }
}

impl Steered {
    /// Takes a step, and returns the probability. Its steady part stays between 2 to the `floor` and
    /// 2 to the `ceiling`.
    pub(crate) fn step(
        &mut self,
        pressure: Pressure,
        elapsed: Nanos,
        [floor, ceiling]: [Fix; 2],
    ) -> Fix {
        self.log2 = (self.log2 + pressure.doublings(elapsed)).within(floor, ceiling);
        self.log2.exp2() * pressure.gain()
    }
}

/// log₂ of the probability that one Reno flow with an RTT of 100 ms needs at this packet rate. A
/// controller that fell further on a quiet link would only take longer to come back.
pub(crate) fn floor_for(packets_per_second: u64) -> Fix {
    (Fix::int(-2) * Fix::log2_of(packets_per_second / 10)).within(Fix::int(-24), Fix::int(-8))
}

/// The nearest delay to `target` that the link can hold: at least two full packets of the whole link's, so
/// that a slow one stays busy, and at most a third of the buffer.
pub(crate) fn reachable(target: Nanos, link: &Link) -> Nanos {
    let third = (link.room(1500) / 3) as u32;
    target.max(link.time_for(3000).times(link.share)).min(link.time_for(third)).max(Nanos(1))
}
