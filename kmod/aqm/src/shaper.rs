// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The shaper's clock: the earliest time at which the next packet may leave.

use crate::{Nanos, Rate};
use aqm_proto::shared::{BANDWIDTH, MPU, OVERHEAD};
use aqm_proto::Settings;

/// The most lateness, from timers or a busy CPU, that is made up by sending faster.
const CATCH_UP: Nanos = Nanos::millis(10);

#[derive(Debug, Default)]
pub(crate) struct Shaper {
    /// Nanoseconds per byte with 32 fraction bits; 0 when not shaping.
    byte_time: u64,
    overhead: u64,
    mpu: u64,
    next: Nanos,
    /// The part of a nanosecond that `next` leaves out. At 100 Gbit/s an ACK takes only five.
    fraction: u32,
}

impl Shaper {
    pub(crate) fn configure(&mut self, settings: &Settings) {
        let byte_time = settings.get(&BANDWIDTH).map_or(0, |rate| Rate(rate).byte_time().to_bits());
        if self.byte_time != byte_time as u64 {
            // A wait that was computed at the old rate could last for minutes.
            self.reset();
        }
        self.byte_time = byte_time as u64;
        self.overhead = settings.value(&OVERHEAD);
        self.mpu = settings.value(&MPU);
    }

    pub(crate) fn reset(&mut self) {
        self.next = Nanos::ZERO;
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.byte_time != 0
    }

    #[inline]
    pub(crate) fn next(&self) -> Nanos {
        self.next
    }

    /// Idle time earns no credit.
    #[inline]
    pub(crate) fn wake(&mut self, now: Nanos) {
        self.next = self.next.max(now);
    }

    #[inline]
    pub(crate) fn charge(&mut self, now: Nanos, bytes: u32, segments: u32) {
        let segments = u64::from(segments);
        let wire = (u64::from(bytes) + segments * self.overhead).max(segments * self.mpu);
        let time = u128::from(wire) * u128::from(self.byte_time) + u128::from(self.fraction);
        let start = if self.next == Nanos::ZERO { now } else { self.next.max(now - CATCH_UP) };
        self.next = start + Nanos((time >> 32) as u64);
        self.fraction = time as u32;
    }
}
