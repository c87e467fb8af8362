// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Says whether a flow is signalled, where each has a queue of its own.
//!
//! A flow passes through these stages, and falls back when their reason is gone:
//!
//! 1. It is left alone. A burst drains by itself, and a wait that others cause ends when they do.
//! 2. It *wants more* than it gets: its queue has stood without draining, or its rate is up with
//!    that of such flows on a full link. While its queue is near the target or beyond, it gets
//!    signals at the spacing that the law gives it, and one for each round trip in which it
//!    overshoots.
//! 3. It has shrugged off several of those. Now every packet beyond a short queue is signalled,
//!    which is also what DCTCP expects.
//! 4. It has shrugged off those marks too, and the packets are dropped.

use super::state::{Flow, Pace, Profile};
use super::target::{Target, LINGERING, OVERSHOOT, SMALL_WINDOW};
use super::USUAL_RTT;
use crate::lanes::SMALL;
use crate::laws::{Incoming, OwnQueue, Ruling};
use crate::units::{Lapse, Stamp};
use crate::{Nanos, Verdict};
use aqm_fixed::{Fix, Probability};

/// The bits of [`Pace::marks`]. It is in stage 2 or beyond.
const WANTS: u8 = 1;
/// It has been, so its waits are those that the law steers.
const STEERED: u8 = 1 << 1;
/// Its queue is under a [`Watch`], and has eased since that was last reviewed.
const WATCHED: u8 = 1 << 2;
const EASED: u8 = 1 << 3;
/// It is held to a short queue, by marks or by drops.
const MARKED: u8 = 1 << 4;
const CAPPED: u8 = 1 << 5;
/// It has been signalled in this epoch.
const SIGNALLED: u8 = 1 << 6;
/// It is so far over its share that its toll makes it wait.
const HEMMED: u8 = 1 << 7;

/// How many epochs a flow is taken to want more. With fewer, flows in a crowd slip in and out.
const WANTING_EPOCHS: u8 = 8;
/// The least time between reviews. On a short path, a burst outlasts many round trips.
const LEAST_REVIEW: Nanos = Nanos::millis(50);
/// How long a queue must stand before its flow wants more. Video's key frames and most of a page's
/// objects are gone by then.
const PATIENCE: Nanos = Nanos::millis(250);
/// Each epoch that a flow has behaved adds this, up to so many: a call is over its share for as
/// long as a page loads beside it.
const CREDIT: Nanos = Nanos::millis(62);
const MOST_CREDIT: u8 = 12;
/// A flow with a shorter queue may be at TCP's least window, and unable to answer.
const FEW_PACKETS: u32 = 4;
/// What TCP sends before it has heard anything, and in answer to that.
const FIRST_WINDOWS: u64 = 30 * 1514;
/// The overshoots in a row that lead to stages 3 and 4. A slow start needs two signals to halt.
const STRIKES_TO_HOLD: u8 = 3;
const STRIKES_TO_DROP: u8 = 6;
/// DCTCP leaves the link idle for up to so many epochs after its slow start.
const SETTLING_EPOCHS: u8 = 6;
/// Where an average flow needs more than this, a share is less than TCP's least window. Only
/// timeouts hold flows to it, so even retransmissions are dropped.
const CROWDED: Fix = Fix::int(2);
/// The most packets of a flow with a long queue that are judged along with the one before them.
const MOST_PREPAID: u32 = 15;
/// The queue, in targets, to which drops hold a flow.
const CAP: u64 = 3;

/// Follows a flow's queue from one round trip to the next.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Watch {
    began: Stamp,
    review: Stamp,
    /// The queue at the last review.
    bytes: u32,
    strikes: u8,
    /// The epochs for which it will yet want more, and those for which it has not.
    wanting: u8,
    credit: u8,
    /// The epochs for which marks have held it.
    marked: u8,
}

impl Pace {
    #[inline(always)]
    fn is(&self, marks: u8) -> bool {
        self.marks & marks != 0
    }

