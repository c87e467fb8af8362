// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The table that opens the comparison: in each situation, who wins.

use super::table::Table;
use super::{Results, Row};
use crate::metrics::{self, quantile, Metric};
use anyhow::{Context, Result};
use serde::Deserialize;
use std::path::Path;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    ours: String,
    peers: Vec<String>,
    contest: Vec<Contest>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Contest {
    situation: String,
    /// The metric, in words.
    measure: String,
    metric: String,
    scenario: String,
    /// Words `KEY=VALUE`. Over the cases that have them, the median counts.
    #[serde(default)]
    cases: String,
}

/// Rates and shares are even within 1%, and waits and losses, which vary more, within 5%.
fn is_tie(metric: &Metric, one: f64, other: f64) -> bool {
    let margin = if metric.higher_is_better { 0.01 } else { 0.05 };
    let shown = |value: f64| format!("{value:.0$}", metric.decimals);
    (one - other).abs() <= margin * one.max(other) || shown(one) == shown(other)
}

impl File {
    fn line(&self, contest: &Contest, rows: &[Row]) -> Result<Vec<String>> {
        let metric = metrics::named(&contest.metric)?;
        let filters = Vec::from_iter(contest.cases.split_whitespace());
        let figure = |qdisc: &str| {
            let rows = rows.iter().filter(|row| row.qdisc == qdisc && row.matches(&filters));
            quantile(&Vec::from_iter(rows.filter_map(|row| row.mean(metric.key))), 0.5)
        };
        let merit = |value: f64| if metric.higher_is_better { value } else { -value };
        let ours = figure(&self.ours).context("ours has no figure")?;
        let peers = self.peers.iter().filter_map(|peer| Some((peer, figure(peer)?)));
        let (peer, best) = peers
            .max_by(|a, b| merit(a.1).total_cmp(&merit(b.1)))
            .context("no peer has a figure")?;
        let winner = match merit(ours) > merit(best) {
            _ if is_tie(metric, ours, best) => "a tie",
            true => &self.ours,
            false => peer,
        };
        let decimals = metric.decimals;
        Ok(vec![
            contest.situation.clone(),
            contest.measure.clone(),
            format!("{ours:.decimals$}"),
            format!("{best:.decimals$} ({peer})"),
            winner.into(),
        ])
    }
}

pub fn table(folder: &Path, name: &str) -> Result<Table> {
    let path = folder.join(format!("{name}.toml"));
    let file: File = toml::from_str(&aqmtc::text::read(&path, 1 << 20)?)
        .with_context(|| path.display().to_string())?;
    let line = |contest: &Contest| {
        let results = Results::load(&folder.join(format!("{}.json", contest.scenario)))?;
        file.line(contest, &results.rows).with_context(|| contest.situation.clone())
    };
    let head = ["situation", "measure", &file.ours, "the best peer", "winner"];
    Ok(Table {
        labels: 2,
        head: head.map(Into::into).into(),
        rows: file.contest.iter().map(line).collect::<Result<_>>()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn outcome(metric: &str, figures: [f64; 3]) -> String {
        let row = |case: &str, qdisc: &str, figure: f64| {
            let row = json!({ "case": case, "qdisc": qdisc, "spec": "", "metrics": { metric: [figure] } });
            serde_json::from_value(row).unwrap()
        };
        let mut rows: Vec<Row> =
            ["we", "a", "b"].iter().zip(figures).map(|it| row("n=1", it.0, it.1)).collect();
        rows.extend([row("n=2", "a", 1e6), row("n=1", "our other", 0.0)]);
        let text = format!(
            "ours = 'we'\npeers = ['a', 'b', 'absent']\n\
             contest = [{{ situation = '', measure = '', metric = '{metric}', scenario = '', cases = 'n=1' }}]"
        );
        let file: File = toml::from_str(&text).unwrap();
        file.line(&file.contest[0], &rows).unwrap()[2..].join("; ")
    }

    #[test]
    fn ours_must_beat_the_best_peer_by_a_margin() {
        assert_eq!(outcome("delay_ms", [9.0, 20.0, 10.0]), "9.0; 10.0 (b); we");
        assert_eq!(outcome("delay_ms", [9.6, 10.0, 20.0]), "9.6; 10.0 (a); a tie");
        assert_eq!(outcome("delay_ms", [0.01, 0.04, 20.0]), "0.0; 0.0 (a); a tie");
        assert_eq!(outcome("delay_ms", [11.0, 10.0, 20.0]), "11.0; 10.0 (a); a");
        assert_eq!(outcome("goodput_mbit", [9.8, 9.0, 10.0]), "9.80; 10.00 (b); b");
    }
}
