// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A line as two fluid queues, with senders that take whatever the shaper gives. Times are seconds,
//! delays milliseconds and rates Mbit/s. The round trip is 40 ms.

use crate::autorate::gauge::Tally;
use crate::autorate::pilot::Pilot;
use crate::autorate::plan::Bounds;
use crate::autorate::reflector::{Answer, Probe, Stamp, Target};
use crate::autorate::MS;

pub const MBIT: f64 = 125_000.0;
/// The monotonic clock at the start, in milliseconds.
const BOOT: u64 = 5000;

/// Between 0 and 1, and different for every `time` and `salt`.
pub fn noise(time: f64, salt: usize) -> f64 {
    ((time * 12_989.8 + salt as f64 * 78.233).sin() * 43_758.545).rem_euclid(1.0)
}

/// What a reflector's way out and back adds at a time, if it answers.
pub type Detour = fn(usize, f64) -> Option<[f64; 2]>;
/// Its timestamp at a time, if it gives any.
pub type Clock = fn(usize, f64) -> Option<u32>;

#[derive(Clone, Copy)]
pub struct World {
    pub rates: fn(f64) -> [f64; 2],
    /// What the senders have to send.
    pub demand: fn(f64) -> [f64; 2],
    /// The queues at the start.
    pub backlog: f64,
    pub detour: Detour,
    pub clock: Clock,
    /// A reflector on this side of the queues.
    pub near: Option<usize>,
    pub bounds: [Bounds; 2],
}

pub const STEADY: World = World {
    rates: |_| [8.0, 20.0],
    demand: |_| [1e4; 2],
    backlog: 0.0,
    detour: |_, _| Some([0.0; 2]),
    clock: |reflector, time| Some((time * 1e3) as u32 + 1_000_000 * reflector as u32),
    near: None,
    bounds: [Bounds::NONE; 2],
};

/// One millisecond.
pub struct Moment {
    pub rates: [f64; 2],
    capacity: [f64; 2],
    delivered: [f64; 2],
    queue: f64,
    /// The reflector that was probed.
    pub probed: Option<usize>,
}

pub struct Run {
    pub pilot: Pilot,
    pub now: u64,
    moments: Vec<Moment>,
}

impl World {
    pub fn run(self, seconds: u64) -> Run {
        let targets = [1, 2, 3].map(|host| Target::Icmp([192, 0, 2, host].into()));
        let mut pilot = Pilot::new(BOOT * MS, &targets, self.bounds, [100.0 * MBIT; 2]);
        let mut queues = (self.rates)(0.0).map(|rate| rate * MBIT * self.backlog / 1e3);
        let (mut tallies, mut moments) = ([Tally::default(); 2], Vec::new());
        let (mut probed, mut answers) = (0, Vec::<Answer>::new());
        // Answers that have yet to meet the download's queue.
        let mut returning = Vec::<Answer>::new();
        for step in 0..seconds * 1000 {
            let (time, now) = (step as f64 / 1e3, (BOOT + step) * MS);
            let capacity = (self.rates)(time).map(|rate| rate * MBIT / 1e3);
            let delivered = [0, 1].map(|it| {
                // TCP has at most half a second in flight.
                let room = (501.0 * capacity[it] - queues[it]).max(0.0);
                let sent = (pilot.rates()[it].min((self.demand)(time)[it] * MBIT) / 1e3).min(room);
                let delivered = capacity[it].min(queues[it] + sent);
                queues[it] += sent - delivered;
                tallies[it].bytes += [sent, delivered][it];
                tallies[it].packets += [sent, delivered][it] / 1000.0;
                delivered
            });
            let waits = [0, 1].map(|it| queues[it] / capacity[it].max(1.0));

            answers
                .iter()
                .filter(|it| it.arrived / MS == now / MS)
                .for_each(|it| pilot.hear(now, it, tallies[1]));
            answers.retain(|it| it.arrived > now);
            let (due, later) = returning.iter().partition(|it| it.arrived <= now + MS);
            returning = later;
            let queued = |it: Answer| Answer { arrived: it.arrived + waits[1] as u64 * MS, ..it };
            answers.extend(Vec::into_iter(due).map(queued));
            if step % 200 == 0 {
                pilot.look(now, tallies);
            }
            let next = (now >= probed + pilot.interval(now)).then(|| pilot.panel.next(now));
            if let Some((reflector, wants_time)) = next {
                probed = now;
                pilot.panel.sent(
                    reflector,
                    Probe { token: step, wants_time, sent: now, tally: tallies[0] },
                );
                let answer = (self.detour)(reflector, time).and_then(|detour| {
                    let way = |it: usize| {
                        if self.near == Some(reflector) {
                            1.0
                        } else {
                            20.0 + [waits[0], 0.0][it] + detour[it]
                        }
                    };
                    let stamp = match wants_time {
                        true => Stamp::Icmp((self.clock)(reflector, time + way(0) / 1e3)?),
                        false => Stamp::None,
                    };
                    Some(Answer {
                        reflector,
                        token: step,
                        arrived: now + (way(0) + way(1)) as u64 * MS,
                        stamp,
                    })
                });
                if self.near == Some(reflector) { &mut answers } else { &mut returning }
                    .extend(answer);
            }
            let (rates, queue) = (pilot.rates().map(|it| it / MBIT), waits[0] + waits[1]);
            moments.push(Moment { rates, capacity, delivered, queue, probed: next.map(|it| it.0) });
        }
        Run { pilot, now: (BOOT + seconds * 1000) * MS, moments }
    }
}

impl Run {
    pub fn between(&self, from: usize, to: usize) -> &[Moment] {
        &self.moments[from * 1000..to * 1000]
    }

    pub fn probes(&self, from: usize, to: usize) -> usize {
        self.between(from, to).iter().filter(|it| it.probed.is_some()).count()
    }

    /// Each direction's use in percent, and the two queues' mean.
    pub fn figures(&self, from: usize, to: usize) -> ([f64; 2], f64) {
        let sum =
            |read: &dyn Fn(&Moment) -> f64| self.between(from, to).iter().map(read).sum::<f64>();
        let used =
            [0, 1].map(|way| 100.0 * sum(&|it| it.delivered[way]) / sum(&|it| it.capacity[way]));
        (used, sum(&|it| it.queue) / sum(&|_| 1.0))
    }

    /// From then on both directions are used so well, with no more delay.
    #[track_caller]
    pub fn follows(&self, from: usize, percent: f64, delay: f64) {
        let (used, queue) = self.figures(from, self.moments.len() / 1000);
        assert!(used.iter().all(|&it| it >= percent) && queue <= delay, "{used:?}% at {queue} ms");
    }
}
