// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Signalling ever harder, to see which gives way: the queue, or the aggregate's delivered rate.
//!
//! The signals pause while the rate is down. That bounds what other traffic can take. And where all
//! traffic passes edges that test together, what one loses another gains, so one always signals.

use super::{Competing, Controlling, Delivery, Facts, Mode, Reading};
use crate::units::milli;
use aqm_fixed::Fix;

/// Signals to each flow in a second, beyond those that would hold its rate.
const FIRST_PRESSURE: Fix = milli(800);
const MOST_PER_ROUND_TRIP: Fix = Fix::int(2);
/// The signals fade between these parts of the rate at the start.
const FULL_PRESSURE: Fix = milli(970);
const NO_PRESSURE: Fix = milli(850);
/// An aggregate that is alone keeps at least this part.
const KEPT_ALONE: Fix = milli(900);
/// The round trip must fall to this part of itself again and again, within so many seconds and round trips.
const PROGRESS: Fix = milli(850);
const PATIENCE: Fix = Fix::int(4);
const PATIENCE_ROUND_TRIPS: Fix = Fix::int(3);

#[derive(Clone, Copy, Debug)]
pub(super) struct Testing {
    /// The delivered rate and the round trip at its start.
    rate: Fix,
    rtt: Fix,
    /// Whether it expects no other edge to join in.
    is_solo: bool,
    /// The round trip at the last [`PROGRESS`], and the test's age then.
    progress: (Fix, Fix),
}

impl Testing {
    pub(super) fn begin(reading: &Reading, delivery: &Delivery, is_solo: bool) -> Mode {
        let rtt = reading.rtt();
        Mode::Testing(Self { rate: delivery.least(), rtt, is_solo, progress: (rtt, Fix::ZERO) })
    }

    pub(super) fn probability(&self, facts: &Facts<'_>, delivery: &Delivery) -> Fix {
        let reading = facts.reading;
        // Once a failure has had time to show, the pressure doubles every second.
        let doublings = (facts.age - self.rtt * Fix::int(2) - Fix::ONE).max(Fix::ZERO);
        let pressure = (FIRST_PRESSURE * doublings.exp2()).min(MOST_PER_ROUND_TRIP / reading.rtt());
        // Other edges join in only once the queue has dipped, so a falling one excuses some loss.
        let fallen = if self.is_solo { Fix::ONE } else { (reading.rtt() / self.rtt).min(Fix::ONE) };
        let kept = delivery.latest() / (self.rate * fallen.sqrt());
        let zeal =
            ((kept - NO_PRESSURE) / (FULL_PRESSURE - NO_PRESSURE)).within(Fix::ZERO, Fix::ONE);
        (reading.reno(Fix::ONE) + pressure / reading.flow_rate) * zeal
    }

    pub(super) fn next(&mut self, facts: &Facts<'_>, delivery: &Delivery) -> Option<Mode> {
        let reading = facts.reading;
        if reading.delay <= reading.goal * milli(1500) {
            return Some(Controlling::resume(reading, self.rate));
        }
        if reading.rtt() < self.progress.0 * PROGRESS {
            self.progress = (reading.rtt(), facts.age);
        }
        let (rtt, age) = self.progress;
        let is_futile = facts.age > age + PATIENCE + rtt * PATIENCE_ROUND_TRIPS;
        let has_lost = self.is_solo && delivery.latest() < self.rate * KEPT_ALONE;
        (is_futile || has_lost).then(|| Competing::begin(self.rate, false))
    }
}
