// SPDX-License-Identifier: GPL-2.0 OR MIT

//! FIFA (Lee, Claypool and Kinicki 2003).
//!
//! An ordinary AQM gives a base probability, and each packet is signalled with
//! p = p_base · (R_formula / R)^e (equation 4), where e is α for short RTTs and β for long ones.

mod average;
mod pi;
mod red;
mod rem;
mod spacing;

use super::steering::{self, Pressure};
use super::{ByClass, ClassLaw, Glimpse, Incoming, Ruling};
use crate::flows::{self, Average, Flow, FlowCount, Pace, Sources, Weigher};
use crate::units::{from_decimal, to_decimal, Ticker};
use crate::{Heap, Link, Nanos, Outcome, Random};
use aqm_fixed::{Ewma, Fix};
use aqm_proto::{fifa as option, refusal, Kind, Preset, Record, Refusal, Settings, DECIMAL_ONE};
use average::AverageRtt;
use spacing::Spacing;

/// The published α when dropping and when marking, as options.
const ALPHA_DROPPING: u64 = DECIMAL_ONE / 100 * 65;
const ALPHA_MARKING: u64 = DECIMAL_ONE / 100 * 160;

/// In rounds a law is shown few of a flow's packets, so each counts for this many in R_average.
const SAMPLING: u32 = 32;

/// The queue as a base AQM sees it at a tick.
struct Queue {
    packets: Fix,
    /// Packets since the last tick.
    arrivals: u32,
    /// In packets.
    target: Fix,
    pressure: Pressure,
    /// log₂ of the least probability that is of use on this link.
    floor: Fix,
    /// log₂ of the most. In a crowd, trim leaves most flows such small weights that 1 is too little.
    ceiling: Fix,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Base {
    Red,
    #[default]
    Pi,
    Rem,
}

/// Equation 4.
#[derive(Clone, Copy, Default)]
struct Scaling {
    rtt: AverageRtt,
    alpha: Fix,
    beta: Fix,
    /// The average wait in this queue, which the defaults add to every RTT.
    queueing: Ewma,
}

impl Scaling {
    /// log₂ of p / p_base.
    fn log_weight(&self, rtt: Nanos) -> Fix {
        let formula = self.rtt.formula();
        if formula == Nanos::ZERO {
            return Fix::ZERO;
        }
        let log = |rtt: Nanos| (rtt.seconds() + self.queueing.get()).log2();
        (log(formula) - log(rtt)) * if rtt < formula { self.alpha } else { self.beta }
    }
}

/// The FIFA law.
pub type Fifa<H> = ByClass<H, FifaClass>;

/// That of one class.
#[derive(Clone, Copy, Default)]
pub struct FifaClass {
    weigher: Weigher,
    scaling: Scaling,
    tick: Ticker,
    arrivals: u32,
    base: Base,
    red: red::Red,
    pi: pi::Pi,
    rem: rem::Rem,
    spacing: Spacing,
    published: bool,
    packet_size: u64,
    packet_rate: u64,
    target_bytes: u64,
}

impl FifaClass {
    #[cold]
    fn on_tick(&mut self, incoming: &Incoming<'_>, flow: &mut Flow<'_>) {
        // The published bases look at every packet.
        let period =
            if self.published { Nanos::ZERO } else { steering::tick(self.weigher.has_rounds()) };
        let elapsed = self.tick.restart(incoming.now, period);
        self.weigher.catch_slow_start(incoming, flow, self.setpoint());
        let (link, target) = (incoming.link, self.weigher.target.get());
        let bytes = self.weigher.target.queue(incoming, elapsed);
        // In rounds, the floor follows flows that are slower to recover than usual.
        let slowness = Fix::ratio(self.scaling.rtt.formula().0, flows::USUAL_RTT.0).max(Fix::ONE);
        let pace = if self.weigher.has_rounds() {
            slowness.scale(self.packet_rate)
        } else {
            self.packet_rate
        };
        let queue = Queue {
            packets: Fix::ratio(bytes.into(), self.packet_size),
            arrivals: core::mem::take(&mut self.arrivals),
            target: Fix::ratio(link.rate.bytes_in(target), self.packet_size),
            pressure: Pressure::new(link.time_for(bytes), target),
            floor: steering::floor_for(pace),
            ceiling: if self.weigher.has_rounds() { Fix::int(4) } else { Fix::ZERO },
        };
        let p_base = match (self.base, self.published) {
            (Base::Red, true) => self.spacing.step(self.red.step(&queue, elapsed)),
            (Base::Red, false) => self.red.step(&queue, elapsed),
            (Base::Pi, true) => self.pi.published_step(&queue, elapsed),
            (Base::Pi, false) => self.pi.step(&queue, elapsed),
            (Base::Rem, true) => {
                let packets = |bytes| Fix::ratio(bytes, self.packet_size);
                let capacity = if link.known { packets(link.rate.0) } else { Fix::MAX };
                let input = packets(incoming.packet.length.into());
                self.rem.published_step(&queue, elapsed, input, capacity)
            }
            (Base::Rem, false) => self.rem.step(&queue, elapsed),
        };
        self.weigher.steer(Average::new(p_base.min(queue.ceiling.exp2())), elapsed, link);
        let delay = if self.published { Fix::ZERO } else { link.time_for(bytes).seconds() };
        self.scaling.queueing.update(delay, elapsed.seconds());
    }

