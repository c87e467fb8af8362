// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How fast one direction's traffic passes our qdisc, and how fast it passes the line.
//!
//! A probe leaves the line's queue right after the bytes that were sent before it. So the bytes
//! between two probes, over the time between their leaving that queue, are what the line delivered.

use super::{seconds, SECOND};
use std::collections::VecDeque;

/// Marks are kept for the longest window.
const MEMORY: u64 = SECOND;
/// Traffic whose packets are smaller than this on average is only acknowledgements.
const ACK_SIZE: f64 = 130.0;

/// What has been put on the line, or has come off it, since some time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    /// As the shaper charges them.
    pub(super) bytes: f64,
    pub(super) packets: f64,
    /// The bytes of a download that have come, but still wait in our qdisc.
    pub(super) waiting: f64,
}

/// Bytes per second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) traffic: f64,
    pub(super) delivered: f64,
    pub(super) is_acks: bool,
    /// In bytes, as in [`Tally`].
    pub(super) waiting: f64,
}

#[derive(Clone, Copy, Debug)]
struct Mark {
    tally: Tally,
    /// When it was read, and when the last of it was through the line's queue.
    read: u64,
    through: u64,
}

#[derive(Debug, Default)]
pub(super) struct Gauge(VecDeque<Mark>);

impl Gauge {
    /// `queue` is the nanoseconds that the last of these bytes had yet to wait.
    pub(super) fn mark(&mut self, tally: Tally, read: u64, queue: u64) {
        if self.0.back().is_some_and(|last| last.read > read) {
            return;
        }
        self.0.push_back(Mark { tally, read, through: read + queue });
        while self.0.get(1).is_some_and(|it| it.read + MEMORY < read) {
            self.0.pop_front();
        }
    }

    /// Over the last `window` nanoseconds or a little more, once there are marks for that.
    pub(super) fn load(&self, window: u64) -> Option<Load> {
        let (last, window) = (self.0.back()?, window.min(MEMORY));
        let rate = |time: fn(&Mark) -> u64| {
            let first = self.0.iter().rfind(|it| time(it) + window <= time(last))?;
            let bytes = (last.tally.bytes - first.tally.bytes).max(0.0);
            let is_acks = bytes < ACK_SIZE * (last.tally.packets - first.tally.packets);
            Some((bytes / seconds(time(last) - time(first)), is_acks))
        };
        let ((traffic, is_acks), (delivered, _)) = (rate(|it| it.read)?, rate(|it| it.through)?);
        Some(Load { traffic, delivered, is_acks, waiting: last.tally.waiting })
    }
}
