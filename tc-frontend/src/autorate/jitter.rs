// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How much of a line's delay comes and goes by itself, as the wait for a slot on LTE or cable does.
//!
//! That is the delay's swing when it last kept touching the floor, which a busy queue seldom does.

use crate::eaqm::swing::Swing;

/// Jitter comes near the floor this often in each stretch of so many samples.
const TOUCHES: usize = 3;
const STRETCH: usize = 20;

/// The estimator for one direction. Times are nanoseconds.
#[derive(Debug, Default)]
pub(super) struct Jitter {
    swing: Swing,
    range: i64,
}

impl Jitter {
    /// Takes a delay above the floor.
    pub(super) fn add(&mut self, delay: i64) {
        let Some((swing, samples)) = self.swing.add(delay) else { return };
        let touches = |it: &[i64]| it.iter().filter(|&&delay| delay < swing / 4).count() >= TOUCHES;
        let mut stretches = samples.rchunks_exact(STRETCH.min(samples.len()));
        if swing < self.range / 2 || stretches.all(touches) {
            self.range = swing;
        }
    }

    /// How far above the floor jitter alone takes a delay.
    pub(super) fn range(&self) -> i64 {
        self.range
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The range after a minute of these delays, in milliseconds. They are given a step, and noise up to 1.
    fn feed(jitter: &mut Jitter, delay: impl Fn(f64, f64) -> f64) -> i64 {
        for step in (0..600).map(f64::from) {
            let noise = ((step * 12.9898).sin() * 43_758.545).rem_euclid(1.0);
            jitter.add((delay(step, noise) * 1e6) as i64);
        }
        jitter.range() / 1_000_000
    }

    #[test]
    fn the_wait_for_a_slot_is_jitter_until_it_ends() {
        let mut jitter = Jitter::default();
        assert!((25..60).contains(&feed(&mut jitter, |_, noise| 40.0 * noise)));
        assert!((25..60).contains(&feed(&mut jitter, |_, noise| 50.0 + 40.0 * noise)));
        assert_eq!(feed(&mut jitter, |_, _| 20.0), 0);
    }

    #[test]
    fn neither_a_sawtooth_nor_a_restless_standing_queue_is_jitter() {
        assert_eq!(feed(&mut Jitter::default(), |step, _| step % 30.0), 0);
        assert_eq!(feed(&mut Jitter::default(), |_, noise| 12.0 + 10.0 * noise), 0);
    }
}
