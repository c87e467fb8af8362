// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Puts an engine's packets to the rule, and tells the engine what follows from it.

use super::turns::{Claim, Scene, Seat, Stage, LEAST_SHARE};
use super::{Commons, Pool, Tally};
use crate::classify::Class;
use crate::engine::{Engine, Packets};
use crate::flows::epoch_of;
use crate::laws::Controller;
use crate::link::given_rate;
use crate::units::Ticker;
use crate::Nanos;
use aqm_fixed::Fix;
use aqm_proto::Preset;

/// How often the laws are told their shares.
const REVIEW: Nanos = Nanos::millis(50);
/// A scene's grain is this long, or so many frames.
const GRAIN: Nanos = Nanos::millis(2);
const GRAIN_FRAMES: u32 = 4;
/// Longer than any flow that has a share pauses.
const LONG: Nanos = Nanos::millis(10_000);
/// No [`Lanes::outline`](crate::lanes::Lanes::outline) is this.
const UNSEEN: u32 = u32::MAX;

/// What an engine in a pool may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// Send the next packet, and charge the shaper for it. The shaper's own clock does not matter.
    Send,
    /// Nothing, since it is empty.
    Rest,
    /// Ask again at this time, or sooner if a packet arrives.
    Wait(Nanos),
}

/// An engine's place in a [`Pool`]. It belongs under the same lock.
pub struct Member {
    /// The lanes as they were when it last asked.
    outline: u32,
    /// Whether they have been empty since.
    has_rested: bool,
    /// A bit for each class whose seat may count as backlogged.
    backlogged: u8,
    /// The class and the claim whose credit the shaper holds.
    granted: Option<(Class, Claim)>,
    /// The time until which it waits.
    alarm: Option<Nanos>,
    pool: &'static Pool,
    grain: Nanos,
    review: Ticker,
    /// The last epoch in which it reported its flows.
    counted: u16,
    seats: [Seat; Class::COUNT],
}

impl Member {
    /// [`Member::follow`] must come before any packet.
    #[inline(always)]
    pub fn new(pool: &'static Pool) -> Self {
        Self {
            outline: UNSEEN,
            has_rested: true,
            backlogged: 0,
            granted: None,
            alarm: None,
            pool,
            grain: GRAIN,
            review: Ticker::default(),
            counted: 0,
            seats: Default::default(),
        }
    }

    /// Follows each change of the engine. All members must have the same settings, and the same `hosts`,
    /// of the length that [`Plan::pooled_hosts`](crate::engine::Plan::pooled_hosts) gives.
    ///
    /// Says whether the engine shapes. If not there is nothing to share, and it needs no member.
    pub fn follow<C: Controller, Q: Packets>(
        &mut self,
        engine: &mut Engine<C, Q>,
        hosts: &'static [Tally],
    ) -> bool {
        let it = engine.regulator();
        let rate = given_rate(it.settings()).filter(|_| it.shaper.is_on());
        self.grain = it.link.time_for(it.link.frame.saturating_mul(GRAIN_FRAMES)).max(GRAIN);
        self.outline = UNSEEN;
        engine.join(|class| rate.map(|rate| Commons::new(self.pool, class, hosts, rate)));
        rate.is_some()
    }

    /// Takes the engine out of the pool, of which it then holds nothing.
    pub fn leave<C: Controller, Q: Packets>(engine: &mut Engine<C, Q>) {
        engine.join(|_| None);
    }

    /// Follows [`Engine::reset`].
    pub fn reset(&mut self) {
        (self.outline, self.has_rested) = (UNSEEN, true);
    }

    /// The answer of [`Member::ask`], if that needs neither the pool nor the time. A wait stands only
    /// while its timer runs.
    #[inline(always)]
    pub fn recall<C: Controller, Q: Packets>(&mut self, engine: &Engine<C, Q>) -> Option<Step> {
        let it = engine.regulator();
        if it.is_empty() {
            self.has_rested = true;
            (it.shaper.credit >= 0).then_some(Step::Rest)
        } else if engine.lanes.outline() != self.outline {
            None
        } else if it.shaper.credit > 0 {
            Some(Step::Send)
        } else {
            // An arrival stands in for a timer that is late.
            self.alarm.filter(|&it| engine.now() < it).map(Step::Wait)
        }
    }

    /// Pays for what the engine has sent, and says what it may do. It must have been told the time.
    pub fn ask<C: Controller, Q: Packets>(&mut self, engine: &mut Engine<C, Q>) -> Step {
        let (now, has_waited) = (engine.now(), !self.has_rested);
        // A turn costs more than a timer alone, so there are fewer.
        let instalment = engine.regulator().shaper.gap().0.saturating_mul(2);
        let scene =
            Scene { pool: self.pool, now: now.0, instalment, grain: self.grain.0, has_waited };
        self.alarm.inspect(|alarm| scene.wake(alarm.0));
        self.settle(engine, &scene);
        let step = self.choose(engine, &scene);
        (self.outline, self.has_rested) = (engine.lanes.outline(), step == Step::Rest);
        self.alarm = if let Step::Wait(alarm) = step { Some(alarm) } else { None };
        // An engine takes a packet that finds the link idle for a light one.
        engine.regulator_mut().shaper.set_next(if scene.is_crowded() { now + LONG } else { now });
        if self.review.is_due(now) {
            self.tell_shares(engine, now);
        }
        step
    }

