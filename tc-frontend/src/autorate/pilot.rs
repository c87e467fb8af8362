// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides when to probe, and what the answers mean for the rates. Times are nanoseconds.

use super::doubt::{Doubt, View, STILL_TIME};
use super::gauge::{Gauge, Load, Tally};
use super::governor::Governor;
use super::panel::Panel;
use super::plan::Bounds;
use super::reflector::{Answer, Sighting, Target};
use super::turns::Turns;
use super::{seconds, DOWNLOAD, MS, SECOND, UPLOAD};

/// The time between probes on a busy line, unless they would take more than their share of it.
const INTERVAL: u64 = 40 * MS;
const PROBES_SHARE: f64 = 0.008;
const IDLE_INTERVAL: u64 = 2 * SECOND;
/// A direction is busy with this many bytes per second, or a quarter of its level, and for a while after.
const BUSY: f64 = 12_000.0;
const LINGER: u64 = 3 * SECOND;
/// The delay that is no queue yet, beside jitter and a full packet's time on the line.
const TOLERANCE: u64 = 4 * MS;
const FULL_PACKET: f64 = 1514.0;
/// Rates are measured over at least this long, and this many times the jitter.
const WINDOW: u64 = 60 * MS;
const WINDOW_PER_JITTER: u64 = 12;
/// With echoes they cover so many packets too. A direction is then cut to its rate at the other's every
/// queue, and a rate from one or two packets would often be far too low.
const PACKETS_WITH_ECHOES: f64 = 8.0;
/// After this long without a useful answer it is blind.
const SILENCE: u64 = 3 * SECOND;
/// A floor that sinks by this much was a queue, and a sounding lasts until it has been still for a while.
const SINKING: u64 = 10 * MS;

#[derive(Debug)]
pub(super) struct Pilot {
    pub(super) panel: Panel,
    pub(super) governors: [Governor; 2],
    gauges: [Gauge; 2],
    turns: Turns,
    probe_size: f64,
    /// When it last looked at the traffic, and what it saw.
    looked: Option<(u64, [Tally; 2])>,
    busy_until: u64,
    /// The last useful answer's time and round trip.
    heard: u64,
    pub(super) rtt: u64,
    /// That round trip without its queues.
    distance: u64,
    pub(super) is_blind: bool,
    doubts: [Doubt; 2],
    /// A sounding lasts until a probe that was sent after this is answered.
    sounding: Option<u64>,
    /// When it first knew the traffic.
    began: Option<u64>,
    /// Whether the floor may lie on top of a queue.
    is_unsure: bool,
}

impl Pilot {
    pub(super) fn new(now: u64, targets: &[Target], bounds: [Bounds; 2], rates: [f64; 2]) -> Self {
        Self {
            panel: Panel::new(targets),
            governors: [UPLOAD, DOWNLOAD].map(|it| Governor::new(bounds[it], rates[it])),
            gauges: Default::default(),
            turns: Turns::default(),
            probe_size: targets.iter().map(super::channel::size).fold(0.0, f64::max),
            looked: None,
            busy_until: now + LINGER,
            heard: now,
            rtt: 0,
            distance: 0,
            is_blind: false,
            doubts: Default::default(),
            sounding: None,
            began: None,
            is_unsure: false,
        }
    }

    pub(super) fn rates(&self) -> [f64; 2] {
        self.governors.each_ref().map(|it| it.rate)
    }

    pub(super) fn is_busy(&self, now: u64) -> bool {
        now < self.busy_until
    }

    /// The time from one probe to the next.
    pub(super) fn interval(&self, now: u64) -> u64 {
        let slower =
            self.governors[UPLOAD].settled_level().min(self.governors[DOWNLOAD].settled_level());
        let least = if self.is_busy(now) { INTERVAL } else { IDLE_INTERVAL };
        least.max((self.probe_size / (PROBES_SHARE * slower) * SECOND as f64) as u64)
    }

    fn is_worth_steering(&self, direction: usize, traffic: f64) -> bool {
        traffic > BUSY.min(self.governors[direction].level / 4.0)
    }

    /// Looks at the traffic, which should be done a few times a second.
    pub(super) fn look(&mut self, now: u64, tallies: [Tally; 2]) {
        let Some((then, before)) = self.looked.replace((now, tallies)) else { return };
        let traffic = |it: usize| (tallies[it].bytes - before[it].bytes) / seconds(now - then);
        if now.saturating_sub(self.heard) > SILENCE + 2 * self.interval(now) {
            self.go_blind();
        }
        if [UPLOAD, DOWNLOAD].into_iter().any(|it| self.is_worth_steering(it, traffic(it))) {
            if !self.is_busy(now) {
                // The pause would count as part of the next window, and as silence.
                (self.gauges, self.heard) = (Default::default(), now);
            }
            self.busy_until = now + LINGER;
        }
    }

    pub(super) fn go_blind(&mut self) {
        self.governors.iter_mut().for_each(Governor::go_blind);
        (self.gauges, self.doubts) = Default::default();
        self.is_blind = true;
    }

