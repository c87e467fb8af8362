// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the directions apart when only round trips are known.
//!
//! A queue slows every direction that carries data, each to what it has been delivering. If both then
//! rose together, the one with room would be stopped by the other's queue each time. So they take turns.

use super::gauge::Load;
use super::SECOND;

/// The longest turn while the other direction waits for one.
const TURN: u64 = SECOND;
/// A turn outlasts a pause of this length. TCP that has been slowed down a lot sends in fits, and would
/// otherwise lose every turn at once, and be slowed again by the other direction's next queue.
const PAUSE: u64 = SECOND / 2;
/// A direction that has less than this part of the other's traffic is idle.
const TRICKLE: f64 = 0.01;

#[derive(Debug, Default)]
pub(super) struct Turns {
    holder: usize,
    began: u64,
    /// When the holder last wanted more.
    wanted: u64,
    has_queued: bool,
}

impl Turns {
    /// Without a queue: which direction may rise, of those that want to.
    pub(super) fn calm(&mut self, now: u64, wants: [bool; 2]) -> [bool; 2] {
        if wants[self.holder] {
            self.wanted = now;
        }
        let is_over = std::mem::take(&mut self.has_queued)
            || now.saturating_sub(self.wanted) > PAUSE
            || now.saturating_sub(self.began) > TURN;
        if is_over && wants[1 - self.holder] {
            (self.holder, self.began, self.wanted) = (1 - self.holder, now, now);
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

#[cfg(test)]
mod tests {
    use super::super::MS;
    use super::*;

    #[test]
    fn a_turn_outlasts_a_short_pause_but_not_a_long_one() {
        let mut turns = Turns::default();
        let mut calm = |ms, wants| turns.calm(10 * SECOND + ms * MS, wants);
        assert_eq!(calm(0, [false, true]), [false, true]);
        assert_eq!(calm(200, [true, false]), [false, true]);
        assert_eq!(calm(300, [true, true]), [false, true]);
        assert_eq!(calm(700, [true, false]), [false, true]);
        assert_eq!(calm(900, [true, false]), [true, false]);
    }
}
