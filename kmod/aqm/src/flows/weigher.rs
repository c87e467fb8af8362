// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What GREEN and FIFA share: gives each flow its RTT, weight and toll, and each packet its verdict.

use super::census::Census;
use super::hosts::Hosts;
use super::rtt::{Rtt, Source};
use super::sources::Sources;
use super::state::{end_of_epoch, epoch_of, Flow, Pace, Profile, Stage};
use super::target::{Target, MARKS_PER_DROP};
use super::weight::{Average, Weight};
use super::{standing, USUAL_RTT};
use crate::lanes::SMALL;
use crate::laws::{Glimpse, Incoming, OwnQueue, Ruling};
use crate::packet::flags;
use crate::pool::Commons;
use crate::units::{from_decimal, milli, tally, to_decimal, Lapse, Stamp, Ticker};
use crate::{Heap, Link, Nanos, Outcome, Random, Seed, Verdict};
use aqm_fixed::{Fix, Probability};
use aqm_proto::rtt as option;
use aqm_proto::{Preset, Record, Settings};

/// In each epoch, a flow's excess gains this part of log₂ of its rate over the mean, and loses this
/// part of itself. That remembers some seconds, which is what a long sawtooth takes.
const GAIN: Fix = milli(125);
const LEAK: Fix = milli(16);
const MOST_EXCESS: Fix = Fix::int(2);
/// The part of that logarithm that acts on the toll at once. It gives a new flow a head start.
const PROMPT: Fix = milli(250);
/// Beyond this toll, as log₂, a flow's wait is of our making. It is one that signals cannot slow,
/// such as TCP at its least window.
const HEMMING: Fix = milli(650);
/// A flow's probability goes about as its share to the minus this.
const STEEPNESS: Fix = milli(1500);
/// A flow whose rate is no further under the mean, as log₂, is at its share.
const NEARLY: Fix = milli(50);
/// One that is further under it than this falls short of its share.
const SHORT: Fix = milli(250);
/// One that is further under it than this does not fill what the others leave.
const FAR: Fix = Fix::int(2);

/// What [`Weigher::weigh`] found.
#[derive(Clone, Copy)]
pub(crate) struct Weighed {
    pub(crate) rtt: Option<Nanos>,
    weight: Weight,
    /// Whether the flow has yet to answer its last signal, or does so with this packet.
    answering: bool,
    token: u16,
}

/// That of one class.
#[derive(Clone, Copy, Default)]
pub struct Weigher {
    pub(crate) target: Target,
    by_source: [u64; 8],
    /// Whether signals are evenly spaced, and SYNs and pure ACKs get few. If not, each is a draw.
    even_spacing: bool,
    /// Whether most packets are passed unseen. A draw for each cannot be.
    pub(crate) skims: bool,
    trim: Fix,
    untracked: u64,
    /// Those of flows that are not held, and so tell of their windows.
    signals: u64,
    census: Census,
    hosts: Hosts,
    pub(crate) commons: Option<Commons>,
}

impl Weigher {
    pub(crate) fn new(seed: &Seed) -> Self {
        Self { hosts: Hosts::new([seed[1], seed[2]]), ..Self::default() }
    }

    /// `plain` leaves every flow to the same coin, unless the operator asks for `trim`. Rounds are
    /// the default where the law is `for_rounds` and flows are evened out by their rates.
    pub(crate) fn configure(&mut self, settings: &Settings, plain: bool, for_rounds: bool) {
        let usual = if plain { Fix::ZERO } else { Fix::int(3) };
        self.trim = settings.get(&option::TRIM).map_or(usual, from_decimal);
        self.even_spacing = settings.preset() == Preset::Default && !plain;
        let usual = for_rounds && self.trim != Fix::ZERO;
        self.target.in_rounds = settings.get(&option::ROUNDS).map_or(usual, |on| on != 0);
        self.skims = self.has_rounds() || self.even_spacing;
        self.hosts.configure(settings);
    }

