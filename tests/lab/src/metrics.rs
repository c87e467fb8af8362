// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a run yields.

use anyhow::{anyhow, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A figure of merit.
pub struct Metric {
    /// Its key in JSON and in a scenario's checks.
    pub key: &'static str,
    pub heading: &'static str,
    pub decimals: usize,
    pub higher_is_better: bool,
}

const fn metric(
    key: &'static str,
    heading: &'static str,
    decimals: usize,
    higher_is_better: bool,
) -> Metric {
    Metric { key, heading, decimals, higher_is_better }
}

pub const METRICS: [Metric; 61] = [
    metric("jain", "Jain", 3, true),
    metric("min_max", "min/max", 2, true),
    metric("group_min_max", "groups min/max", 3, true),
    metric("goodput_mbit", "goodput Mbit/s", 2, true),
    metric("judged_goodput_mbit", "judged Mbit/s", 2, true),
    metric("forward_goodput_mbit", "forward Mbit/s", 2, true),
    metric("backward_goodput_mbit", "backward Mbit/s", 2, true),
    metric("forward_percent", "forward %", 1, true),
    metric("backward_percent", "backward %", 1, true),
    metric("utilisation_percent", "use %", 1, true),
    metric("delay_ms", "delay ms", 1, false),
    metric("delay_p99_ms", "p99 ms", 1, false),
    metric("delay_deviation_ms", "delay s.d. ms", 1, false),
    metric("ping_ms", "ping ms", 2, false),
    metric("ping_mean_ms", "ping mean ms", 1, false),
    metric("ping_p99_ms", "ping p99 ms", 2, false),
    metric("ping_loss_percent", "ping loss %", 2, false),
    metric("call_ms", "call ms", 2, false),
    metric("call_p99_ms", "call p99 ms", 2, false),
    metric("call_loss_percent", "call loss %", 2, false),
    metric("video_ms", "video ms", 1, false),
    metric("video_p99_ms", "video p99 ms", 1, false),
    metric("video_loss_percent", "video loss %", 2, false),
    metric("burst_p99_ms", "burst p99 ms", 1, false),
    metric("burst_loss_percent", "burst loss %", 2, false),
    metric("scalable_ms", "scalable ms", 2, false),
    metric("scalable_p99_ms", "scalable p99 ms", 2, false),
    metric("scalable_loss_percent", "scalable loss %", 2, false),
    metric("page_ms", "page ms", 0, false),
    metric("page_p99_ms", "page p99 ms", 0, false),
    metric("bulk_delay_ms", "bulk delay ms", 1, false),
    metric("bulk_loss_percent", "bulk loss %", 2, false),
    metric("reordered", "reordered", 0, false),
    metric("loss_percent", "loss %", 3, false),
    metric("tail_drop_percent", "tail drops %", 3, false),
    metric("marks_percent", "marks %", 2, false),
    metric("timeouts", "timeouts", 0, false),
    metric("completion_ms", "transfer ms", 0, false),
    metric("completion_p99_ms", "transfer p99 ms", 0, false),
    metric("rtt_accuracy_percent", "RTT right %", 1, true),
    metric("least_share", "least share", 2, true),
    metric("queue_packets", "queue packets", 0, false),
    metric("persistent_packets", "persistent packets", 0, false),
    metric("red_max_p", "RED's max p", 3, false),
    metric("settling_s", "settling s", 0, false),
    metric("group1_percent", "1: %", 1, true),
    metric("group1_ms", "1: ms", 1, false),
    metric("group2_percent", "2: %", 1, true),
    metric("group2_ms", "2: ms", 1, false),
    metric("group3_percent", "3: %", 1, true),
    metric("group3_ms", "3: ms", 1, false),
    metric("group4_percent", "4: %", 1, true),
    metric("group4_ms", "4: ms", 1, false),
    metric("group5_percent", "5: %", 1, true),
    metric("group5_ms", "5: ms", 1, false),
    metric("group6_percent", "6: %", 1, true),
    metric("group6_ms", "6: ms", 1, false),
    metric("group7_percent", "7: %", 1, true),
    metric("group7_ms", "7: ms", 1, false),
    metric("group8_percent", "8: %", 1, true),
    metric("group8_ms", "8: ms", 1, false),
];

pub fn named(key: &str) -> Result<&'static Metric> {
    let known = || METRICS.map(|metric| metric.key).join(", ");
    METRICS
        .iter()
        .find(|metric| metric.key == key)
        .ok_or_else(|| anyhow!("{key:?} is not one of {}", known()))
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct FlowResult {
    pub group: usize,
    pub rtt_ms: f64,
    pub goodput_mbit: f64,
    /// Whether it sends at a pace of its own, as a ping or a call does.
    #[serde(default)]
    pub light: bool,
    /// What the queues added to its packets on average, and how many of them it lost.
    pub delay_ms: Option<f64>,
    pub loss_percent: Option<f64>,
}

/// Averages over a slice of the run, warm-up included.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Moment {
    pub time_s: f64,
    pub delay_ms: f64,
    pub probability: Option<f64>,
    pub ping_ms: Option<f64>,
    /// What the first link sent.
    pub throughput_mbit: Option<f64>,
}

