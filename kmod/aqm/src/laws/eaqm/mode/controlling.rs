// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holding the queue short, and noticing when that is in vain.

use super::{Competing, Delivery, Facts, Mode, Reading};
use crate::laws::eaqm::trim::Trim;
use crate::units::milli;
use aqm_fixed::{Ewma, Fix};

/// A queue of so many targets is long, and one of so many is more than edges with fast flows keep.
const LONG: Fix = Fix::int(3);
const RAISED: Fix = milli(1500);
/// Edges shorten a long queue within so many seconds and round trips.
const PATIENCE: Fix = milli(2500);
const PATIENCE_ROUND_TRIPS: Fix = Fix::int(3);
/// The seconds of hunger behind a raised queue that are borne.
const MOST_HUNGER: Fix = Fix::int(5);
/// For so many seconds after a test, less evidence will do.
const PROBATION: Fix = Fix::int(10);
/// Delays that keep this close together are those of an empty queue, on a route that has grown longer.
const STILL: Fix = Fix::ratio(1, 10_000);
/// The seconds that the agent is given to find that out. It needs the queue to stay empty.
const SURVEY: Fix = Fix::int(20);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Controlling {
    pub(super) trim: Trim,
    /// In seconds.
    long_for: Fix,
    hunger: Fix,
    /// The delivered rate before the test that led here, or 0.
    before_test: Fix,
    /// A recent delay, and the share of those since that were within [`STILL`] of it.
    anchor: Fix,
    stillness: Ewma,
}

impl Controlling {
    /// Takes over from flows that have been left alone.
    pub(super) fn resume(reading: &Reading, before_test: Fix) -> Mode {
        let trim = Trim { level: reading.reno(Fix::ONE).min(milli(500)) };
        Mode::Controlling(Self { trim, before_test, ..Self::default() })
    }

    pub(super) fn next(
        &mut self,
        facts: &Facts<'_>,
        delivery: &Delivery,
        probability: Fix,
    ) -> Option<Mode> {
        let has_yielded =
            delivery.latest() * Fix::int(3) <= delivery.best || probability > milli(400);
        let (is_stuck, is_starved) = (self.is_stuck(facts), self.is_starved(facts, delivery));
        // A few outside flows let a test drain the queue, and only then take the room.
        let has_relapsed = facts.age < PROBATION
            && facts.smooth_delay > facts.reading.target * milli(2000)
            && delivery.mean() * Fix::int(2) < self.before_test;
        let is_in_vain = is_stuck && has_yielded || has_relapsed || is_starved;
        (!self.may_be_distance(facts) && is_in_vain)
            .then(|| Competing::begin(self.before_test, is_starved))
    }

    /// Whether the delay keeps to one value. Even a slowly growing queue does not.
    fn may_be_distance(&mut self, facts: &Facts<'_>) -> bool {
        let is_still = (facts.reading.delay - self.anchor).abs() < STILL;
        if !is_still && self.stillness.get() < milli(200) {
            self.anchor = facts.reading.delay;
        }
        self.stillness.update(Fix::count(is_still.into()), milli(150)) > milli(400)
            && (facts.now - facts.calm).seconds() < SURVEY
    }

    /// Whether the queue has been long for longer than edges would let it, and is not falling.
    fn is_stuck(&mut self, facts: &Facts<'_>) -> bool {
        let Reading { delay, elapsed, target, .. } = *facts.reading;
        self.long_for = if delay > target * LONG { self.long_for + elapsed } else { Fix::ZERO };
        self.long_for > PATIENCE + facts.reading.rtt() * PATIENCE_ROUND_TRIPS
            && delay > facts.smooth_delay * milli(950)
    }

    /// A small buffer never shows a long queue. There the sign is that most of the rate has gone,
    /// and not because the core has slowed, which would leave a steady one.
    fn is_starved(&mut self, facts: &Facts<'_>, delivery: &Delivery) -> bool {
        let Reading { elapsed, target, .. } = *facts.reading;
        let is_hungry = facts.smooth_delay > target * RAISED
            && delivery.mean() * Fix::int(4) < delivery.best
            && delivery.steady_for(facts.now) < milli(2500);
        let change = if is_hungry { elapsed } else { -elapsed * milli(250) };
        self.hunger = (self.hunger + change).max(Fix::ZERO);
        self.hunger > MOST_HUNGER
    }
}
