// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A bottleneck: its rates over time, and what else it does to packets.

use super::quantity::{Bounded, LineRate, Rate, Span, Time};
use super::trace;
use anyhow::{ensure, Result};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::time::Duration;

/// The changes that one direction may have in a run.
pub const MOST_CHANGES: usize = 100_000;
/// The part of its way back to the link's rate that a wandering rate goes in each step.
const PULL: f64 = 0.03;

/// Link i joins routers i and i + 1.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Link {
    pub rate: Rate,
    /// The rate from router i + 1 to router i, if that is another.
    pub back: Option<Rate>,
    #[serde(default)]
    pub changes: Vec<RateChange>,
    #[serde(default)]
    pub back_changes: Vec<RateChange>,
    /// These three become changes before a guest sees them.
    #[serde(skip_serializing)]
    trace: Option<String>,
    #[serde(skip_serializing)]
    back_trace: Option<String>,
    #[serde(skip_serializing)]
    wander: Option<Wander>,
    /// The most that a packet is delayed at random.
    pub jitter: Option<Time>,
    /// The time from one chance to send to the next.
    pub slot: Option<Span>,
    pub loss_percent: Option<f64>,
    /// The transmit queues of its two devices.
    pub queues: Option<Bounded<1, 256>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct RateChange {
    pub at: Time,
    pub rate: LineRate,
}

/// A random walk about the link's rates.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wander {
    seed: u64,
    every: Time,
    /// The largest step.
    percent: Bounded<0, 300>,
}

impl Wander {
    fn changes(self, rate: Rate, backward: bool, end: Time) -> Vec<RateChange> {
        let mut random = fastrand::Rng::with_seed(self.seed.wrapping_mul(2) | u64::from(backward));
        let (largest, mut offset) = ((1.0 + self.percent.0 as f64 / 100.0).ln(), 0.0);
        let step = |at: u64| {
            offset += largest * (random.f64() + random.f64() - 1.0) - PULL * offset;
            let rate = (rate.0 as f64 * f64::exp(offset)).clamp(125.0, 12.5e9);
            RateChange { at: Time(at), rate: LineRate(rate as u64) }
        };
        (0..end.0).step_by(self.every.0 as usize).skip(1).map(step).collect()
    }
}

impl Link {
    /// Checks it for a run that ends then, and draws its walk.
    pub(super) fn prepare(&mut self, end: Time) -> Result<()> {
        for (changes, trace) in
            [(&self.changes, &self.trace), (&self.back_changes, &self.back_trace)]
        {
            ensure!(
                changes.is_sorted_by(|a, b| a.at < b.at),
                "a link's changes must be in order of time"
            );
            if let Some(last) = changes.last() {
                let [at, ends] = [last.at, end].map(String::from);
                ensure!(last.at <= end, "the change at {at} comes after the run ends, at {ends}");
            }
            let ways = [!changes.is_empty(), trace.is_some(), self.wander.is_some()];
            ensure!(
                ways.iter().filter(|&&it| it).count() < 2,
                "changes, trace and wander exclude one another"
            );
        }
        let second = Time::from_seconds(1);
        ensure!(self.jitter.is_none_or(|it| it <= second), "jitter is at most 1s");
        ensure!(self.slot.is_none_or(|it| it.1 <= second), "a slot is at most 1s");
        ensure!(
            self.loss_percent.is_none_or(|it| (0.0..=100.0).contains(&it)),
            "loss-percent is from 0 to 100"
        );
        if let Some(wander) = self.wander.filter(|it| it.percent.0 != 0) {
            ensure!(
                wander.every.0 >= 10_000 && end.0 / wander.every.0 <= MOST_CHANGES as u64,
                "a rate wanders every 10ms at most, and {MOST_CHANGES} times in a run"
            );
            self.changes = wander.changes(self.rate, false, end);
            self.back_changes = wander.changes(self.back.unwrap_or(self.rate), true, end);
        }
        Ok(())
    }

    /// Reads its traces, whose paths start from `folder`.
    pub(super) fn load_traces(&mut self, folder: &Path, end: Time) -> Result<()> {
        for (changes, name) in
            [(&mut self.changes, &self.trace), (&mut self.back_changes, &self.back_trace)]
        {
            if let Some(name) = name {
                *changes = trace::load(&folder.join(name), end)?;
            }
        }
        Ok(())
    }

    /// The way back follows the way out, unless it has a rate or changes of its own.
    pub fn rates(&self, backward: bool) -> Rates {
        match backward && (self.back.is_some() || !self.back_changes.is_empty()) {
            true => Rates(self.back.unwrap_or(self.rate), self.back_changes.clone()),
            false => Rates(self.rate, self.changes.clone()),
        }
    }

    /// netem's words for its jitter, slots and loss, if it has any.
    pub fn impairments(&self) -> Option<String> {
        let words = [
            // With a rate, netem keeps packets in order.
            self.jitter
                .filter(|it| it.0 != 0)
                .map(|it| format!(" delay {0}us {0}us rate 100gbit", it.0 / 2)),
            self.slot
                .filter(|it| it.1 .0 != 0)
                .map(|it| format!(" slot {}us {}us", it.0 .0, it.1 .0)),
            self.loss_percent.map(|it| format!(" loss random {it}%")),
        ];
        words.into_iter().flatten().reduce(|all, more| all + &more)
    }
}

/// A rate over time: the first one, and its changes in order.
#[derive(Clone, Debug, Default)]
pub struct Rates(pub Rate, pub Vec<RateChange>);

impl Rates {
    /// The changes up to a time, and those after it.
    fn split(&self, time: Duration) -> (&[RateChange], &[RateChange]) {
        self.1.split_at(self.1.partition_point(|change| change.at.get() <= time))
    }

    /// Bytes per second.
    pub fn at(&self, time: Duration) -> f64 {
        self.split(time).0.last().map_or(self.0 .0, |change| change.rate.0) as f64
    }

    pub fn has_outage(&self) -> bool {
        self.1.iter().any(|change| change.rate.0 == 0)
    }

    /// The seconds that a backlog takes at the rate of the time. In an outage it first waits for the end.
    pub fn wait(&self, time: Duration, bytes: f64) -> f64 {
        if self.at(time) > 0.0 || bytes == 0.0 {
            return bytes / self.at(time).max(1.0);
        }
        match self.split(time).1.iter().find(|change| change.rate.0 != 0) {
            Some(next) => (next.at.get() - time).as_secs_f64() + bytes / next.rate.0 as f64,
            None => bytes / self.0 .0 as f64,
        }
    }

    /// The bytes that it can carry between two times.
    pub fn bytes_between(&self, from: Duration, to: Duration) -> f64 {
        let inside = self.1.iter().map(|it| it.at.get()).filter(|at| (from..to).contains(at));
        let times: Vec<Duration> = [from].into_iter().chain(inside).chain([to]).collect();
        times.windows(2).map(|pair| self.at(pair[0]) * (pair[1] - pair[0]).as_secs_f64()).sum()
    }
}
