// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc metrics`: every instance of our kinds, in Prometheus's text format.

use crate::autorate::status::{self, Status};
use crate::netlink::{self, Client, Listed, TcHandle};
use crate::qdisc::entry::{self, PEER};
use crate::qdisc::format_id;
use crate::{options, units};
use anyhow::Result;
use aqm_proto::eaqm_edge::{self, aggregate};
use aqm_proto::rtt::class;
use aqm_proto::shared::BANDWIDTH;
use aqm_proto::{Kind, Record, Stat, Unit, DECIMAL_ONE};
use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use std::collections::HashMap;
use std::io::Write;
use std::net::SocketAddr;

pub(super) const USAGE: &str = "\
Usage: aqmtc metrics [ dev DEVICE ] [ root | parent CLASSID | handle HANDLE ]

Prints the statistics of every instance of our kinds once, in Prometheus's text format.
";

/// The statistics that can fall, though their unit is a count. All other counts only grow.
const LEVELS: [&str; 8] = [
    "rtt_prefixes",
    "prefixes",
    "active_flows",
    "second_queue_flows",
    "persistent_queue",
    "aggregate_count",
    "flow_pps",
    "reflectors",
];
/// Those that only grow, though their unit is another.
const SUMS: [&str; 2] = [class::BYTES.name, class::TOTAL_WAIT.name];

