// SPDX-License-Identifier: GPL-2.0 OR MIT

//! GREEN (Kapadia, Feng and Campbell 2004).
//!
//! TCP's throughput equation gives the signal probability at which a flow with a known RTT sends
//! at a chosen rate. GREEN chooses the link's rate over the number of flows, times a correction γ.

mod gamma;
mod model;

use super::steering::{self, Pressure, Steered};
use super::{ByClass, ClassLaw, Glimpse, Incoming, Ruling};
use crate::flows::{Average, Flow, FlowCount, Pace, Sources, Weigher, EPOCH, USUAL_RTT};
use crate::units::{from_decimal, tally, to_decimal, Ticker};
use crate::{Heap, Lane, Link, Nanos, Outcome, Random, Verdict};
use aqm_fixed::{Ewma, Fix, Probability};
use aqm_proto::{green as option, Kind, Preset, Record, Settings};
use gamma::{Gamma, Window};
use model::Model;

/// The second queue's target when the first has none.
const SECOND_TARGET: Nanos = Nanos::millis(15);

/// What has arrived in this window.
#[derive(Clone, Copy, Default)]
struct Totals {
    bytes: u64,
    data_bytes: u64,
    data_packets: u64,
    rtt_sum: u64,
    rtt_packets: u64,
    second_flows: u64,
    lost_bytes: u64,
    overflowed: bool,
    opening_backlog: u32,
}

/// What the last window showed.
#[derive(Clone, Copy, Default)]
struct Census {
    flows: u64,
    second_flows: u64,
    mss: Option<u64>,
    rtt: Option<Nanos>,
    utilisation: Fix,
}

/// The GREEN law.
pub type Green<H> = ByClass<H, GreenClass>;

/// That of one class.
#[derive(Clone, Copy, Default)]
pub struct GreenClass {
    weigher: Weigher,
    totals: Totals,
    tick: Ticker,
    two_queues: bool,
    shares: (u32, u32),
    model: Model,
    /// The model's answer for an average flow.
    log_average: Fix,
    gamma: Gamma,
    queueing: Ewma,
    second: Steered,
    second_probability: Probability,
    census: Census,
    window: Ticker,
    window_length: Nanos,
    setpoint: u64,
}

impl GreenClass {
    fn target(&self) -> Option<Nanos> {
        Some(self.weigher.target.get()).filter(|&target| target != Nanos::ZERO)
    }

    /// Counts packets of data, from a flow with this RTT.
    #[inline(always)]
    fn count_data(totals: &mut Totals, bytes: u64, packets: u32, rtt: Option<Nanos>) {
        let packets = u64::from(packets);
        tally(&mut totals.data_bytes, bytes);
        tally(&mut totals.data_packets, packets);
        if let Some(rtt) = rtt {
            tally(&mut totals.rtt_sum, rtt.0.wrapping_mul(packets));
            tally(&mut totals.rtt_packets, packets);
        }
    }

    /// The window so far, with the last one filling the gaps.
    fn running_census(&self, flows: u64) -> Census {
        let totals = &self.totals;
        Census {
            flows,
            second_flows: totals.second_flows,
            mss: totals.data_bytes.checked_div(totals.data_packets).or(self.census.mss),
            rtt: totals.rtt_sum.checked_div(totals.rtt_packets).map(Nanos).or(self.census.rtt),
            utilisation: self.census.utilisation,
        }
    }

    fn close_window(&mut self, incoming: &Incoming<'_>, flows: u64) {
        let elapsed = self.window.restart(incoming.now, self.window_length);
        let entered = self.totals.bytes.saturating_add(self.totals.opening_backlog.into());
        let left =
            entered.saturating_sub(self.totals.lost_bytes).saturating_sub(incoming.in_class.into());
        let utilisation = Fix::ratio(left, incoming.link.rate.bytes_in(elapsed)).min(Fix::ONE);
        let window = Window { utilisation, overflowed: self.totals.overflowed };
        self.gamma.close_window(&window, self.target().is_some());
        self.census = Census { utilisation, ..self.running_census(flows) };
        if elapsed > self.window_length + self.window_length {
            // The link has been idle for a whole window, and those flows are gone.
            self.census = Census::default();
        }
        self.totals = Totals { opening_backlog: incoming.in_class, ..Totals::default() };
    }

