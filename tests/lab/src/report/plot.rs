// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Plots, as SVG.

use super::Row;
use crate::metrics::Moment;
use anyhow::Result;
use plotters::prelude::*;

/// Okabe and Ito's colours, which stay distinct for colour-blind readers, and a few more.
const COLOURS: [u32; 13] = [
    0x999999, 0x0072b2, 0x009e73, 0xd55e00, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x000000, 0x882255,
    0x999933, 0x332288, 0x44aa99, 0x661100,
];
const PLOT_WIDTH: u32 = 560;
const LEGEND_WIDTH: u32 = 170;

type Points = Vec<(f64, f64)>;

/// Draws `points` of each row, as dots or as a line. No points at all give no plot.
fn chart(
    rows: &[Row],
    [x_label, y_label]: [&str; 2],
    dots: bool,
    points: impl Fn(&Row) -> Points,
) -> Result<String> {
    let series: Vec<Points> = rows.iter().map(points).collect();
    let most =
        |axis: fn(&(f64, f64)) -> f64| series.iter().flatten().map(axis).fold(0.0, f64::max) * 1.05;
    let (width, height) = (most(|point| point.0), most(|point| point.1));
    let mut svg = String::new();
    if height == 0.0 {
        return Ok(svg);
    }
    let area =
        SVGBackend::with_string(&mut svg, (PLOT_WIDTH + LEGEND_WIDTH, 340)).into_drawing_area();
    area.fill(&WHITE)?;
    let (left, legend) = area.split_horizontally(PLOT_WIDTH);
    let mut chart = ChartBuilder::on(&left)
        .margin(10)
        .x_label_area_size(40)
        .y_label_area_size(60)
        .build_cartesian_2d(0.0..width.max(1e-3), 0.0..height)?;
    let font = ("sans-serif", 15);
    let number = |value: &f64| format!("{}", (value * 1e6).round() / 1e6);
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_desc(x_label)
        .y_desc(y_label)
        .label_style(font)
        .x_label_formatter(&number)
        .y_label_formatter(&number)
        .draw()?;
    let mut y = 20;
    for ((row, points), colour) in
        rows.iter().zip(series).zip(COLOURS.iter().cycle()).filter(|it| !it.0 .1.is_empty())
    {
        let [_, red, green, blue] = colour.to_be_bytes();
        let colour = RGBColor(red, green, blue);
        if dots {
            chart.draw_series(
                points.into_iter().map(|point| Circle::new(point, 3, colour.filled())),
            )?;
        } else {
            chart.draw_series(LineSeries::new(points, colour))?;
        }
        legend.draw(&Circle::new((8, y + 5), 5, colour.filled()))?;
        legend.draw(&Text::new(row.qdisc.replace(char::is_control, " "), (20, y), font))?;
        y += 20;
    }
    area.present()?;
    drop((chart, left, legend, area));
    Ok(svg)
}

/// Each flow's goodput, averaged over the repeats, against its RTT.
pub fn throughput(rows: &[Row]) -> Result<String> {
    chart(rows, ["round trip, ms", "goodput of a flow, Mbit/s"], true, |row| {
        let mean = |flow: usize| {
            row.outcomes.iter().map(|run| run.flows[flow].goodput_mbit).sum::<f64>()
                / row.outcomes.len() as f64
        };
        row.outcomes[0]
            .flows
            .iter()
            .enumerate()
            .map(|(index, flow)| (flow.rtt_ms, mean(index)))
            .collect()
    })
}

fn over_time(rows: &[Row], label: &str, read: fn(&Moment) -> Option<f64>) -> Result<String> {
    chart(rows, ["time, s", label], false, |row| {
        row.outcomes[0].series.iter().filter_map(|it| Some((it.time_s, read(it)?))).collect()
    })
}

pub fn delay(rows: &[Row]) -> Result<String> {
    over_time(rows, "queueing delay, ms", |moment| Some(moment.delay_ms))
}

pub fn probability(rows: &[Row]) -> Result<String> {
    over_time(rows, "signal probability, %", |moment| Some(100.0 * moment.probability?))
}
