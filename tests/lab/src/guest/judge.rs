// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns two snapshots and the samples between them into a run's figures, or a refusal.

use super::datagrams::Probe;
use super::probe::{own_stat, Snapshot};
use super::senders::Readings;
use crate::metrics::{
    self, deviation, jain, mean, min_over_max, quantile, FlowResult, Moment, Outcome,
};
use crate::scenario::{Job, Load, Timed};
use aqmtc::netlink::Listed;
use std::collections::BTreeMap;

/// A guest that is idle for less of the time may be what limits the traffic.
const LEAST_IDLE: f64 = 0.25;

/// What was sampled within the measured window. The queue is the first bottleneck's.
#[derive(Default)]
pub struct Samples {
    pub delays_ms: Vec<f64>,
    pub packets: Vec<f64>,
    pub persistent: Vec<f64>,
    pub completions_ms: Vec<f64>,
    pub pages_ms: Vec<f64>,
    /// These two are by group and flow.
    pub probes: BTreeMap<(usize, usize), Vec<Probe>>,
    pub senders: BTreeMap<(usize, usize), Readings>,
    /// Flows' rates, and the part of them whose RTT the qdisc had within a quarter.
    pub estimated: (f64, f64),
}

/// The delays of those that arrived.
pub fn delays_ms(probes: &[Probe]) -> Vec<f64> {
    probes.iter().filter_map(|probe| Some(probe.delay?.as_secs_f64() * 1e3)).collect()
}

fn loss_percent(probes: &[Probe]) -> Option<f64> {
    mean(&probes.iter().map(|it| if it.delay.is_none() { 100.0 } else { 0.0 }).collect::<Vec<_>>())
}

impl Samples {
    fn probes_of(&self, job: &Job, kind: Timed) -> Vec<Probe> {
        let wanted = |group: usize| job.setup.groups[group].load.timed() == Some(kind);
        self.probes.iter().filter(|it| wanted(it.0 .0)).flat_map(|it| it.1).copied().collect()
    }

    /// A flow's own mean delay and its loss, where they were measured.
    fn delay_and_loss(&self, job: &Job, group: usize, flow: usize) -> [Option<f64>; 2] {
        if let Some(readings) = self.senders.get(&(group, flow)) {
            let base = job.setup.groups[group].rtt_of(flow).get();
            return [readings.delay_ms(base), readings.loss_percent()];
        }
        let probes = self.probes.get(&(group, flow)).map_or(&[][..], |it| it);
        [mean(&delays_ms(probes)), loss_percent(probes)]
    }
}

/// Each of the first groups' goodput in percent of the link's `mbit`, and its flows' mean wait.
fn by_group(flows: &[FlowResult], mbit: f64) -> impl Iterator<Item = (String, f64)> + '_ {
    (1..=8).flat_map(move |number| {
        let own = || flows.iter().filter(move |it| it.group + 1 == number);
        let share = own().map(|it| 100.0 * it.goodput_mbit / mbit).reduce(|a, b| a + b);
        let wait = mean(&own().filter_map(|it| it.delay_ms).collect::<Vec<_>>());
        let figures = [("percent", share), ("ms", wait)].into_iter();
        figures.filter_map(move |(unit, value)| Some((format!("group{number}_{unit}"), value?)))
    })
}

