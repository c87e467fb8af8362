// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Random Exponential Marking (Athuraliya, Low, Li and Yin 2001).
//!
//! A price rises with the queue's excess and with its growth, and p = 1 − φ^(−price).

use super::Queue;
use crate::units::milli;
use crate::Nanos;
use aqm_fixed::Fix;

/// γ · ln φ, for the published γ = 0.001 and φ = 1.001.
const PUBLISHED_STEP: Fix = Fix::ratio(1, 1_000_000);
/// The published weight of the excess, 0.1 in every 2 ms, per second.
const PUBLISHED_EXCESS: Fix = Fix::int(50);

#[derive(Debug, Default)]
pub(super) struct Rem {
    /// The price times ln φ.
    price: Fix,
    last_queue: Fix,
}

impl Rem {
    pub(super) fn published_step(&mut self, queue: &Queue, elapsed: Nanos) -> Fix {
        self.reprice(queue, PUBLISHED_STEP, PUBLISHED_EXCESS * elapsed.seconds(), Fix::ZERO)
    }

    /// With a step in proportion to the price, in units of the target, which suits any link.
    pub(super) fn step(&mut self, queue: &Queue, elapsed: Nanos) -> Fix {
        let step = self.price / (queue.target + (queue.packets + self.last_queue) * milli(500));
        let excess_weight = elapsed.min(Nanos::SECOND).seconds() * milli(700);
        self.reprice(queue, step * milli(1500), excess_weight, queue.floor.exp2())
    }

    fn reprice(&mut self, queue: &Queue, step: Fix, excess_weight: Fix, least: Fix) -> Fix {
        let mismatch =
            excess_weight * (queue.packets - queue.target) + queue.packets - self.last_queue;
        self.last_queue = queue.packets;
        self.price = (self.price + step * mismatch).within(least, Fix::int(4));
        // 1 − e^(−price). For a small price the series is more exact than the table.
        if self.price < milli(10) {
            self.price - least
        } else {
            Fix::ONE - (-self.price / Fix::LN_2).exp2()
        }
    }
}
