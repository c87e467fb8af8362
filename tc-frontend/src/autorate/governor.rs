// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets one direction's rate. Rates are bytes per second.
//!
//! While a queue stands on the line, what the line delivers is its rate. The *level* is then just under
//! that, and the rate is lower still, so that the queue drains. Without a queue the line's rate cannot
//! be seen, so a level that is in use rises until there is one again: at first only as fast as the
//! line has been changing, and then ever faster.

use super::gauge::Load;
use super::plan::Bounds;
use super::{seconds, SECOND};

/// The level's part of what the line delivers.
const MARGIN: f64 = 0.97;
/// A queue is drained in this many seconds and no fewer round trips, with at least this part of the level.
const DRAIN_TIME: f64 = 0.2;
const DRAIN_TRIPS: f64 = 3.0;
const DEEPEST_CUT: f64 = 0.15;
/// A level is in use while traffic reaches this part of it.
const IN_USE: f64 = 0.75;
/// A rate holds traffic back that reaches this part of it.
const HELD_BACK: f64 = 0.85;
/// A download is backed up when so many seconds of it wait in our qdisc.
const BACKED_UP: f64 = 0.1;
/// The part of itself by which it rises in a second is a sum, of so much for each of: the line's unrest,
/// the logarithm of its distance below the usual level, and the cube of the seconds that it has risen.
const GROWTH_PER_UNREST: f64 = 3.0;
const GROWTH_PER_DEPTH: f64 = 0.3;
const ACCELERATION: f64 = 0.6;
const MOST_GROWTH: f64 = 2.0;
/// Each queue's weight in the unrest, and the unrest that a line is thought to have at first.
const UNREST_WEIGHT: f64 = 0.25;
const FIRST_UNREST: f64 = 0.1;
/// The seconds over which the usual level is averaged, and in which an unused one returns to it.
const MEMORY: f64 = 20.0;
const RETURN_TIME: f64 = 5.0;
/// A queue beside light traffic is put down to something else, unless another was this recent.
const GRUDGE: u64 = 5 * SECOND;

/// In the order of their names in [`super::status::DIRECTION`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Holding,
    Rising,
    Draining,
    Sounding,
}

#[derive(Debug)]
pub(super) struct Governor {
    bounds: Bounds,
    pub(super) action: Action,
    pub(super) level: f64,
    pub(super) rate: f64,
    pub(super) cuts: u64,
    /// The average level under load, once the line's rate has been seen.
    usual: Option<f64>,
    /// The seconds that it covers.
    averaged: f64,
    /// Seconds since the last queue.
    risen: f64,
    /// The level before the present queue, and whether it comes back after it.
    before: f64,
    forgives: bool,
    /// When it last saw a queue.
    drained: Option<u64>,
    /// The level after the last queue, and the mean logarithm of its changes from one to the next.
    found: Option<f64>,
    unrest: f64,
}

impl Governor {
    pub(super) fn new(bounds: Bounds, rate: f64) -> Self {
        let level = bounds.clamp(rate);
        Self {
            bounds,
            action: Action::Holding,
            level,
            rate: level,
            cuts: 0,
            usual: None,
            averaged: 0.0,
            risen: 0.0,
            before: level,
            forgives: false,
            drained: None,
            found: None,
            unrest: FIRST_UNREST,
        }
    }

    fn set(&mut self, action: Action, level: f64, part: f64) {
        (self.action, self.level) = (action, self.bounds.clamp(level));
        self.rate = self.bounds.clamp(self.level * part);
    }

    /// The level, but not one that a queue has yet to settle.
    pub(super) fn settled_level(&self) -> f64 {
        if self.action == Action::Draining {
            self.before.max(self.level)
        } else {
            self.level
        }
    }

    /// Its senders then slow down for seconds, so what arrives says nothing of the line or of demand.
    fn is_backed_up(&self, load: Load) -> bool {
        load.waiting > BACKED_UP * self.level
    }

    /// Whether its rate is what holds the traffic back, or nearly.
    pub(super) fn is_in_use(&self, load: Load) -> bool {
        load.traffic >= IN_USE * self.rate || self.is_backed_up(load)
    }

    /// Whether more would be taken and allowed.
    pub(super) fn wants_more(&self, load: Load) -> bool {
        self.is_in_use(load) && self.level < self.bounds.max
    }

