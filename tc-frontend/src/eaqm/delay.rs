// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The queueing delay on the way out, from two clocks that do not agree.
//!
//! A one-way delay read across the clocks is distance + clock offset + queue. The first two make up
//! the *floor*, and the queue is the height above it. The floor never simply expires, which would
//! read a standing queue as distance. It moves only on evidence:
//!
//! - a sample below it;
//! - drift, which is read off whichever direction is calm, and has opposite signs in the two;
//! - a delay that is dead still above it, as no queue of TCP traffic is;
//! - a clean step between two probes, far larger than the queue has been moving.
//!
//! A queue makes clean steps too: down when a lone flow halves its window, and up when the core
//! slows or new flows start. So a step down counts only if it goes below the floor. A step up is taken
//! back if the delay then falls well below the new floor, or goes on climbing: a longer route holds
//! more of the flows' windows, and so shortens the queue.

use std::collections::VecDeque;

const MS: i64 = 1_000_000;
/// Longer round trips are taken for faults.
const LONGEST_RTT: i64 = 30_000 * MS;
/// Samples that are judged together.
const BLOCK: usize = 50;
/// Successive delays this close show an empty queue.
const STILL: i64 = MS / 10;
/// A direction whose median is this near its minimum can show drift.
const CALM: i64 = 2 * MS;
/// Twice the drift that two poor clocks can have between them.
const MOST_DRIFT: f64 = 500e-6;
/// A step must be this large, and this many times any other change near it.
const LEAST_STEP: i64 = 2 * MS;
const STEP_FACTOR: i64 = 3;
/// A step up that is lower than the queue and than this must be twice as clean. A busy queue makes
/// such a jump every few hours, and never falls far enough to undo it. To miss a route that has grown
/// by so little only shortens the queue.
const SMALL_STEP: i64 = 30 * MS;
/// A step up of this much counts only if no queue moves after it.
const LARGE_STEP: i64 = 100 * MS;
/// The changes that a step is compared with, before and after it.
const BEFORE_STEP: usize = 20;
const AFTER_STEP: usize = 4;
/// A step up can be taken back for this long.
const PROBATION: u64 = 30_000 * MS as u64;
/// A climb that takes it back comes within this time, and is as high as the step and at least this.
const CLIMB_TIME: u64 = 5_000 * MS as u64;
const LEAST_CLIMB: i64 = 20 * MS;

/// One answered probe, in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// When the reply arrived.
    pub at: u64,
    /// The egress's clock at the probe's arrival, less ours at its departure.
    pub forward: i64,
    /// Our clock at the reply's arrival, less the egress's at its departure.
    pub backward: i64,
    /// Whether a probe before it was lost on the way out.
    pub after_loss: bool,
    /// Whether the egress's clock may have been replaced.
    pub new_clock: bool,
}

impl Sample {
    /// The round trip, in which the offset cancels, if it is credible.
    pub fn rtt(&self) -> Option<i64> {
        let rtt = self.forward.wrapping_add(self.backward);
        (-MS..=LONGEST_RTT).contains(&rtt).then_some(rtt.max(0))
    }
}

/// A sample with the clocks' offset at the first sample taken out.
#[derive(Clone, Copy, Debug)]
struct Point {
    at: u64,
    forward: i64,
    backward: i64,
    after_loss: bool,
    /// The estimator's state when it came.
    floor: i64,
    least_rtt: i64,
}

/// One direction's delays over a block.
#[derive(Clone, Copy, Debug)]
struct Summary {
    least: i64,
    least_at: u64,
    spread: i64,
    still: bool,
}

impl Summary {
    fn new(block: &[Point], delay: impl Fn(&Point) -> i64) -> Self {
        let mut sorted: Vec<(i64, u64)> =
            block.iter().map(|point| (delay(point), point.at)).collect();
        sorted.sort_unstable();
        let (least, least_at) = sorted[0];
        let is_still = |pair: &&[Point]| {
            (delay(&pair[1]) - delay(&pair[0])).abs() < STILL && delay(&pair[1]) - least < 5 * STILL
        };
        let still = block.windows(2).filter(is_still).count() >= BLOCK / 8;
        Self { least, least_at, spread: sorted[sorted.len() / 2].0 - least, still }
    }
}

