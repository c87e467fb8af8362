// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides whether yielding shortens the core's queue, or only feeds traffic that passes no edge.
//!
//! Edges cannot talk to one another, and to each the others that compete look like such traffic. So
//! the rules rest, where they can, on the delay and the target, which are the same at every edge.
//! The edges of one core then give up together, test together and return together.

mod competing;
mod controlling;
mod testing;

use super::delivery::Delivery;
use super::trim::Reading;
use crate::Nanos;
use aqm_fixed::Fix;
use competing::Competing;
use controlling::Controlling;
use testing::Testing;

/// A delivered rate that is steady for so many seconds is that of an aggregate alone in the core.
const STEADY: Fix = Fix::int(4);
/// It counts as having been alone until it has controlled for so many seconds without one.
const SOLITUDE: Fix = Fix::int(20);

/// What a mode decides by.
struct Facts<'a> {
    now: Nanos,
    /// The seconds since the mode began.
    age: Fix,
    reading: &'a Reading,
    /// The delay, averaged over about a second.
    smooth_delay: Fix,
    /// When the delay was last within two targets.
    calm: Nanos,
    /// The delivered rate when it last had the core to itself, unless that was long ago.
    rate_alone: Option<Fix>,
}

#[derive(Clone, Copy, Debug)]
enum Mode {
    Controlling(Controlling),
    Competing(Competing),
    Testing(Testing),
}

impl Default for Mode {
    fn default() -> Self {
        Self::Controlling(Controlling::default())
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Switch {
    mode: Mode,
    since: Nanos,
    smooth_delay: Fix,
    calm: Nanos,
    /// What is left of [`SOLITUDE`].
    solitude: Fix,
    rate_alone: Fix,
}

impl Switch {
    /// Returns the probability. Unless it `may_compete`, it only controls.
    pub(super) fn update(
        &mut self,
        now: Nanos,
        reading: &Reading,
        delivery: &mut Delivery,
        may_compete: bool,
    ) -> Fix {
        let Reading { delay, elapsed, target, .. } = *reading;
        self.smooth_delay += (delay - self.smooth_delay) * elapsed / (elapsed + Fix::ONE);
        if delay <= target * Fix::int(2) {
            self.calm = now;
        }
        let (age, Self { smooth_delay, calm, .. }) = ((now - self.since).seconds(), *self);
        let rate_alone = (self.solitude > Fix::ZERO).then_some(self.rate_alone);
        let facts = Facts { now, age, reading, smooth_delay, calm, rate_alone };
        let (probability, next) = match &mut self.mode {
            Mode::Controlling(it) => {
                self.solitude -= elapsed;
                if delivery.steady_for(now).min(age) > STEADY {
                    (self.solitude, self.rate_alone) = (SOLITUDE, delivery.least());
                }
                let probability = it.trim.update(reading);
                (probability, may_compete.then(|| it.next(&facts, delivery, probability)).flatten())
            }
            _ if !may_compete => (Fix::ZERO, Some(Mode::default())),
            Mode::Competing(it) => (Fix::ZERO, it.next(&facts, delivery)),
            Mode::Testing(it) => (it.probability(&facts, delivery), it.next(&facts, delivery)),
        };
        let Some(mode) = next else { return probability };
        (self.mode, self.since) = (mode, now);
        match mode {
            Mode::Controlling(_) => delivery.forget_best(),
            Mode::Competing(_) => return Fix::ZERO,
            Mode::Testing(_) => {}
        }
        probability
    }

    /// The value of the statistic `mode`.
    pub(super) fn number(&self) -> u64 {
        match self.mode {
            Mode::Controlling(_) => 0,
            Mode::Competing(_) => 1,
            Mode::Testing(_) => 2,
        }
    }

    /// Trim's probability at the goal.
    pub(super) fn level(&self) -> Fix {
        match self.mode {
            Mode::Controlling(it) => it.trim.level,
            _ => Fix::ZERO,
        }
    }
}
