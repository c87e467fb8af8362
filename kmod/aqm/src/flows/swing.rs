// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds how far the queue swings by itself, because its flows arrive in bursts.
//!
//! ACKs that wait behind a large packet on a slow uplink, or for a slot of a radio, come to the sender
//! at once, and it answers with a burst. The queue is then long and empty by turns, while the link
//! has room. Signals for that would leave it idle for longer.

use crate::units::Lapse;

/// The ticks in a row that make a pattern. A sawtooth empties the queue just once.
const REPEATS: u8 = 5;
/// Once the link is kept busy the bursts can no longer be seen. So what was found fades slowly, by
/// one part in this many at each tick.
const FADING: u32 = 512;
/// The most that is allowed for, in targets.
const MOST: u32 = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Swing {
    /// The longest wait since the last tick.
    peak: Lapse,
    /// The least of those, over a run of so many ticks in which the link was also idle.
    least_peak: Lapse,
    run: u8,
    allowance: u32,
}

impl Swing {
    #[inline(always)]
    pub(super) fn sample(&mut self, wait: Lapse) {
        if wait > self.peak {
            self.peak = wait;
        }
    }

    /// Returns what flows may wait beyond the `target`.
    pub(super) fn tick(&mut self, was_idle: bool, target: Lapse) -> Lapse {
        let peak = core::mem::take(&mut self.peak);
        self.least_peak = if self.run == 0 { peak } else { peak.min(self.least_peak) };
        self.run = if was_idle && peak > target { self.run + 1 } else { 0 };
        self.allowance -= self.allowance.div_ceil(FADING);
        if self.run == REPEATS {
            // The bursts grow as their flows speed up.
            let beyond = self
                .least_peak
                .0
                .saturating_sub(target.0)
                .saturating_mul(2)
                .min(target.times(MOST).0);
            (self.allowance, self.run) = (self.allowance.max(beyond), 0);
        }
        Lapse(self.allowance)
    }
}
