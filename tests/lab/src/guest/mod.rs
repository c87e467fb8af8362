// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One run, inside a guest.

mod adaptive_red;
pub mod cake_mq;
mod datagrams;
mod gentle_red;
mod helpers;
mod judge;
mod network;
mod pages;
mod port;
pub mod probe;
mod scalable;
mod senders;
pub mod shell;
mod traffic;
mod window;

pub use traffic::set_tos;

use crate::metrics::{mean, Moment};
use crate::scenario::{Job, Timed};
use anyhow::{bail, Result};
use aqm_proto::eaqm_edge::aggregate;
use aqm_proto::rtt::flow;
use helpers::Launch;
use judge::Samples;
use network::Network;
use port::Timetable;
use probe::{decimal, field, own_stat, Gauge, Snapshot};
use std::collections::HashMap;
use std::mem::replace;
use std::ops::Range;
use std::path::Path;
use std::process::Child;
use std::time::{Duration, Instant};
use traffic::Traffic;

/// About how often the queue is sampled in a run, and how many points its plot gets.
const SAMPLES: u32 = 2400;
const POINTS: usize = 200;
/// Every so many samples, the qdisc's RTTs are compared with the true ones.
const AUDIT_EVERY: usize = 100;
/// Every so many, TCP's senders are read.
const READ_EVERY: usize = 40;
/// How long after the end a timed packet or a page's object may still arrive.
const PATIENCE: Duration = Duration::from_secs(3);

struct Run<'a> {
    job: &'a Job,
    network: &'a Network<'a>,
    start: Instant,
    traffic: Traffic<'a>,
    bottlenecks: Vec<Gauge>,
    edges: Vec<Gauge>,
    timetable: Timetable,
    pending: Vec<Launch>,
    running: Vec<(Launch, Child)>,
    random: fastrand::Rng,
    moments: Vec<Moment>,
    /// The bytes that the first link had sent at each moment.
    sent: Vec<u64>,
    /// When `max-p` is next adapted, if ever.
    adapt_at: Duration,
}

