// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mean round trip, from signals to their answers (section 2.3).

use crate::flows::passive::Stopwatch;
use crate::units::tally;
use crate::{Arrival, Nanos, Outcome};

const SAMPLES: usize = 32;
const WATCHES: usize = 16;
/// Assumed until there is a sample, as there never is for UDP.
const USUAL: Nanos = Nanos::millis(100);
/// A watch that has had no answer for this long may be taken by another flow.
const PATIENCE: Nanos = Nanos::millis(2000);

#[derive(Clone, Copy, Debug, Default)]
struct Watch {
    tag: u32,
    /// In units of 2²⁰ ns.
    started: u32,
    stopwatch: Stopwatch,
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
    pub(super) fn start(&mut self, hash: u64, arrival: &Arrival<'_>, outcome: Outcome) {
        let watch = &mut self.watches[hash as usize % WATCHES];
        let now = (arrival.now.0 >> 20) as u32;
        if !watch.stopwatch.is_running()
            || u64::from(now.wrapping_sub(watch.started)) > PATIENCE.0 >> 20
        {
            *watch =
                Watch { tag: (hash >> 32) as u32, started: now, stopwatch: Stopwatch::default() };
            watch.stopwatch.start(arrival, outcome);
        }
    }

    #[inline]
    pub(super) fn observe(&mut self, hash: u64, arrival: &Arrival<'_>) {
        let watch = &mut self.watches[hash as usize % WATCHES];
        if watch.tag == (hash >> 32) as u32 && watch.stopwatch.is_running() {
            if let Some(rtt) = watch.stopwatch.observe(arrival).and_then(|lap| lap.rtt().get()) {
                self.add(rtt + arrival.delay());
            }
        }
    }

    /// Takes the mean without the top and bottom tenth.
    #[cold]
    fn add(&mut self, rtt: Nanos) {
        self.samples[self.taken as usize % SAMPLES] = rtt.as_micros().min(u32::MAX.into()) as u32;
        tally(&mut self.taken, 1);
        let mut sorted = self.samples;
        let count = self.taken.clamp(1, SAMPLES as u64) as usize;
        let sorted = &mut sorted[..count];
        sorted.sort_unstable();
        let kept = &sorted[count / 10..count - count / 10];
        let sum: u64 = kept.iter().copied().map(u64::from).sum();
        self.mean = Some(Nanos::micros(sum / kept.len() as u64));
    }

    pub(super) fn get(&self) -> Nanos {
        self.mean.unwrap_or(USUAL)
    }

    pub(super) fn samples(&self) -> u64 {
        self.taken
    }
}