    pub(super) fn wants_more(&self) -> bool {
        self.is(WANTS)
    }

    pub(super) fn is_steered(&self) -> bool {
        self.is(STEERED)
    }

    pub(super) fn set_hemmed(&mut self, hemmed: bool) {
        self.marks = if hemmed { self.marks | HEMMED } else { self.marks & !HEMMED };
    }

    /// Whether it gets so many signals that their answers cannot be told apart.
    pub(super) fn is_held(&self) -> bool {
        self.is(MARKED | CAPPED)
    }

    /// Records that a packet has left after this `wait`.
    #[inline(always)]
    pub(super) fn waited(&mut self, wait: Lapse, target: &mut Target) {
        self.wait = wait;
        if self.is(STEERED) {
            self.wait = target.own_part(wait);
            // The law has no hold on the others, and must not lean harder on the rest for that.
            if !self.is(MARKED | CAPPED | HEMMED) {
                target.sample(self.wait);
                target.swing.sample(wait);
            }
        }
    }

    /// Whether a packet that finds this queue is part of a burst that nothing steers.
    #[inline(always)]
    pub(super) fn bursts(&self, own: OwnQueue) -> bool {
        !self.is(STEERED) && own.packets != 0
    }

    #[inline(always)]
    fn is_small_window(&self, target: &Target) -> bool {
        self.weight > target.heaviest_spared
    }

    /// The probability for a packet that would be spared, if its flow could be slowed without that.
    #[inline(always)]
    fn for_spared(&self, target: &Target) -> Probability {
        self.weight.beyond(target.for_all(), SMALL_WINDOW)
    }

    /// What the link sends until its queue has left. A measured wait tells of the queue as it was a
    /// wait ago, and signals that went by that would come in waves.
    #[inline(always)]
    fn ahead(&self, own: OwnQueue) -> u64 {
        own.link_bytes().wrapping_mul(self.toll.into()) >> 8
    }

    /// The probability that the law gives a packet that finds this queue.
    #[inline(always)]
    fn probability(&self, own: OwnQueue, target: &Target) -> Probability {
        let usual = self.weight.times(target.for_queue(self.ahead(own)));
        if self.is_small_window(target) {
            usual.max(self.for_spared(target))
        } else {
            usual
        }
    }

    /// Whether its queue is short or gone. That is noted, and so is the end of a burst.
    #[inline(always)]
    fn eases(&mut self, own: OwnQueue, target: &Target) -> bool {
        if own.packets == 0 {
            // A flood never lets its queue run empty.
            self.marks &= !CAPPED;
            if !self.is(WANTS) {
                self.wait = Lapse::default();
            }
        } else if self.wait > target.wait {
            return false;
        }
        self.marks |= EASED;
        true
    }

    /// Whether its wait is reason for a watch, and none has begun.
    #[inline(always)]
    fn needs_watch(&self, target: &Target) -> bool {
        !self.is(WATCHED) && (!self.is(WANTS) || self.wait > target.wait.times(2))
    }

    /// Whether a flow that is held has all the queue that it may.
    #[inline(always)]
    fn is_at_bound(&self, own: OwnQueue, target: &Target, times: u64) -> bool {
        let (targets, fewest) = if self.is(CAPPED) { (CAP, 2) } else { (1, 1) };
        own.packets >= fewest && self.ahead(own) > times * targets * u64::from(target.bytes)
    }

    /// Whether `count` packets pass, as far as can be told without its profile.
    #[inline(always)]
    pub(super) fn passes(&mut self, own: OwnQueue, count: u32, target: &Target) -> bool {
        let eases = self.eases(own, target);
        if self.is_held() {
            !self.is_at_bound(own, target, 1)
        } else if !eases && self.needs_watch(target) {
            false
        } else {
            let probability =
                if self.is(WANTS) { self.probability(own, target) } else { Probability::ZERO };
            // Behind a queue near the target, these come within about that time, and cannot double it.
            let prepays = count == 1 && own.link_bytes() <= 2 * u64::from(target.bytes);
            let more =
                if prepays { own.packets.saturating_sub(FEW_PACKETS).min(MOST_PREPAID) } else { 0 };
            if probability.all_miss_evenly(&mut self.phase, count.wrapping_add(more)) {
                self.set_prepaid(more as u8);
                return true;
            }
            probability.all_miss_evenly(&mut self.phase, count)
        }
    }
}

