// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a report's plots show.

use super::chart::{Chart, Mark, Point, Series};
use super::colours::Colours;
use super::Row;
use crate::metrics::Moment;
use anyhow::Result;

fn draw(
    chart: Chart<'_>,
    rows: &[Row],
    colours: &Colours,
    points: impl Fn(&Row) -> Vec<Point>,
) -> Result<String> {
    let series = |row: &Row| Series {
        name: row.qdisc.clone(),
        colour: colours.get(&row.qdisc),
        points: points(row),
    };
    chart.draw(rows.iter().map(series).collect())
}

/// Each flow's goodput, averaged over the repeats, against its RTT.
pub fn shares(rows: &[Row], colours: &Colours) -> Result<String> {
    let (title, axes) = ("Each flow's share", ["round trip, ms", "goodput, Mbit/s"]);
    let chart = Chart { title, axes, mark: Mark::Dot(4), logarithmic: false, warmup: 0.0 };
    draw(chart, rows, colours, |row| {
        let mean = |flow: usize| {
            row.outcomes.iter().map(|run| run.flows[flow].goodput_mbit).sum::<f64>()
                / row.outcomes.len() as f64
        };
        let flows = row.outcomes[0].flows.iter().enumerate();
        flows.filter(|it| !it.1.light).map(|(index, flow)| (flow.rtt_ms, mean(index))).collect()
    })
}

/// A point for each qdisc. The delay is the ping's if there is one.
fn trade(rows: &[Row], colours: &Colours) -> Result<String> {
    let (key, axis) = match rows.iter().any(|row| row.mean("ping_p99_ms").is_some()) {
        true => ("ping_p99_ms", "99th percentile of the ping's added delay, ms"),
        false => ("delay_ms", "mean queueing delay, ms"),
    };
    let (title, axes) = ("Goodput against delay: best at top left", [axis, "goodput, Mbit/s"]);
    let chart = Chart { title, axes, mark: Mark::Dot(8), logarithmic: true, warmup: 0.0 };
    draw(chart, rows, colours, |row| Vec::from_iter(row.mean(key).zip(row.mean("goodput_mbit"))))
}

fn distribution(rows: &[Row], colours: &Colours) -> Result<String> {
    let pings = rows.iter().any(|row| !row.outcomes[0].ping_percentiles_ms.is_empty());
    let (title, axes) = match pings {
        true => ("Distribution of the ping's delay", ["added delay, ms", "pings at or below, %"]),
        false => ("Distribution of the queue's delay", ["delay, ms", "time at or below, %"]),
    };
    let chart = Chart { title, axes, mark: Mark::Line, logarithmic: true, warmup: 0.0 };
    draw(chart, rows, colours, |row| {
        let run = &row.outcomes[0];
        let delays = if pings { &run.ping_percentiles_ms } else { &run.delay_percentiles_ms };
        delays.iter().copied().zip((0..).map(f64::from)).collect()
    })
}

/// Every plot that these rows have something for.
pub fn all(rows: &[Row], colours: &Colours) -> Result<Vec<String>> {
    let over_time = |title: &str, axis: &str, read: fn(&Moment) -> Option<f64>| {
        let (axes, warmup) = (["time, s", axis], rows[0].warmup_s);
        let chart = Chart { title, axes, mark: Mark::Line, logarithmic: false, warmup };
        draw(chart, rows, colours, |row| {
            row.outcomes[0].series.iter().filter_map(|it| Some((it.time_s, read(it)?))).collect()
        })
    };
    Ok(vec![
        trade(rows, colours)?,
        distribution(rows, colours)?,
        over_time("Ping", "added delay, ms", |it| it.ping_ms)?,
        over_time("Throughput", "Mbit/s", |it| it.throughput_mbit)?,
        over_time("Queue", "queueing delay, ms", |it| Some(it.delay_ms))?,
        shares(rows, colours)?,
        over_time("Drops and marks", "probability, %", |it| Some(100.0 * it.probability?))?,
    ])
}
