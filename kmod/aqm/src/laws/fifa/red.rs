// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gentle RED (Floyd and Jacobson 1993), with the adaptive max_p of Floyd, Gummadi and Shenker.

use super::Queue;
use crate::units::{from_decimal, milli, to_decimal};
use crate::Nanos;
use aqm_fixed::{Ewma, Fix};
use aqm_proto::fifa::{RED_MAX, RED_MAX_P, RED_MIN, RED_WEIGHT};
use aqm_proto::{Preset, Settings};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Red {
    average: Ewma,
    weight: Fix,
    min: u64,
    max: u64,
    max_p: Fix,
    adaptive: bool,
    /// The target, in packets, that the thresholds were derived from, unless one was given.
    target: Option<Fix>,
    packet_rate: Fix,
}

impl Red {
    /// `target` is in packets.
    pub(super) fn configure(&mut self, settings: &Settings, target: Fix, packet_rate: Fix) {
        let half_target = (target * milli(500)).round().clamp(RED_MIN.min, RED_MIN.max);
        let under_max = settings.get(&RED_MAX).map(|max| (max / 3).clamp(RED_MIN.min, RED_MIN.max));
        self.min = settings.get(&RED_MIN).or(under_max).unwrap_or(half_target);
        self.max = settings.get(&RED_MAX).unwrap_or(3 * self.min);
        self.target = settings.get(&RED_MIN).or(under_max).is_none().then_some(target);
        // The published average spans a second of packets, which is slower than the flows it steers.
        let spans = if settings.preset() == Preset::Paper { Fix::ONE } else { Fix::int(20) };
        let weight = (spans / packet_rate).within(Fix::from_bits(5), Fix::ONE);
        self.weight = settings.get(&RED_WEIGHT).map_or(weight, from_decimal);
        self.packet_rate = packet_rate;
        let given = settings.get(&RED_MAX_P).map(from_decimal);
        self.adaptive = given.is_none();
        if given.is_some() || self.max_p == Fix::ZERO {
            self.max_p = given.unwrap_or(milli(20));
        }
    }

    pub(super) fn step(&mut self, queue: &Queue, elapsed: Nanos) -> Fix {
        // An idle link counts as packets that found the queue empty.
        let possible = (self.packet_rate * elapsed.seconds()).round().min(u32::MAX.into()) as u32;
        let samples =
            if queue.packets == Fix::ZERO { possible.max(queue.arrivals) } else { queue.arrivals };
        // In rounds the target grows with the conditions, and the thresholds count as if they did too.
        let grown = self.target.filter(|&target| target < queue.target);
        let packets = grown.map_or(queue.packets, |target| queue.packets * target / queue.target);
        let average = self.average.repeat(packets, self.weight, samples);

        let (min, max) = (Fix::count(self.min), Fix::count(self.max));
        let position = (average - min) / (max - min);
        if self.adaptive {
            let error = (position - milli(500)).within(-milli(500), Fix::int(2));
            let factor = (error * elapsed.min(Nanos::SECOND).seconds()).exp2();
            self.max_p = (self.max_p * factor).within(Fix::ratio(1, 100_000), milli(500));
        }
        if average < max {
            self.max_p * position.max(Fix::ZERO)
        } else if self.adaptive {
            // From max_p to 1 in equal ratios: a straight line would leap from a small max_p.
            self.max_p.pow((Fix::ONE - (average - max) / (Fix::int(4) * max)).max(Fix::ZERO))
        } else {
            self.max_p + (Fix::ONE - self.max_p) * (average - max) / max
        }
    }

    pub(super) fn derived(&self, settings: &mut Settings) {
        settings.set(&RED_MIN, self.min);
        settings.set(&RED_MAX, self.max);
        if settings.get(&RED_WEIGHT).is_none() {
            settings.set(&RED_WEIGHT, to_decimal(self.weight));
        }
    }

    pub(super) fn middle(&self) -> u64 {
        (self.min + self.max) / 2
    }
}
