// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc shape`: both directions of a line in one command.
//!
//! What a device sends meets its root qdisc. What it receives is redirected to an ifb device, and
//! meets that one's. No state is kept outside the kernel: [`state`] knows our parts by their handles.

mod apply;
pub(crate) mod bypass;
mod journal;
mod remove;
mod show;
mod state;
mod turn;

pub(crate) use state::{download_of, ifb_name, qdiscs_of};

use crate::autorate::{self, status::Status, Plan};
use crate::netlink::Client;
use crate::options::{self, Named};
use crate::qdisc::show::Style;
use crate::{abbreviates, quoted, suggest, units, warn};
use anyhow::{bail, ensure, Context, Result};
use aqm_proto::rtt::{hosts, HOSTS};
use aqm_proto::shared::{BANDWIDTH, CAPACITY, INGRESS};
use aqm_proto::{green, Kind, Opt};
use std::io::Write;
use std::path::Path;

pub(crate) const USAGE: &str = "\
Usage: aqmtc shape dev DEVICE [ upload RATE|off ] [ download RATE|off ] [ KIND ] [ OPTION ]...
       aqmtc shape dev DEVICE off
       aqmtc shape [ dev DEVICE ]

Shapes what DEVICE sends (upload) and receives (download). DEVICE faces the provider; give rates
a little under the line's. KIND is green unless named, and the OPTIONs are the kind's, such as a
link's name; see \"aqmtc qdisc add green help\". A direction that is left out stays as it is.
Without rates, it shows what is set up.
";

/// The words that may follow `shape`, before the kind.
pub(crate) const WORDS: [&str; 5] = ["dev", "upload", "download", "off", "show"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Direction {
    Upload,
    Download,
}

impl Direction {
    fn name(self) -> &'static str {
        match self {
            Self::Upload => "upload",
            Self::Download => "download",
        }
    }

    /// The options that suit it, where the kind has them. This site's hosts send the uploads, and
    /// strangers mark the downloads.
    fn defaults(self, kind: &Kind) -> Result<Named> {
        let words: &[&str] = match self {
            Self::Upload => &["egress", "dual-srchost", "nat"],
            Self::Download => &["ingress", "dual-dsthost", "nat", "besteffort"],
        };
        let words = if options::has(kind, &HOSTS) { words } else { &words[..1] };
        options::parse(kind, &words.iter().map(|&word| word.into()).collect::<Vec<_>>())
    }
}

/// What is to become of a direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Wish {
    Keep,
    Off,
    /// Bytes per second.
    Rate(u64),
}

/// A parsed `shape` or `autorate` command.
#[derive(Debug)]
pub struct Shape {
    device: Option<String>,
    upload: Wish,
    download: Wish,
    kind: &'static Kind,
    named: Named,
    /// With this, the rates are found as it runs.
    plan: Option<Plan>,
}

fn wish(word: &str) -> Result<Wish> {
    if word.eq_ignore_ascii_case("off") {
        return Ok(Wish::Off);
    }
    let rate = options::value(&BANDWIDTH, word)?;
    rate.map(Wish::Rate).with_context(|| format!("{} is neither a rate nor off", quoted(word)))
}

impl Shape {
    pub(crate) fn parse(words: &[String]) -> Result<Self> {
        let (mut device, mut upload, mut download) = (None, Wish::Keep, Wish::Keep);
        let (mut off, mut rest, mut warnings) = (false, Vec::new(), Vec::new());
        let mut words = words.iter();
        while let Some(word) = words.next() {
            let name = word.to_ascii_lowercase();
            let mut argument = || words.next().with_context(|| format!("{name} needs a value"));
            match name.as_str() {
                "dev" => {
                    ensure!(device.replace(argument()?.clone()).is_none(), "dev is given twice")
                }
                "upload" | "download" => {
                    let direction = if name == "upload" { &mut upload } else { &mut download };
                    ensure!(*direction == Wish::Keep, "{name} is given twice");
                    let rate = argument()?;
                    *direction = wish(rate).with_context(|| format!("bad {name}"))?;
                    if units::is_bare(rate) {
                        warnings.push(format!("{name} {rate} means {rate} bits per second"));
                    }
                }
                "off" => off = true,
                options::TABLE => rest.extend([word.clone(), argument()?.clone()]),
                _ if rest.is_empty() && abbreviates(word, "show") => {}
                _ => rest.push(word.clone()),
            }
        }
        let (kind, mut named) = Self::kind_and_options(&rest, "shape", &WORDS)?;
        named.warnings.extend(warnings);
        if off {
            ensure!(
                [upload, download] == [Wish::Keep; 2],
                "off takes no rates; \"upload off\" or \"download off\" ends one direction"
            );
            (upload, download) = (Wish::Off, Wish::Off);
        }
        let shape = Self { device, upload, download, kind, named, plan: None };
        ensure!(
            shape.device.is_some() || !shape.changes(),
            "no device is named: add \"dev DEVICE\""
        );
        ensure!(
            rest.is_empty() || shape.rates() != 0,
            "a kind or options need \"upload RATE\" or \"download RATE\""
        );
        shape.refuse_what_is_ours_to_choose()?;
        Ok(shape)
    }