impl Watch {
    fn want_more(&mut self, pace: &mut Pace) {
        (self.wanting, self.credit) = (WANTING_EPOCHS, 0);
        pace.marks |= WANTS | STEERED;
    }

    /// Follows the end of so many `epochs`. The flow is `at_its_share` if it has the mean rate of
    /// those that want more, and `falls_short` if it leaves a good part of that unused.
    pub(super) fn roll(
        &mut self,
        pace: &mut Pace,
        epochs: u16,
        [at_its_share, falls_short]: [bool; 2],
        target: &Target,
    ) {
        self.wanting = self.wanting.saturating_sub(epochs as u8);
        if at_its_share && target.is_full() {
            self.want_more(pace);
        } else if self.wanting == 0 {
            self.credit = (self.credit + 1).min(MOST_CREDIT);
            pace.marks &= !WANTS;
        }
        self.marked = if pace.is(MARKED) { self.marked.saturating_add(1) } else { 0 };
        if self.marked > SETTLING_EPOCHS && (falls_short || target.is_wasted()) {
            // It does answer single marks, or it would keep the link, or its share, full.
            (self.strikes, pace.marks) = (0, pace.marks & !MARKED);
        } else if pace.is_held() && !pace.is(SIGNALLED) {
            self.strikes = self.strikes.min(STRIKES_TO_HOLD).saturating_sub(1);
            if self.strikes == 0 {
                pace.marks &= !(MARKED | CAPPED);
            }
        } else if pace.is_held() {
            self.strikes = self.strikes.max(STRIKES_TO_HOLD);
            self.want_more(pace);
        }
        pace.marks &= !SIGNALLED;
    }

    /// When a packet must next be shown to it, if that is before `end`.
    pub(super) fn due(&self, pace: &Pace, now: Stamp, end: Stamp) -> Stamp {
        match pace.is(WATCHED) && self.review.since(now) < end.since(now) {
            true => self.review,
            false => end,
        }
    }

    /// Begins a watch or reviews it, if that is due. Says whether the flow overshoots.
    fn follow(
        &mut self,
        pace: &mut Pace,
        incoming: &Incoming<'_>,
        rtt: Nanos,
        target: &Target,
    ) -> bool {
        let (now, own) = (Stamp::of(incoming.now), incoming.own);
        let eases = pace.eases(own, target);
        let is_due = pace.is(WATCHED) && self.review.since(now).0 as i32 <= 0;
        if is_due && pace.is(EASED) {
            pace.marks &= !WATCHED;
            self.strikes = self.strikes.min(if pace.is_held() { STRIKES_TO_HOLD } else { 0 });
        } else if is_due && !pace.is_held() && own.bytes < self.bytes - self.bytes / 4 {
            // It has answered, though one cut of CUBIC's may not bring a long queue to the target.
            self.strikes = 0;
        }
        let overshoots = if pace.is(WATCHED) && is_due {
            own.bytes >= self.bytes - self.bytes / 16 && self.stands(pace, incoming, rtt, target)
        } else if !eases && pace.needs_watch(target) {
            self.began = now;
            false
        } else {
            return false;
        };
        // A signal waits behind all of the flow's queue, whoever caused that, and cannot be
        // ignored before it has arrived. But a flood's queue grows as fast as time passes.
        let is_tcp = incoming.packet.headers.is_tcp_data();
        let signal = if overshoots { pace.ahead(own).min(u32::MAX.into()) as u32 } else { 0 };
        let wait = pace.wait.get().max(incoming.link.time_for(signal));
        let wait = wait.min(if is_tcp { Nanos::SECOND } else { rtt });
        (self.bytes, self.review) =
            (own.bytes, now.after(Lapse::of((rtt + wait).max(LEAST_REVIEW))));
        pace.marks = (pace.marks | WATCHED) & !EASED;
        overshoots
    }

