// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Adaptive RED as the papers' simulator has it (Floyd, Gummadi and Shenker 2001).
//!
//! The kernel's signals every packet above its upper threshold. fifa's plain RED is gentle there, as
//! the simulator's is, but adapts by a rule of our own. So the lab sets its `max-p`.

use super::probe::{decimal, own_stat, Gauge};
use anyhow::{Context, Result};
use aqm_proto::{fifa::RED_MAX_P, DECIMAL_ONE};
use aqmtc::netlink::{integer, Listed};
use std::time::Duration;

pub const INTERVAL: Duration = Duration::from_millis(500);

pub fn max_p(fifa: &Listed) -> Option<f64> {
    fifa.options().get(RED_MAX_P.attribute).map(decimal)
}

/// Steers the average queue to the middle fifth between the thresholds.
fn next(max_p: f64, probability: f64) -> f64 {
    match probability / max_p {
        place if place > 0.6 && max_p <= 0.5 => max_p + (max_p / 4.0).min(0.01),
        place if place < 0.4 && max_p >= 0.01 => max_p * 0.9,
        _ => max_p,
    }
}

pub fn adapt(gauge: &mut Gauge) -> Result<()> {
    let fifa = gauge.read()?;
    let (max_p, probability) =
        max_p(&fifa).zip(own_stat(&fifa, "probability")).context("fifa shows no probability")?;
    let max_p = (next(max_p, decimal(probability)) * DECIMAL_ONE as f64) as u64;
    gauge.change(&fifa, integer(RED_MAX_P.attribute, max_p))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_adds_above_the_band_and_multiplies_below() {
        let steps = [(0.1, 0.07, 0.11), (0.02, 0.5, 0.025), (0.1, 0.05, 0.1), (0.1, 0.03, 0.09)];
        let ends = [(0.009, 0.0, 0.009), (0.505, 1.0, 0.505)];
        for (max_p, probability, expected) in steps.into_iter().chain(ends) {
            assert!((next(max_p, probability) - expected).abs() < 1e-12, "{max_p} {probability}");
        }
    }
}