    #[inline]
    pub(crate) fn has_rounds(&self) -> bool {
        self.target.in_rounds
    }

    /// The same, with no work for a flow that has a queue.
    #[inline(always)]
    pub(crate) fn is_in_rounds(&self, own: OwnQueue) -> bool {
        own.packets != 0 || self.has_rounds()
    }

    /// Takes the law's probability for an average flow, at a tick.
    pub(crate) fn steer(&mut self, average: Average, elapsed: Nanos, link: &Link) {
        let packets = self.by_source.iter().fold(0u64, |sum, it| sum.wrapping_add(*it));
        self.target.least_rtt = self.census.least_rtt().unwrap_or_default();
        self.target.steer(average, [self.signals, packets], elapsed, link);
    }

    /// In rounds, the number of flows that want more than they get.
    pub(crate) fn rivals(&mut self, now: Nanos) -> Option<u64> {
        self.census.advance(epoch_of(now));
        self.has_rounds().then_some(self.census.flows().into())
    }

    #[inline(always)]
    fn count(&mut self, pace: &mut Pace, own: OwnQueue, bytes: u32, packets: u32) {
        if pace.bursts(own) {
            self.target.count_burst(bytes);
        }
        pace.bytes = pace.bytes.saturating_add(bytes);
        tally(&mut self.by_source[pace.source()], packets.into());
    }

    /// As [`InRounds::skim`](crate::laws::InRounds::skim). The law must see a packet if its `tick` is due.
    #[inline(always)]
    pub(crate) fn skim(
        &mut self,
        now: Nanos,
        tick: &Ticker,
        pace: &mut Pace,
        glimpse: Glimpse,
    ) -> bool {
        let Glimpse { size, own, express, .. } = glimpse;
        let passes = match self.is_in_rounds(own) {
            true if own.packets != 0 && size.segments == 1 && pace.take_prepaid() => true,
            _ if tick.is_due(now) => false,
            _ if pace.is_due(now) => pace.bytes == 0 && pace.take_prepaid(),
            true => pace.passes(own, size.segments, &self.target),
            // A small packet may be a bare one, which counts differently.
            false if size.bytes <= SMALL => false,
            false => {
                express
                    || pace
                        .weight
                        .times(self.target.for_all())
                        .all_miss_evenly(&mut pace.phase, size.segments)
            }
        };
        if passes {
            self.count(pace, own, size.bytes, size.segments);
        }
        passes
    }

    #[inline(always)]
    pub(crate) fn waited(&mut self, pace: &mut Pace, wait: Nanos) {
        pace.waited(Lapse(Stamp::of(wait).0), &mut self.target);
    }

    /// Brings what is known of the packet's flow up to date. `log_weight` gives log₂ of the weight
    /// for a known RTT.
    #[inline(always)]
    pub(crate) fn weigh(
        &mut self,
        sources: &mut Sources<impl Heap>,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        log_weight: impl Fn(Nanos) -> Fix,
    ) -> Weighed {
        let packet = incoming.packet;
        if packet.headers.flags & flags::SYN != 0 {
            sources.handshakes.open(incoming.hash, incoming);
        }
        let Some(profile) = flow.profile.as_deref_mut() else {
            return self.weigh_guest(sources, incoming, log_weight);
        };
        let (answering, mut token) = (profile.stopwatch.is_running(), 0);
        if answering {
            if let Some(lap) = profile.stopwatch.observe(incoming) {
                profile.passive.add(lap);
                profile.weighed = false;
            }
            if profile.stopwatch.has_first_follower() && self.has_rounds() {
                token = flow.token;
            }
        }
        if profile.stage != Stage::Open {
            Self::open(sources, incoming, profile);
        }
        if !profile.weighed || profile.epoch != epoch_of(incoming.now) {
            self.renew(sources, incoming, flow, log_weight);
        }
        self.count(flow.pace, incoming.own, packet.length, 1);
        let rtt = flow.profile.as_ref().and_then(|it| it.rtt.get());
        Weighed { rtt, weight: flow.pace.weight, answering, token }
    }