    #[cold]
    fn on_tick<H: Heap>(
        &mut self,
        mut count: Option<&mut FlowCount<H>>,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
    ) {
        let elapsed = self.tick.restart(incoming.now, steering::tick(self.weigher.has_rounds()));
        if self.window.is_due(incoming.now) {
            self.close_window(incoming, count.as_deref().map_or(0, FlowCount::estimate));
            if let Some(count) = &mut count {
                count.restart();
            }
        }
        self.weigher.catch_slow_start(incoming, flow, self.setpoint());
        let (last, running) =
            (self.census, self.running_census(count.map_or(0, |it| it.estimate())));
        // In rounds, a flow that has all that it wants takes no share from the others.
        let rivals = self.weigher.rivals(incoming.now).filter(|_| !self.two_queues);
        let flows = rivals.unwrap_or(last.flows.max(running.flows)).max(1);
        let mss = last.mss.or(running.mss).unwrap_or(1500).max(1);
        let packet_rate = incoming.link.rate.0 / mss;

        let mut delay = incoming.link.time_for(self.weigher.target.queue(incoming, elapsed));
        if self.two_queues {
            let second = last.second_flows.max(running.second_flows).min(flows);
            self.shares = (((flows - second) as u32).max(1), (second as u32).max(1));
            let main = self.steer_second_queue(incoming, elapsed, packet_rate);
            delay = if self.weigher.has_rounds() { delay } else { main };
        }
        let mut gain = Fix::ONE;
        // Enough for one flow to fill the link beside any number that send little.
        let mut most_gamma = 4 * flows;
        if let Some(target) = self.target() {
            let pressure = Pressure::new(delay, target);
            self.gamma.steer(pressure, elapsed);
            gain = pressure.gain();
        } else {
            // A share of four times all the traffic holds no flow back, so more would only wind up.
            most_gamma = last.utilisation.scale_rounded(most_gamma).max(1);
        }
        // In a crowd most flows are far under the mean rate, and trim leaves them small weights.
        self.gamma.bound(if self.weigher.has_rounds() { -12 } else { -6 }, most_gamma);

        let weight = Fix::ratio(elapsed.0, Nanos::SECOND.0);
        self.model.queueing = Nanos::from_seconds(self.queueing.update(delay.seconds(), weight));
        self.model.log_share = self.gamma.log2() + Fix::log2_of(incoming.link.rate.0)
            - Fix::log2_of(flows)
            - Fix::log2_of(mss);
        self.log_average =
            self.model.log_probability(last.rtt.or(running.rtt).unwrap_or(USUAL_RTT));
        let average = if incoming.link.known { self.log_average.exp2() * gain } else { Fix::ZERO };
        self.weigher.steer(Average::new(average), elapsed, incoming.link);
    }

    /// Section 5.1 leaves the second queue's AQM open; it is steered to the same target.
    /// Returns the delay in the main queue.
    fn steer_second_queue(
        &mut self,
        incoming: &Incoming<'_>,
        elapsed: Nanos,
        packet_rate: u64,
    ) -> Nanos {
        let (main_share, second_share) = (u64::from(self.shares.0), u64::from(self.shares.1));
        let second = incoming.backlog.second_bytes;
        let main = incoming.backlog.bytes.saturating_sub(second);
        let delay = |bytes: u32, share: u64| {
            let alone = incoming.link.time_for(bytes);
            alone.times(Fix::ratio(main_share + second_share, share)).min(incoming.delay())
        };
        let target = self.target().unwrap_or(SECOND_TARGET);
        let pressure = Pressure::new(delay(second, second_share), target);
        self.second_probability = Probability::new(self.second.step(
            pressure,
            elapsed,
            [steering::floor_for(packet_rate), Fix::ZERO],
        ));
        delay(main, main_share)
    }
}

impl ClassLaw for GreenClass {
    const KIND: &'static Kind = &option::KIND;
    const TWO_LANES: bool = true;
    const COUNTS_FLOWS: bool = true;

    #[inline(always)]
    fn new(weigher: Weigher, now: Nanos) -> Self {
        let due = Ticker::new(now, Nanos::ZERO);
        Self { weigher, tick: due, window: due, shares: (1, 0), ..Self::default() }
    }

    #[inline(always)]
    fn weigher(&self) -> &Weigher {
        &self.weigher
    }

    #[inline(always)]
    fn weigher_mut(&mut self) -> &mut Weigher {
        &mut self.weigher
    }