    /// The queue has stood for another round trip without draining. Says whether it overshoots.
    fn stands(
        &mut self,
        pace: &mut Pace,
        incoming: &Incoming<'_>,
        rtt: Nanos,
        target: &Target,
    ) -> bool {
        let (own, headers) = (incoming.own, &incoming.packet.headers);
        let overshoot = target.wait.times(OVERSHOOT).get().max(Nanos(rtt.0 / 4));
        let stood = Stamp::of(incoming.now).since(self.began).get();
        if !pace.is(WANTS) {
            // TCP is never held back by its source for long, so it earns no credit, and needs no
            // patience once it would overshoot even with the link to itself.
            let is_tcp = headers.is_tcp_data();
            let credit = if is_tcp { 0 } else { u64::from(self.credit) };
            let large = incoming.link.rate.bytes_in(overshoot).max(FIRST_WINDOWS);
            if stood < PATIENCE + Nanos(CREDIT.0 * credit)
                && !(is_tcp && u64::from(own.bytes) > large)
            {
                return false;
            }
        }
        self.want_more(pace);
        let takes_marks = incoming.link.ecn && headers.is_ecn_capable();
        // DCTCP slows down just enough not to overshoot.
        let lingers = takes_marks && stood > LINGERING && pace.is(SIGNALLED) && !pace.is_held();
        let most = if lingers { target.wait.get() } else { overshoot };
        if pace.wait.get() <= most || own.packets < FEW_PACKETS {
            return false;
        }
        self.strikes = self.strikes.saturating_add(1);
        if self.strikes >= STRIKES_TO_HOLD {
            let marks = takes_marks && self.strikes < STRIKES_TO_DROP;
            pace.marks = (pace.marks & !(MARKED | CAPPED)) | if marks { MARKED } else { CAPPED };
        }
        true
    }
}

/// Judges a packet in rounds. The flow is `answering` if a signal is still on its way.
pub(super) fn judge(
    incoming: &Incoming<'_>,
    flow: &mut Flow<'_>,
    answering: bool,
    target: &Target,
) -> Ruling {
    let (pace, own) = (&mut *flow.pace, incoming.own);
    let profile = flow.profile.as_deref_mut().or(flow.shared.as_deref_mut());
    let follow = |it: &mut Profile| {
        let is_repair = it.stopwatch.is_repair(&incoming.packet.headers);
        (it.watch.follow(pace, incoming, it.rtt.get().unwrap_or(USUAL_RTT), target), is_repair)
    };
    let (overshoots, is_repair) = profile.map_or((false, false), follow);
    // Losing the last ACK of a burst costs TCP a timeout, and a few hardly make a queue.
    let is_spared = incoming.express || incoming.packet.headers.is_bare_tcp() && own.bytes <= SMALL;
    let hit = if is_spared || !pace.is(WANTS) {
        false
    } else if pace.is_held() {
        pace.is_at_bound(own, target, 1)
    } else if overshoots {
        pace.phase = if is_repair { u32::MAX } else { 0 };
        !is_repair
    } else {
        // A lost retransmission costs TCP a timeout, and it takes all the signals of one round trip
        // for one.
        let usual = pace.probability(own, target);
        let needs_more = usual >= Probability::HALF && pace.wait > target.wait.times(2);
        let probability = if is_repair {
            pace.weight.times(target.for_all().less(CROWDED))
        } else if answering && !needs_more {
            pace.for_spared(target)
        } else {
            usual
        };
        probability.hits_evenly(&mut pace.phase)
    };
    if !hit {
        return Verdict::Pass.into();
    }
    pace.marks |= SIGNALLED;
    let capped = pace.is(CAPPED);
    let verdict = if capped { Verdict::Overload } else { Verdict::Signal };
    Ruling { sheds: capped && pace.is_at_bound(own, target, 2), ..verdict.into() }
}
