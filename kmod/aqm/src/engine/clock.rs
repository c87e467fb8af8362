// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The engine's time, which spares readings of the real clock.

use crate::units::Stamp;
use crate::{Link, Nanos};

/// Into a standing queue, the frames that the link sends in this time may arrive without a reading.
const RESOLUTION: Nanos = Nanos::micros(120);
const MOST_UNTIMED: u64 = 15;

/// The latest time that the engine was told.
#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    pub(super) now: Nanos,
    pub(super) stamp: Stamp,
    /// How many more arrivals may take it for their own, and how many after a reading.
    untimed: u8,
    most_untimed: u8,
}

impl Clock {
    #[inline(always)]
    pub(super) fn set(&mut self, now: Nanos) {
        (self.now, self.stamp) = (now, Stamp::of(now));
    }

    /// Without a `link`, every arrival needs a reading.
    pub(super) fn follow(&mut self, link: Option<&Link>) {
        let frames = link.map_or(0, |it| it.rate.bytes_in(RESOLUTION) / u64::from(it.frame.max(1)));
        (self.untimed, self.most_untimed) = (0, frames.min(MOST_UNTIMED) as u8);
    }

    /// Counts an arrival, and says whether it needs a reading.
    #[inline(always)]
    pub(super) fn is_stale(&mut self) -> bool {
        let (untimed, is_stale) = self.untimed.overflowing_sub(1);
        self.untimed = if is_stale { self.most_untimed } else { untimed };
        is_stale
    }

    /// Has the next arrival need one.
    #[inline(always)]
    pub(super) fn expire(&mut self) {
        self.untimed = 0;
    }
}