/// The change after the first [`BEFORE_STEP`] if it looks like a new route, or else 0.
///
/// A route changes the delay and leaves its movement as it was. A queue that appears or vanishes in
/// one go changes the movement too, or loses probes. `queue` is the height that it has lately reached.
fn step(points: &[Point], queue: i64, delay: impl Fn(&Point) -> i64) -> i64 {
    let changes: Vec<i64> =
        points.windows(2).map(|pair| delay(&pair[1]) - delay(&pair[0])).collect();
    let largest = |changes: &[i64]| changes.iter().map(|change| change.abs()).max().unwrap_or(0);
    let (before, after) = (largest(&changes[..BEFORE_STEP]), largest(&changes[BEFORE_STEP + 1..]));
    let is_small = (0..queue.min(SMALL_STEP)).contains(&changes[BEFORE_STEP]);
    let factor = if is_small { 2 * STEP_FACTOR } else { STEP_FACTOR };
    let clean = changes[BEFORE_STEP].abs() > LEAST_STEP.max(factor * before.max(after));
    let alike = before.max(after) < 8 * before.min(after) + 5 * STILL;
    // A route this much longer would leave the flows far short of filling it.
    let credible = changes[BEFORE_STEP] < LARGE_STEP || after < 5 * STILL;
    if clean && alike && credible && !points.iter().any(|point| point.after_loss) {
        changes[BEFORE_STEP]
    } else {
        0
    }
}

/// A step up that may yet turn out to have been a queue.
#[derive(Clone, Copy, Debug)]
struct Doubt {
    /// The last sample before it.
    before: Point,
    /// The first sample after it, and its height.
    after: Point,
    height: i64,
    /// A delay below this shows that it was.
    disproof: i64,
    /// Whether the queue has shortened since, as it does on a longer route.
    has_sagged: bool,
}

impl Doubt {
    fn is_borne_out(&mut self, at: u64, forward: i64) -> bool {
        let climb = forward - self.after.forward;
        self.has_sagged |= climb < -self.height / 2;
        let is_soon = !self.has_sagged && at.saturating_sub(self.after.at) < CLIMB_TIME;
        forward < self.disproof || is_soon && climb > self.height.max(LEAST_CLIMB)
    }
}

/// The estimator for one path.
#[derive(Debug, Default)]
pub struct OneWayDelay {
    /// What is taken from `forward` and added to `backward`.
    offset: i64,
    /// Nanoseconds that the offset gains in one.
    drift: f64,
    /// The drift that has been seen, and over how long.
    drifted: (f64, f64),
    floor: i64,
    least_rtt: i64,
    queue: i64,
    recent: VecDeque<Point>,
    block: Vec<Point>,
    /// The last block's forward and backward summaries, and whether it lost a probe.
    previous: Option<([Summary; 2], bool)>,
    inherited_rtt: Option<i64>,
    doubt: Option<Doubt>,
    /// Whether only drift and [`Self::rebase`] raise the floor.
    is_guided: bool,
}

impl OneWayDelay {
    /// One that does not guess at longer routes. It suits a caller that can drain the queue at will,
    /// and whose own changes of rate make steps in it.
    pub(crate) fn guided() -> Self {
        Self { is_guided: true, ..Self::default() }
    }

    /// Starts from the round trip without a queue that an earlier agent found, so that a restart
    /// under load does not take the standing queue for distance.
    pub fn inherit(&mut self, base_rtt: i64) {
        self.inherited_rtt = Some(base_rtt);
    }

    /// The round trip without a queue.
    pub(crate) fn least_rtt(&self) -> i64 {
        self.least_rtt
    }

    /// Takes the least delays since then for the floor, on the word of a caller that has held its
    /// traffic back.
    pub(crate) fn rebase(&mut self, since: u64) {
        let lately = self.recent.iter().filter(|it| it.at >= since);
        let Some(least) = lately.min_by_key(|it| it.forward + it.backward) else { return };
        (self.floor, self.least_rtt) = (least.forward, least.forward + least.backward);
    }

