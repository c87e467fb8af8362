// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc watch`: each qdisc's rate, queue and controller.

use super::{Progress, Sample};
use crate::autorate::status::Status;
use crate::netlink::Client;
use crate::qdisc::show::{self, Style};
use crate::{options, units};
use anyhow::Result;
use aqm_proto::Unit;
use serde_json::{json, Value};
use std::io::Write;

pub(super) const USAGE: &str = "\
Usage: aqmtc watch [ dev DEVICE ] [ root | parent CLASSID | handle HANDLE ] [ interval TIME ] [ count N ]

Shows each qdisc's rate, queue and controller every TIME (1ms to 3600s; 1s unless given), N times
or until it is interrupted. With -j, each sample is a line of JSON. The state of a running autorate
follows its device's root qdisc.
";

pub(super) fn write(
    client: &mut Client,
    samples: [&Sample; 2],
    style: Style,
    out: &mut dyn Write,
) -> Result<()> {
    for qdisc in &samples[1].qdiscs {
        let progress = Progress::of(qdisc, samples);
        let [rate, drop_rate] = [progress.bytes, progress.drops].map(|it| progress.per_second(it));
        let autorate = Status::behind(qdisc);
        if style.json {
            let mut object = show::to_json(client, qdisc, true, Style { stats: 1, ..style })?;
            object.insert("time".into(), json!(samples[1].time.as_secs_f64()));
            object.insert("rate".into(), json!(rate));
            object.insert("drop_rate".into(), json!(drop_rate));
            object.extend(autorate.map(|it| ("autorate".into(), it.to_json())));
            writeln!(out, "{}", Value::Object(object))?;
            continue;
        }
        let (rate, it) = (units::format_measured(Unit::Rate, rate), qdisc.counters);
        let mut lines = vec![
            show::title(qdisc, true),
            format!(" rate {rate} backlog {}b {}p drops/s {drop_rate}", it.backlog, it.qlen),
        ];
        let stats =
            options::kind_named(&qdisc.kind).map(|kind| show::own_stats(kind, &qdisc.own_stats).0);
        lines.extend(stats.iter().flatten().map(|line| format!("  {line}")));
        lines.extend(autorate.iter().flat_map(Status::to_lines));
        writeln!(out, "{}", style.join(&lines))?;
    }
    Ok(())
}