    /// An `autorate` command.
    pub(crate) fn following(
        device: String,
        kind: &'static Kind,
        named: Named,
        plan: Plan,
    ) -> Result<Self> {
        let (device, unknown) = (Some(device), Wish::Rate(0));
        let shape =
            Self { device, upload: unknown, download: unknown, kind, named, plan: Some(plan) };
        shape.refuse_what_is_ours_to_choose()?;
        Ok(shape)
    }

    /// Shapes both directions, to these rates in place of its own.
    pub(crate) fn set_up(&self, client: &mut Client, rates: [u64; 2]) -> Result<()> {
        let ([upload, download], named) = (rates.map(Wish::Rate), self.named.clone());
        let shape = Self { device: None, upload, download, kind: self.kind, named, plan: None };
        apply::run(client, self.device().unwrap_or_default(), &shape)
    }

    /// `command` and its `own` words are for the hint in an error.
    pub(crate) fn kind_and_options(
        words: &[String],
        command: &str,
        own: &[&str],
    ) -> Result<(&'static Kind, Named)> {
        let Some((first, rest)) = words.split_first() else {
            return Ok((&green::KIND, Named::default()));
        };
        if let Some(kind) = options::kind_named(first) {
            return Ok((kind, options::parse(kind, rest)?));
        }
        if !options::is_known(first) {
            let mut known = options::vocabulary(&green::KIND);
            known.extend(
                options::kind_names().into_iter().chain(own.iter().copied()).map(Into::into),
            );
            let hint = suggest::hint(first, known);
            bail!("{} is neither one of our kinds nor an option of green.{hint} See \"aqmtc {command} help\"", quoted(first));
        }
        Ok((&green::KIND, options::parse(&green::KIND, words)?))
    }

    fn refuse_what_is_ours_to_choose(&self) -> Result<()> {
        let given = |option: &Opt| self.named.last(option).is_some();
        let sided =
            [hosts::DUAL_SOURCE, hosts::DUAL_DESTINATION, hosts::SOURCE, hosts::DESTINATION];
        let is_sided = self.named.last(&HOSTS).flatten().is_some_and(|mode| sided.contains(&mode));
        ensure!(
            !given(&BANDWIDTH) && !given(&CAPACITY),
            "shape takes its rates from upload and download, not from bandwidth or capacity"
        );
        ensure!(
            self.rates() < 2 || !given(&INGRESS) && !is_sided,
            "ingress, egress, srchost, dsthost, dual-srchost and dual-dsthost differ between the directions, and shape sets them; to choose otherwise, give each direction a command of its own"
        );
        Ok(())
    }

    fn rates(&self) -> usize {
        [self.upload, self.download].iter().filter(|it| matches!(it, Wish::Rate(_))).count()
    }

    fn changes(&self) -> bool {
        [self.upload, self.download] != [Wish::Keep; 2]
    }

    pub(crate) fn device(&self) -> Option<&str> {
        self.device.as_deref()
    }

    /// Whether it can do its work on the ifb of a device that has gone.
    pub(crate) fn only_removes(&self) -> bool {
        self.download == Wish::Off && self.rates() == 0
    }

    /// The device whose downloads it shapes.
    pub(crate) fn redirects(&self) -> Option<&str> {
        self.device.as_deref().filter(|_| matches!(self.download, Wish::Rate(_)))
    }

    /// The kind that it attaches, and the RTT table's file.
    pub(crate) fn attaches(&self) -> Option<(&str, Option<&Path>)> {
        (self.rates() != 0).then_some((self.kind.name, self.named.table.as_deref()))
    }

    pub(crate) fn run(&self, client: &mut Client, style: Style, out: &mut dyn Write) -> Result<()> {
        if let Some(plan) = &self.plan {
            return autorate::run(client, self, plan);
        }
        match self.device.as_deref() {
            Some(device) if self.changes() => {
                apply::run(client, device, self)?;
                if self.rates() != 0 && Status::ask(device).is_some() {
                    warn(format_args!(
                        "autorate is running on {device}, and will change these rates"
                    ));
                }
                Ok(())
            }
            device => show::run(client, device, style, out),
        }
    }
}
