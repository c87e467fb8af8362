// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The RTT table's file: a plain list, or a spreadsheet's export. docs/rtt-table.md gives the rules.
//!
//! [`rows`] cuts the text into cells, [`layout`] finds the two columns among them with the help of
//! [`heading`], and [`value`] reads the RTTs. [`hashes`] tells comments from rows that start as they do.

mod hashes;
mod heading;
mod layout;
mod rows;
mod value;

use crate::{prefix, text};
use anyhow::{anyhow, bail, Context, Result};
use aqm_proto::table::{Prefix, MAX_PREFIXES};
use hashes::Hashes;
use layout::Layout;
use rows::Rows;
use std::path::Path;
use value::Habits;

const LARGEST_FILE: u64 = 128 << 20;

fn read_noting(path: &Path) -> Result<(Vec<Prefix>, Vec<usize>)> {
    parse_noting(&text::read(path, LARGEST_FILE)?)
        .map_err(|error| anyhow!("{}: {error:#}", path.display()))
}

pub(crate) fn read(path: &Path) -> Result<Vec<Prefix>> {
    read_noting(path).map(|it| it.0)
}

/// Reads a table, in the order that the modules want, and warns if it is empty or a row may be lost.
pub fn load(path: &Path) -> Result<Vec<Prefix>> {
    let (prefixes, doubtful) = read_noting(path)?;
    if let Some(line) = doubtful.first() {
        crate::warn(format_args!(
            "{}: line {line} has the cells of a row, but is taken for a comment ({} in all); put a name that starts with # in quotes, or a space after the # of a comment",
            path.display(),
            doubtful.len()
        ));
    }
    if prefixes.is_empty() && path.is_file() {
        crate::warn(format_args!(
            "{} holds no prefix, so it stands for an empty table",
            path.display()
        ));
    }
    Ok(prefixes)
}

/// Parses a table's text.
pub fn parse(text: &str) -> Result<Vec<Prefix>> {
    parse_noting(text).map(|it| it.0)
}

/// Also returns the comments that could be rows.
fn parse_noting(text: &str) -> Result<(Vec<Prefix>, Vec<usize>)> {
    let hashes = Hashes::find(text);
    let parse_keeping = |heading: Option<usize>| {
        let kept = Vec::from_iter(heading.into_iter().chain(hashes.rows.iter().copied()));
        entries(&Rows::new(text, &kept)?)
    };
    // A comment above the data gives the headings if the table cannot be read without.
    let prefixes = match (parse_keeping(None), hashes.heading) {
        (Err(_), Some(line)) => parse_keeping(Some(line)),
        (outcome, _) => outcome,
    };
    Ok((prefixes?, hashes.doubtful))
}

fn entries(source: &Rows) -> Result<Vec<Prefix>> {
    let Some(layout) = Layout::find(source)? else { return Ok(Vec::new()) };
    let data = || source.iter().filter(|row| row.as_ref().map_or(true, |row| layout.is_data(row)));

    // How one row writes its number can depend on how the others do.
    let mut habits = Habits::new(source.separator);
    for (count, row) in data().enumerate() {
        let row = row?;
        if count == MAX_PREFIXES {
            bail!("line {}: a table holds at most {MAX_PREFIXES} prefixes", row.line);
        }
        layout.pick(&row).iter().for_each(|(_, rtt)| habits.note(rtt, layout.unit.as_deref().ok()));
    }
    let mut rows = Vec::new();
    for row in data() {
        let row = row?;
        let entry = layout.pick(&row).and_then(|(net, rtt)| {
            Ok(prefix::entry(prefix::parse(net)?, rtt.micros(&layout.unit, &habits)?))
        });
        rows.push((entry.with_context(|| format!("line {}", row.line))?, row.line));
    }
    rows.sort_unstable();
    rows.dedup_by_key(|(prefix, _)| *prefix);
    for pair in rows.windows(2) {
        let ((a, first), (b, second)) = (pair[0], pair[1]);
        if (a.address, a.length) == (b.address, b.length) {
            bail!("lines {} and {} give one prefix two RTTs", first.min(second), first.max(second));
        }
    }
    Ok(rows.into_iter().map(|(prefix, _)| prefix).collect())
}
