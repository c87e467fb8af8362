// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One host that answers probes: what to ask it, and what its answers say of the queues.

use super::clock::Clock;
use super::gauge::Tally;
use super::SECOND;
use crate::eaqm::delay::{OneWayDelay, Sample};
use std::collections::VecDeque;
use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// Answers are awaited for this many probes.
const OUTSTANDING: usize = 256;
/// One that has not answered for this long is gone.
const PATIENCE: u64 = 2 * SECOND;
/// After this many answers without a good timestamp it is taken to give none, and is asked for one
/// only with one probe in `RETRY`.
const REFUSALS: u32 = 12;
const RETRY: u64 = 64;
/// Its usual round trip is the median of this many.
const RECENT: usize = 9;
/// One that is unlike the others is left out for this long.
const BENCH_TIME: u64 = 30 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Target {
    Icmp(IpAddr),
    Agent(SocketAddr),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Icmp(address) => address.fmt(f),
            Self::Agent(address) => address.fmt(f),
        }
    }
}

/// A probe that has left.
#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    /// What its answer must repeat.
    pub(super) token: u64,
    pub(super) wants_time: bool,
    pub(super) sent: u64,
    /// What had been uploaded before it.
    pub(super) tally: Tally,
}

/// What an answer says of the far side's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stamp {
    None,
    Icmp(u32),
    Agent { epoch: u64, arrived: u64, left: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Answer {
    /// Its place among the targets.
    pub(super) reflector: usize,
    pub(super) token: u64,
    pub(super) arrived: u64,
    pub(super) stamp: Stamp,
}

/// What one answer shows, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    pub(super) probe: Probe,
    /// The round trip, and the same without queues.
    pub(super) rtt: u64,
    pub(super) distance: u64,
    /// The delay above the floor in each direction. Unless `is_one_way`, both are the round trip's.
    pub(super) queues: [i64; 2],
    pub(super) is_one_way: bool,
    /// How far it has lowered the floor.
    pub(super) sank: i64,
}

#[derive(Debug)]
pub(super) struct Reflector {
    pub(super) target: Target,
    outstanding: VecDeque<Probe>,
    probes: u64,
    pub(super) probed: Option<u64>,
    /// The first probe since its last answer, and the same for timestamps. Both are 0 until it answers.
    asked: Option<u64>,
    asked_time: Option<u64>,
    refusals: u32,
    clock: Clock,
    /// Names the clock that `delay` is reading, if it is reading one.
    epoch: Option<u64>,
    delay: OneWayDelay,
    rtts: VecDeque<u64>,
    strikes: usize,
    /// Until when it is left out for being odd.
    pub(super) benched: u64,
}

fn is_overdue(asked: Option<u64>, now: u64) -> bool {
    asked.is_some_and(|at| at == 0 || now.saturating_sub(at) > PATIENCE)
}

impl Reflector {
    pub(super) fn new(target: Target) -> Self {
        Self {
            target,
            outstanding: VecDeque::new(),
            probes: 0,
            probed: None,
            asked: Some(0),
            asked_time: Some(0),
            refusals: 0,
            clock: Clock::default(),
            epoch: None,
            delay: OneWayDelay::guided(),
            rtts: VecDeque::new(),
            strikes: 0,
            benched: 0,
        }
    }

    pub(super) fn is_gone(&self, now: u64) -> bool {
        is_overdue(self.asked, now)
    }

    pub(super) fn is_one_way(&self) -> bool {
        self.epoch.is_some()
    }

    /// Whether it tells the directions apart, or may yet. ICMPv6 has no timestamps.
    pub(super) fn has_promise(&self) -> bool {
        self.refusals < REFUSALS && !matches!(self.target, Target::Icmp(IpAddr::V6(_)))
    }

