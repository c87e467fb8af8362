// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rate at which the core delivers an aggregate's bytes.
//!
//! Bytes sent from time a to time b leave the core from a + q(a) to b + q(b). So this rate, unlike
//! the sending rate, stays the same while an aggregate that is alone in the core fills or drains it.
//! The edge does not see what the core drops, so a rate reads too high while the core's buffer
//! overflows. The least of the last few is free of that.

use crate::units::milli;
use crate::Nanos;
use aqm_fixed::{Ewma, Fix};
use core::mem::replace;

/// The least time that one rate covers.
const SPAN: Nanos = Nanos::millis(500);
/// What is left of the best rate after each new one: half after about a minute.
const FADING: Fix = milli(995);
/// Rates within this part of one another count as steady.
const TOLERANCE: Fix = milli(40);

/// The bytes sent until some time.
#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    at: Nanos,
    bytes: u64,
}

/// Rates are in kilobytes per second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delivery {
    /// It waits for the first probe that was sent after it.
    sent: Mark,
    /// The mark before it, at the time when it left the core.
    delivered: Mark,
    is_waiting: bool,
    /// When the last probe was sent, and the delay that it met.
    probe: (Nanos, Nanos),
    /// The newest first.
    rates: [Fix; 4],
    mean: Ewma,
    pub(super) best: Fix,
    /// The rate that has held since `unsteady`.
    plateau: Ewma,
    unsteady: Nanos,
}

impl Delivery {
    /// Takes an answered probe, and the count of bytes sent.
    pub(super) fn update(&mut self, now: Nanos, rtt: Nanos, delay: Nanos, bytes: u64) {
        let probed = now - rtt;
        let (probed_before, delay_before) = replace(&mut self.probe, (probed, delay));
        if self.is_waiting && probed >= self.sent.at {
            // The mark's delay lies between those of the probes around it.
            let late = Fix::ratio((self.sent.at - probed_before).0, (probed - probed_before).0)
                .min(Fix::ONE);
            let at = self.sent.at + delay.times(late) + delay_before.times(Fix::ONE - late);
            let before = replace(&mut self.delivered, Mark { at, ..self.sent });
            if before.at != Nanos::ZERO && at > before.at {
                let amount = self.sent.bytes.wrapping_sub(before.bytes).saturating_mul(1000);
                self.note(now, Fix::ratio(amount, (at - before.at).as_micros()));
            }
            self.is_waiting = false;
        }
        if !self.is_waiting && now - self.sent.at >= SPAN {
            (self.sent, self.is_waiting) = (Mark { at: now, bytes }, true);
        }
    }

    fn note(&mut self, now: Nanos, rate: Fix) {
        self.rates.rotate_right(1);
        self.rates[0] = rate;
        self.best = self.mean.update(rate, milli(400)).max(self.best * FADING);
        let least = self.least();
        if (least - self.plateau.get()).abs() >= self.plateau.get() * TOLERANCE {
            (self.plateau, self.unsteady) = (Ewma::new(least), now);
        }
        self.plateau.update(least, milli(100));
    }

    pub(super) fn latest(&self) -> Fix {
        self.rates[0]
    }

    /// Of the last two seconds.
    pub(super) fn least(&self) -> Fix {
        self.rates.into_iter().fold(Fix::MAX, Fix::min)
    }

    /// Over a second or two.
    pub(super) fn mean(&self) -> Fix {
        self.mean.get()
    }

    /// In seconds.
    pub(super) fn steady_for(&self, now: Nanos) -> Fix {
        if self.least() == Fix::ZERO {
            Fix::ZERO
        } else {
            (now - self.unsteady).seconds()
        }
    }

    pub(super) fn forget_best(&mut self) {
        self.best = self.mean();
    }
}