impl Run<'_> {
    fn snapshot(&mut self) -> Result<Snapshot> {
        Snapshot::take(
            self.job,
            self.network,
            &mut self.traffic,
            [&mut self.bottlenecks, &mut self.edges],
        )
    }

    fn run_until(&mut self, end: Duration) -> Result<()> {
        while let Some(at) = self.timetable.next().filter(|&at| at <= end) {
            self.traffic.run_until(at)?;
            self.timetable.do_next()?;
        }
        self.traffic.run_until(end)
    }

    /// Samples at random times, so as not to fall into step with anything.
    fn advance_to(&mut self, end: Duration) -> Result<Samples> {
        let period = self.job.setup.end().get() / SAMPLES;
        let mut samples = Samples::default();
        while self.start.elapsed() < end {
            let next = (self.start.elapsed() + period.mul_f64(0.5 + self.random.f64())).min(end);
            while self.pending.last().is_some_and(|launch| launch.at <= next) {
                let Some(launch) = self.pending.pop() else { break };
                self.run_until(launch.at)?;
                let child = launch.start()?;
                self.running.push((launch, child));
            }
            self.run_until(next)?;
            self.sample(&mut samples)?;
            if next >= self.adapt_at {
                self.adapt_at += gentle_red::INTERVAL;
                self.bottlenecks.iter_mut().try_for_each(gentle_red::adapt)?;
            }
        }
        Ok(samples)
    }

    fn sample(&mut self, samples: &mut Samples) -> Result<()> {
        let qdisc = self.bottlenecks[0].read()?;
        let backlog = qdisc.counters.backlog.into();
        let delay_ms = 1e3 * self.bottlenecks[0].rates.wait(self.start.elapsed(), backlog);
        let probability = match self.edges.first_mut() {
            // An event may have taken the edge's qdisc away for a while.
            Some(edge) => edge
                .entries()
                .unwrap_or_default()
                .first()
                .map(|it| field(it, &aggregate::PROBABILITY)),
            None => own_stat(&qdisc, "probability"),
        };
        self.moments.push(Moment {
            time_s: self.start.elapsed().as_secs_f64(),
            delay_ms,
            probability: probability.map(decimal),
            ..Moment::default()
        });
        self.sent.push(qdisc.counters.bytes);
        samples.delays_ms.push(delay_ms);
        samples.packets.push(qdisc.counters.qlen.into());
        samples
            .persistent
            .extend(own_stat(&qdisc, "persistent_queue").map(|packets| packets as f64));
        if samples.delays_ms.len() % READ_EVERY == 1 {
            for reading in self.traffic.senders() {
                let (group, index, sender) = reading?;
                samples.senders.entry((group, index)).or_default().0.push(sender);
            }
        }
        if own_stat(&qdisc, "rtt_passive").is_some() && samples.delays_ms.len() % AUDIT_EVERY == 0 {
            self.audit_rtts(samples)?;
        }
        Ok(())
    }

    /// Each flow counts by the bytes that it has delivered, whether the qdisc knows it or not.
    fn audit_rtts(&mut self, samples: &mut Samples) -> Result<()> {
        let mut believed = HashMap::new();
        for entry in self.bottlenecks[0].entries()? {
            believed.extend(
                [flow::SOURCE_PORT, flow::DESTINATION_PORT]
                    .map(|port| (field(&entry, &port), field(&entry, &flow::RTT))),
            );
        }
        self.traffic.drain();
        for it in &self.traffic.flows {
            let group = &self.job.setup.groups[it.group];
            if group.is_judged() {
                let (truth, belief) =
                    (group.rtt_of(it.index).0, believed.get(&it.port.into()).copied().unwrap_or(0));
                samples.estimated.0 += it.received as f64;
                samples.estimated.1 +=
                    if belief.abs_diff(truth) * 4 <= truth { it.received as f64 } else { 0.0 };
            }
        }
        Ok(())
    }

    /// Whether a page that began in the `span`, or a stream's last timed packet in it, has yet to
    /// arrive.
    fn awaits(&self, span: &Range<Duration>) -> bool {
        self.traffic.loading().any(|(_, began)| span.contains(&began))
            || self.traffic.datagrams.streams.iter().any(|stream| {
                let last = stream.probes.iter().rfind(|probe| span.contains(&probe.sent));
                last.is_some_and(|probe| probe.delay.is_none())
            })
    }

    fn series(&self) -> Vec<Moment> {
        let size = self.moments.len().div_ceil(POINTS).max(1);
        let (mut since, mut sent_then) = (Duration::ZERO, 0);
        let average = |(moments, sent): (&[Moment], &[u64])| {
            let of = |read: fn(&Moment) -> Option<f64>| {
                mean(&moments.iter().filter_map(read).collect::<Vec<_>>())
            };
            let until = Duration::from_secs_f64(moments[moments.len() - 1].time_s);
            let span = replace(&mut since, until)..until;
            let sent = sent[sent.len() - 1];
            let bytes = sent.saturating_sub(replace(&mut sent_then, sent));
            let seconds = (span.end - span.start).as_secs_f64();
            Moment {
                time_s: of(|it| Some(it.time_s)).unwrap_or(0.0),
                delay_ms: of(|it| Some(it.delay_ms)).unwrap_or(0.0),
                probability: of(|it| it.probability),
                ping_ms: mean(&judge::delays_ms(
                    &self.traffic.datagrams.probes(Timed::Ping, &span),
                )),
                throughput_mbit: (seconds > 0.0).then(|| bytes as f64 * 8e-6 / seconds),
            }
        };
        self.moments.chunks(size).zip(self.sent.chunks(size)).map(average).collect()
    }
}

/// The lab reconfigures the network stack and floods it, which no real machine should suffer.
pub fn require_guest() -> Result<()> {
    if !Path::new("/job/script").exists() {
        bail!("this command is only for the guests of scripts/vm");
    }
    Ok(())
}

