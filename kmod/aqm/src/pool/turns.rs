// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rule that shares a link between queues. Times are nanoseconds.
//!
//! **The total.** The pool has one clock, which says when the link is free. A queue moves it on by each
//! instalment that it takes, and takes none while the link is busy. So the total is exact, and no time
//! is set aside for a queue that does not use it.
//!
//! **Within a class** this is start-time fair queueing (Goyal, Vin and Cheng 1996), with a queue's
//! flows for its weight. No queue can see the others' tags. One whose tag the class has passed is
//! *behind*. Any other works out when its turn should come, and sleeps until then.
//!
//! **Precedence** comes from patience: the less a queue's claim, the longer the link must have been
//! free before it may take it. That time is not lost, since the instalment starts where the last one
//! ended. Light flows come first, then classes within their thresholds, and then the rest.

use super::{Board, Pool};
use crate::classify::WHOLE;
use crate::link::CATCH_UP;
use crate::Nanos;
use aqm_fixed::{mul_div, Fix};

/// The weight of a flow that pays the usual toll.
pub(crate) const FLOW: u64 = 256;
/// The patience of a class within its threshold, and of any other.
const FAVOURED: u64 = 50_000;
const ORDINARY: u64 = 150_000;
/// A queue is waited for until its timer is this late. A link that has been free for as long is taken
/// out of turn: the others have gone.
const LATE: u64 = 400_000;
/// A queue gets a turn at least this often, if its share has a packet for each.
const ROUND: u64 = 3_200_000;
/// One that would sleep for over twice as long looks for a deserted link in between, and no sooner than this.
const LOOK: u64 = 2_000_000;
/// The mean weight of a queue's flows holds for this long.
const WEIGHING: u64 = 2_000_000;
/// The most time by which a queue stays behind, as when the device has stopped it.
const MOST_BEHIND: u64 = 100_000_000;
/// A class is contested for this long after a queue has had to wait in it.
const CONTESTED: u64 = 250_000_000;
/// A share is measured once a queue has had packets for this long.
const MEASURABLE: u64 = 2_000_000;
/// The crowd is measured over at least this many turns.
const MEMORY: u64 = 4;
const LEAST_CROWD: u64 = FLOW / 4;
pub(super) const LEAST_SHARE: Fix = Fix::ratio(1, 1 << 14);

/// What holds for every claim at one time.
#[derive(Clone, Copy)]
pub(super) struct Scene {
    pub(super) pool: &'static Pool,
    pub(super) now: u64,
    /// The longest instalment.
    pub(super) instalment: u64,
    /// A short time, and at least that of a few full packets.
    pub(super) grain: u64,
    /// Whether this queue has had packets ever since it last asked.
    pub(super) has_waited: bool,
}

/// One class of a queue that has packets of it.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub(super) board: &'static Board,
    pub(super) threshold: u16,
    /// Whether it is for the express lane, which takes no turn. The lane's own gate bounds that.
    pub(super) is_light: bool,
}

/// When a claim may be met, and when to look again if that is yet to come.
#[derive(Clone, Copy)]
pub(super) struct Prospect {
    pub(super) ready: u64,
    pub(super) alarm: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Empty,
    /// It has packets, and has had no turn since they came.
    Arrived,
    /// It has had packets ever since its last turn.
    Served,
}

/// What a queue remembers of one class.
#[derive(Clone, Copy, Default)]
pub(super) struct Seat {
    /// What is left of its instalments: of one in turn, and of one for light flows.
    pub(super) credit: [i64; 2],
    pub(super) stage: Stage,
    /// Whether its class was over its threshold at the last instalment.
    is_in_debt: bool,
    /// That of its flows together at its last turn, and their mean with the time of that.
    weight: u32,
    mean: (u32, u64),
    /// The virtual time up to which it has been served.
    tag: u64,
    /// The virtual time of its last turn, and the link's clock as that began.
    step: u64,
    began: u64,
    /// What it last wrote into the board's `wanted` as its own, and into `behind`.
    marks: [u64; 2],
    /// Of late, while it had packets: the link time that it got, and all that passed.
    served: u64,
    passed: u64,
}

