// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Random Exponential Marking (Athuraliya, Low, Li and Yin 2001).
//!
//! A price rises with the queue's excess over its target, and with the input's over the capacity.
//! The probability is 1 − φ^(−price).

use super::Queue;
use crate::units::milli;
use crate::Nanos;
use aqm_fixed::Fix;
use core::mem::{replace, take};

/// γ · ln φ, for the published γ = 0.001 and φ = 1.001.
const PUBLISHED_STEP: Fix = Fix::ratio(9995, 10_000_000_000);
/// The published weight of the excess, 0.1 in every 2 ms, per second.
const PUBLISHED_EXCESS: Fix = Fix::int(50);
const PUBLISHED_PERIOD: Nanos = Nanos::millis(2);
const MOST_PRICE: Fix = Fix::int(4);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rem {
    /// The price times ln φ.
    price: Fix,
    /// The time and the packets since it last moved.
    waited: Nanos,
    input: Fix,
    /// log₂ of the price over the least that is of use.
    log_markup: Fix,
    last_queue: Fix,
}

/// 1 − e^(−price). For a small price, the price itself is nearer to that than the table is.
fn probability(price: Fix) -> Fix {
    if price < milli(10) {
        price
    } else {
        Fix::ONE - (-price / Fix::LN_2).exp2()
    }
}

impl Rem {
    /// Takes a packet that counts for `input` packets, on a link of `capacity` packets a second.
    ///
    /// The input includes what is then dropped. The queue's growth cannot stand in for the input
    /// less the capacity: it is 0 on an idle link, where the price must fall fastest.
    pub(super) fn published_step(
        &mut self,
        queue: &Queue,
        elapsed: Nanos,
        input: Fix,
        capacity: Fix,
    ) -> Fix {
        (self.waited, self.input) = (self.waited + elapsed, self.input + input);
        if self.waited >= PUBLISHED_PERIOD {
            let seconds = take(&mut self.waited).seconds();
            let excess = PUBLISHED_EXCESS * seconds * (queue.packets - queue.target);
            let mismatch = take(&mut self.input) - capacity * seconds;
            self.price =
                (self.price + PUBLISHED_STEP * (excess + mismatch)).within(Fix::ZERO, MOST_PRICE);
        }
        probability(self.price)
    }

    /// The queue's excess and its growth move the logarithm of the price, which suits any link.
    pub(super) fn step(&mut self, queue: &Queue, elapsed: Nanos) -> Fix {
        let level = |packets: Fix| (packets + queue.target).log2();
        let growth = level(queue.packets) - level(replace(&mut self.last_queue, queue.packets));
        let change = queue.pressure.doublings(elapsed) + Fix::int(2) * growth;
        self.log_markup =
            (self.log_markup + change).within(Fix::ZERO, MOST_PRICE.log2() - queue.floor);
        probability((queue.floor + self.log_markup).exp2() - queue.floor.exp2())
    }
}