    /// Whether the next probe should ask for a timestamp rather than an echo.
    pub(super) fn wants_time(&self, now: u64) -> bool {
        let period = if self.has_promise() { 2 } else { RETRY };
        matches!(self.target, Target::Icmp(IpAddr::V4(_)))
            && (!is_overdue(self.asked_time, now) || self.probes % period == 0)
    }

    /// The median of its recent round trips.
    pub(super) fn usual_rtt(&self) -> Option<u64> {
        let mut sorted: [u64; RECENT] = Vec::from(self.rtts.clone()).try_into().ok()?;
        Some(*sorted.select_nth_unstable(RECENT / 2).1)
    }

    /// A queue that comes or goes reaches one reflector's median before another's, so it has to be
    /// odd for a while.
    pub(super) fn judge(&mut self, now: u64, is_odd: bool) {
        self.strikes = if is_odd { self.strikes + 1 } else { 0 };
        if self.strikes == RECENT {
            (self.benched, self.strikes) = (now + BENCH_TIME, 0);
            self.rtts.clear();
        }
    }

    /// Takes the least delay since then for the floor.
    pub(super) fn rebase(&mut self, since: u64) {
        self.delay.rebase(since);
    }

    pub(super) fn sent(&mut self, probe: Probe) {
        if self.outstanding.len() == OUTSTANDING {
            self.outstanding.pop_front();
        }
        self.outstanding.push_back(probe);
        (self.probes, self.probed) = (self.probes + 1, Some(probe.sent));
        self.asked.get_or_insert(probe.sent);
        if probe.wants_time {
            self.asked_time.get_or_insert(probe.sent);
        }
    }

    /// The probe that a token names, and whether one like it was lost before. Each counts once.
    pub(super) fn claim(&mut self, token: u64) -> Option<(Probe, bool)> {
        let position = self.outstanding.iter().position(|it| it.token == token)?;
        let probe = self.outstanding[position];
        let alike =
            self.outstanding.drain(..=position).filter(|it| it.wants_time == probe.wants_time);
        Some((probe, alike.count() > 1))
    }

    /// Takes the answer to a probe that has been claimed.
    pub(super) fn measure(
        &mut self,
        probe: Probe,
        after_loss: bool,
        answer: &Answer,
    ) -> Option<Sighting> {
        let (sent, at) = (probe.sent, answer.arrived);
        let elapsed = at.saturating_sub(sent) as i64;
        self.asked = None;
        let timed = match answer.stamp {
            Stamp::None => None,
            Stamp::Icmp(stamp) => {
                self.asked_time = None;
                self.clock.forward(stamp, sent, at).map(|forward| (0, forward, elapsed - forward))
            }
            Stamp::Agent { epoch, arrived, left } => {
                Some((epoch, arrived.wrapping_sub(sent) as i64, at.wrapping_sub(left) as i64))
            }
        };
        self.refusals = if timed.is_some() { 0 } else { self.refusals.saturating_add(1) };
        // Echoes are mixed in whenever it has been silent. They should not unseat a good clock.
        if answer.stamp == Stamp::None && self.is_one_way() && self.has_promise() {
            return None;
        }
        let (forward, backward) = timed.map_or((elapsed, 0), |it| (it.1, it.2));
        let epoch = timed.map(|it| it.0);
        let sample = Sample { at, forward, backward, after_loss, new_clock: epoch != self.epoch };
        let rtt = sample.rtt()?;
        self.epoch = epoch;
        if self.rtts.len() == RECENT {
            self.rtts.pop_front();
        }
        self.rtts.push_back(rtt as u64);

        let floor = self.delay.least_rtt();
        let outward = self.delay.add(sample);
        let both = rtt - self.delay.least_rtt();
        Some(Sighting {
            probe,
            rtt: rtt as u64,
            distance: self.delay.least_rtt() as u64,
            queues: if self.is_one_way() { [outward, both - outward] } else { [both; 2] },
            is_one_way: self.is_one_way(),
            sank: (floor - self.delay.least_rtt()).max(0),
        })
    }
}
