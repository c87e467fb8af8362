// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How a path's queueing delay is divided among its hops.
//!
//! A probe gives only the sum of the queues on its way. So some probes are followed by a *scout*, a
//! packet whose hop limit runs out at a router. That router's answer is late by the queues before it.
//! Wherever the answers leave doubt, it is settled in favour of a single queue.

use std::collections::VecDeque;
use std::net::IpAddr;

const MS: i64 = 1_000_000;
/// Nanoseconds between scouts. Routers commonly answer one a second each.
const GAP: u64 = 300_000_000;
/// This often, every hop is tried, with or without a queue, and so are a few beyond the last known.
const SURVEY_INTERVAL: u64 = 60_000_000_000;
const BEYOND: usize = 4;
const MOST_HOPS: usize = 32;
/// Answers are awaited for this many scouts.
const OUTSTANDING: usize = 16;
/// A shorter queue cannot be told from a router's own slowness.
const LEAST_QUEUE: i64 = 2 * MS;
/// Variations of so many nanoseconds mean nothing.
const JITTER: f64 = 0.2 * MS as f64;
/// A hop is judged by its last samples, once it has a few.
const SAMPLES: usize = 64;
const FEW_SAMPLES: usize = 5;
/// A queue with this share of the delay counts as the only one.
const NEARLY_ALL: f64 = 0.85;

#[derive(Clone, Copy, Debug)]
struct Sample {
    /// To the router and back.
    rtt: i64,
    /// Of the whole path, at the same moment.
    queue: i64,
}

#[derive(Debug)]
struct Hop {
    router: IpAddr,
    /// The sample with the shortest round trip, which the router cannot have held up for long.
    quickest: Sample,
    busy: VecDeque<Sample>,
    /// The least and the most of the path's queue that can lie before this router.
    share: Option<(f64, f64)>,
}

/// The value below which so many quarters of them lie.
fn quartile(quarters: usize, values: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() * quarters / 4]
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    quartile(2, values)
}

impl Hop {
    fn new(router: IpAddr, first: Sample) -> Self {
        Self { router, quickest: first, busy: VecDeque::new(), share: None }
    }

    fn add(&mut self, sample: Sample) {
        if (sample.rtt, sample.queue) < (self.quickest.rtt, self.quickest.queue) {
            self.quickest = sample;
        }
        if sample.queue >= LEAST_QUEUE {
            self.busy.push_front(sample);
            self.busy.truncate(SAMPLES);
        }
        if self.busy.len() < FEW_SAMPLES {
            return;
        }
        // The round trip without queues is at most any round trip, and at least that less the
        // path's whole queue.
        let at_least = median(self.busy.iter().map(|it| (it.rtt - it.queue) as f64));
        let at_most = self.quickest.rtt as f64;
        if at_least > at_most + LEAST_QUEUE as f64 {
            // The way has become longer, or the answers are held up by something else.
            *self = Self::new(self.router, sample);
            return;
        }
        let at_least = at_least.max((self.quickest.rtt - self.quickest.queue) as f64).min(at_most);
        let share = |distance: f64| {
            median(self.busy.iter().map(|it| (it.rtt as f64 - distance) / it.queue as f64)).min(1.0)
        };
        // A part of the queue varies at least in proportion, which a router that has become slower does not.
        let spread = |of: fn(&Sample) -> i64| {
            let [low, high] =
                [1, 3].map(|it| quartile(it, self.busy.iter().map(|it| of(it) as f64)));
            high - low
        };
        let varying = (spread(|it| it.rtt) + JITTER) / (spread(|it| it.queue) + JITTER);
        self.share = Some((share(at_most).min(1.25 * varying), share(at_least)));
    }
}

#[derive(Debug)]
struct Scout {
    /// The number of the probe that it followed.
    sequence: u64,
    token: u64,
    hop: usize,
    sent: u64,
    answer: Option<(IpAddr, i64)>,
    queue: Option<i64>,
}

