// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The flags before the object, spelt as tc spells them.

use crate::qdisc::show::Style;
use crate::{abbreviates, quoted};
use anyhow::{bail, Result};
use clap::{CommandFactory, Parser};
use std::ffi::OsString;
use std::path::PathBuf;

const OBJECTS: &str = "\
Objects:
  qdisc    add, change, replace, del and show; see \"aqmtc qdisc help\"
  shape    dev DEVICE [ upload RATE ] [ download RATE ] [ KIND ] [ OPTION ]..., or off: a whole line
  autorate dev DEVICE reflector ADDRESS...: the same for a line whose rate varies
  watch    [ dev DEVICE ] [ root | parent CLASSID | handle HANDLE ] [ interval TIME ] [ count N ]
  top      as watch: the busiest hosts and flows
  metrics  [ dev DEVICE ]: every instance's statistics, for Prometheus
  label    on, off and show: RTT labels on this host's TCP connections
  eaqm     genkey and agent
  doctor   [ RELEASE ]: whether a kernel can load the modules, and what bypasses a line
  manual   [ KIND ]: a man page

Flags may be written as for tc: -s, -stats, -json, -netns NAME, -batch FILE.
\"help\" or --help after any object, command or kind describes it.";

/// Configures rust-aqm's queue disciplines as tc would
#[derive(Debug, Parser)]
#[command(name = "aqmtc", version, after_help = OBJECTS, args_override_self = true)]
pub(super) struct Flags {
    #[command(flatten)]
    pub(super) style: Style,
    /// Act in this network namespace
    #[arg(short, long, value_name = "NAME")]
    pub(super) netns: Option<String>,
    /// Read commands from FILE, or from standard input if it is "-"
    #[arg(short, long, value_name = "FILE", conflicts_with = "words")]
    pub(super) batch: Option<PathBuf>,
    /// Go on after a command of the batch fails
    #[arg(short, long)]
    pub(super) force: bool,
    /// An object and its command
    #[arg(trailing_var_arg = true, value_name = "OBJECT")]
    pub(super) words: Vec<String>,
}

/// Our flags. Of those that start alike, the first gets the abbreviation.
pub(super) const NAMES: [&str; 12] = [
    "stats",
    "statistics",
    "details",
    "json",
    "pretty",
    "oneline",
    "iec",
    "netns",
    "batch",
    "force",
    "help",
    "version",
];
/// tc's other flags.
const TC_ONLY: [&str; 11] =
    ["raw", "nm", "names", "graph", "color", "cf", "conf", "timestamp", "tshort", "brief", "echo"];

impl Flags {
    /// tc's flags have one dash and may be cut short; they are rewritten as clap's.
    pub(super) fn read(arguments: impl IntoIterator<Item = OsString>) -> Result<Self> {
        let mut arguments = arguments.into_iter();
        let mut spelled: Vec<OsString> = arguments.next().into_iter().collect();
        while let Some(argument) = arguments.next() {
            let Some(flag) = argument.to_str().filter(|it| it.starts_with('-')) else {
                spelled.push(argument);
                break;
            };
            let name = flag.trim_start_matches('-');
            let is_theirs = |full: &&str| abbreviates(name.split('=').next().unwrap_or(name), full);
            match NAMES.into_iter().find(|full| abbreviates(name, full)) {
                // It asks for numbers in place of names, and there are only numbers.
                _ if !name.is_empty() && "Numeric".starts_with(name) => {}
                Some("stats") => spelled.push("--statistics".into()),
                Some(full) => {
                    spelled.push(format!("--{full}").into());
                    spelled.extend(
                        matches!(full, "netns" | "batch").then(|| arguments.next()).flatten(),
                    );
                }
                None if !flag.starts_with("-n=")
                    && !flag.starts_with("-b=")
                    && TC_ONLY.iter().any(is_theirs) =>
                {
                    bail!("aqmtc does not have tc's flag {}; use tc, which our plugins teach these kinds", quoted(flag))
                }
                None => spelled.push(argument),
            }
        }
        Ok(Self::try_parse_from(spelled.into_iter().chain(arguments))?)
    }
}

pub(super) fn usage() -> String {
    Flags::command().render_help().to_string()
}
