// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc label`: makes this host's TCP connections carry their RTT in an option (RFC 6994).

mod program;

use crate::bpf;
use anyhow::{bail, Context, Result};
use clap::Parser;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Action {
    /// Label the connections that are opened from now on
    On,
    /// Stop labelling, on every connection
    Off,
    /// Say whether labelling is on
    #[value(alias = "status")]
    Show,
}

/// Makes this host's TCP connections carry their RTT, for green and fifa further along the path
#[derive(Debug, Parser)]
#[command(name = "aqmtc label", bin_name = "aqmtc label")]
pub struct Command {
    #[arg(value_enum, default_value = "show")]
    action: Action,
    /// Act on this cgroup and those below it, rather than on the whole host
    #[arg(long, value_name = "FOLDER")]
    cgroup: Option<PathBuf>,
}

fn root_cgroup() -> Result<PathBuf> {
    let mounts =
        fs::read_to_string("/proc/self/mounts").context("cannot read /proc/self/mounts")?;
    for mount in mounts.lines() {
        if let [_, path, "cgroup2", ..] = mount.split(' ').collect::<Vec<_>>()[..] {
            return Ok(path.into());
        }
    }
    bail!("no cgroup2 is mounted here; \"ip netns exec\" hides it, and \"aqmtc label\" outside covers every namespace")
}

impl Command {
    pub(crate) fn run(&self, json: bool, out: &mut dyn Write) -> Result<()> {
        let path = self.cgroup.clone().map_or_else(root_cgroup, Ok)?;
        let cgroup = File::open(&path)
            .with_context(|| format!("cannot open the cgroup {}", path.display()))?;
        let attached = bpf::attached(&cgroup, program::NAME).with_context(|| {
            format!(
                "cannot list the programs of {} (this needs root, and a cgroup2 folder)",
                path.display()
            )
        })?;
        let on = !attached.is_empty();
        match self.action {
            Action::On if on => {}
            Action::On => {
                let program = bpf::load(program::NAME, &program::instructions())
                    .context("the kernel refused the labelling program")?;
                bpf::attach(&cgroup, &program).context("cannot attach the labelling program")?;
            }
            Action::Off => attached.iter().try_for_each(|program| bpf::detach(&cgroup, program))?,
            _ if json => writeln!(
                out,
                "{}",
                serde_json::json!({ "label": on, "cgroup": path.to_string_lossy() })
            )?,
            _ => {
                writeln!(out, "label {} cgroup {}", if on { "on" } else { "off" }, path.display())?
            }
        }
        Ok(())
    }
}