/// The bytes that could have been carried are those of the first bottleneck, and of the first link's
/// two directions.
pub fn judge(
    job: &Job,
    [capacity, forward, backward]: [f64; 3],
    [first, last]: [&Snapshot; 2],
    samples: &Samples,
    series: Vec<Moment>,
) -> Outcome {
    let seconds = (last.at - first.at).as_secs_f64();
    let (mut flows, mut judged, mut group_means) = (Vec::new(), Vec::new(), Vec::new());
    for (index, group) in job.setup.groups.iter().enumerate() {
        let bytes = last.received[index]
            .iter()
            .zip(&first.received[index])
            .map(|(last, first)| last.saturating_sub(*first));
        let rates: Vec<f64> = bytes.map(|bytes| bytes as f64 * 8e-6 / seconds).collect();
        flows.extend(rates.iter().enumerate().map(|(flow, &goodput_mbit)| {
            let [delay_ms, loss_percent] = samples.delay_and_loss(job, index, flow);
            let (rtt_ms, light) = (
                group.rtt_of(flow).0 as f64 / 1e3,
                group.load.timed().is_some_and(|it| it != Timed::Scalable),
            );
            FlowResult { group: index, rtt_ms, goodput_mbit, light, delay_ms, loss_percent }
        }));
        if group.is_judged() {
            group_means.extend(mean(&rates));
            judged.extend(rates);
        }
    }

    let gain = |first: &[Listed], last: &[Listed], read: &dyn Fn(&Listed) -> u64| -> f64 {
        first
            .iter()
            .zip(last)
            .map(|(first, last)| read(last).saturating_sub(read(first)) as f64)
            .sum()
    };
    let at_first_link =
        |read: &dyn Fn(&Listed) -> u64| gain(&first.bottlenecks[..1], &last.bottlenecks, read);
    let everywhere = |read: &dyn Fn(&Listed) -> u64| {
        gain(&first.bottlenecks, &last.bottlenecks, read) + gain(&first.edges, &last.edges, read)
    };
    let drops = everywhere(&|it| it.counters.drops.into());
    let offered =
        (gain(&first.bottlenecks, &last.bottlenecks, &|it| it.counters.packets) + drops).max(1.0);
    let marks = (last.marks - first.marks) as f64;
    let utilisation = 100.0 * at_first_link(&|it| it.counters.bytes) / capacity;
    let tail_drops = own_stat(&last.bottlenecks[0], "tail_drops")
        .map(|_| everywhere(&|it| own_stat(it, "tail_drops").unwrap_or(0)));
    let last_change =
        job.setup.groups.iter().map(|group| group.start.0).max().filter(|start| start.0 != 0);

    let timed = [Timed::Ping, Timed::Call, Timed::Video, Timed::Bursts, Timed::Scalable];
    let timed = timed.map(|kind| samples.probes_of(job, kind));
    let [pings, calls, video, bursts, scalable] = timed.each_ref().map(|probes| delays_ms(probes));
    let groups = &job.setup.groups;
    let bulk = || {
        flows.iter().filter(|flow| {
            groups[flow.group].is_judged() && groups[flow.group].load != Load::Scalable
        })
    };
    let bulk_delays: Vec<f64> = bulk().filter_map(|flow| flow.delay_ms).collect();
    let bulk_losses: Vec<f64> = bulk().filter_map(|flow| flow.loss_percent).collect();
    let is_backward = |group: usize| groups[group].from.0 > groups[group].to.0;
    let goodput = |backward: bool| {
        let flows = flows.iter().filter(|flow| is_backward(flow.group) == backward);
        let both_ways = (1..groups.len()).any(|group| is_backward(group) != is_backward(0));
        both_ways.then(|| flows.map(|flow| flow.goodput_mbit).sum())
    };
    let headers = if job.setup.ipv6 { 72 } else { 52 };
    let payload = (job.setup.mtu - headers) as f64 / (job.setup.mtu + 14) as f64;
    let part = |mbit: f64, bytes: f64| 100.0 * mbit / (payload * bytes * 8e-6 / seconds);

    let figures = [
        ("forward_percent", goodput(false).map(|it| part(it, forward))),
        ("backward_percent", goodput(true).map(|it| part(it, backward))),
        ("ping_mean_ms", mean(&pings)),
        ("forward_goodput_mbit", goodput(false)),
        ("backward_goodput_mbit", goodput(true)),
        ("ping_ms", quantile(&pings, 0.5)),
        ("ping_p99_ms", quantile(&pings, 0.99)),
        ("ping_loss_percent", loss_percent(&timed[0])),
        ("call_ms", quantile(&calls, 0.5)),
        ("call_p99_ms", quantile(&calls, 0.99)),
        ("call_loss_percent", loss_percent(&timed[1])),
        ("video_ms", quantile(&video, 0.5)),
        ("video_p99_ms", quantile(&video, 0.99)),
        ("video_loss_percent", loss_percent(&timed[2])),
        ("burst_p99_ms", quantile(&bursts, 0.99)),
        ("burst_loss_percent", loss_percent(&timed[3])),
        ("scalable_ms", quantile(&scalable, 0.5)),
        ("scalable_p99_ms", quantile(&scalable, 0.99)),
        ("scalable_loss_percent", loss_percent(&timed[4])),
        ("page_ms", quantile(&samples.pages_ms, 0.5)),
        ("page_p99_ms", quantile(&samples.pages_ms, 0.99)),
        ("bulk_delay_ms", quantile(&bulk_delays, 0.5)),
        ("bulk_loss_percent", quantile(&bulk_losses, 0.5)),
        (
            "reordered",
            groups
                .iter()
                .any(|it| !it.load.is_tcp())
                .then_some((last.reordered - first.reordered) as f64),
        ),
        ("jain", jain(&judged)),
        ("min_max", min_over_max(&judged)),
        ("group_min_max", min_over_max(&group_means).filter(|_| group_means.len() > 1)),
        ("goodput_mbit", Some(flows.iter().map(|flow| flow.goodput_mbit).sum())),
        (
            "judged_goodput_mbit",
            groups
                .iter()
                .any(|it| {
                    it.background || it.load.is_finite() || it.load.timed() == Some(Timed::Video)
                })
                .then(|| judged.iter().sum()),
        ),
        ("utilisation_percent", Some(utilisation)),
        ("delay_ms", mean(&samples.delays_ms)),
        ("delay_p99_ms", quantile(&samples.delays_ms, 0.99)),
        ("delay_deviation_ms", deviation(&samples.delays_ms)),
        ("loss_percent", Some(100.0 * drops / offered)),
        ("tail_drop_percent", tail_drops.map(|drops| 100.0 * drops / offered)),
        ("marks_percent", Some(100.0 * marks / offered)),
        ("timeouts", Some((last.timeouts - first.timeouts) as f64)),
        ("completion_ms", quantile(&samples.completions_ms, 0.5)),
        ("completion_p99_ms", quantile(&samples.completions_ms, 0.99)),
        (
            "rtt_accuracy_percent",
            (samples.estimated.0 > 0.0).then(|| 100.0 * samples.estimated.1 / samples.estimated.0),
        ),
        (
            "least_share",
            quantile(&judged, 0.0)
                .zip(mean(&judged))
                .map(|(least, mean)| least / mean.max(f64::MIN_POSITIVE)),
        ),
        ("queue_packets", mean(&samples.packets)),
        ("persistent_packets", mean(&samples.persistent)),
        (
            "settling_s",
            last_change.and_then(|at| metrics::settling_time(&series, at.get().as_secs_f64())),
        ),
    ];

    let idle = (last.cpu.0 - first.cpu.0) as f64 / (last.cpu.1 - first.cpu.1).max(1) as f64;
    let stray = last.stray_drops.saturating_sub(first.stray_drops);
    let refusal = if idle < LEAST_IDLE {
        Some(format!("the guest's CPU was idle only {:.0}% of the time, so it may be the bottleneck; use --uml, or a lower rate", idle * 100.0))
    } else if stray != 0 {
        Some(format!("{stray} packets were dropped in a queue that is not under test"))
    } else if drops + marks == 0.0
        && job.contender.home.is_none()
        && job.contender.daemon.is_none()
        && job.setup.links.iter().all(|link| link.impairments().is_none())
        && utilisation < 90.0
        && !series.iter().any(|moment| moment.delay_ms > 1.0)
    {
        Some(format!("the link was {utilisation:.0}% used and never queued, dropped or marked: the bottleneck is elsewhere"))
    } else {
        None
    };
    let mut metrics: BTreeMap<_, _> =
        figures.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect();
    if groups.iter().any(|it| it.dscp.is_some() || it.queue.is_some()) {
        metrics.extend(by_group(&flows, capacity * 8e-6 / seconds));
    }
    let [ping_percentiles_ms, delay_percentiles_ms] = [&pings, &samples.delays_ms]
        .map(|delays| (0..=100).filter_map(|it| quantile(delays, f64::from(it) / 100.0)).collect());
    Outcome {
        refusal,
        metrics,
        flows,
        series,
        ping_percentiles_ms,
        delay_percentiles_ms,
        ..Outcome::default()
    }
}
