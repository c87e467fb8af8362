// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The PI controller (Hollot, Misra, Towsley and Gong 2001).

use super::Queue;
use crate::laws::steering::Steered;
use crate::Nanos;
use aqm_fixed::Fix;

/// The published coefficients, a = 1.822·10⁻⁵ and b = 1.816·10⁻⁵ at 170 Hz, as a gain per packet
/// and a gain per packet-second.
const PROPORTIONAL: Fix = Fix::ratio(1816, 100_000_000);
const INTEGRAL: Fix = Fix::ratio(6 * 170, 100_000_000);
const PUBLISHED_PERIOD: Nanos = Nanos(Nanos::SECOND.0 / 170);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pi {
    probability: Fix,
    last_queue: Fix,
    /// Since the last sample of the queue.
    waited: Nanos,
    steered: Steered,
}

impl Pi {
    /// With the published constants, which suit 60 flows on 15 Mbit/s.
    pub(super) fn published_step(&mut self, queue: &Queue, elapsed: Nanos) -> Fix {
        self.waited = self.waited + elapsed;
        if self.waited < PUBLISHED_PERIOD {
            return self.probability;
        }
        let elapsed = core::mem::take(&mut self.waited);
        let change = PROPORTIONAL * (queue.packets - self.last_queue)
            + INTEGRAL * (queue.packets - queue.target) * elapsed.seconds();
        self.last_queue = queue.packets;
        self.probability = (self.probability + change).within(Fix::ZERO, Fix::ONE);
        self.probability
    }

    /// With both gains in proportion to the probability, which suits any number of flows.
    pub(super) fn step(&mut self, queue: &Queue, elapsed: Nanos) -> Fix {
        self.steered.step(queue.pressure, elapsed, [queue.floor, queue.ceiling])
    }
}
