// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The shaper's clock: the earliest time at which the next packet may leave.

use crate::{Nanos, Rate};
use aqm_fixed::mul_div;
use aqm_proto::shared::{
    BANDWIDTH, FRAMING, INGRESS, MPU, OVERHEAD, OVERHEAD_FROM, TIMER_GAP, UNDERHEAD,
};
use aqm_proto::Settings;

/// The most lateness, from timers or a busy CPU, that is made up by sending faster.
pub(crate) const CATCH_UP: Nanos = Nanos::millis(10);
/// The default gap between alarms, unless so many bytes take less: they may all leave at once. A ping may
/// wait for as long. Each alarm costs as much as several packets do.
pub(crate) const GAP: Nanos = Nanos::micros(130);
const LONGEST_BATCH: u64 = 130_000;
/// With `ingress`, the most bytes of dropped packets that wait to be charged.
const MOST_OWED: u64 = 1 << 16;

/// How a packet will lie on the wire.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frames {
    /// The bytes of each frame that come before its IP header.
    pub header: u32,
    /// The length of each segment of a GSO packet but the last. If that is 0, or more than the packet
    /// has room for, as SCTP gives it, all are taken to be equal.
    pub segment: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Cells {
    #[default]
    None,
    Atm,
    Ptm,
}

/// What the line adds to a frame.
#[derive(Debug, Default, PartialEq, Eq)]
struct Framing {
    overhead: i64,
    mpu: u64,
    from_ip: bool,
    cells: Cells,
}

impl Framing {
    fn new(settings: &Settings) -> Self {
        let less = settings.get(&UNDERHEAD).unwrap_or(0);
        Self {
            overhead: settings.value(&OVERHEAD) as i64 - less as i64,
            mpu: settings.value(&MPU),
            from_ip: settings.flag(&OVERHEAD_FROM),
            cells: match settings.value(&FRAMING) {
                0 => Cells::None,
                1 => Cells::Atm,
                _ => Cells::Ptm,
            },
        }
    }

    fn one(&self, bytes: u32, header: u32) -> u64 {
        let bytes = if self.from_ip { bytes.saturating_sub(header) } else { bytes };
        let bytes = u64::from(bytes).saturating_add_signed(self.overhead).max(self.mpu);
        match self.cells {
            Cells::None => bytes,
            Cells::Atm => bytes.div_ceil(48) * 53,
            Cells::Ptm => bytes + bytes.div_ceil(64),
        }
    }

    /// The bytes on the line for a packet of so many segments.
    fn wire(&self, bytes: u32, segments: u32, frames: Frames) -> u64 {
        if segments <= 1 {
            return self.one(bytes, frames.header);
        }
        let fits = frames.segment != 0 && frames.segment.saturating_mul(segments - 1) < bytes;
        let full = if fits { frames.segment } else { bytes / segments };
        let last = bytes.saturating_sub(full.saturating_mul(segments - 1));
        let rest = self.one(full, frames.header).saturating_mul((segments - 1).into());
        rest.saturating_add(self.one(last, frames.header))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Shaper {
    /// Nanoseconds per byte with 32 fraction bits; 0 when not shaping.
    byte_time: u64,
    next: Nanos,
    /// In a pool, the nanoseconds of link time that are paid for and not yet used.
    pub(crate) credit: i64,
    /// The part of a nanosecond that `next` leaves out. At 100 Gbit/s an ACK takes only five.
    fraction: u32,
    /// Whether anything but a packet's length is charged.
    framed: bool,
    ingress: bool,
    framing: Framing,
    /// The link header of the last packet that left, which stands in for that of a dropped one.
    header: u32,
    owed: u64,
    /// The last time for which a timer was set, and the least time between two.
    alarm: Nanos,
    gap: Nanos,
}

impl Shaper {
    pub(crate) fn configure(&mut self, settings: &Settings, now: Nanos) {
        let rate = settings.get(&BANDWIDTH);
        let byte_time = rate.map_or(0, |rate| Rate(rate).byte_time().to_bits() as u64);
        if self.byte_time == 0 {
            self.reset();
        } else if self.next > now {
            // What is left of the last packet goes at the new rate.
            self.next = now + Nanos(mul_div((self.next - now).0, byte_time, self.byte_time));
        }
        self.byte_time = byte_time;
        let usual =
            mul_div(LONGEST_BATCH, 1_000_000, rate.unwrap_or(u64::MAX)).min(GAP.as_micros());
        self.gap = Nanos::micros(settings.get(&TIMER_GAP).unwrap_or(usual));
        self.framing = Framing::new(settings);
        self.ingress = settings.flag(&INGRESS);
        self.framed = self.ingress || self.framing != Framing::default();
    }

    pub(crate) fn reset(&mut self) {
        (self.next, self.owed, self.credit) = (Nanos::ZERO, 0, 0);
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.byte_time != 0
    }

    #[inline]
    pub(crate) fn is_framed(&self) -> bool {
        self.framed
    }

    #[inline]
    pub(crate) fn next(&self) -> Nanos {
        self.next
    }

    /// In a pool it only tells whether the link is busy.
    #[inline]
    pub(crate) fn set_next(&mut self, next: Nanos) {
        self.next = next;
    }

    #[inline]
    pub(crate) fn gap(&self) -> Nanos {
        self.gap
    }

    /// The time for which to set a timer. Packets that fall due before then leave late, and those
    /// after them are not put back by that.
    pub(crate) fn set_alarm(&mut self, now: Nanos) -> Nanos {
        self.alarm = self.next.max(self.alarm.min(now) + self.gap);
        self.alarm
    }

    /// Idle time earns no credit, but pays for dropped packets.
    #[inline]
    pub(crate) fn wake(&mut self, now: Nanos) {
        if self.owed != 0 && self.next < now {
            let paid = mul_div((now - self.next).0, 1 << 32, self.byte_time);
            self.owed = self.owed.saturating_sub(paid);
        }
        self.next = self.next.max(now);
    }

    /// About what a packet takes of the line.
    pub(crate) fn on_line(&self, bytes: u32, segments: u32) -> u32 {
        let frames = Frames { header: self.header, segment: 0 };
        self.framing.wire(bytes, segments, frames).min(u32::MAX.into()) as u32
    }

    pub(crate) fn charge_dropped(&mut self, bytes: u32) {
        if self.ingress && self.is_on() {
            self.owed = (self.owed + self.framing.one(bytes, self.header)).min(MOST_OWED);
        }
    }

    #[inline]
    pub(crate) fn charge(&mut self, now: Nanos, bytes: u32, segments: u32, frames: Frames) {
        let mut wire = u64::from(bytes);
        if self.framed {
            wire = self.framing.wire(bytes, segments, frames);
            // Dropped packets get a third of the time at most, or a flood would stop the link.
            let extra = self.owed.min(wire / 2);
            (self.header, self.owed) = (frames.header, self.owed - extra);
            wire = wire.saturating_add(extra);
        }
        let time = u128::from(wire) * u128::from(self.byte_time) + u128::from(self.fraction);
        let start = if self.next == Nanos::ZERO { now } else { self.next.max(now - CATCH_UP) };
        self.next = start + Nanos((time >> 32) as u64);
        self.credit = self.credit.wrapping_sub((time >> 32) as i64);
        self.fraction = time as u32;
    }
}