    /// The queue, in packets, that the paper's runs steer toward: RED's thresholds of 10 and 30
    /// packets at 10 Mbit/s scale with the rate, and PI and REM have the simulator's defaults.
    fn published_target(&self, link: &Link) -> Nanos {
        match self.base {
            Base::Red => Nanos::millis(16),
            Base::Pi => link.time_for(50 * self.packet_size as u32),
            Base::Rem => link.time_for(20 * self.packet_size as u32),
        }
    }
}

impl ClassLaw for FifaClass {
    const KIND: &'static Kind = &option::KIND;

    #[inline(always)]
    fn new(weigher: Weigher, now: Nanos) -> Self {
        Self { weigher, tick: Ticker::new(now, Nanos::ZERO), ..Self::default() }
    }

    #[inline(always)]
    fn weigher(&self) -> &Weigher {
        &self.weigher
    }

    #[inline(always)]
    fn weigher_mut(&mut self) -> &mut Weigher {
        &mut self.weigher
    }

    fn check(settings: &Settings) -> Result<(), Refusal> {
        if settings.get(&option::RED_MAX).is_some_and(|max| max <= settings.value(&option::RED_MIN))
        {
            return Err(refusal!(Invalid, "max must be greater than min"));
        }
        Ok(())
    }

    fn configure(&mut self, settings: &Settings, link: &Link) {
        self.published = settings.preset() == Preset::Paper;
        let published_alpha = if link.ecn { ALPHA_MARKING } else { ALPHA_DROPPING };
        self.scaling.alpha = from_decimal(settings.get(&option::ALPHA).unwrap_or(published_alpha));
        self.scaling.beta = from_decimal(settings.value(&option::BETA));
        self.weigher.configure(
            settings,
            self.scaling.alpha == Fix::ZERO && self.scaling.beta == Fix::ZERO,
            true,
        );
        self.scaling.rtt.configure(self.published);

        self.base = match settings.value(&option::BASE) {
            0 => Base::Red,
            1 => Base::Pi,
            _ => Base::Rem,
        };
        self.packet_size = settings.value(&option::AVPKT);
        self.packet_rate = link.rate.0 / self.packet_size;
        match settings.get(&option::TARGET) {
            None if self.published => {
                let target = self.published_target(link);
                self.weigher.target.fix(target, link);
            }
            target => self.weigher.target.set(target.map(Nanos::micros), link),
        }
        self.target_bytes = link.rate.bytes_in(self.weigher.target.least());
        let target = Fix::ratio(self.target_bytes, self.packet_size);
        self.red.configure(settings, target, Fix::ratio(link.rate.0, self.packet_size));
    }

    fn setpoint(&self) -> u64 {
        match self.base {
            Base::Red => self.red.middle() * self.packet_size,
            _ => self.target_bytes,
        }
    }

    #[inline(always)]
    fn judge<H: Heap>(
        &mut self,
        (sources, _): (&mut Sources<H>, Option<&mut FlowCount<H>>),
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        random: &mut Random,
    ) -> Ruling {
        self.arrivals = self.arrivals.wrapping_add(1);
        if self.tick.is_due(incoming.now) {
            self.on_tick(incoming, flow);
        }
        let weighed =
            self.weigher.weigh(sources, incoming, flow, |rtt| self.scaling.log_weight(rtt));
        if let Some(rtt) = weighed.rtt.filter(|_| !incoming.packet.headers.is_bare_tcp()) {
            self.scaling.rtt.sample(
                incoming.now,
                rtt,
                if self.weigher.has_rounds() { SAMPLING } else { 1 },
            );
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
        if self.published {
            return false;
        }
        let Some(weighed) = self.weigher.pass_more(incoming, flow, count, random) else {
            return false;
        };
        self.arrivals = self.arrivals.wrapping_add(count);
        if let Some(rtt) = weighed.rtt {
            self.scaling.rtt.sample(incoming.now, rtt, count);
        }
        true
    }

    fn settle(&mut self, _incoming: &Incoming<'_>, _outcome: Outcome) {
        self.spacing.restart();
    }

    #[inline(always)]
    fn skim(&mut self, now: Nanos, pace: &mut Pace, glimpse: Glimpse) -> bool {
        let passes = self.weigher.skim(now, &self.tick, pace, glimpse);
        if passes {
            self.arrivals = self.arrivals.wrapping_add(glimpse.size.segments);
            if let Some(rtt) = glimpse.rtt {
                self.scaling.rtt.sample(now, rtt, glimpse.size.segments);
            }
        }
        passes
    }

    fn derived(&self, settings: &mut Settings) {
        if settings.get(&option::ALPHA).is_none() {
            settings.set(&option::ALPHA, to_decimal(self.scaling.alpha));
        }
        if settings.get(&option::TARGET).is_none() {
            settings.set(&option::TARGET, self.weigher.target.least().as_micros());
        }
        if self.base == Base::Red {
            self.red.derived(settings);
        }
    }

    fn stats(&self, _now: Nanos, _flows: u64, record: &mut Record) {
        let p_base = match (self.base, self.published) {
            (Base::Red, true) => self.spacing.unspaced(),
            _ => self.weigher.target.average().probability().get(),
        };
        record.put(&option::PROBABILITY, to_decimal(p_base));
        record.put(&option::R_AVERAGE, self.scaling.rtt.average().as_micros());
        record.put(&option::R_FORMULA, self.scaling.rtt.formula().as_micros());
    }
}
