// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Probes one egress, and learns its delay and its prefixes from the replies.

use super::delay::{OneWayDelay, Sample};
use super::hops::Hops;
use super::jitter::Jitter;
use super::wire::{Body, Cookie, Message, Reply, MAX_ANNOUNCED};
use aqm_proto::feedback::Measurement;
use ipnet::IpNet;
use std::collections::VecDeque;

/// Replies are awaited for this many probes.
const OUTSTANDING: usize = 128;
/// The most lost probes that one reply reports.
const MOST_LOSSES: u64 = 20;
/// A peer that has not answered for this many nanoseconds is silent.
const SILENCE: u64 = 2_000_000_000;
/// The nanoseconds of queue from which the way back is busy.
const BUSY_WAY_BACK: i64 = 15_000_000;

/// The last reply that counted.
struct Heard {
    at: u64,
    epoch: u64,
    sequence: u64,
    received: u64,
}

/// The ingress role toward one egress. Times are nanoseconds of a monotonic clock.
pub struct Ingress {
    session: u64,
    sequence: u64,
    cookie: Cookie,
    /// The numbers and departure times of unanswered probes.
    outstanding: VecDeque<(u64, u64)>,
    heard: Option<Heard>,
    /// The last round trip.
    rtt: u64,
    /// The estimator.
    pub delay: OneWayDelay,
    jitter: Jitter,
    /// The same for the way back, and the average queue there.
    back: (Jitter, i64),
    /// Whether its measurements leave jitter out of the queue.
    pub(super) discounts_jitter: bool,
    /// Where on the path the delay arises.
    pub hops: Hops,
    /// The list being fetched, and its name.
    digest: u64,
    fetched: Vec<IpNet>,
    complete: bool,
}

/// What a reply brought.
#[derive(Debug, Default)]
pub struct News {
    /// For the qdisc, oldest first.
    pub measurements: Vec<Measurement>,
    /// The egress's whole list, if it is new.
    pub announced: Option<Vec<IpNet>>,
}

impl Ingress {
    /// `session` must be random.
    pub fn new(session: u64) -> Self {
        Self {
            session,
            sequence: 0,
            cookie: Cookie::default(),
            outstanding: VecDeque::new(),
            heard: None,
            rtt: 0,
            delay: OneWayDelay::default(),
            jitter: Jitter::default(),
            back: Default::default(),
            discounts_jitter: false,
            hops: Hops::default(),
            digest: 0,
            fetched: Vec::new(),
            complete: false,
        }
    }

    /// The next probe. [`Ingress::sent`] must follow.
    pub fn probe(&mut self) -> Message {
        self.sequence += 1;
        let body = Body::Probe {
            cookie: self.cookie,
            digest: self.digest,
            offset: self.fetched.len() as u32,
        };
        Message { session: self.session, sequence: self.sequence, body }
    }

    /// Notes when the last probe left.
    pub fn sent(&mut self, at: u64) {
        if self.outstanding.len() == OUTSTANDING {
            self.outstanding.pop_front();
        }
        self.outstanding.push_back((self.sequence, at));
    }

    /// The hop limit of a scout that should follow the last probe, if one is due.
    pub fn scout(&mut self, now: u64, token: u64) -> Option<u8> {
        self.hops.scout(now, self.sequence, token)
    }

    /// The scout that a router must mean, if its answer quotes only the UDP header. A router is
    /// nearer than the egress, though it may be slower to answer.
    pub(super) fn only_scout(&self, arrived: u64) -> Option<u64> {
        self.hops.only_scout(arrived.saturating_sub(self.rtt + self.rtt / 2))
    }

    /// Whether the egress has stopped answering, or never has.
    pub fn is_silent(&self, now: u64) -> bool {
        self.heard.as_ref().is_none_or(|heard| now.saturating_sub(heard.at) > SILENCE)
    }

    /// Takes an authentic message of this session. Each probe is answered at most once.
    pub fn receive(&mut self, message: &Message, arrived: u64) -> News {
        let position =
            self.outstanding.iter().position(|(sequence, _)| *sequence == message.sequence);
        let Some(position) = position.filter(|_| !matches!(message.body, Body::Probe { .. }))
        else {
            return News::default();
        };
        let sent = self.outstanding[position].1;
        self.outstanding.drain(..=position);
        match &message.body {
            Body::Reply(reply) => News {
                measurements: self.measure(message.sequence, reply, sent, arrived),
                announced: self.fetch(reply),
            },
            Body::Challenge(cookie) => {
                self.cookie = *cookie;
                News::default()
            }
            Body::Probe { .. } => News::default(),
        }
    }

    fn measure(
        &mut self,
        sequence: u64,
        reply: &Reply,
        sent: u64,
        arrived: u64,
    ) -> Vec<Measurement> {
        let heard = Heard { at: arrived, epoch: reply.epoch, sequence, received: reply.received };
        let same_epoch = self.heard.replace(heard).filter(|last| last.epoch == reply.epoch);
        // Replies that were lost on the way back say nothing about the way out.
        let lost = same_epoch.as_ref().map_or(0, |last| {
            (sequence - last.sequence).saturating_sub(reply.received.saturating_sub(last.received))
        });
        let sample = Sample {
            at: arrived,
            forward: reply.arrived.wrapping_sub(sent) as i64,
            backward: arrived.wrapping_sub(reply.left) as i64,
            after_loss: lost != 0,
            new_clock: same_epoch.is_none(),
        };
        let Some(rtt) = sample.rtt() else { return Vec::new() };
        self.rtt = rtt as u64;
        let micros = |nanos: i64| (nanos / 1000) as u32;
        let queue = self.delay.add(sample);
        self.hops.probed(sequence, queue);
        let discounted = self.discount_jitter(queue, rtt - self.delay.least_rtt() - queue);
        let queue = if self.discounts_jitter { discounted } else { queue };
        let mut measurements = vec![Measurement::Lost; lost.min(MOST_LOSSES) as usize];
        let traced = |count: f64| Measurement::Traced { bottlenecks: (count * 1e3) as u32 };
        measurements.extend(self.hops.news().map(traced));
        measurements.push(Measurement::Answered { rtt: micros(rtt), queue_delay: micros(queue) });
        measurements
    }

    /// Takes over from an earlier agent. The swings with which the queue then settles look like jitter.
    pub(super) fn inherit(&mut self, base_rtt: i64) {
        self.delay.inherit(base_rtt);
        self.jitter.presume_calm();
        self.jitter.distrust();
    }

    /// A queue on the way back bunches acknowledgements. The bursts that they release look like jitter.
    fn discount_jitter(&mut self, forward: i64, backward: i64) -> i64 {
        let (back, average) = &mut self.back;
        *average += (back.add(backward) - *average) / 16;
        if *average > BUSY_WAY_BACK {
            self.jitter.distrust();
        }
        self.jitter.add(forward)
    }

    fn fetch(&mut self, reply: &Reply) -> Option<Vec<IpNet>> {
        if reply.digest != self.digest {
            (self.digest, self.complete) = (reply.digest, false);
            self.fetched.clear();
        }
        let total = reply.total as usize;
        if self.complete || total > MAX_ANNOUNCED || reply.offset as usize != self.fetched.len() {
            return None;
        }
        self.fetched.extend(reply.prefixes.iter().take(total.saturating_sub(self.fetched.len())));
        self.complete = self.fetched.len() >= total;
        self.complete.then(|| self.fetched.clone())
    }
}
