// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables of results, as text, Markdown or HTML.

use super::Row;
use crate::metrics::{quantile, Metric, METRICS};

/// Cells of plain text. The first `labels` columns are words, and the rest figures.
pub struct Table {
    pub labels: usize,
    pub head: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

/// The metrics that have something to say about these rows.
pub fn usual_metrics(rows: &[Row]) -> Vec<&'static Metric> {
    let always = ["goodput_mbit", "delay_ms", "loss_percent"];
    let never = ["delay_deviation_ms", "least_share", "queue_packets"];
    let speaks = |metric: &&Metric| {
        always.contains(&metric.key)
            || rows.iter().any(|row| row.mean(metric.key).is_some_and(|mean| mean != 0.0))
    };
    METRICS.iter().filter(|metric| !never.contains(&metric.key)).filter(speaks).collect()
}

/// The mean over repeats, and half of their range.
fn cell(row: &Row, metric: &Metric) -> String {
    let (Some(values), Some(mean)) = (row.values(metric.key), row.mean(metric.key)) else {
        return "-".into();
    };
    let decimals = metric.decimals;
    match quantile(values, 1.0).zip(quantile(values, 0.0)).filter(|_| values.len() > 1) {
        Some((most, least)) => format!("{mean:.decimals$} ±{:.decimals$}", (most - least) / 2.0),
        None => format!("{mean:.decimals$}"),
    }
}

pub fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

impl Table {
    pub fn of<'a>(rows: impl IntoIterator<Item = &'a Row>, metrics: &[&Metric]) -> Self {
        let rows: Vec<&Row> = rows.into_iter().collect();
        let cases = rows.iter().any(|row| row.case != rows[0].case);
        let labels = |case: &str, qdisc: &str| {
            cases.then(|| case.to_owned()).into_iter().chain([qdisc.to_owned()])
        };
        Self {
            labels: 1 + usize::from(cases),
            head: labels("case", "qdisc")
                .chain(metrics.iter().map(|metric| metric.heading.into()))
                .collect(),
            rows: rows
                .into_iter()
                .map(|row| {
                    labels(row.label(), &row.qdisc)
                        .chain(metrics.iter().map(|metric| cell(row, metric)))
                        .collect()
                })
                .collect(),
        }
    }

    fn lines(&self) -> impl Iterator<Item = &Vec<String>> {
        [&self.head].into_iter().chain(&self.rows)
    }

    pub fn to_text(&self) -> String {
        let widths: Vec<usize> = (0..self.head.len())
            .map(|column| self.lines().map(|line| line[column].chars().count()).max().unwrap_or(0))
            .collect();
        let pad = |(column, cell): (usize, &String)| match (printable(cell), widths[column]) {
            (cell, width) if column < self.labels => format!("{cell:width$}"),
            (cell, width) => format!("{cell:>width$}"),
        };
        self.lines()
            .map(|line| line.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ") + "\n")
            .collect()
    }

    pub fn to_markdown(&self) -> String {
        let escape = |cell: &String| {
            "\\|*`[]".chars().fold(escape_html(&printable(cell)), |cell, it| {
                cell.replace(it, &format!("\\{it}"))
            })
        };
        let mut lines: Vec<String> = self
            .lines()
            .map(|line| {
                format!("| {} |\n", line.iter().map(escape).collect::<Vec<_>>().join(" | "))
            })
            .collect();
        lines.insert(
            1,
            format!(
                "|{}{}\n",
                "---|".repeat(self.labels),
                "--:|".repeat(self.head.len() - self.labels)
            ),
        );
        lines.concat()
    }

    pub fn to_html(&self) -> String {
        let mut html = String::from("<table>\n");
        for (number, line) in self.lines().enumerate() {
            html += "<tr>";
            for (column, cell) in line.iter().enumerate() {
                let tag = if number == 0 || column < self.labels { "th" } else { "td" };
                html += &format!("<{tag}>{}</{tag}>", escape_html(cell));
            }
            html += "</tr>\n";
        }
        html + "</table>\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let table = Table {
            labels: 1,
            head: vec!["qdisc".into()],
            rows: vec![vec!["<b>|\x1b[2J\n".into()]],
        };
        assert!(table.to_html().contains("&lt;b&gt;"));
        assert_eq!(table.to_markdown().lines().nth(2), Some("| &lt;b&gt;\\| \\[2J  |"));
        assert!(!table.to_text().contains('\x1b'));
    }
}