    /// Takes an answer, and what had been downloaded by `now`.
    pub(super) fn hear(&mut self, now: u64, answer: &Answer, downloaded: Tally) {
        let Some(sighting) = self.panel.take(answer) else { return };
        let Sighting { probe, queues, .. } = sighting;
        self.gauges[UPLOAD].mark(probe.tally, probe.sent, queues[UPLOAD] as u64);
        self.gauges[DOWNLOAD].mark(downloaded, now, 0);
        let elapsed = now.saturating_sub(self.heard).min(2 * self.interval(now));
        (self.heard, self.rtt, self.is_blind) = (now, sighting.rtt, false);
        self.distance = sighting.distance;

        let load = |it: usize| self.gauges[it].load(self.window(it, sighting.is_one_way));
        let Some(loads) = load(UPLOAD).zip(load(DOWNLOAD)).map(<[Load; 2]>::from) else { return };
        if !self.sounds(now, &sighting, loads) {
            self.steer(now, seconds(elapsed), sighting.is_one_way, loads);
        }
    }

    /// The time over which a direction's rates are measured.
    fn window(&self, direction: usize, is_one_way: bool) -> u64 {
        let packets = if is_one_way { 0.0 } else { PACKETS_WITH_ECHOES };
        let for_packets = packets * FULL_PACKET / self.governors[direction].settled_level();
        let for_jitter = WINDOW_PER_JITTER * self.panel.jitter(direction);
        WINDOW.max(for_jitter).max((for_packets * SECOND as f64) as u64)
    }

    /// At the start, and when a floor that it has raised gives way, the floor may lie on top of a queue.
    /// Then busy directions are held back until it stops sinking. Returns whether any is.
    fn sounds(&mut self, now: u64, sighting: &Sighting, loads: [Load; 2]) -> bool {
        let jitter = self.panel.jitter(UPLOAD) + self.panel.jitter(DOWNLOAD);
        let is_sinking = self.is_unsure && sighting.sank as u64 > SINKING + jitter;
        let busy = [UPLOAD, DOWNLOAD].map(|it| self.is_worth_steering(it, loads[it].traffic));
        let began = *self.began.get_or_insert(now);
        if is_sinking || began == now {
            self.is_unsure = self.sounding.is_some() || busy.contains(&true);
            self.sounding = self.is_unsure.then_some(now + STILL_TIME);
            self.doubts = Default::default();
        }
        if self.sounding.take_if(|until| sighting.probe.sent > *until).is_some() {
            self.is_unsure = false;
        }
        for it in [UPLOAD, DOWNLOAD].into_iter().filter(|&it| busy[it] && self.sounding.is_some()) {
            // A download has come through the line, and so is never faster than that.
            let may_be_burst = it == UPLOAD && sighting.probe.sent < began + STILL_TIME / 2;
            self.governors[it].sound(loads[it], may_be_burst);
        }
        self.sounding.is_some()
    }

    /// The delay up to which a direction has no queue.
    fn threshold(&self, direction: usize) -> u64 {
        let packet = (FULL_PACKET / self.governors[direction].level * SECOND as f64) as u64;
        // The panel's queue is seldom near the top of the jitter's range.
        TOLERANCE + packet + self.panel.jitter(direction) * 2 / 3
    }

    fn steer(&mut self, now: u64, elapsed: f64, is_one_way: bool, loads: [Load; 2]) {
        let both = [UPLOAD, DOWNLOAD];
        let queues = both.map(|it| self.panel.queue(it));
        let own = both.map(|it| self.threshold(it));
        let thresholds = if is_one_way { own } else { [own[UPLOAD] + own[DOWNLOAD]; 2] };
        let is_over = both.map(|it| queues[it] > thresholds[it]);
        let (queued, may_rise) = match is_over[UPLOAD] {
            _ if is_one_way => (is_over, [true; 2]),
            true => (self.turns.queued(loads), [false; 2]),
            false => {
                let wants = both.map(|it| self.governors[it].wants_more(loads[it]));
                ([false; 2], self.turns.calm(now, wants))
            }
        };
        // With turns, a direction has half the time to rise in.
        let elapsed = if is_one_way { elapsed } else { 2.0 * elapsed };
        // An idle line's delay says nothing of its rate.
        let queued = queued.map(|it| it && self.is_busy(now));
        let mut is_not_ours = false;
        for (it, governor) in self.governors.iter_mut().enumerate() {
            let (queue, jitter, load) = (queues[it], self.panel.jitter(it), loads[it]);
            let is_holding_back = queued[it] && governor.is_in_use(load);
            let view = View {
                queue,
                threshold: thresholds[it],
                jitter,
                level: governor.level,
                is_holding_back,
            };
            is_not_ours |= self.doubts[it].is_proven(now, self.rtt, view);
            if queued[it] {
                let (queue, may_be_others) =
                    (queue.saturating_sub(jitter / 2), !is_one_way && it == DOWNLOAD);
                governor.drain(now, queue, self.distance, load, may_be_others);
            } else {
                governor.cruise(elapsed, load, may_rise[it]);
            }
        }
        if is_not_ours {
            self.panel.rebase(now - STILL_TIME);
            self.is_unsure = true;
            for (governor, doubt) in self.governors.iter_mut().zip(&mut self.doubts) {
                doubt.end().into_iter().for_each(|level| governor.recant(level));
            }
        }
    }
}