    fn configure(&mut self, settings: &Settings, link: &Link) {
        self.two_queues = settings.flag(&option::TWO_QUEUES);
        let target = settings.get(&option::TARGET).map(Nanos::micros);
        self.weigher.configure(settings, false, !self.two_queues);
        self.weigher.target.set(target, link);
        self.model.published = settings.preset() == Preset::Paper;
        self.model.log_c = from_decimal(settings.value(&option::MATHIS)).log2();
        self.window_length = Nanos::micros(settings.value(&option::WINDOW));
        // In one FIFO, each flow must be seen in each window to be counted.
        self.weigher.skims &=
            !self.two_queues && (self.weigher.has_rounds() || self.window_length >= EPOCH + EPOCH);
        self.setpoint = match self.weigher.target.least() {
            Nanos::ZERO => u64::MAX,
            target => link.rate.bytes_in(target),
        };
        self.shares.1 = if self.two_queues { self.shares.1.max(1) } else { 0 };
    }

    fn setpoint(&self) -> u64 {
        self.setpoint
    }

    #[inline(always)]
    fn judge<H: Heap>(
        &mut self,
        (sources, mut count): (&mut Sources<H>, Option<&mut FlowCount<H>>),
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling {
        if self.tick.is_due(incoming.now) {
            self.on_tick(count.as_deref_mut(), incoming, flow);
        }
        let (packet, log_weight) =
            (incoming.packet, |rtt| self.model.log_probability(rtt) - self.log_average);
        let weighed = self.weigher.weigh(sources, incoming, flow, log_weight);
        let second = self.two_queues && weighed.rtt.is_none();

        tally(&mut self.totals.bytes, packet.length.into());
        if !packet.headers.is_bare_tcp() {
            if count.is_some_and(|it| it.insert(incoming.hash)) && second {
                tally(&mut self.totals.second_flows, 1);
            }
            Self::count_data(&mut self.totals, packet.length.into(), 1, weighed.rtt);
        }
        if second && !incoming.express {
            let probability = self.second_probability;
            let verdict = Verdict::drawn(probability.hits(random.draw()), probability);
            return Ruling { lane: Lane::Second, ..verdict.into() };
        }
        self.weigher.judge(incoming, flow, weighed, random)
    }

    fn pass_more(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        count: u32,
        random: &mut Random,
    ) -> bool {
        if self.two_queues {
            return false;
        }
        let Some(weighed) = self.weigher.pass_more(incoming, flow, count, random) else {
            return false;
        };
        let bytes = u64::from(incoming.packet.length) * u64::from(count);
        tally(&mut self.totals.bytes, bytes);
        Self::count_data(&mut self.totals, bytes, count, weighed.rtt);
        true
    }

    fn settle(&mut self, incoming: &Incoming<'_>, outcome: Outcome) {
        self.totals.overflowed |= outcome == Outcome::Overflow;
        if outcome != Outcome::Marked {
            tally(&mut self.totals.lost_bytes, incoming.packet.length.into());
        }
    }

    #[inline]
    fn lane_shares(&self) -> (u32, u32) {
        self.shares
    }

    #[inline(always)]
    fn skim(&mut self, now: Nanos, pace: &mut Pace, glimpse: Glimpse) -> bool {
        let (passes, size) = (self.weigher.skim(now, &self.tick, pace, glimpse), glimpse.size);
        if passes {
            tally(&mut self.totals.bytes, size.bytes.into());
            if !self.weigher.is_in_rounds(glimpse.own) {
                Self::count_data(&mut self.totals, size.bytes.into(), size.segments, glimpse.rtt);
            }
        }
        passes
    }

    fn derived(&self, settings: &mut Settings) {
        if settings.get(&option::TARGET).is_none() {
            settings.set(&option::TARGET, self.weigher.target.least().as_micros());
        }
    }

    fn stats(&self, now: Nanos, flows: u64, record: &mut Record) {
        let idle = self.window.is_due(now - self.window_length);
        let (last, running) =
            if idle { Default::default() } else { (self.census, self.running_census(flows)) };
        record.put(
            &option::PROBABILITY,
            to_decimal(self.weigher.target.average().probability().get()),
        );
        record.put(&option::GAMMA, to_decimal(self.gamma.log2().exp2()));
        record.put(&option::FLOW_COUNT, last.flows.max(running.flows));
        record.put(&option::UTILISATION, to_decimal(last.utilisation));
        record.put(&option::MEAN_RTT, last.rtt.or(running.rtt).unwrap_or_default().as_micros());
        record.put(&option::SECOND_FLOWS, last.second_flows.max(running.second_flows));
    }
}
