// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Leaving the flows alone, and choosing when to test whether the other traffic has gone.
//!
//! A test that fails costs the flows a part of their windows, so it waits for a sign, or long.

use super::{Controlling, Delivery, Facts, Mode, Reading, Testing, STEADY};
use crate::units::milli;
use crate::Nanos;
use aqm_fixed::Fix;

/// Without a sign, tests are one, two or four of these apart.
const ROUND: Nanos = Nanos::millis(30_000);
/// The seconds and round trips of steadiness that show an aggregate to be alone at less than its best rate.
const LONG_STEADY: Fix = Fix::int(6);
const LONG_STEADY_ROUND_TRIPS: Fix = Fix::int(5);
/// The seconds for which the queue must stay short by itself.
const QUIET: Fix = Fix::int(4);
/// The seconds that other traffic is given to fill the buffer.
const FILLING: Fix = Fix::int(6);
/// The least round trip is remembered for one to two times so many seconds.
const MEMORY: Fix = Fix::int(8);
/// An aggregate of fewer kilobytes per second has nothing to test with.
const TRICKLE: Fix = Fix::int(8);
/// A buffer that holds so many targets is not small.
const DEEP: Fix = Fix::int(5);

#[derive(Clone, Copy, Debug)]
pub(super) struct Competing {
    /// The delivered rate at which a test has just failed, or 0.
    failed_at: Fix,
    /// Whether the reason for competing holds only in a small buffer.
    assumes_small_buffer: bool,
    quiet: Fix,
    /// The delay, averaged over [`MEMORY`].
    usual: Fix,
    /// The least round trips of this spell of [`MEMORY`] and of the last, and this one's length.
    least_rtts: [Fix; 2],
    remembered: Fix,
}

impl Competing {
    pub(super) fn begin(failed_at: Fix, assumes_small_buffer: bool) -> Mode {
        Mode::Competing(Self {
            failed_at,
            assumes_small_buffer,
            quiet: Fix::ZERO,
            usual: Fix::ZERO,
            least_rtts: [Fix::MAX; 2],
            remembered: Fix::ZERO,
        })
    }

    pub(super) fn next(&mut self, facts: &Facts<'_>, delivery: &Delivery) -> Option<Mode> {
        let Reading { delay, elapsed, target, goal, .. } = *facts.reading;
        self.quiet =
            if facts.smooth_delay > target.max(goal) { Fix::ZERO } else { self.quiet + elapsed };
        if self.quiet > QUIET {
            return Some(Mode::default());
        }
        if self.assumes_small_buffer && delay > target * DEEP {
            return Some(Controlling::resume(facts.reading, Fix::ZERO));
        }
        let (has_dipped, has_fallen) = (self.has_dipped(facts), self.has_fallen(facts));
        let is_due = is_due(facts);
        let is_time = is_due || has_dipped || has_fallen || self.seems_alone(facts, delivery);
        let is_solo = facts.rate_alone.is_some() && !is_due;
        (is_time && delivery.mean() > TRICKLE)
            .then(|| Testing::begin(facts.reading, delivery, is_solo))
    }

    /// Whether the round trip is well below what the flows' own sawtooth has been reaching.
    fn has_fallen(&mut self, facts: &Facts<'_>) -> bool {
        let (rtt, [least, earlier]) = (facts.reading.rtt(), self.least_rtts);
        if facts.age > FILLING * milli(500) {
            self.least_rtts[0] = least.min(rtt);
            self.remembered += facts.reading.elapsed;
        }
        if self.remembered > MEMORY {
            (self.least_rtts, self.remembered) = ([Fix::MAX, self.least_rtts[0]], Fix::ZERO);
        }
        earlier != Fix::MAX && rtt < least.min(earlier) * milli(750)
    }

    /// Whether the queue is far shorter than it has been. Another edge's test looks like this, and
    /// holds only if all join it.
    fn has_dipped(&mut self, facts: &Facts<'_>) -> bool {
        let Reading { delay, elapsed, .. } = *facts.reading;
        self.usual += (delay - self.usual) * elapsed / (elapsed + MEMORY);
        facts.smooth_delay < self.usual * milli(650)
    }

    fn seems_alone(&self, facts: &Facts<'_>, delivery: &Delivery) -> bool {
        let best = facts.rate_alone.unwrap_or(delivery.best);
        let is_at_best = delivery.least() > (best * milli(950)).max(self.failed_at * milli(1030));
        let long = LONG_STEADY + facts.reading.rtt() * LONG_STEADY_ROUND_TRIPS;
        let needed = match facts.rate_alone {
            _ if is_at_best => STEADY,
            // This is more often a lull among CUBIC flows than a core that has slowed meanwhile.
            Some(alone) if delivery.least() < alone * milli(900) => long * milli(1600),
            _ => long,
        };
        delivery.steady_for(facts.now).min(facts.age) > needed
    }
}

/// Rounds count from when the queue grew long, which every edge saw at the same time. Flows that
/// need long to regain their windows skip one, and an aggregate that had the core to itself three.
fn is_due(facts: &Facts<'_>) -> bool {
    let Facts { now, age, reading, calm, .. } = *facts;
    let recovery = reading.flow_rate * reading.rtt() * reading.rtt();
    let rounds =
        if facts.rate_alone.is_some() { 4 } else { (recovery * milli(250)).round().clamp(1, 2) };
    let period = ROUND.0 * rounds;
    let round = |at: Nanos| (at - calm).0 / period.max(1);
    let is_new_round = round(now) != round(now - Nanos::from_seconds(reading.elapsed));
    // In a small buffer the count keeps starting again.
    is_new_round && age > FILLING || age > Nanos(2 * period).seconds()
}
