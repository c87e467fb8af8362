// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc autorate`: shapes a line whose rate varies, and keeps each direction just under that rate.
//!
//! [`daemon`] joins the [`line`]'s qdiscs and the [`channel`] that carries probes to a [`pilot`], which
//! is given the time and touches no socket. The pilot's [`panel`] of [`reflector`]s reads the queues,
//! a [`gauge`] tells what each direction delivers, and a [`governor`] sets its rate.

mod channel;
mod clock;
mod daemon;
mod doubt;
mod gauge;
mod governor;
mod jitter;
mod line;
mod panel;
mod pilot;
mod plan;
mod reflector;
pub(crate) mod status;
#[cfg(test)]
mod tests;
mod turns;

pub(crate) use daemon::run;
pub(crate) use plan::{parse, Plan, USAGE, WORDS};

/// Pairs hold the upload first.
const UPLOAD: usize = 0;
const DOWNLOAD: usize = 1;
const DIRECTIONS: [&str; 2] = ["upload", "download"];

/// In nanoseconds.
const MS: u64 = 1_000_000;
const SECOND: u64 = 1_000 * MS;

fn seconds(nanos: u64) -> f64 {
    nanos as f64 / SECOND as f64
}

fn log(message: std::fmt::Arguments<'_>) {
    crate::daemon::log("autorate", message);
}
