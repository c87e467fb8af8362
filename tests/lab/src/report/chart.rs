// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Draws a chart as SVG.

use anyhow::Result;
use plotters::prelude::*;

const PLOT_WIDTH: u32 = 520;
const LEAST_HEIGHT: u32 = 330;
const FONT: (&str, u32) = ("sans-serif", 15);
/// Of the legend: the height of a line, and a width that no usual letter exceeds.
const LINE: u32 = 20;
const LETTER: u32 = 9;

pub type Point = (f64, f64);

pub struct Series {
    pub name: String,
    pub colour: RGBColor,
    pub points: Vec<Point>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Line,
    /// An outline of this radius.
    Dot(u32),
}

/// Each series has its own outline, hollow, so that points in one place all show.
fn outline(series: usize, radius: u32) -> Vec<(i32, i32)> {
    // The number of corners, the first one's angle, and how far out every second one lies.
    const SHAPES: [(u32, f64, f64); 7] = [
        (16, 0.0, 1.0),
        (8, 45.0, 0.0),
        (3, 90.0, 1.0),
        (8, 0.0, 0.0),
        (3, 270.0, 1.0),
        (4, 45.0, 1.0),
        (4, 0.0, 1.0),
    ];
    let (corners, first, inner) = SHAPES[series % SHAPES.len()];
    let radius = f64::from(radius) * (1.0 + 0.5 * (series / SHAPES.len()) as f64);
    let corner = |number: u32| {
        let angle = (first + 360.0 * f64::from(number) / f64::from(corners)).to_radians();
        let reach = radius * if number % 2 == 1 { inner } else { 1.0 };
        ((reach * angle.cos()).round() as i32, -(reach * angle.sin()).round() as i32)
    };
    (0..=corners).map(corner).collect()
}

pub struct Chart<'a> {
    pub title: &'a str,
    pub axes: [&'a str; 2],
    pub mark: Mark,
    /// Whether the x axis goes in powers of ten, so that 0.3 ms and 100 ms can both be read.
    pub logarithmic: bool,
    /// What lies left of this is shaded, and does not count toward the scale.
    pub warmup: f64,
}

fn number(value: &f64) -> String {
    format!("{}", (value * 1e6).round() / 1e6)
}

impl Chart<'_> {
    /// No points at all give no chart.
    pub fn draw(&self, mut series: Vec<Series>) -> Result<String> {
        series.retain(|it| !it.points.is_empty());
        let points = || series.iter().flat_map(|it| &it.points);
        let top =
            points().filter(|it| it.0 >= self.warmup).map(|it| it.1).fold(0.0, f64::max) * 1.05;
        let mut svg = String::new();
        if top == 0.0 {
            return Ok(svg);
        }
        let place = |x: f64| if self.logarithmic { x.max(0.01).log10() } else { x };
        let places = || points().map(|it| place(it.0));
        let (least, most) = (places().fold(f64::MAX, f64::min), places().fold(f64::MIN, f64::max));
        let (span, ticks) = match self.logarithmic {
            true => {
                (least.floor()..most.floor() + 1.0, (most.floor() - least.floor()) as usize + 2)
            }
            false => (0.0..(most * 1.02).max(1e-3), 10),
        };

        let longest = series.iter().map(|it| it.name.chars().count()).max().unwrap_or(0) as u32;
        let height = LEAST_HEIGHT.max(LINE * (series.len() as u32 + 3));
        let area = SVGBackend::with_string(&mut svg, (PLOT_WIDTH + 30 + LETTER * longest, height))
            .into_drawing_area();
        area.fill(&WHITE)?;
        let (left, legend) = area.split_horizontally(PLOT_WIDTH);
        let mut chart = ChartBuilder::on(&left)
            .caption(self.title, (FONT.0, 19))
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(60)
            .build_cartesian_2d(span, 0.0..top)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(ticks)
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .label_style(FONT)
            .x_label_formatter(&|x| number(&if self.logarithmic { 10f64.powf(*x) } else { *x }))
            .y_label_formatter(&number)
            .draw()?;
        let shade = Rectangle::new([(0.0, 0.0), (self.warmup, top)], BLACK.mix(0.07).filled());
        chart.draw_series((self.warmup > 0.0).then_some(shade))?;
        for (number, Series { name, colour, points }) in series.into_iter().enumerate() {
            let points = points.into_iter().map(|(x, y)| (place(x), y.min(top)));
            let path = |corners: Vec<(i32, i32)>| PathElement::new(corners, colour.stroke_width(2));
            let key = match self.mark {
                Mark::Line => {
                    chart.draw_series(LineSeries::new(points, colour))?;
                    vec![(-7, 0), (7, 0)]
                }
                Mark::Dot(radius) => {
                    let dot = |at: Point| EmptyElement::at(at) + path(outline(number, radius));
                    chart.draw_series(points.map(dot))?;
                    outline(number, 6)
                }
            };
            let y = (number as i32 + 2) * LINE as i32;
            legend.draw(&(EmptyElement::at((9, y + 5)) + path(key)))?;
            legend.draw(&Text::new(name.replace(char::is_control, " "), (22, y), FONT))?;
        }
        area.present()?;
        drop((chart, left, legend, area));
        Ok(svg)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_in_one_place_all_show() {
        let axes = ["x", "y"];
        let chart = Chart { title: "t", axes, mark: Mark::Dot(5), logarithmic: false, warmup: 0.0 };
        let series = |_| Series { name: String::new(), colour: RED, points: vec![(1.0, 1.0)] };
        let svg = chart.draw((0..14).map(series).collect()).unwrap();
        let marks = svg.lines().filter(|it| it.contains("#FF0000")).step_by(2);
        let hollow = marks.filter(|it| it.contains("fill=\"none\""));
        assert_eq!(std::collections::BTreeSet::from_iter(hollow).len(), 14);
    }

    #[test]
    fn a_spike_in_the_warmup_leaves_the_scale_alone() {
        let axes = ["x", "y"];
        let chart = Chart { title: "t", axes, mark: Mark::Line, logarithmic: false, warmup: 2.0 };
        let draw = |spike| {
            let points = vec![(1.0, spike), (3.0, 5.0)];
            chart.draw(vec![Series { name: "<b>".into(), colour: RED, points }]).unwrap()
        };
        assert_eq!(draw(900.0), draw(90.0));
        assert!(draw(1.0).contains("&lt;b&gt;"));
    }
}
