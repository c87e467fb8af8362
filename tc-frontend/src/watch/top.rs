// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc top`: the busiest hosts and flows of each qdisc that knows its flows.

use super::{Progress, Sample};
use crate::netlink::{Client, Listed, Place};
use crate::qdisc::entry;
use crate::qdisc::show::{self, Style};
use crate::qdisc::usage::{self, Flows, Host, Identity, Usage};
use crate::{options, units};
use anyhow::{ensure, Result};
use aqm_proto::rtt::{class, HOSTS};
use aqm_proto::{Record, Unit};
use serde_json::{json, Value};
use std::cmp::Reverse;
use std::io::Write;
use std::net::SocketAddr;

pub(super) const USAGE: &str = "\
Usage: aqmtc top [ dev DEVICE ] [ root | parent CLASSID | handle HANDLE ] [ interval TIME ] [ count N ] [ rows N ]

Shows who uses each green and fifa: the busiest hosts and flows, 10 of each unless rows is given.
It samples as \"aqmtc watch\" does. A DEVICE that \"aqmtc shape\" has set up shows both directions.
";

pub(super) const ROWS: usize = 10;

pub(super) struct Top {
    rows: usize,
    /// Each qdisc's flows at the last sample.
    earlier: Vec<(Place, Flows)>,
}

fn with_flows(sample: &Sample) -> impl Iterator<Item = &Listed> {
    let knows =
        |it: &&Listed| options::kind_named(&it.kind).is_some_and(|it| options::has(it, &HOSTS));
    sample.qdiscs.iter().filter(knows)
}

fn fetch(client: &mut Client, sample: &Sample) -> Result<Vec<(Place, Flows)>> {
    with_flows(sample).map(|it| Ok((it.place, usage::flows(&client.entries(it)?)))).collect()
}

/// One qdisc between two samples.
struct Report<'a> {
    qdisc: &'a Listed,
    progress: Progress,
    classes: Vec<Record>,
    hosts: Vec<Host>,
    flows: Vec<(Identity, Usage)>,
}

impl Top {
    pub(super) fn new(client: &mut Client, first: &Sample, rows: usize) -> Result<Self> {
        ensure!(
            with_flows(first).next().is_some(),
            "there is no green or fifa to show; only those know their flows"
        );
        Ok(Self { rows, earlier: fetch(client, first)? })
    }

    fn report<'a>(&self, qdisc: &'a Listed, flows: &Flows, progress: Progress) -> Report<'a> {
        let earlier = self.earlier.iter().find(|it| it.0 == qdisc.place).map(|it| &it.1);
        // A flow that was too quiet to be listed comes back with all that it has ever sent.
        let most = progress.bytes.saturating_add(qdisc.counters.backlog.into());
        let recent = flows.iter().map(|(identity, usage)| {
            let usage =
                usage.since(earlier.and_then(|it| it.get(identity)).copied().unwrap_or_default());
            (*identity, Usage { bytes: usage.bytes.min(most), ..usage })
        });
        let recent: Flows = recent.filter(|(_, it)| it.bytes != 0 || it.drops != 0).collect();
        let (mut hosts, mut flows) = (usage::hosts(&recent), Vec::from_iter(recent));
        flows.sort_by_key(|it| Reverse(it.1.bytes));
        hosts.truncate(self.rows);
        flows.truncate(self.rows);
        Report { qdisc, progress, classes: entry::classes(&qdisc.own_stats), hosts, flows }
    }

    pub(super) fn write(
        &mut self,
        client: &mut Client,
        samples: [&Sample; 2],
        style: Style,
        out: &mut dyn Write,
    ) -> Result<()> {
        let later = fetch(client, samples[1])?;
        for (qdisc, (_, flows)) in with_flows(samples[1]).zip(&later) {
            let report = self.report(qdisc, flows, Progress::of(qdisc, samples));
            if !style.json {
                writeln!(out, "{}\n", report.lines().join("\n"))?;
                continue;
            }
            let mut object = Value::Object(show::to_json(client, qdisc, true, Style::default())?);
            object["time"] = json!(samples[1].time.as_secs_f64());
            report.extend(&mut object);
            writeln!(out, "{object}")?;
        }
        self.earlier = later;
        Ok(())
    }
}

/// A flow's source or destination, as far as it has one.
fn end(identity: &Identity, side: usize) -> String {
    match (identity.addresses[side], identity.ports[side].filter(|&port| port != 0)) {
        (Some(address), Some(port)) => SocketAddr::new(address, port as u16).to_string(),
        (Some(address), None) => address.to_string(),
        (None, _) => "*".into(),
    }
}

fn protocol(identity: &Identity) -> String {
    match identity.protocol {
        None | Some(0) => "*".into(),
        Some(1 | 58) => "icmp".into(),
        Some(6) => "tcp".into(),
        Some(17) => "udp".into(),
        Some(number) => number.to_string(),
    }
}

impl Report<'_> {
    fn class_name(&self, identity: &Identity) -> String {
        let class =
            self.classes.iter().find(|it| it.get(class::NUMBER.attribute) == identity.class);
        let name = class.and_then(|it| it.get(class::NAME.attribute));
        name.map_or("-".into(), |it| units::format(class::NAME.unit, it))
    }

    fn figures(&self, usage: Usage) -> String {
        let [rate, drops, marks] =
            [usage.bytes, usage.drops, usage.marks].map(|it| self.progress.per_second(it));
        let (rate, wait) = (rate as f64 * 8e-6, usage.wait as f64 / 1e3);
        format!("{rate:10.3} {wait:8.1} {drops:8} {marks:8}")
    }

    fn lines(&self) -> Vec<String> {
        const FIGURES: &str = "    Mbit/s  wait ms  drops/s  marks/s";
        let rate =
            units::format_measured(Unit::Rate, self.progress.per_second(self.progress.bytes));
        let hosts = self.hosts.iter().map(|Host { address, role, usage }| {
            format!("{} {:12} {role} {address}", self.figures(*usage), usage.flows)
        });
        let flows = self.flows.iter().map(|(it, usage)| {
            let (class, protocol) = (self.class_name(it), protocol(it));
            format!(
                "{} {class:>12} {protocol} {} > {}",
                self.figures(*usage),
                end(it, 0),
                end(it, 1)
            )
        });
        [
            format!("{} rate {rate}", show::title(self.qdisc, true)),
            format!("{FIGURES}        flows host"),
        ]
        .into_iter()
        .chain(hosts)
        .chain([format!("{FIGURES}        class flow")])
        .chain(flows)
        .collect()
    }

    fn extend(&self, object: &mut Value) {
        let figures = |usage: Usage| {
            let [rate, drops, marks] =
                [usage.bytes, usage.drops, usage.marks].map(|it| self.progress.per_second(it));
            json!({ "rate": rate, "wait": usage.wait, "drop_rate": drops, "mark_rate": marks })
        };
        let host = |host: &Host| {
            let mut object = figures(host.usage);
            (object[host.role], object["flows"]) = (json!(host.address), json!(host.usage.flows));
            object
        };
        let flow = |(it, usage): &(Identity, Usage)| {
            let mut object = figures(*usage);
            [object["src"], object["dst"]] = it.addresses.map(|it| json!(it));
            [object["sport"], object["dport"]] = it.ports.map(|it| json!(it));
            [object["protocol"], object["class"]] = [json!(it.protocol), json!(it.class)];
            object
        };
        object["rate"] = json!(self.progress.per_second(self.progress.bytes));
        object["hosts"] = self.hosts.iter().map(host).collect();
        object["flows"] = self.flows.iter().map(flow).collect();
    }
}
