// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a reflector's ICMP timestamps, and finds out whether they come from a clock.
//!
//! A timestamp should be milliseconds since midnight (RFC 792). Some hosts swap its bytes, and some
//! send a constant or seconds. A true one was taken between the probe's departure and the answer's
//! arrival, which bounds the offset between the clocks, and all such bounds must overlap.

use super::{MS, SECOND};

const DAY: i64 = 86_400 * SECOND as i64;
/// The clocks may drift apart by one part in this many.
const DRIFT: u64 = 2000;
/// Timestamps in a row that must agree after one that did not. The very first is believed, so that
/// the floors are taken before the line gets busy.
const PROOF: u32 = 3;
/// A clock may be set once in this time.
const MEMORY: u64 = 30 * SECOND;

/// One way to read the timestamps.
#[derive(Debug, Default)]
struct Track {
    /// The least and the most that the offset can be, as of `at`.
    offset: Option<(i64, i64)>,
    at: u64,
    agreed: u32,
    /// The last two times that a timestamp did not, the later one first.
    faults: [Option<u64>; 2],
}

impl Track {
    fn read(&mut self, stamp: u32, sent: u64, arrived: u64) -> Option<i64> {
        let near = self.offset.map_or(0, |it| it.0);
        let ahead = i64::from(stamp) * MS as i64 - sent as i64 - near;
        let forward = near + (ahead + DAY / 2).rem_euclid(DAY) - DAY / 2;
        let own = (forward - arrived.saturating_sub(sent) as i64, forward + MS as i64);
        let slack = (arrived.saturating_sub(self.at) / DRIFT) as i64;
        let both = self.offset.map_or(own, |it| (own.0.max(it.0 - slack), own.1.min(it.1 + slack)));
        if both.0 <= both.1 + MS as i64 {
            (self.offset, self.agreed) = (Some(both), self.agreed.saturating_add(1));
        } else {
            (self.offset, self.agreed, self.faults) =
                (Some(own), 1, [Some(arrived), self.faults[0]]);
        }
        self.at = arrived;
        let is_erratic = self.faults[1].is_some_and(|at| arrived.saturating_sub(at) < MEMORY);
        let is_proven = self.faults[0].is_none() || self.agreed >= PROOF;
        (is_proven && !is_erratic).then_some(forward)
    }
}

#[derive(Debug, Default)]
pub(super) struct Clock([Track; 2]);

impl Clock {
    /// The reflector's time at the probe's arrival less ours at its departure, if that can be trusted.
    /// It runs on through midnight.
    pub(super) fn forward(&mut self, stamp: u32, sent: u64, arrived: u64) -> Option<i64> {
        let swapped = self.0[1].read(stamp.swap_bytes(), sent, arrived);
        self.0[0].read(stamp, sent, arrived).or(swapped)
    }
}