    /// A flow without an entry of its own still has the RTT of its socket, label or prefix.
    #[inline(never)]
    fn weigh_guest(
        &mut self,
        sources: &Sources<impl Heap>,
        incoming: &Incoming<'_>,
        log_weight: impl Fn(Nanos) -> Fix,
    ) -> Weighed {
        let (rtt, source) = sources.resolve(incoming.packet, Rtt::default());
        tally(&mut self.by_source[source as usize], 1);
        tally(&mut self.untracked, (incoming.packet.headers.payload != 0).into());
        // In rounds it shares the weight too.
        let weight =
            rtt.get().filter(|_| !self.has_rounds()).map(log_weight).map(Weight::from_log2);
        Weighed {
            rtt: rtt.get(),
            weight: weight.unwrap_or(Weight::ONE),
            answering: false,
            token: 0,
        }
    }

    /// Follows a flow's first packets.
    #[inline(never)]
    fn open(sources: &mut Sources<impl Heap>, incoming: &Incoming<'_>, profile: &mut Profile) {
        let headers = &incoming.packet.headers;
        profile.story.begin(headers);
        if headers.flags & flags::SYN != 0 {
            return;
        }
        let sample = sources.handshakes.close(incoming.hash, incoming);
        profile.passive = sample.unwrap_or_default();
        profile.stage =
            if sample.is_some() || headers.payload != 0 { Stage::Open } else { Stage::Bare };
        profile.weighed &= profile.stage == Stage::Bare;
    }

    #[inline(never)]
    fn renew(
        &mut self,
        sources: &Sources<impl Heap>,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        log_weight: impl Fn(Nanos) -> Fix,
    ) {
        let Flow { pace, profile: Some(profile), hosts, .. } = flow else { return };
        let passive = Some(profile.passive).filter(|_| sources.uses(Source::Passive));
        let passive = passive.unwrap_or_default();
        let source;
        (profile.rtt, source) = sources.resolve(incoming.packet, passive.rtt);
        pace.set_source(source);
        if source == Source::Socket {
            // A socket that has never found this queue empty takes it for part of the path.
            profile.rtt = profile.rtt.min(passive.measured().unwrap_or(profile.rtt));
        }
        let (epoch, is_first) = (epoch_of(incoming.now), profile.volume == 0 && pace.bytes == 0);
        if is_first && self.has_rounds() {
            // One packet needs no weight, and of many flows no second one follows.
            return;
        }
        // The packets of a handshake come before the socket's estimate and the first label.
        profile.weighed = incoming.packet.headers.payload != 0 || profile.volume != 0;

        let (epochs, bytes) = profile.roll(pace, epoch);
        let reported = if epochs == 0 { 0 } else { profile.volume };
        let log_crowd = self.hosts.log_crowd(
            (hosts, self.commons.as_ref()),
            incoming,
            &mut profile.story,
            (epoch, reported),
        );
        // Equal for flows that get what is due to them.
        let log_volume = (Fix::log2_of(profile.volume.max(1).into()) + log_crowd).max(Fix::ZERO);
        self.census.advance(epoch);
        let competes = epochs != 0 && (pace.wants_more() || !self.has_rounds());
        if competes {
            self.census.report(log_volume, bytes);
        }
        let log_mean = match &self.commons {
            Some(commons) => commons.log_mean(epoch, log_volume, if competes { bytes } else { 0 }),
            None => self.census.log_mean(),
        };
        let log_ratio = log_mean.map(|it| (log_volume - it).within(Fix::int(-4), Fix::int(4)));
        if pace.is_steered() && log_ratio.is_none_or(|it| it > -FAR) {
            self.census.note_rtt(profile.rtt.get().unwrap_or(USUAL_RTT));
        }
        if epochs != 0 {
            let at_its_share = log_ratio >= Some(-NEARLY) && self.has_rounds();
            // Elsewhere such a flow has no queue to be marked for. In a pool it waits for turns.
            let falls_short = self.commons.is_some() && log_ratio.is_some_and(|it| it < -SHORT);
            profile.watch.roll(pace, epochs, [at_its_share, falls_short], &self.target);
        }

        let log_ratio = log_ratio.unwrap_or_default();
        let near = log_ratio.within(-Fix::ONE, Fix::ONE);
        let excess = match profile.excess() {
            _ if !self.has_rounds() => Fix::ZERO,
            old if epochs == 0 => old,
            old => (old - old * LEAK + near * GAIN).within(-MOST_EXCESS, MOST_EXCESS),
        };
        profile.set_excess(excess);
        let for_rtt = profile.rtt.get().map_or(Fix::ZERO, log_weight);
        let for_rate = self.trim * log_ratio + (log_crowd + excess) * STEEPNESS;
        pace.weight = Weight::from_log2(for_rtt + for_rate);
        let log_toll = (excess + near * PROMPT).max(-Fix::ONE);
        pace.set_hemmed(log_toll > HEMMING);
        pace.toll = (log_crowd + log_toll).exp2().scale(256).clamp(1, u16::MAX.into()) as u16;
    }

