// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Says which GSO packets are too long a burst for the link.
//!
//! Splitting costs several times as much as all else that a segment needs, and helps only a light
//! packet that would wait behind the whole. So a long packet stays whole while there are none, and is
//! otherwise cut into pieces as long as such a packet can bear.

use super::Size;
use crate::link::GAP;
use crate::{Link, Nanos};
use aqm_proto::shared::SPLIT_GSO;
use aqm_proto::{Preset, Settings};

/// The time for which a whole packet may hold the link beside light ones, and without them.
const LONGEST: Nanos = Nanos::millis(1);
const LONGEST_ALONE: Nanos = Nanos::millis(6);
/// A link that sends fewer bytes in that time leaves the CPU idle anyway, and is better filled by
/// single packets.
const WORTHWHILE: u32 = 60_000;
/// The papers know only single packets.
const LONGEST_PUBLISHED: Nanos = Nanos::micros(250);
/// A light packet counts if it comes between two long ones that are no further apart.
const BETWEEN: Nanos = Nanos::millis(250);
/// It then does for this long, which outlasts the pause between two pings.
const MEMORY: Nanos = Nanos::millis(2500);

#[derive(Default)]
pub(super) struct Splitter {
    pub(super) is_off: bool,
    /// Whether a light packet has come since the last long one, and when that came.
    pub(super) has_seen_light: bool,
    last_long: Nanos,
    /// In bytes, beside light packets and without them.
    pub(super) longest: u32,
    longest_alone: u32,
    alone_from: Nanos,
    /// The bytes of a piece beyond its first segment. A light packet may wait as long for the shaper's
    /// timer anyway.
    piece: u32,
}

impl Splitter {
    /// All are split if the law must see `each` segment by itself.
    pub(super) fn configure(&mut self, settings: &Settings, link: &Link, each: bool) {
        let bytes_in = |time| link.rate.bytes_in(time).min(u32::MAX.into()) as u32;
        let split = settings.get(&SPLIT_GSO);
        self.is_off = split == Some(0);
        [self.longest, self.longest_alone] = match (split, settings.preset()) {
            _ if each || split == Some(1) => [0; 2],
            (None, Preset::Default) if link.known => match [LONGEST, LONGEST_ALONE].map(bytes_in) {
                [longest, 0..WORTHWHILE] => [longest; 2],
                both => both,
            },
            (None, Preset::Paper) if link.known => [bytes_in(LONGEST_PUBLISHED); 2],
            _ => [u32::MAX; 2],
        };
        let in_pieces = self.longest != 0 && settings.preset() == Preset::Default;
        self.piece = if in_pieces { bytes_in(GAP) } else { 0 };
    }

    /// The segments in each piece of a packet that is too long.
    pub(super) fn piece(&self, size: Size) -> u32 {
        let segment = size.bytes.checked_div(size.segments).unwrap_or(0);
        self.piece.checked_div(segment).unwrap_or(0).saturating_add(1)
    }

    /// Takes note of a GSO packet, and says whether it is too long.
    #[inline]
    pub(super) fn is_too_long(&mut self, now: Nanos, bytes: u32) -> bool {
        if bytes <= self.longest {
            return false;
        }
        let is_between = now - core::mem::replace(&mut self.last_long, now) < BETWEEN;
        if core::mem::take(&mut self.has_seen_light) && is_between {
            self.alone_from = now + MEMORY;
        }
        bytes > self.longest_alone || now < self.alone_from
    }
}