type Labels = Vec<(&'static str, String)>;

#[derive(Default)]
struct Metrics {
    registry: Registry,
    counters: HashMap<String, CounterVec>,
    gauges: HashMap<String, GaugeVec>,
}

/// The family of this name, which is made and registered if it is new.
fn family<'a, T: Collector + Clone + 'static>(
    (registry, known): (&Registry, &'a mut HashMap<String, T>),
    make: fn(Opts, &[&str]) -> prometheus::Result<T>,
    (name, help): (&str, &str),
    labels: &Labels,
) -> Result<&'a T> {
    if !known.contains_key(name) {
        let new = make(Opts::new(name, help), &labels.iter().map(|it| it.0).collect::<Vec<_>>())?;
        registry.register(Box::new(new.clone()))?;
        known.insert(name.into(), new);
    }
    Ok(&known[name])
}

fn with(labels: &Labels, name: &'static str, value: String) -> Labels {
    labels.iter().cloned().chain([(name, value)]).collect()
}

impl Metrics {
    /// A `name` that ends in `_total` is a counter's.
    fn put(&mut self, name: &str, help: &str, labels: &Labels, value: f64) -> Result<()> {
        let (name, values) =
            (format!("aqm_{name}"), labels.iter().map(|it| &it.1).collect::<Vec<_>>());
        if name.ends_with("_total") {
            let counters = family(
                (&self.registry, &mut self.counters),
                CounterVec::new,
                (&name, help),
                labels,
            )?;
            counters.get_metric_with_label_values(&values)?.inc_by(value);
        } else {
            let gauges =
                family((&self.registry, &mut self.gauges), GaugeVec::new, (&name, help), labels)?;
            gauges.get_metric_with_label_values(&values)?.set(value);
        }
        Ok(())
    }

    /// Names a statistic as Prometheus likes it, in base units.
    fn put_stat(
        &mut self,
        prefix: &str,
        stat: &Stat,
        labels: &Labels,
        record: &Record,
    ) -> Result<()> {
        let Some(value) = record.get(stat.attribute) else { return Ok(()) };
        let (unit, divisor) = match stat.unit {
            Unit::Count | Unit::Flag => ("", 1),
            Unit::Size => ("_bytes", 1),
            Unit::Rate => ("_bytes_per_second", 1),
            Unit::Time => ("_seconds", 1_000_000),
            Unit::Decimal => ("", DECIMAL_ONE),
            Unit::Choice(names) => {
                return (0..).zip(names).try_for_each(|(index, name)| {
                    let labels = with(labels, stat.name, (*name).into());
                    self.put(
                        &format!("{prefix}{}", stat.name),
                        stat.help,
                        &labels,
                        (index == value).into(),
                    )
                });
            }
        };
        let grows =
            stat.unit == Unit::Count && !LEVELS.contains(&stat.name) || SUMS.contains(&stat.name);
        // These words mean something else to Prometheus.
        let name =
            stat.name.replace("total_", "").replace("_total", "_overall").replace("_count", "s");
        let name = name.strip_suffix(unit).unwrap_or(&name);
        let name = format!("{prefix}{name}{unit}{}", if grows { "_total" } else { "" });
        self.put(&name, stat.help, labels, value as f64 / divisor as f64)
    }

    fn put_counters(&mut self, qdisc: &Listed, labels: &Labels) -> Result<()> {
        let it = qdisc.counters;
        let rate = qdisc.options().get(BANDWIDTH.attribute);
        [
            ("sent_bytes_total", "bytes sent", Some(it.bytes)),
            ("sent_packets_total", "packets sent", Some(it.packets)),
            ("dropped_packets_total", "packets dropped for any reason", Some(it.drops.into())),
            (
                "overlimits_total",
                "times that the shaper held a packet back",
                Some(it.overlimits.into()),
            ),
            ("requeues_total", "packets that the device gave back", Some(it.requeues.into())),
            ("backlog_bytes", "bytes that wait", Some(it.backlog.into())),
            ("backlog_packets", "packets that wait", Some(it.qlen.into())),
            ("bandwidth_bytes_per_second", "the rate that it shapes to", rate),
        ]
        .into_iter()
        .try_for_each(|(name, help, value)| {
            value.map_or(Ok(()), |it| self.put(name, help, labels, it as f64))
        })
    }

    fn put_autorate(&mut self, device: u32, autorate: &Status) -> Result<()> {
        let labels = vec![("device", netlink::device_name(device))];
        for stat in &status::LINE {
            self.put_stat("autorate_", stat, &labels, &autorate.line())?;
        }
        for (name, record) in autorate.directions() {
            for stat in &status::DIRECTION {
                self.put_stat(
                    "autorate_",
                    stat,
                    &with(&labels, "direction", name.into()),
                    &record,
                )?;
            }
        }
        Ok(())
    }

    fn put_qdisc(&mut self, client: &mut Client, kind: &Kind, qdisc: &Listed) -> Result<()> {
        let place = qdisc.place;
        let parent =
            if place.parent == TcHandle::ROOT { "root".into() } else { format_id(place.parent) };
        let labels = &vec![
            ("device", netlink::device_name(place.device)),
            ("kind", kind.name.into()),
            ("handle", format_id(place.handle)),
            ("parent", parent),
        ];
        self.put_counters(qdisc, labels)?;
        // A kind's own statistics are its last group. Another kind may mean something else by their names.
        let (own, record) = (kind.stat_groups.last().copied().unwrap_or_default(), qdisc.stats());
        for stat in kind.stats() {
            let is_own = own.iter().any(|it| it.attribute == stat.attribute);
            let prefix = if is_own { format!("{}_", kind.law()) } else { String::new() };
            self.put_stat(&prefix, stat, labels, &record)?;
        }
        for record in entry::classes(&qdisc.own_stats) {
            let name = record.get(class::NAME.attribute).unwrap_or(0);
            let labels = with(labels, "class", units::format(class::NAME.unit, name));
            for stat in class::ALL.iter().filter(|it| it.attribute > class::NAME.attribute) {
                self.put_stat("class_", stat, &labels, &record)?;
            }
        }
        let Some((_, stats)) = kind.entries.filter(|_| kind.name == eaqm_edge::KIND.name) else {
            return Ok(());
        };
        for record in client.entries(qdisc)? {
            let Some(peer) = PEER.of(&record).zip(record.get(aggregate::PEER_PORT.attribute))
            else {
                continue;
            };
            let labels = with(labels, "peer", SocketAddr::new(peer.0, peer.1 as u16).to_string());
            for stat in stats.iter().filter(|it| it.attribute > aggregate::PEER_PORT.attribute) {
                self.put_stat("aggregate_", stat, &labels, &record)?;
            }
        }
        Ok(())
    }
}

pub(super) fn write(client: &mut Client, qdiscs: &[Listed], out: &mut dyn Write) -> Result<()> {
    let mut metrics = Metrics::default();
    for qdisc in qdiscs {
        options::kind_named(&qdisc.kind)
            .map(|kind| metrics.put_qdisc(client, kind, qdisc))
            .transpose()?;
        Status::behind(qdisc)
            .map(|it| metrics.put_autorate(qdisc.place.device, &it))
            .transpose()?;
    }
    Ok(out.write_all(TextEncoder::new().encode_to_string(&metrics.registry.gather())?.as_bytes())?)
}
