// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds delay that is no queue of ours.
//!
//! Our own queue shrinks while our rate holds the traffic back. Delay that does not is a longer route or
//! somebody else's queue. To go on draining it would take the rate down to nothing.

use super::{MS, SECOND};

/// Delay that has been still for this long and two round trips is not ours.
pub(super) const STILL_TIME: u64 = SECOND;
/// It is still within this much, an eighth of its height and half the jitter.
const STILL: u64 = 2 * MS;
/// Nor is delay that has lasted this long, however it moves.
const LONGEST_QUEUE: u64 = 6 * SECOND;

/// One direction at one answer. Times are nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct View {
    pub(super) queue: u64,
    pub(super) threshold: u64,
    pub(super) jitter: u64,
    pub(super) level: f64,
    pub(super) is_holding_back: bool,
}

/// Delay that has not gone away yet.
#[derive(Clone, Copy, Debug)]
struct Episode {
    began: u64,
    /// As things were then. A threshold rises as the level falls.
    first: View,
    /// Its height, and since when it has been about that.
    height: u64,
    still_since: u64,
}

#[derive(Debug, Default)]
pub(super) struct Doubt(Option<Episode>);

impl Doubt {
    /// Whether the delay has shown itself not to be ours.
    pub(super) fn is_proven(&mut self, now: u64, rtt: u64, view: View) -> bool {
        let View { queue, .. } = view;
        let episode = self.0.get_or_insert(Episode {
            began: now,
            first: view,
            height: queue,
            still_since: now,
        });
        let threshold = episode.first.threshold;
        // Delay that hovers about the threshold is one episode.
        if 2 * queue <= threshold {
            self.0 = None;
            return false;
        }
        if queue <= threshold
            || queue.abs_diff(episode.height) > STILL + queue / 8 + view.jitter / 2
        {
            (episode.height, episode.still_since) = (queue, now);
        }
        let is_still = now - episode.still_since > STILL_TIME + 2 * rtt;
        view.is_holding_back
            && queue > threshold
            && (is_still || now - episode.began > LONGEST_QUEUE)
    }

    /// Ends the episode, and returns the level before it.
    pub(super) fn end(&mut self) -> Option<f64> {
        self.0.take().map(|it| it.first.level)
    }
}
