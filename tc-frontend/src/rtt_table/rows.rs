// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Cuts a table's text into rows of cells.

use super::heading::names_rtt;
use super::value::{is_address, is_number};
use anyhow::{bail, Result};
use csv::{ReaderBuilder, StringRecord};

/// In the order in which they are tried. A comma comes late, because it may be a decimal one.
const SEPARATORS: [char; 5] = [';', '\t', '|', ',', ' '];
const LONGEST_LINE: usize = 64 << 10;

/// A row that is not empty.
#[derive(Clone, Debug)]
pub(super) struct Row {
    pub(super) line: usize,
    /// Trimmed, and without empty ones at the end.
    pub(super) cells: Vec<String>,
}

impl Row {
    pub(super) fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub(super) fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }

    /// Joins each cell of `below` to the one above it.
    pub(super) fn append(&mut self, below: &Self) {
        for (cell, more) in self.cells.iter_mut().zip(&below.cells) {
            *cell = format!("{cell} {}", more.trim_matches('-')).trim().into();
        }
    }

    /// Its words, whatever separates them.
    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        self.filled().flat_map(words)
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.split(|c: char| c.is_whitespace() || c == '"' || SEPARATORS.contains(&c))
        .filter(|word| !word.is_empty())
}

/// Whether these cells hold an address and a number.
pub(super) fn looks_like_data<'a>(mut cells: impl Iterator<Item = &'a str> + Clone) -> bool {
    cells.clone().any(is_address) && cells.any(is_number)
}

/// Spreadsheets do not quote a cell such as `Rack #3`, so `#` starts a comment only where nothing that
/// is needed follows it.
pub(super) fn without_comment(line: &str) -> &str {
    let mut quoted = false;
    for (at, character) in line.char_indices() {
        quoted ^= character == '"';
        if character == '#' && !quoted {
            let before = &line[..at];
            let is_needed = match looks_like_data(words(line)) {
                true => !looks_like_data(words(before)),
                false => names_rtt(line) && !names_rtt(before),
            };
            return if is_needed && !before.trim().is_empty() { line } else { before };
        }
    }
    line
}

/// The separator that makes a line into an address and a number.
pub(super) fn separator_of(line: &str) -> Option<char> {
    let fits = |separator: &char| {
        let is_cut = |c: char| c == *separator || *separator == ' ' && c.is_whitespace();
        looks_like_data(line.split(is_cut).map(|cell| cell.trim().trim_matches('"')))
    };
    SEPARATORS.into_iter().find(fits)
}

/// A table's text without its comments.
pub(super) struct Rows {
    text: String,
    pub(super) separator: char,
}

impl Rows {
    /// The lines whose numbers are in `kept`, which is sorted, are no comments although they start with `#`.
    pub(super) fn new(whole: &str, kept: &[usize]) -> Result<Self> {
        let (mut text, mut separator) = (String::with_capacity(whole.len() + 1), None);
        for (number, line) in (1..).zip(whole.lines()) {
            if line.split('#').next().unwrap_or_default().len() > LONGEST_LINE {
                bail!("line {number} is longer than {} KiB", LONGEST_LINE >> 10);
            }
            let line = match line.len() > LONGEST_LINE {
                true => line.split('#').next().unwrap_or_default(),
                false if kept.binary_search(&number).is_ok() => {
                    &line[..=without_comment(&line[1..]).len()]
                }
                false => without_comment(line),
            };
            // A table that was copied from a Markdown page brings its fences.
            let line = if line.starts_with("```") { "" } else { line.trim_end_matches(SEPARATORS) };
            // Spreadsheets may name their separator in a first line. The data shows it too.
            if separator.is_some()
                || !line.trim_start_matches('"').to_lowercase().starts_with("sep=")
            {
                separator = separator.or_else(|| separator_of(line));
                text += line;
            }
            text.push('\n');
        }
        let anywhere = || SEPARATORS.into_iter().find(|&it| text.contains(it));
        let separator = separator.or_else(anywhere).unwrap_or(' ');
        if separator == ' ' {
            text = text.replace(|c: char| c != '\n' && c.is_whitespace(), " ");
        }
        Ok(Self { text, separator })
    }

    fn row(&self, line: usize, record: &StringRecord) -> Result<Row> {
        let swallows = |cell: &str| cell.lines().skip(1).any(|line| looks_like_data(words(line)));
        if record.iter().any(swallows) {
            bail!("line {line}: a quote is not closed");
        }
        let cells = record.iter().map(|cell| cell.trim().trim_matches('"').trim());
        let mut cells: Vec<String> = cells
            .filter(|cell| self.separator != ' ' || !cell.is_empty())
            .map(Into::into)
            .collect();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
        Ok(Row { line, cells })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Result<Row>> + '_ {
        let bytes = self.text.as_bytes();
        let mut builder = ReaderBuilder::new();
        builder.delimiter(self.separator as u8).has_headers(false).flexible(true);
        let (mut line, mut counted) = (1, 0);
        let rows = builder.from_reader(bytes).into_records().map(move |record| {
            let record = record?;
            // A record's position is that of the blank lines before it.
            let start = record.position().map_or(counted, |it| it.byte() as usize).max(counted);
            let start = start + bytes[start..].iter().take_while(|&&byte| byte == b'\n').count();
            line += bytes[counted..start].iter().filter(|&&byte| byte == b'\n').count();
            counted = start;
            self.row(line, &record)
        });
        rows.filter(|row| row.as_ref().map_or(true, |row| !row.cells.is_empty()))
    }
}