impl Scene {
    /// The earliest start of an instalment. Time is made up only if somebody has been waiting for it.
    fn earliest(&self, wanted: u64, usually: u64) -> u64 {
        let is_owed = self.has_waited || wanted.saturating_add(LATE) >= self.now;
        self.now.saturating_sub(if is_owed { CATCH_UP.0 } else { usually })
    }

    /// Follows a sleep until `alarm`. A timer's lateness is made up in full, but only a grain of the time
    /// for which the link was deserted before: it all leaves as a burst.
    pub(super) fn wake(&self, alarm: u64) {
        self.pool.free.raise(alarm.min(self.now).saturating_sub(self.grain));
    }

    /// Whether queues have had to wait for the link of late.
    pub(super) fn is_crowded(&self) -> bool {
        self.pool.wanted.get().saturating_add(LOOK) > self.now
    }
}

impl Claim {
    /// The time in which the class's threshold allows so much link time.
    fn at_threshold(&self, cost: u64) -> u64 {
        cost.saturating_mul(WHOLE.into()) / u64::from(self.threshold.max(1))
    }

    /// The class's patience, and the time until which it must give way. Of the classes that want the link,
    /// that with the greatest threshold gets what the others leave. `rivals` says until when greater ones do.
    fn standing(&self, now: u64, rivals: impl FnOnce() -> u64) -> (u64, u64) {
        match (self.threshold < WHOLE).then(|| rivals().saturating_add(LATE)) {
            Some(until) if until > now => (FAVOURED, self.board.due.get().min(until)),
            _ => (ORDINARY, 0),
        }
    }
}

impl Seat {
    /// Notes that it has packets that need a turn. An empty queue earns nothing.
    pub(super) fn arrive(&mut self, board: &Board) {
        if self.stage == Stage::Empty {
            let lead = self.tag.saturating_sub(board.progress.get());
            (self.tag, self.stage) = (self.tag.max(board.progress.get()), Stage::Arrived);
            self.step = if lead == 0 { 0 } else { self.step };
        }
    }

    /// Whether the class has passed it by more than its last turn.
    fn is_behind(&self, board: &Board) -> bool {
        self.tag.saturating_add(self.step) < board.progress.get()
    }

    /// The link time that all queues take while it has such a turn.
    fn spacing(&self, crowd: u64) -> u64 {
        self.step.saturating_mul(crowd) / FLOW
    }

    pub(super) fn prospect(
        &self,
        scene: &Scene,
        claim: &Claim,
        rivals: impl FnOnce() -> u64,
    ) -> Prospect {
        let (board, free) = (claim.board, scene.pool.free.get());
        let (patience, held) = claim.standing(scene.now, rivals);
        let after = |time: u64| time.max(free).saturating_add(patience).max(held);
        if claim.is_light || self.is_behind(board) {
            let ready = if claim.is_light { free.max(held) } else { after(0) };
            return Prospect { ready, alarm: ready };
        }
        let (wanted, spacing) = (board.wanted.get(), self.spacing(board.crowd.get()));
        let is_alone = wanted == self.marks[0] || wanted.saturating_add(LATE) <= scene.now;
        let turn = if is_alone { 0 } else { self.began.saturating_add(spacing) };
        let deserted = free.saturating_add(LATE);
        let nap = if spacing <= 2 * LOOK { 2 * LOOK } else { (spacing / 4).clamp(LOOK, 4 * LOOK) };
        let look = scene.now.saturating_add(nap);
        let others = board.behind.get().saturating_add(LATE);
        // It wakes a little late, lest it find the link still busy and need a second timer.
        let alarm =
            after(turn.min(deserted.max(look))).max(others).saturating_add(scene.instalment / 4);
        Prospect { ready: after(turn.min(deserted)).max(others), alarm }
    }

    /// Records that it sleeps until `alarm`, and wants a turn.
    pub(super) fn wait(&mut self, board: &Board, alarm: u64) {
        let wanted = board.wanted.get();
        // A nanosecond more tells the queue that sleeps longest that it is not alone.
        if wanted < alarm || wanted == self.marks[0] {
            self.marks[0] = alarm.max(wanted);
            board.wanted.raise(alarm);
        } else {
            board.wanted.raise(wanted.saturating_add(1));
        }
        if self.is_behind(board) {
            self.marks[1] = alarm;
            board.behind.set(alarm);
        }
    }

