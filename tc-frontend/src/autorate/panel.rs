// SPDX-License-Identifier: GPL-2.0 OR MIT

//! All the reflectors: which to probe next, which to believe, and what they agree on.

use super::jitter::Jitter;
use super::reflector::{Answer, Probe, Reflector, Sighting, Target};
use super::{MS, SECOND};
use crate::eaqm::swing::middle;

/// One that is not in use is probed this often.
const CHECK_INTERVAL: u64 = 2 * SECOND;
/// One whose round trip differs from the others' by a quarter and this much is odd.
const ODD: u64 = 20 * MS;

/// Why a reflector is used or not. Those with the best standing are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    OneWay,
    RoundTrip,
    Odd,
    Gone,
}

fn standing(reflector: &Reflector, now: u64) -> Standing {
    match () {
        () if reflector.is_gone(now) => Standing::Gone,
        () if now < reflector.benched => Standing::Odd,
        () if reflector.is_one_way() => Standing::OneWay,
        () => Standing::RoundTrip,
    }
}

#[derive(Debug)]
pub(super) struct Panel {
    reflectors: Vec<Reflector>,
    /// For each direction, the last three delays from whichever reflectors, the latest first.
    recent: [[i64; 3]; 2],
    jitters: [Jitter; 2],
    pub(super) probes: u64,
    pub(super) answers: u64,
}

impl Panel {
    pub(super) fn new(targets: &[Target]) -> Self {
        Self {
            reflectors: targets.iter().copied().map(Reflector::new).collect(),
            recent: Default::default(),
            jitters: Default::default(),
            probes: 0,
            answers: 0,
        }
    }

    pub(super) fn standings(&self, now: u64) -> impl Iterator<Item = Standing> + '_ {
        self.reflectors.iter().map(move |it| standing(it, now))
    }

    pub(super) fn best(&self, now: u64) -> Standing {
        self.standings(now).min().unwrap_or(Standing::Gone)
    }

    /// The reflector whose turn it is, and whether to ask it for the time.
    pub(super) fn next(&self, now: u64) -> (usize, bool) {
        let best = self.best(now);
        let is_due = |it: &Reflector| {
            let own = standing(it, now);
            own == best
                || own == Standing::RoundTrip && it.has_promise()
                || it.probed.is_none_or(|at| now.saturating_sub(at) >= CHECK_INTERVAL)
        };
        let due = self.reflectors.iter().enumerate().filter(|it| is_due(it.1));
        due.min_by_key(|it| it.1.probed)
            .map_or((0, false), |(index, it)| (index, it.wants_time(now)))
    }

    pub(super) fn sent(&mut self, reflector: usize, probe: Probe) {
        self.probes += 1;
        self.reflectors[reflector].sent(probe);
    }

    /// What an answer shows, if its reflector is one to go by.
    pub(super) fn take(&mut self, answer: &Answer) -> Option<Sighting> {
        let (reflector, now) = (&mut self.reflectors[answer.reflector], answer.arrived);
        let (probe, after_loss) = reflector.claim(answer.token)?;
        self.answers += 1;
        let sighting = reflector.measure(probe, after_loss, answer)?;
        self.bench_if_odd(answer.reflector, now);
        if standing(&self.reflectors[answer.reflector], now) != self.best(now) {
            return None;
        }
        for (direction, queue) in sighting.queues.into_iter().enumerate() {
            let [last, before, _] = self.recent[direction];
            self.recent[direction] = [queue, last, before];
            self.jitters[direction].add(queue);
        }
        Some(sighting)
    }

    /// The yardstick is the middle reflector. A quicker one may be on this side of the bottleneck.
    fn bench_if_odd(&mut self, index: usize, now: u64) {
        let sound = self.reflectors.iter().filter(|it| standing(it, now) < Standing::Odd);
        let mut rtts: Vec<u64> = sound.filter_map(Reflector::usual_rtt).collect();
        rtts.sort_unstable();
        let Some(usual) = rtts.get(rtts.len().saturating_sub(1) / 2) else { return };
        let is_odd = |own: u64| own.abs_diff(*usual) > own.min(*usual) / 4 + ODD;
        let reflector = &mut self.reflectors[index];
        reflector.judge(now, reflector.usual_rtt().is_some_and(is_odd));
    }

    /// Nanoseconds. It takes two answers to raise it, so that no one reflector can.
    pub(super) fn queue(&self, direction: usize) -> u64 {
        let recent = self.recent[direction];
        middle(recent).min(recent[0]).max(0) as u64
    }

    pub(super) fn jitter(&self, direction: usize) -> u64 {
        self.jitters[direction].range() as u64
    }

    /// Takes the least delays since then for the floors.
    pub(super) fn rebase(&mut self, since: u64) {
        self.reflectors.iter_mut().for_each(|it| it.rebase(since));
        self.recent = Default::default();
    }
}
