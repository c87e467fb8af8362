// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the directions apart when only round trips are known.
//!
//! A queue slows every direction that carries data, each to what it has been delivering. If both then
//! rose together, the one with room would be stopped by the other's queue each time. So they take turns.

use super::gauge::Load;
use super::SECOND;

/// The longest turn while the other direction waits for one.
const TURN: u64 = SECOND;
/// A direction that has less than this part of the other's traffic is idle.
const TRICKLE: f64 = 0.01;

#[derive(Debug, Default)]
pub(super) struct Turns {
    holder: usize,
    began: u64,
    has_queued: bool,
}

impl Turns {
    /// Without a queue: which direction may rise, of those that want to.
    pub(super) fn calm(&mut self, now: u64, wants: [bool; 2]) -> [bool; 2] {
        let is_over = std::mem::take(&mut self.has_queued)
            || !wants[self.holder]
            || now.saturating_sub(self.began) > TURN;
        if is_over && wants[1 - self.holder] {
            (self.holder, self.began) = (1 - self.holder, now);
        }
        [0, 1].map(|direction| direction == self.holder)
    }

    /// With a queue: which directions must slow down. One that carries next to nothing, or only the
    /// other's acknowledgements, need not.
    pub(super) fn queued(&mut self, loads: [Load; 2]) -> [bool; 2] {
        self.has_queued = true;
        let has_data = |own: Load, other: Load| {
            own.traffic >= TRICKLE * other.traffic && (!own.is_acks || other.is_acks)
        };
        match [0, 1].map(|it| has_data(loads[it], loads[1 - it])) {
            // Small packets one way, and a trickle of large ones the other.
            [false, false] => [0, 1].map(|it| loads[it].is_acks),
            suspects => suspects,
        }
    }
}
