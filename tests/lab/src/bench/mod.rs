// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The cost of a packet, measured inside a guest. docs/performance.md has the methods.

mod circuit;
mod frames;
mod leaf;
mod queues;
mod router;
mod shaping;
mod source;

use anyhow::{ensure, Result};

#[derive(clap::Args)]
pub struct Arguments {
    /// Measure GSO packets, and not single ones
    #[arg(long, group = "table")]
    gso: bool,
    /// Measure the whole cost of shaping in a router
    #[arg(long, group = "table")]
    shaping: bool,
    /// Measure the same on a device with several transmit queues
    #[arg(long, group = "table")]
    queues: bool,
    /// Measure a standing queue without a timer, in so many rounds. Under scripts/vm --native that is real time
    #[arg(long, group = "table", value_name = "ROUNDS")]
    circuit: Option<usize>,
    #[command(flatten)]
    choice: Choice,
}

/// The part of a table that is wanted.
#[derive(clap::Args)]
struct Choice {
    /// Measure only the cases whose names contain one of these. With a $ behind it, the name must end there
    #[arg(long, value_delimiter = ',')]
    case: Vec<String>,
    /// Measure only these qdiscs, beside pfifo
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
}

impl Choice {
    fn has_case(&self, name: &str) -> bool {
        self.case.is_empty() || self.case.iter().any(|it| format!("{name}$").contains(it))
    }

    fn has_qdisc(&self, name: &str) -> bool {
        name == "pfifo" || self.only.is_empty() || self.only.iter().any(|it| it == name)
    }
}

pub fn main(arguments: &Arguments) -> Result<()> {
    crate::guest::require_guest()?;
    let table = match arguments {
        Arguments { shaping: true, choice, .. } => shaping::table(choice)?,
        Arguments { queues: true, choice, .. } => queues::table(choice)?,
        Arguments { circuit: Some(rounds), choice, .. } => circuit::table(choice, *rounds)?,
        Arguments { gso, choice, .. } => leaf::table(choice, *gso)?,
    };
    ensure!(!table.rows.is_empty(), "no case has such a name");
    println!("{}", table.to_markdown());
    Ok(())
}