    /// Takes back the shaper's credit, and pays for the packet that overran it.
    fn settle<C: Controller, Q: Packets>(&mut self, engine: &mut Engine<C, Q>, scene: &Scene) {
        let credit = core::mem::take(&mut engine.regulator_mut().shaper.credit);
        if let Some((class, claim)) = self.granted.take() {
            let seat = &mut self.seats[class.index()];
            seat.credit[usize::from(claim.is_light)] = credit;
            if credit < 0 {
                seat.pay(&Scene { has_waited: true, ..*scene }, &claim, credit.unsigned_abs());
            }
        }
        let waiting = if self.has_rested { 0 } else { engine.lanes.waiting() };
        let gone = core::mem::replace(&mut self.backlogged, waiting) & !waiting;
        for class in Class::among(gone) {
            self.seats[class.index()].stage = Stage::Empty;
        }
    }

    fn choose<C: Controller, Q: Packets>(
        &mut self,
        engine: &mut Engine<C, Q>,
        scene: &Scene,
    ) -> Step {
        let (lanes, pool, mut alarm) = (&engine.lanes, self.pool, u64::MAX);
        let waiting = lanes.waiting();
        let (mut chosen, mut turns, mut unasked) = (None, 0, waiting);
        while let Some(class) = lanes.highest(unasked) {
            unasked &= !class.bit();
            let (seat, threshold) = (&mut self.seats[class.index()], lanes.threshold(class));
            let claim =
                Claim { board: pool.board(class), threshold, is_light: lanes.has_express(class) };
            if seat.credit[usize::from(claim.is_light)] <= 0 {
                if !claim.is_light {
                    seat.arrive(claim.board);
                    (self.backlogged, turns) = (self.backlogged | class.bit(), turns | class.bit());
                }
                let rivals = Class::all().filter(|&it| lanes.threshold(it) > threshold);
                let until = |it: Class| match waiting & it.bit() {
                    0 => pool.board(it).wanted.get(),
                    _ => u64::MAX,
                };
                let prospect =
                    seat.prospect(scene, &claim, || rivals.map(until).max().unwrap_or(0));
                if prospect.ready > scene.now {
                    alarm = alarm.min(prospect.alarm);
                    continue;
                }
                seat.buy(scene, &claim, lanes.flows(class), || lanes.mean_weight(class));
            }
            chosen = Some((class, claim));
            break;
        }
        self.granted = chosen;
        if let Some((class, claim)) = chosen {
            engine.lanes.grant(class);
            let credit = self.seats[class.index()].credit[usize::from(claim.is_light)];
            engine.regulator_mut().shaper.credit = credit;
            return Step::Send;
        }
        if waiting == 0 {
            return Step::Rest;
        }
        pool.wanted.raise(alarm);
        for class in Class::among(turns) {
            self.seats[class.index()].wait(pool.board(class), alarm);
        }
        Step::Wait(Nanos(alarm))
    }

    /// A published law divides the link by the number of flows, whether they keep it busy or not. So each
    /// queue's law is given the part that its flows are of all.
    fn published_share<C: Controller, Q: Packets>(
        &mut self,
        engine: &Engine<C, Q>,
        now: Nanos,
    ) -> Option<Fix> {
        (engine.regulator().settings().preset() == Preset::Paper).then_some(())?;
        let (epoch, flows) = (epoch_of(now), engine.lanes.flows(Class::USUAL));
        let is_new = core::mem::replace(&mut self.counted, epoch) != epoch;
        let all = self.pool.count_flows(epoch, if is_new { flows } else { 0 });
        Some(Fix::ratio(flows.into(), all.max(flows.into())).max(LEAST_SHARE))
    }

    #[cold]
    #[inline(never)]
    fn tell_shares<C: Controller, Q: Packets>(&mut self, engine: &mut Engine<C, Q>, now: Nanos) {
        self.review.restart(now, REVIEW);
        let published = self.published_share(engine, now);
        for (class, seat) in Class::all().zip(&mut self.seats) {
            let old = engine.lanes.share(class).unwrap_or(Fix::ONE);
            let new = seat.share(self.pool.board(class), now.0);
            let new = published.filter(|_| class == Class::USUAL).unwrap_or(new);
            if (new - old).abs() * Fix::int(16) > old || new == Fix::ONE && old != new {
                engine.set_share(class, new);
            }
        }
    }
}