/// The hops toward one egress. Times are nanoseconds of a monotonic clock.
#[derive(Debug, Default)]
pub struct Hops {
    /// Up to the last that has answered.
    hops: Vec<Option<Hop>>,
    scouts: VecDeque<Scout>,
    next: usize,
    sent: u64,
    surveyed: Option<u64>,
    is_surveying: bool,
    queue: i64,
    has_news: bool,
}

impl Hops {
    /// The hop limit of a scout that should follow the probe `sequence` at once, if one is due.
    /// `token` must be random, and names the scout in a router's answer.
    pub fn scout(&mut self, now: u64, sequence: u64, token: u64) -> Option<u8> {
        if self.surveyed.is_none_or(|at| now.saturating_sub(at) >= SURVEY_INTERVAL) {
            (self.surveyed, self.is_surveying, self.next) = (Some(now), true, 0);
        }
        self.is_surveying &= self.next < (self.hops.len() + BEYOND).min(MOST_HOPS);
        if !self.is_surveying {
            if self.hops.is_empty() || self.queue < LEAST_QUEUE || now < self.sent + GAP {
                return None;
            }
            self.next = if self.next < self.hops.len() { self.next } else { 0 };
        }
        let hop = self.next;
        (self.next, self.sent) = (hop + 1, now);
        self.scouts.push_front(Scout {
            sequence,
            token,
            hop,
            sent: now,
            answer: None,
            queue: None,
        });
        self.scouts.truncate(OUTSTANDING);
        Some(hop as u8 + 1)
    }

    /// Takes the queueing delay that a probe met.
    pub fn probed(&mut self, sequence: u64, queue: i64) {
        self.queue = queue;
        if let Some(index) = self.scouts.iter().position(|it| it.sequence == sequence) {
            self.scouts[index].queue = Some(queue);
            self.conclude(index);
        }
    }

    /// Takes a router's word that a scout's hop limit ran out.
    pub fn expired(&mut self, token: u64, router: IpAddr, arrived: u64) {
        if let Some(index) = self.scouts.iter().position(|it| it.token == token) {
            let scout = &mut self.scouts[index];
            scout.answer.get_or_insert((router, arrived.saturating_sub(scout.sent) as i64));
            self.conclude(index);
        }
    }

    /// The token of the scout that was sent after `since` and has no answer, if there is just one.
    pub fn only_scout(&self, since: u64) -> Option<u64> {
        let mut open = self.scouts.iter().filter(|it| it.answer.is_none() && it.sent >= since);
        open.next().filter(|_| open.next().is_none()).map(|it| it.token)
    }

    fn conclude(&mut self, index: usize) {
        let Scout { hop, answer: Some((router, rtt)), queue: Some(queue), .. } = self.scouts[index]
        else {
            return;
        };
        self.scouts.remove(index);
        if self.hops.len() <= hop {
            self.hops.resize_with(hop + 1, || None);
        }
        match &mut self.hops[hop] {
            Some(known) if known.router == router => known.add(Sample { rtt, queue }),
            other => *other = Some(Hop::new(router, Sample { rtt, queue })),
        }
        self.has_news = true;
    }

    /// The path's queueing delay over that of its longest queue: 2 for two equal queues.
    pub fn bottlenecks(&self) -> f64 {
        // From the egress backward. No router has more of the queue before it than a later one.
        let (mut longest, mut later) = (0.0f64, 1.0f64);
        for (least, most) in self.hops.iter().rev().flatten().filter_map(|hop| hop.share) {
            longest = longest.max(later - least);
            later = later.min(most);
        }
        let longest = longest.max(later);
        if longest < NEARLY_ALL {
            1.0 / longest
        } else {
            1.0
        }
    }

    /// [`Self::bottlenecks`], if a router has answered since the last call.
    pub fn news(&mut self) -> Option<f64> {
        std::mem::take(&mut self.has_news).then(|| self.bottlenecks())
    }
}