    /// The line has a queue, beside a round trip of `rtt`. Both are nanoseconds.
    ///
    /// If the queue `may_be_others`, what is delivered may only be what our own cut lets through. The level
    /// then falls further only if less arrives than that, or each cut would be made on top of the last.
    pub(super) fn drain(
        &mut self,
        now: u64,
        queue: u64,
        rtt: u64,
        load: Load,
        may_be_others: bool,
    ) {
        let keeps_up = self.action == Action::Draining && load.delivered >= HELD_BACK * self.rate;
        let stays = may_be_others && (keeps_up || self.is_backed_up(load));
        let level = if stays { self.level } else { MARGIN * load.delivered };
        if self.action != Action::Draining {
            let is_first = self.drained.is_none_or(|at| now.saturating_sub(at) > GRUDGE);
            self.forgives = is_first && self.usual.is_some() && load.traffic < self.level / 2.0;
            (self.before, self.risen, self.cuts) = (self.level, 0.0, self.cuts + 1);
        }
        self.drained = Some(now);
        let part =
            (1.0 - seconds(queue) / DRAIN_TIME.max(DRAIN_TRIPS * seconds(rtt))).max(DEEPEST_CUT);
        self.set(Action::Draining, level, part);
    }

    fn growth(&self) -> f64 {
        let Some(usual) = self.usual else { return MOST_GROWTH };
        let depth = (usual / self.level).ln().max(0.0);
        let sum = GROWTH_PER_UNREST * self.unrest
            + GROWTH_PER_DEPTH * depth
            + ACCELERATION * self.risen.powi(3);
        sum.min(MOST_GROWTH)
    }

    /// The line has had no queue for another `elapsed` seconds.
    pub(super) fn cruise(&mut self, elapsed: f64, load: Load, may_rise: bool) {
        if self.action == Action::Draining {
            self.level = if self.forgives { self.before } else { self.level };
            self.usual.get_or_insert(self.level);
            let change =
                self.found.replace(self.level).map_or(0.0, |it| (self.level / it).ln().abs());
            self.unrest += (change.min(1.0) - self.unrest) * UNREST_WEIGHT;
        }
        let (level, is_in_use) = (self.level, self.is_in_use(load));
        if let Some(usual) = self.usual.as_mut().filter(|_| is_in_use) {
            self.averaged = (self.averaged + elapsed).min(MEMORY);
            *usual += (level - *usual) * (elapsed / self.averaged).min(1.0);
        }
        if may_rise && self.wants_more(load) {
            self.risen += elapsed;
            self.set(Action::Rising, level * (1.0 + self.growth() * elapsed), 1.0);
        } else if load.traffic < level / 2.0 {
            let gap = self.usual.map_or(0.0, |usual| usual - level);
            self.risen = 0.0;
            self.set(Action::Holding, level + gap * (elapsed / RETURN_TIME).min(1.0), 1.0);
        } else {
            self.set(Action::Holding, level, 1.0);
        }
    }

    /// What it has been draining since it had this level was no queue.
    pub(super) fn recant(&mut self, level: f64) {
        self.set(Action::Holding, level, 1.0);
    }

    /// Halves the traffic, so that a queue that has been taken for distance drains. If it may have been
    /// measured in a burst, it does so again while the rate is above it.
    pub(super) fn sound(&mut self, load: Load, may_be_burst: bool) {
        if self.action != Action::Sounding || may_be_burst && load.traffic < HELD_BACK * self.rate {
            self.set(Action::Sounding, load.traffic.min(self.level), 0.5);
        }
    }

    /// Nothing will be known of the line for a while.
    pub(super) fn go_blind(&mut self) {
        self.set(Action::Holding, self.usual.unwrap_or(self.level), 1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::super::MS;
    use super::*;

    /// The level of a download after ten queues of the upload's, while 0.6 of its rate arrives.
    fn level_after_queues(seconds_waiting: f64) -> f64 {
        let mut governor = Governor::new(Bounds::NONE, 1e6);
        for second in 0..10 {
            let traffic = 0.6 * governor.level;
            let waiting = seconds_waiting * governor.level;
            let load = Load { traffic, delivered: traffic, is_acks: false, waiting };
            governor.drain(second * SECOND, 20 * MS, 40 * MS, load, true);
            governor.cruise(0.1, load, true);
        }
        governor.level
    }

    #[test]
    fn a_download_follows_what_arrives_unless_it_is_backed_up_here() {
        assert!(level_after_queues(0.015) < 1e5);
        assert!(level_after_queues(0.5) > 1e6);
    }
}