pub fn run(job: &Path, result: &Path) -> Result<()> {
    require_guest()?;
    let job: Job = serde_json::from_slice(&std::fs::read(job)?)?;
    for (path, text) in &job.files {
        std::fs::create_dir_all(Path::new("/job").join(path).parent().unwrap_or(Path::new("/")))?;
        std::fs::write(path, text)?;
    }
    let network = Network::build(&job)?;
    let (before, pending) = helpers::plan(&job, &network)?;
    let running = before
        .into_iter()
        .map(|launch| launch.start().map(|child| (launch, child)))
        .collect::<Result<_>>()?;
    let timetable = Timetable::new(&job, &network.bottlenecks)?;
    helpers::await_servers(&job)?;
    if !network.edges.is_empty() {
        // The agents meet before the traffic does.
        std::thread::sleep(Duration::from_secs(2));
    }
    let start = Instant::now();
    let mut run = Run {
        job: &job,
        network: &network,
        start,
        traffic: Traffic::new(&job, &network, start)?,
        bottlenecks: network.bottlenecks.iter().map(Gauge::open).collect::<Result<_>>()?,
        edges: network.edges.values().map(Gauge::open).collect::<Result<_>>()?,
        timetable,
        pending,
        running,
        random: fastrand::Rng::with_seed(job.seed),
        moments: Vec::new(),
        sent: Vec::new(),
        adapt_at: if job.contender.adaptive { gentle_red::INTERVAL } else { Duration::MAX },
    };

    let mut unadapted = None;
    if adaptive_red::is_named(&job.contender.spec) {
        for gauge in &mut run.bottlenecks {
            unadapted = gauge.make_red_adapt(job.setup.mtu)?;
        }
    }

    let warmup = job.setup.warmup.get();
    run.advance_to(warmup)?;
    let first = run.snapshot()?;
    let mut samples = run.advance_to(warmup + job.setup.duration.get())?;
    let last = run.snapshot()?;
    let series = run.series();
    let span = warmup..warmup + job.setup.duration.get();
    // A packet that is still on its way is not lost.
    while run.start.elapsed() < span.end + PATIENCE && run.awaits(&span) {
        run.traffic.run_until(run.start.elapsed() + Duration::from_millis(100))?;
    }
    for stream in &run.traffic.datagrams.streams {
        let flow = &run.traffic.flows[stream.flow];
        samples.probes.insert((flow.group, flow.index), stream.probes_in(&span));
    }
    for (launch, child) in &mut run.running {
        if child.try_wait()?.is_some_and(|status| launch.must_succeed() && !status.success()) {
            bail!("this failed: {}", launch.describe());
        }
    }
    [samples.completions_ms, samples.pages_ms] = run.traffic.completions().map(|all| {
        let measured = all.iter().filter(|(began, _)| span.contains(began));
        measured.map(|(_, took)| took.as_secs_f64() * 1e3).collect()
    });

    run.timetable.finish()?;
    let link = &job.setup.links[0];
    let capacities = [&run.bottlenecks[0].rates, &link.rates(false), &link.rates(true)]
        .map(|it| it.bytes_between(first.at - start, last.at - start).max(1.0));
    let mut outcome = judge::judge(&job, capacities, [&first, &last], &samples, series);
    if let Some(unadapted) = unadapted {
        let max_p = [&first, &last].map(|it| adaptive_red::max_p(&it.bottlenecks[0]));
        outcome.metrics.extend(max_p[1].map(|it| ("red_max_p".into(), it)));
        if max_p == [Some(unadapted); 2] {
            outcome.refusal = Some(format!("adaptive red's probability stayed {unadapted:.3}"));
        }
    }
    let adapted = job.contender.adaptive.then(|| gentle_red::max_p(&last.bottlenecks[0]));
    outcome.metrics.extend(adapted.flatten().map(|it| ("red_max_p".into(), it)));
    outcome.kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?.trim().into();
    outcome.qdiscs =
        run.bottlenecks.iter_mut().chain(&mut run.edges).map(Gauge::json).collect::<Result<_>>()?;
    Ok(std::fs::write(result, serde_json::to_vec(&outcome)?)?)
}
