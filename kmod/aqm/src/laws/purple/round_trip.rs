// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mean round trip, from signals to their answers (section 2.3).

use crate::flows::passive::Stopwatch;
use crate::laws::Incoming;
use crate::units::tally;
use crate::{Nanos, Outcome};

const SAMPLES: usize = 32;
const WATCHES: usize = 16;
/// Assumed until there is a sample, as there never is for UDP.
const USUAL: Nanos = Nanos::millis(100);
/// A watch that has had no answer for this long may be taken by another flow.
const PATIENCE: Nanos = Nanos::millis(2000);

#[derive(Clone, Copy, Debug, Default)]
struct Watch {
    tag: u32,
    ports: u32,
    /// In units of 2²⁰ ns.
    started: u32,
    stopwatch: Stopwatch,
}

#[inline]
fn place(ports: u32) -> usize {
    (ports.wrapping_mul(0x9e37_79b9) >> 28) as usize % WATCHES
}

#[derive(Debug, Default)]
pub(super) struct RoundTrip {
    watches: [Watch; WATCHES],
    /// In microseconds.
    samples: [u32; SAMPLES],
    taken: u64,
    mean: Option<Nanos>,
}

impl RoundTrip {
    pub(super) fn start(&mut self, hash: u64, incoming: &Incoming<'_>, outcome: Outcome) {
        let watch = &mut self.watches[place(incoming.packet.headers.ports)];
        let now = (incoming.now.0 >> 20) as u32;
        if !watch.stopwatch.is_running()
            || u64::from(now.wrapping_sub(watch.started)) > PATIENCE.0 >> 20
        {
            *watch = Watch {
                tag: (hash >> 32) as u32,
                ports: incoming.packet.headers.ports,
                started: now,
                stopwatch: Stopwatch::default(),
            };
            watch.stopwatch.start(incoming, outcome);
        }
    }

    /// Whether `count` segments, starting with the arriving one, would tell it nothing.
    pub(super) fn ignores(&self, incoming: &Incoming<'_>, count: u32) -> bool {
        let ports = incoming.packet.headers.ports;
        !self.may_be_watching(ports)
            || self.watches[place(ports)].stopwatch.ignores(incoming, count)
    }

    /// False for most packets.
    #[inline]
    pub(super) fn may_be_watching(&self, ports: u32) -> bool {
        let watch = &self.watches[place(ports)];
        watch.stopwatch.is_running() && watch.ports == ports
    }

    /// Whether it must see every packet with these ports, and not only those with CWR.
    #[inline]
    pub(super) fn awaits_repair(&self, ports: u32) -> bool {
        self.may_be_watching(ports) && self.watches[place(ports)].stopwatch.awaits_repair()
    }

    #[inline]
    pub(super) fn observe(&mut self, hash: u64, incoming: &Incoming<'_>) {
        let watch = &mut self.watches[place(incoming.packet.headers.ports)];
        if watch.tag == (hash >> 32) as u32 && watch.stopwatch.is_running() {
            if let Some(rtt) = watch.stopwatch.observe(incoming).and_then(|lap| lap.rtt().get()) {
                self.add(rtt + incoming.delay());
            }
        }
    }

    /// Takes the mean without the top and bottom tenth.
    #[cold]
    fn add(&mut self, rtt: Nanos) {
        self.samples[self.taken as usize % SAMPLES] = rtt.as_micros().min(u32::MAX.into()) as u32;
        tally(&mut self.taken, 1);
        let count = self.taken.clamp(1, SAMPLES as u64) as usize;
        // Rank by counting: the library's sort recurses, which a kernel should not.
        let samples = || self.samples.iter().zip(0..count);
        let rank = |sample: (&u32, usize)| samples().filter(|other| *other < sample).count();
        let kept = count / 10..count - count / 10;
        let sum: u64 =
            samples().filter(|it| kept.contains(&rank(*it))).map(|it| u64::from(*it.0)).sum();
        self.mean = sum.checked_div(kept.len() as u64).map(Nanos::micros);
    }

    pub(super) fn get(&self) -> Nanos {
        self.mean.unwrap_or(USUAL)
    }

    pub(super) fn samples(&self) -> u64 {
        self.taken
    }
}
