// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `show`, in tc's text and JSON.

pub use super::entry::{entry_to_json, entry_to_text, listed_stats};

use super::selector::format_id;
use super::usage::{self, Host, Usage};
use super::{entry, stab, Selector};
use crate::netlink::{self, Client, Counters, Listed, TcHandle};
use crate::{options, units};
use anyhow::Result;
use aqm_proto::rtt::{class, flow};
use aqm_proto::{eaqm_edge, Kind, Record, Stat, Unit};
use serde_json::{json, Map, Value};
use std::io::Write;

/// The flags that shape the output.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Style {
    /// Show statistics, the controller's state and EAQM's aggregates
    #[arg(short, long = "statistics", action = clap::ArgAction::Count)]
    pub stats: u8,
    /// Also show size tables, and the flows and hosts that green and fifa know
    #[arg(short, long)]
    pub details: bool,
    /// Print JSON
    #[arg(short, long)]
    pub json: bool,
    /// Indent the JSON
    #[arg(short, long)]
    pub pretty: bool,
    /// Print each qdisc on one line, with \ for the breaks
    #[arg(short, long)]
    pub oneline: bool,
    /// Print rates that are multiples of 1024 as Kibit, Mibit and so on
    #[arg(long)]
    pub iec: bool,
}

impl Style {
    /// Joins lines about one qdisc, as `oneline` and `iec` ask.
    pub fn join(self, lines: &[String]) -> String {
        let word = |word: &str| {
            self.iec.then(|| units::in_binary(word)).flatten().unwrap_or_else(|| word.into())
        };
        let line = |line: &String| line.split(' ').map(word).collect::<Vec<_>>().join(" ");
        lines.iter().map(line).collect::<Vec<_>>().join(if self.oneline { "\\" } else { "\n" })
    }
}

/// The flows or aggregates of one qdisc.
struct Entries {
    name: &'static str,
    stats: &'static [Stat],
    records: Vec<Record>,
}

impl Entries {
    fn fetch(client: &mut Client, qdisc: &Listed, style: Style) -> Result<Option<Self>> {
        let wanted = style.details || style.stats > 0 && qdisc.kind == eaqm_edge::KIND.name;
        match options::kind_named(&qdisc.kind).and_then(|kind| kind.entries) {
            Some((name, stats)) if wanted => {
                Ok(Some(Self { name, stats, records: client.entries(qdisc)? }))
            }
            _ => Ok(None),
        }
    }

    /// Flows have hosts, and aggregates have none.
    fn hosts(&self) -> Option<Vec<Host>> {
        let has_hosts = self.stats.iter().any(|it| it.name == flow::SOURCE_HIGH.name);
        has_hosts.then(|| usage::hosts(&usage::flows(&self.records)))
    }

    fn json(&self) -> impl Iterator<Item = (String, Value)> {
        let host = |Host { address, role, usage: Usage { flows, bytes, drops, marks, wait } }| {
            json!({
                role: address.to_string(), "flows": flows, "sent_bytes": bytes,
                "dropped_packets": drops, "marked_packets": marks, "wait": wait,
            })
        };
        let entries = self.records.iter().map(|record| entry_to_json(self.stats, record)).collect();
        let hosts = self.hosts().map(|all| ("hosts".into(), all.into_iter().map(host).collect()));
        [(self.name.into(), entries)].into_iter().chain(hosts)
    }

    fn lines(&self) -> Vec<String> {
        let name = self.name.trim_end_matches('s');
        let host = |Host { address, role, usage: Usage { flows, bytes, drops, marks, wait } }| {
            let (bytes, wait) =
                (units::format(Unit::Size, bytes), units::format_measured(Unit::Time, wait));
            format!("  host {role} {address} flows {flows} sent_bytes {bytes} dropped_packets {drops} marked_packets {marks} wait {wait}")
        };
        let entries =
            self.records.iter().map(|it| format!("  {name} {}", entry_to_text(self.stats, it)));
        entries.chain(self.hosts().into_iter().flatten().map(host)).collect()
    }
}

/// A kind's own statistics with those of its classes, as lines and as JSON. `bytes` are the kernel's.
pub fn own_stats(kind: &Kind, bytes: &[u8]) -> (Vec<String>, Map<String, Value>) {
    let (record, classes) = (Record::decode(bytes), entry::classes(bytes));
    let (mut lines, mut json) =
        (stat_lines(kind, &record), options::stats_to_json(kind.stats(), &record));
    lines.extend(classes.iter().map(|it| entry_to_text(class::ALL, it)));
    if !classes.is_empty() {
        json.insert(
            "classes".into(),
            classes.iter().map(|it| entry_to_json(class::ALL, it)).collect(),
        );
    }
    (lines, json)
}