    /// The probability for a packet in one FIFO, and whether it comes from its flow's phase.
    #[inline(always)]
    fn probability(
        &self,
        incoming: &Incoming<'_>,
        flow: &Flow<'_>,
        weighed: Weighed,
    ) -> (Probability, bool) {
        let even = self.even_spacing && flow.profile.is_some();
        let bare = self.even_spacing && incoming.packet.headers.is_bare_tcp();
        let probability =
            if bare { Weight::BARE } else { weighed.weight }.times(self.target.for_all());
        // TCP takes all the signals of one round trip for one, so a flow that is answering gets more
        // only if it needs very many.
        let spared =
            incoming.express || even && weighed.answering && probability < Probability::HALF;
        (if spared { Probability::ZERO } else { probability }, even)
    }

    /// Judges the packet that has just been weighed.
    #[inline(always)]
    pub(crate) fn judge(
        &self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        weighed: Weighed,
        random: &mut Random,
    ) -> Ruling {
        if self.has_rounds() {
            let ruling = standing::judge(incoming, flow, weighed.answering, &self.target);
            self.schedule(incoming.now, flow);
            return Ruling { token: weighed.token, ..ruling };
        }
        self.schedule(incoming.now, flow);
        match self.probability(incoming, flow, weighed) {
            (Probability::ZERO, _) => Verdict::Pass,
            (it, true) => Verdict::drawn(it.hits_evenly(&mut flow.pace.phase), it),
            (it, false) => Verdict::drawn(it.hits(random.draw()), it),
        }
        .into()
    }

    /// Sets the time until which the flow's packets may be skimmed.
    fn schedule(&self, now: Nanos, flow: &mut Flow<'_>) {
        let Some(profile) = &flow.profile else { return };
        let (now, end) = (Stamp::of(now), Stamp::of(end_of_epoch(now)));
        let is_settled = self.skims && profile.weighed && !profile.stopwatch.is_running();
        flow.pace.set_prepaid(0);
        flow.pace.due = if is_settled { profile.watch.due(flow.pace, now, end) } else { now };
    }

    /// As [`Controller::pass_more`](crate::laws::Controller::pass_more). A guest's segments are
    /// judged one by one.
    #[inline(always)]
    pub(crate) fn pass_more(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        count: u32,
        random: &mut Random,
    ) -> Option<Weighed> {
        let profile = flow.profile.as_ref().filter(|it| it.stopwatch.ignores(incoming, count))?;
        let (rtt, answering) = (profile.rtt.get(), profile.stopwatch.is_running());
        let weighed = Weighed { rtt, weight: flow.pace.weight, answering, token: 0 };
        let passes = match self.probability(incoming, flow, weighed) {
            _ if self.has_rounds() => {
                flow.pace.passes(incoming.own, if answering { 0 } else { count }, &self.target)
            }
            (probability, true) => probability.all_miss_evenly(&mut flow.pace.phase, count),
            (probability, false) => random.all_miss(probability, count),
        };
        passes.then(|| {
            self.count(
                flow.pace,
                incoming.own,
                incoming.packet.length.saturating_mul(count),
                count,
            );
            weighed
        })
    }

