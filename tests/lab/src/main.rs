// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The lab: runs traffic scenarios against queue disciplines in guest kernels, and reports on them.
//!
//! One binary serves both sides: `run` on the host boots guests, in which `guest` does the work.

mod bench;
mod curt;
mod guest;
mod hook;
mod host;
mod metrics;
mod report;
mod scenario;
mod send;
mod stall;

use anyhow::Result;
use clap::Parser;
use std::path::PathBuf;
use std::process::ExitCode;

/// Runs traffic scenarios against queue disciplines; docs/lab.md describes them
#[derive(Parser)]
#[command(bin_name = "scripts/lab")]
enum Command {
    /// Run scenarios, or finish those that were interrupted
    Run(host::Arguments),
    /// Check scenarios, and list their runs
    Check {
        #[arg(required = true)]
        scenarios: Vec<PathBuf>,
    },
    /// Fill the tables of Markdown pages from result files
    Fill {
        #[arg(required = true)]
        pages: Vec<PathBuf>,
        /// The folder with the result files
        #[arg(long, value_name = "FOLDER")]
        results: PathBuf,
        /// Change nothing, and fail if a page is out of date
        #[arg(long)]
        check: bool,
    },
    /// Carry out one run, inside a guest
    #[command(hide = true)]
    Guest { job: PathBuf, result: PathBuf },
    /// Send packets, inside a guest
    #[command(hide = true)]
    Send(send::Arguments),
    /// Measure the cost of a packet, inside a guest
    #[command(hide = true)]
    Bench(bench::Arguments),
    /// Repeat routers' answers with the least quotation, inside a guest
    #[command(hide = true)]
    Curt,
    /// Make cake_mq a device's root, inside a guest
    #[command(hide = true)]
    CakeMq { device: String, options: Vec<String> },
    /// Be a device whose second queue stops while a file exists, inside a guest
    #[command(hide = true)]
    Stall { device: String, flag: PathBuf },
    /// Keep a BPF program that accepts every packet on a device, inside a guest
    #[command(hide = true)]
    Hook { hook: hook::Hook, device: String },
    /// An EAQM agent with a wrong clock
    #[command(hide = true)]
    SkewedAgent {
        offset_seconds: u64,
        #[arg(allow_negative_numbers = true)]
        drift_ppm: f64,
        #[command(flatten)]
        agent: aqmtc::eaqm::config::Arguments,
    },
}

fn run() -> Result<()> {
    match Command::parse() {
        Command::Run(arguments) => host::run(&arguments),
        Command::Check { scenarios } => scenarios.iter().try_for_each(|path| {
            for case in scenario::load(path)?.cases {
                let line = format!("{} {}", path.display(), case.name);
                let line = format!("{}: {}", line.trim_end(), case.describe());
                println!("{}", report::table::printable(&line));
            }
            Ok(())
        }),
        Command::Fill { pages, results, check } => {
            pages.iter().try_for_each(|page| report::markdown::fill(page, &results, check))
        }
        Command::Send(arguments) => send::run(&arguments),
        Command::Bench(arguments) => bench::main(&arguments),
        Command::Curt => curt::run(),
        Command::CakeMq { device, options } => guest::require_guest()
            .and_then(|()| guest::cake_mq::attach(&device, 1, &options.join(" "))),
        Command::Stall { device, flag } => stall::run(&device, &flag),
        Command::Hook { hook, device } => hook::run(hook, &device),
        Command::Guest { job, result } => guest::run(&job, &result),
        Command::SkewedAgent { offset_seconds, drift_ppm, agent } => {
            aqmtc::eaqm::agent::run(&agent, |now| {
                (now + offset_seconds * 1_000_000_000)
                    .saturating_add_signed((now as f64 * drift_ppm / 1e6) as i64)
            })
        }
    }
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("lab: error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