/// One qdisc in JSON. Its device is named only if `named`.
pub fn to_json(
    client: &mut Client,
    qdisc: &Listed,
    named: bool,
    style: Style,
) -> Result<Map<String, Value>> {
    let ours = options::kind_named(&qdisc.kind);
    let mut object = Map::new();
    let mut put = |key: &str, value: Value| object.insert(key.into(), value);
    put("kind", json!(qdisc.kind));
    put("handle", json!(format_id(qdisc.place.handle)));
    if named {
        put("dev", json!(netlink::device_name(qdisc.place.device)));
    }
    match qdisc.place.parent {
        TcHandle::ROOT => put("root", json!(true)),
        parent => put("parent", json!(format_id(parent))),
    };
    if qdisc.references != 1 {
        put("refcnt", json!(qdisc.references));
    }
    put(
        "options",
        ours.map(|kind| options::to_json(kind, &qdisc.options())).unwrap_or_default().into(),
    );
    if let Some(table) = qdisc.size_table.filter(|_| style.details) {
        put("stab", stab::to_json(&table).into());
    }
    if style.stats > 0 {
        let Counters { bytes, packets, qlen, backlog, drops, requeues, overlimits } =
            qdisc.counters;
        put("bytes", json!(bytes));
        put("packets", json!(packets));
        for (key, value) in [
            ("drops", drops),
            ("overlimits", overlimits),
            ("requeues", requeues),
            ("backlog", backlog),
            ("qlen", qlen),
        ] {
            put(key, json!(value));
        }
        object.extend(ours.into_iter().flat_map(|kind| own_stats(kind, &qdisc.own_stats).1));
    }
    object.extend(Entries::fetch(client, qdisc, style)?.iter().flat_map(Entries::json));
    Ok(object)
}

/// The start of a qdisc's line: kind, handle, device and parent.
pub(crate) fn title(qdisc: &Listed, named: bool) -> String {
    let device = if named {
        format!(" dev {}", netlink::device_name(qdisc.place.device).escape_debug())
    } else {
        String::new()
    };
    let parent = match qdisc.place.parent {
        TcHandle::ROOT => "root".into(),
        parent => format!("parent {}", format_id(parent)),
    };
    format!("qdisc {} {}{device} {parent}", qdisc.kind, format_id(qdisc.place.handle))
}

/// A kind's own statistics, a group to a line.
pub fn stat_lines(kind: &Kind, record: &Record) -> Vec<String> {
    let own: usize = kind.stat_groups.iter().map(|group| group.len()).sum();
    let shared = kind.stats().take(kind.stats().count() - own);
    let groups = kind.stat_groups.iter().map(|group| options::stats_to_text(*group, record));
    [options::stats_to_text(shared, record)]
        .into_iter()
        .chain(groups)
        .map(|line| line.join(" "))
        .collect()
}

/// One qdisc in text. Its device is named only if `named`.
pub(crate) fn write_text(
    client: &mut Client,
    qdisc: &Listed,
    named: bool,
    style: Style,
    out: &mut dyn Write,
) -> Result<()> {
    let ours = options::kind_named(&qdisc.kind);
    let mut words = vec![title(qdisc, named)];
    words.extend((qdisc.references != 1).then(|| format!("refcnt {}", qdisc.references)));
    words.extend(ours.into_iter().flat_map(|kind| options::to_words(kind, &qdisc.options())));
    let mut lines = vec![words.join(" ")];
    lines.extend(qdisc.size_table.filter(|_| style.details).as_ref().map(stab::to_text));
    if style.stats > 0 {
        let Counters { bytes, packets, qlen, backlog, drops, requeues, overlimits } =
            qdisc.counters;
        lines.push(format!(" Sent {bytes} bytes {packets} pkt (dropped {drops}, overlimits {overlimits} requeues {requeues})"));
        lines.push(format!(" backlog {backlog}b {qlen}p requeues {requeues}"));
        lines.extend(
            ours.into_iter()
                .flat_map(|kind| own_stats(kind, &qdisc.own_stats).0)
                .map(|it| format!("  {it}")),
        );
    }
    lines.extend(Entries::fetch(client, qdisc, style)?.iter().flat_map(Entries::lines));
    Ok(writeln!(out, "{}", style.join(&lines))?)
}

/// Prints the selected qdiscs.
pub fn run(
    client: &mut Client,
    selector: &Selector,
    style: Style,
    out: &mut dyn Write,
) -> Result<()> {
    let (qdiscs, named) = (selector.find(client)?, selector.device.is_none());
    if !style.json {
        return qdiscs.iter().try_for_each(|qdisc| write_text(client, qdisc, named, style, out));
    }
    let all: Value =
        qdiscs.iter().map(|qdisc| to_json(client, qdisc, named, style)).collect::<Result<_>>()?;
    write_json(&all, style, out)
}

pub(crate) fn write_json(all: &Value, style: Style, out: &mut dyn Write) -> Result<()> {
    Ok(if style.pretty { writeln!(out, "{all:#}") } else { writeln!(out, "{all}") }?)
}
