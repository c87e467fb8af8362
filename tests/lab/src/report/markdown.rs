// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Fills a Markdown page's tables from result files.
//!
//! A table stands between a comment that describes it and `<!-- end -->`:
//!
//! - `<!-- table NAME METRIC... -->` has a line for each row of `NAME.json`.
//! - `<!-- matrix NAME METRIC -->` has a line for each case, and a column for each qdisc.
//! - `<!-- summary NAME METRIC... -->` has each qdisc's median and worst figure over the cases.
//!   `METRIC/QDISC` is the figure in percent of that qdisc's in the same case.
//! - `<!-- specs NAME -->` has each qdisc's words.
//! - `<!-- versus NAME -->` names the winner of each contest in `NAME.toml`.
//! - `<!-- options KIND -->`, `<!-- statistics KIND -->` and `<!-- entries KIND -->` come from the
//!   declarations. KIND may also be `shared`, `rtt` or `classes`, for what several kinds have.
//!
//! A word `KEY=VALUE` keeps only the cases that have it, and `qdisc=A,B` only those qdiscs.

use super::table::Table;
use super::{declarations, versus, Results, Row};
use crate::metrics::{self, quantile};
use anyhow::{bail, ensure, Context, Result};
use std::path::Path;

const END: &str = "<!-- end -->";

fn distinct<'a>(rows: &[&'a Row], name: impl Fn(&'a Row) -> &'a String) -> Vec<&'a String> {
    let mut names = Vec::new();
    for row in rows {
        if !names.contains(&name(row)) {
            names.push(name(row));
        }
    }
    names
}

fn find<'a>(rows: &[&'a Row], case: &str, qdisc: &str) -> Option<&'a Row> {
    rows.iter().copied().find(|row| row.case == case && row.qdisc == qdisc)
}

fn matrix(rows: &[&Row], key: &str) -> Result<Table> {
    let (metric, qdiscs) = (metrics::named(key)?, distinct(rows, |row| &row.qdisc));
    let cell = |label: &str, qdisc: &str| {
        rows.iter()
            .find(|row| row.label() == label && row.qdisc == qdisc)
            .and_then(|row| row.mean(key))
            .map_or("-".into(), |mean| format!("{mean:.0$}", metric.decimals))
    };
    let line = |case: &String| {
        [case.clone()].into_iter().chain(qdiscs.iter().map(|qdisc| cell(case, qdisc))).collect()
    };
    let head = [metric.heading.into()].into_iter().chain(qdiscs.iter().copied().cloned()).collect();
    Ok(Table { labels: 1, head, rows: distinct(rows, Row::label).into_iter().map(line).collect() })
}

fn summary(rows: &[&Row], columns: &[&str]) -> Result<Table> {
    let qdiscs = distinct(rows, |row| &row.qdisc);
    let mut table = Table {
        labels: 1,
        head: vec!["qdisc".into()],
        rows: qdiscs.iter().map(|&qdisc| vec![qdisc.clone()]).collect(),
    };
    for column in columns {
        let (key, reference) =
            column.split_once('/').map_or((*column, None), |(key, qdisc)| (key, Some(qdisc)));
        let metric = metrics::named(key)?;
        let noun = metric.heading.rsplit_once(' ').map_or(metric.heading, |it| it.0);
        table
            .head
            .push(reference.map_or(metric.heading.into(), |qdisc| format!("{noun}, % of {qdisc}")));
        let decimals = if reference.is_some() { 1 } else { metric.decimals };
        for (line, qdisc) in table.rows.iter_mut().zip(&qdiscs) {
            let figure = |row: &&Row| match reference {
                Some(reference) => Some(
                    100.0 * row.mean(key)?
                        / find(rows, &row.case, reference)?.mean(key).filter(|it| *it != 0.0)?,
                ),
                None => row.mean(key),
            };
            let figures: Vec<f64> =
                rows.iter().filter(|row| row.qdisc == **qdisc).filter_map(figure).collect();
            let worst = quantile(&figures, if metric.higher_is_better { 0.0 } else { 1.0 });
            line.push(quantile(&figures, 0.5).zip(worst).map_or("-".into(), |(median, worst)| {
                format!("{median:.decimals$} ({worst:.decimals$})")
            }));
        }
    }
    Ok(table)
}

/// The table that a line asks for, if it is such a comment.
fn table(line: &str, folder: &Path) -> Result<Option<Table>> {
    let comment =
        line.strip_prefix("<!--").and_then(|rest| rest.strip_suffix("-->")).unwrap_or_default();
    let (filters, words): (Vec<&str>, Vec<&str>) =
        comment.split_whitespace().partition(|word| word.contains('='));
    if let [form @ ("options" | "statistics" | "entries"), kind] = words[..] {
        return declarations::table(form, kind).map(Some);
    }
    if let ["versus", name] = words[..] {
        return versus::table(folder, name).map(Some);
    }
    let [form @ ("table" | "matrix" | "summary" | "specs"), name, ref keys @ ..] = words[..] else {
        return Ok(None);
    };
    let results = Results::load(&folder.join(format!("{name}.json")))?;
    let rows = Vec::from_iter(results.rows.iter().filter(|row| row.matches(&filters)));
    ensure!(!rows.is_empty(), "no row matches");
    Ok(Some(match (form, keys) {
        ("table", _) => {
            let metrics = keys.iter().map(|key| metrics::named(key)).collect::<Result<Vec<_>>>()?;
            Table::of(rows.iter().copied(), &metrics)
        }
        ("specs", _) => {
            let line = |name: &String| {
                let row = rows.iter().find(|row| row.qdisc == *name);
                vec![name.clone(), row.map(|row| row.spec.clone()).unwrap_or_default()]
            };
            let rows = distinct(&rows, |row| &row.qdisc).into_iter().map(line).collect();
            Table { labels: 2, head: vec!["qdisc".into(), "options".into()], rows }
        }
        ("matrix", [key]) => matrix(&rows, key)?,
        ("matrix", _) => bail!("a matrix shows one metric"),
        _ => summary(&rows, keys)?,
    }))
}

pub fn fill(page: &Path, folder: &Path, check: bool) -> Result<()> {
    let old = aqmtc::text::read(page, 1 << 20)?;
    let is_whole = !old.contains(char::REPLACEMENT_CHARACTER);
    ensure!(is_whole, "{} is in a legacy code page; save it as UTF-8", page.display());
    let (mut new, mut lines) = (String::new(), old.lines());
    while let Some(line) = lines.next() {
        new = new + line + "\n";
        if let Some(table) =
            table(line, folder).with_context(|| format!("{}: {line}", page.display()))?
        {
            ensure!(lines.any(|line| line == END), "{}: {line} has no {END}", page.display());
            new = new + &table.to_markdown() + END + "\n";
        }
    }
    if check {
        ensure!(new == old, "{} differs from the result files; run \"make docs\"", page.display());
        return Ok(());
    }
    Ok(std::fs::write(page, new)?)
}
