// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A scenario's results, and the forms that they are shown in.

mod chart;
mod colours;
mod declarations;
mod html;
pub mod markdown;
mod plot;
pub mod table;
mod versus;

use crate::metrics::{self, Outcome};
use crate::scenario::{spec, Case, Job, Scenario};
use anyhow::{ensure, Context, Result};
use colours::Colours;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

const FORMAT: u32 = 1;

/// One qdisc in one case.
#[derive(Deserialize, Serialize)]
pub struct Row {
    pub case: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    pub qdisc: String,
    pub spec: String,
    /// A value for each repeat.
    pub metrics: BTreeMap<String, Vec<f64>>,
    /// These go to details.json.
    #[serde(skip)]
    outcomes: Vec<Outcome>,
    /// The qdisc's words as the first link got them.
    #[serde(skip)]
    words: String,
    #[serde(skip)]
    warmup_s: f64,
}

impl Row {
    /// What readers see of its case.
    pub fn label(&self) -> &String {
        self.label.as_ref().unwrap_or(&self.case)
    }

    pub fn values(&self, key: &str) -> Option<&[f64]> {
        self.metrics.get(key).map(Vec::as_slice)
    }

    /// Whether its case has each `KEY=VALUE`, and its qdisc is among those of each `qdisc=A,B`.
    fn matches(&self, filters: &[&str]) -> bool {
        filters.iter().all(|filter| match filter.strip_prefix("qdisc=") {
            Some(names) => names.split(',').any(|it| it == self.qdisc),
            None => self.case.split(' ').any(|it| it == *filter),
        })
    }

    fn mean(&self, key: &str) -> Option<f64> {
        self.values(key).and_then(metrics::mean)
    }
}

/// The contents of results.json.
#[derive(Deserialize, Serialize)]
pub struct Results {
    format: u32,
    title: String,
    engine: String,
    kernel: String,
    rows: Vec<Row>,
}

impl Results {
    pub fn new(title: &str, engine: &str) -> Self {
        Self {
            format: FORMAT,
            title: title.into(),
            engine: engine.into(),
            kernel: String::new(),
            rows: Vec::new(),
        }
    }

    fn load(path: &Path) -> Result<Self> {
        let results: Self = serde_json::from_str(&aqmtc::text::read(path, 64 << 20)?)
            .with_context(|| path.display().to_string())?;
        ensure!(results.format <= FORMAT, "{} was written by a later release", path.display());
        Ok(results)
    }

    pub fn add(&mut self, case: &Case, job: &Job, outcomes: Vec<Outcome>) -> &Row {
        let Job { contender, setup, .. } = job;
        let mut metrics: BTreeMap<String, Vec<f64>> = BTreeMap::new();
        for outcome in &outcomes {
            self.kernel.clone_from(&outcome.kernel);
            for (key, value) in &outcome.metrics {
                metrics
                    .entry(key.clone())
                    .or_default()
                    .push(format!("{value:.4e}").parse().unwrap_or(*value));
            }
        }
        let parts =
            [Some(&contender.spec[..]), contender.edge.as_deref(), contender.home.as_deref()];
        let parts: Vec<&str> = parts.into_iter().flatten().collect();
        let expanded = |part: &&str| {
            spec::expand(part, setup.links[0].rate, setup.mtu)
                .map_or((*part).into(), |words| words.join(" "))
        };
        self.rows.push(Row {
            case: case.name.clone(),
            label: case.label.clone(),
            qdisc: contender.name.clone(),
            spec: parts.join("; "),
            metrics,
            outcomes,
            words: parts.iter().map(expanded).collect::<Vec<_>>().join("; "),
            warmup_s: setup.warmup.get().as_secs_f64(),
        });
        &self.rows[self.rows.len() - 1]
    }

    /// Writes the rows to `path`. Those that it has and that were not run stay, if the scenario
    /// still has them.
    pub fn store(mut self, scenario: &Scenario, path: &Path) -> Result<()> {
        let mut rows = std::mem::take(&mut self.rows);
        if path.exists() {
            let stored = Self::load(path)?;
            ensure!(
                stored.engine == self.engine,
                "{} holds results from {}",
                path.display(),
                stored.engine
            );
            rows.extend(stored.rows);
        }
        for case in &scenario.cases {
            for contender in &case.contenders {
                let newest = rows
                    .iter()
                    .position(|row| row.case == case.name && row.qdisc == contender.name);
                let relabel = |row: Row| Row { label: case.label.clone(), ..row };
                self.rows.extend(newest.map(|index| relabel(rows.remove(index))));
            }
        }
        Ok(fs::write(path, self.to_json()?)?)
    }

    fn cases(&self) -> impl Iterator<Item = &[Row]> {
        self.rows.chunk_by(|a, b| a.case == b.case)
    }

    /// JSON with a row to a line, which keeps the diffs of stored results readable.
    fn to_json(&self) -> Result<String> {
        let head = serde_json::to_string(&Self {
            title: self.title.clone(),
            engine: self.engine.clone(),
            kernel: self.kernel.clone(),
            rows: Vec::new(),
            ..*self
        })?;
        let rows = self.rows.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
        Ok(format!("{}\n{}\n]}}\n", head.trim_end_matches("]}"), rows.join(",\n")))
    }
}

/// Prints the table, and writes the files.
pub fn publish(results: &Results, folder: &Path) -> Result<()> {
    let Some(first) = results.cases().next() else { return Ok(()) };
    println!(
        "\n{} (Linux {}, {})\n",
        table::printable(&results.title),
        results.kernel,
        results.engine
    );
    print!("{}", table::Table::of(&results.rows, &table::usual_metrics(&results.rows)).to_text());
    let details = results.rows.iter().map(
        |row| serde_json::json!({ "case": row.case, "qdisc": row.qdisc, "runs": row.outcomes }),
    );
    fs::write(folder.join("results.json"), results.to_json()?)?;
    fs::write(folder.join("details.json"), serde_json::to_vec(&details.collect::<Vec<_>>())?)?;
    let colours = Colours::of(results.rows.iter().map(|row| &row.qdisc[..]));
    fs::write(folder.join("throughput.svg"), plot::shares(first, &colours)?)?;
    fs::write(folder.join("report.html"), html::page(results, &colours)?)?;
    println!("\nPlot: {0}/throughput.svg  Report: {0}/report.html", folder.display());
    Ok(())
}