/// What a guest reports.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Outcome {
    /// Why the run must not be reported, if it must not.
    pub refusal: Option<String>,
    pub kernel: String,
    pub metrics: BTreeMap<String, f64>,
    pub flows: Vec<FlowResult>,
    pub series: Vec<Moment>,
    /// The pings' delays from the least to the most, in steps of 1%.
    #[serde(default)]
    pub ping_percentiles_ms: Vec<f64>,
    /// The same for the queue.
    #[serde(default)]
    pub delay_percentiles_ms: Vec<f64>,
    /// The final `aqmtc -s -j` of each bottleneck and edge.
    pub qdiscs: Vec<serde_json::Value>,
}

pub fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

pub fn deviation(values: &[f64]) -> Option<f64> {
    let centre = mean(values)?;
    mean(&values.iter().map(|value| (value - centre).powi(2)).collect::<Vec<_>>()).map(f64::sqrt)
}

/// Interpolates between ranks.
pub fn quantile(values: &[f64], fraction: f64) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = sorted.len().checked_sub(1)? as f64 * fraction;
    let (low, high) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    Some(low + (high - low) * rank.fract())
}

/// Jain's index; 0 if nothing got through.
pub fn jain(rates: &[f64]) -> Option<f64> {
    let squares = mean(&rates.iter().map(|rate| rate * rate).collect::<Vec<_>>())?;
    Some(mean(rates)?.powi(2) / squares.max(f64::MIN_POSITIVE))
}

pub fn min_over_max(rates: &[f64]) -> Option<f64> {
    Some(quantile(rates, 0.0)? / quantile(rates, 1.0)?.max(f64::MIN_POSITIVE))
}

/// The time from `since` until the delay's 5-second mean stays within a quarter, or 2 ms, of its
/// mean over the last third of the run.
pub fn settling_time(series: &[Moment], since: f64) -> Option<f64> {
    let end = series.last()?.time_s;
    let mean_between = |from: f64, to: f64| {
        mean(
            &series
                .iter()
                .filter(|it| (from..=to).contains(&it.time_s))
                .map(|it| it.delay_ms)
                .collect::<Vec<_>>(),
        )
    };
    let settled = mean_between(end - (end - since) / 3.0, end)?;
    let strays = |it: &&Moment| {
        mean_between(it.time_s - 2.5, it.time_s + 2.5)
            .is_some_and(|mean| (mean - settled).abs() > (settled / 4.0).max(2.0))
    };
    Some(series.iter().rev().find(strays).map_or(0.0, |last| (last.time_s - since).max(0.0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statistics() {
        assert_eq!(jain(&[2.0, 2.0]), Some(1.0));
        assert_eq!(jain(&[4.0, 0.0, 0.0, 0.0]), Some(0.25));
        assert_eq!(jain(&[0.0]), Some(0.0));
        assert_eq!(jain(&[]), None);
        assert_eq!(min_over_max(&[3.0, 1.0, 4.0]), Some(0.25));
        assert_eq!(quantile(&[4.0, 1.0, 2.0, 3.0], 0.5), Some(2.5));
        assert_eq!(deviation(&[1.0, 3.0]), Some(1.0));
    }

    #[test]
    fn settling_ends_with_the_last_excursion() {
        let at = |second: u32| Moment {
            time_s: second.into(),
            delay_ms: if (100..120).contains(&second) { 90.0 } else { 20.0 },
            ..Moment::default()
        };
        assert_eq!(settling_time(&(0..200).map(at).collect::<Vec<_>>(), 100.0), Some(21.0));
    }
}