    /// Buys an instalment for so many `flows`, whose mean weight `weigh` finds.
    pub(super) fn buy(
        &mut self,
        scene: &Scene,
        claim: &Claim,
        flows: u32,
        weigh: impl FnOnce() -> u32,
    ) {
        let board = claim.board;
        self.is_in_debt = claim.threshold < WHOLE && board.due.get() > scene.now;
        if claim.is_light {
            self.pay(scene, claim, scene.instalment.max(1));
            return;
        }
        if board.behind.get() == self.marks[1] {
            board.behind.set(0);
        }
        let (progress, crowd) = (board.progress.get(), board.crowd.get().max(LEAST_CROWD));
        if self.stage != Stage::Served || scene.now.wrapping_sub(self.mean.1) > WEIGHING {
            self.mean = (weigh(), scene.now);
        }
        let weight = u64::from(self.mean.0.saturating_mul(flows).max(1));
        let (is_behind, last) = (self.is_behind(board), *self);
        self.tag = self.tag.max(progress.saturating_sub(MOST_BEHIND * FLOW / crowd));
        let length =
            if is_behind { scene.instalment } else { scene.instalment.min(ROUND * weight / crowd) };
        // A turn may come a little early, which must not put the others behind.
        board.progress.raise(self.tag.saturating_sub(last.step));
        (self.step, self.weight, self.stage) = (0, weight as u32, Stage::Served);
        self.began = self.pay(scene, claim, length.max(1));
        if last.stage == Stage::Served {
            self.measure(scene, board, &last, is_behind);
        }
    }

    /// Learns from the time that has passed since its `last` turn began.
    fn measure(&mut self, scene: &Scene, board: &Board, last: &Self, was_behind: bool) {
        let passed = self.began.saturating_sub(last.began).min(Nanos::SECOND.0);
        let served = last.spacing(last.weight.into());
        self.served = self.served.saturating_add(served);
        self.passed = self.passed.saturating_add(passed);
        let crowd = board.crowd.get().max(LEAST_CROWD);
        let expected = last.spacing(crowd);
        // All queues feed it, so the more there are, the less a turn counts. But a turn that came far too
        // soon shows that they have gone.
        let queues = if passed < expected / 2 && !was_behind {
            0
        } else {
            crowd / u64::from(last.weight.max(1))
        };
        let past =
            expected.max(passed).max(scene.grain).saturating_mul(queues.saturating_add(MEMORY));
        let crowd = mul_div(crowd, past.saturating_add(passed), past.saturating_add(expected));
        board.crowd.set(crowd.min(u32::MAX.into()));
    }

    /// Pays for so much link time, and returns its start.
    pub(super) fn pay(&mut self, scene: &Scene, claim: &Claim, cost: u64) -> u64 {
        let (board, credit) = (claim.board, &mut self.credit[usize::from(claim.is_light)]);
        *credit = credit.saturating_add_unsigned(cost);
        if self.is_in_debt {
            // Debts do not add up, so a class is not punished for using a link that nobody else wanted.
            board.due.raise(scene.now.saturating_add(claim.at_threshold(cost)));
        } else if claim.threshold < WHOLE {
            board.due.take(scene.earliest(board.wanted.get(), 0), claim.at_threshold(cost));
        }
        if !claim.is_light {
            let step = cost.saturating_mul(FLOW).div_ceil(self.weight.max(1).into());
            (self.tag, self.step) = (self.tag.saturating_add(step), self.step.saturating_add(step));
        }
        scene.pool.free.take(scene.earliest(scene.pool.wanted.get(), ORDINARY), cost)
    }

    /// The part of the link at which its queue drains, or would if it had one flow. Each call lets the
    /// past fade.
    pub(super) fn share(&mut self, board: &Board, now: u64) -> Fix {
        let share = match board.wanted.get().saturating_add(CONTESTED) > now {
            false => Fix::ONE,
            true if self.passed >= MEASURABLE => Fix::ratio(self.served, self.passed),
            true => Fix::ratio(FLOW, board.crowd.get().saturating_add(FLOW)),
        };
        (self.served, self.passed) = (self.served - self.served / 4, self.passed - self.passed / 4);
        share.within(LEAST_SHARE, Fix::ONE)
    }
}