    /// Takes a sample that has a credible [`Sample::rtt`], and returns the queueing delay.
    pub fn add(&mut self, sample: Sample) -> i64 {
        let rtt = sample.rtt().unwrap_or(0);
        let last = self.recent.back().copied();
        let jump = last.map_or(i64::MAX, |last| {
            sample.forward.wrapping_sub(self.offset).saturating_sub(last.forward)
        });
        if sample.new_clock || jump.saturating_abs() > LONGEST_RTT {
            if last.is_none() {
                self.least_rtt = self.inherited_rtt.unwrap_or(rtt).min(rtt);
                self.queue = rtt - self.least_rtt;
            }
            // Carry the queue over to the new clock.
            (self.offset, self.floor, self.previous) =
                (sample.forward.wrapping_sub(self.queue), 0, None);
            self.doubt = None;
            self.recent.clear();
            self.block.clear();
        } else if let Some(last) = last {
            self.floor += (self.drift * sample.at.saturating_sub(last.at) as f64) as i64;
        }
        let forward = sample.forward.wrapping_sub(self.offset);
        self.doubt.take_if(|it| sample.at.saturating_sub(it.before.at) > PROBATION);
        let borne_out = self.doubt.take_if(|it| it.is_borne_out(sample.at, forward));
        if let Some(Doubt { before, .. }) = borne_out {
            self.floor = self.floor.min(before.floor);
            self.least_rtt = self.least_rtt.min(before.least_rtt);
            // These remember the floor that was wrong.
            self.recent.clear();
        }
        let point = Point {
            at: sample.at,
            forward,
            backward: rtt - forward,
            after_loss: sample.after_loss,
            floor: self.floor,
            least_rtt: self.least_rtt,
        };

        self.recent.push_back(point);
        if self.recent.len() > BEFORE_STEP + AFTER_STEP + 2 {
            self.recent.pop_front();
            if !self.is_guided {
                self.follow_step();
            }
        }
        self.block.push(point);
        if self.block.len() == BLOCK {
            self.close_block();
        }
        // The queue can be neither negative nor more than the whole round trip's excess.
        self.least_rtt = self.least_rtt.min(rtt);
        self.floor = self.floor.clamp(forward - (rtt - self.least_rtt), forward);
        self.queue = forward - self.floor;
        self.queue
    }

    /// Takes a step in either direction's delay, a few probes ago, for a change of route.
    fn follow_step(&mut self) {
        let points = self.recent.make_contiguous();
        let heights = points[..=BEFORE_STEP].iter().map(|it| it.forward - it.floor);
        let forward = step(points, heights.max().unwrap_or(0), |it| it.forward);
        let backward = step(points, 0, |it| it.backward);
        let (before, after) = (points[BEFORE_STEP], points[BEFORE_STEP + 1]);
        let is_drained = forward < 0 && after.forward > before.floor - LEAST_STEP;
        let forward = if is_drained { 0 } else { forward };
        if forward > 0 {
            let disproof = before.floor + forward - forward / 4;
            let before = self.doubt.map_or(before, |it| it.before);
            let height = forward;
            self.doubt = Some(Doubt { before, after, height, disproof, has_sagged: false });
        }
        if (forward, backward) != (0, 0) {
            // The samples since then have moved both, so start from what held before.
            self.floor = before.floor + forward;
            self.least_rtt = (before.least_rtt + forward + backward).max(0);
        }
    }

    fn close_block(&mut self) {
        let block = std::mem::take(&mut self.block);
        let now = [Summary::new(&block, |it| it.forward), Summary::new(&block, |it| it.backward)];
        let lossy = block.iter().any(|point| point.after_loss);
        let Some((before, was_lossy)) = self.previous.replace((now, lossy)) else { return };

        let spread = |direction: usize| now[direction].spread.max(before[direction].spread);
        let calmer = usize::from(spread(1) <= spread(0));
        let change = (now[calmer].least - before[calmer].least) as f64;
        let elapsed = now[calmer].least_at.saturating_sub(before[calmer].least_at) as f64;
        let span = block[BLOCK - 1].at.saturating_sub(block[0].at) as f64 * BLOCK as f64
            / (BLOCK - 1) as f64;
        if span > 0.0 && spread(calmer) < CALM && change.abs() < MOST_DRIFT * elapsed.max(span) {
            // Each block's change is applied over the next one, so their errors cancel in the sum.
            let change = if calmer == 0 { change } else { -change };
            self.drift = change / span;
            self.drifted = (self.drifted.0 + change, self.drifted.1 + span);
        } else {
            self.drift = self.drifted.0 / self.drifted.1.max(1.0);
        }

        let steady = (now[0].least - before[0].least).abs() < CALM;
        if !self.is_guided
            && now[0].still
            && before[0].still
            && steady
            && !lossy
            && !was_lossy
            && now[0].least > self.floor + STILL
        {
            self.floor = now[0].least;
        }
    }
}
