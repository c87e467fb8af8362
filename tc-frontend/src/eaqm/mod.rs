// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc eaqm`: the agent that probes between edges, and its key.
//!
//! [`egress`], [`ingress`], [`delay`] and [`hops`] are given the time and touch no socket; [`agent`]
//! joins them to the network and to the qdisc. docs/eaqm-protocol.md specifies the packets.

pub mod agent;
mod aggregate;
mod aggregates;
mod callers;
pub mod config;
pub mod delay;
mod edge;
pub mod egress;
pub mod hops;
pub mod ingress;
mod jitter;
pub mod key;
pub(crate) mod peer;
mod resolver;
pub(crate) mod socket;
pub(crate) mod swing;
pub mod wire;

use anyhow::Result;
use std::io::Write;

/// Controls a distant bottleneck from the edges
#[derive(Debug, clap::Parser)]
#[command(name = "aqmtc eaqm", bin_name = "aqmtc eaqm")]
#[allow(clippy::large_enum_variant, reason = "there is one in a process")]
pub enum Command {
    /// Print a new key, which every agent that talks to another must have
    Genkey,
    /// Answer probes as an egress, send them as an ingress, or both
    Agent(config::Arguments),
}

impl Command {
    pub(crate) fn run(&self, out: &mut dyn Write) -> Result<()> {
        match self {
            Self::Genkey => Ok(writeln!(out, "{}", key::generate()?)?),
            Self::Agent(arguments) => agent::run(arguments, std::convert::identity),
        }
    }
}

fn log(message: std::fmt::Arguments<'_>) {
    crate::daemon::log("eaqm", message);
}