    /// Starts to time the answer to a drop or a mark.
    pub(crate) fn settle(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        ruling: &mut Ruling,
        outcome: Outcome,
    ) {
        let worth = if outcome == Outcome::Marked { 1 } else { MARKS_PER_DROP };
        tally(&mut self.signals, if flow.pace.is_held() { 0 } else { worth });
        let Some(profile) = &mut flow.profile else { return };
        let was_running = profile.stopwatch.is_running();
        if self.has_rounds() && flow.pace.is_held() {
            profile.stopwatch = Default::default();
        } else {
            profile.stopwatch.start(incoming, outcome);
        }
        if self.has_rounds() && outcome != Outcome::Marked {
            // In rounds a flow's share is what gets through.
            flow.pace.bytes = flow.pace.bytes.saturating_sub(incoming.packet.length);
        } else if self.has_rounds() && !was_running && profile.stopwatch.is_running() {
            ruling.token = flow.token;
        }
        self.schedule(incoming.now, flow);
    }

    /// In rounds a packet's wait is not known in advance, so one that is timed reports its departure.
    pub(crate) fn departed(now: Nanos, token: u16, profiles: &mut [Profile]) {
        if let Some(profile) = profiles.get_mut(usize::from(token.wrapping_sub(1))) {
            profile.stopwatch.departed(now);
        }
    }

    /// In one FIFO, brings the next signal of the packet's flow forward, if that flow alone could
    /// have built a queue far beyond the `setpoint`. Laws call this at each tick, which samples
    /// flows by rate.
    ///
    /// Among few flows the probability is so small that a slow start would reach the limit first,
    /// and the tail drops would hit everyone. A slow start that has not yet filled its path queues
    /// less than half an RTT, and is let be.
    pub(crate) fn catch_slow_start(
        &self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        setpoint: u64,
    ) {
        let applies = self.even_spacing && !self.has_rounds() && incoming.link.known;
        let Some(profile) = flow.profile.as_ref().filter(|_| applies) else { return };
        let overshot = u64::from(incoming.ahead / 3) > setpoint
            && incoming.wait().0 > profile.rtt.get().unwrap_or(USUAL_RTT).0 / 2;
        let could_fill = profile.worth(flow.pace, epoch_of(incoming.now)) > incoming.ahead / 2;
        if overshot && could_fill && !profile.stopwatch.is_running() {
            flow.pace.phase = u32::MAX;
        }
    }

    pub(crate) fn derived(&self, settings: &mut Settings) {
        if settings.get(&option::TRIM).is_none() {
            settings.set(&option::TRIM, to_decimal(self.trim));
        }
        settings.set(&option::ROUNDS, self.has_rounds().into());
    }

    /// Adds its counts to those of other classes.
    pub(crate) fn count_into(&self, record: &mut Record) {
        use option::{FROM_LABEL, FROM_PASSIVE, FROM_SOCKET, FROM_TABLE, UNKNOWN, UNTRACKED};
        let stats = [&UNKNOWN, &FROM_SOCKET, &FROM_LABEL, &FROM_TABLE, &FROM_PASSIVE, &UNTRACKED];
        let counts = self.by_source.into_iter().take(5).chain([self.untracked]);
        for (stat, packets) in stats.into_iter().zip(counts) {
            record.put(stat, record.get(stat.attribute).unwrap_or(0).wrapping_add(packets));
        }
    }
}
