// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a link's rates from a file: a table of times and rates, or a trace of Mahimahi's.

use super::link::{RateChange, MOST_CHANGES};
use super::quantity::{LineRate, Time};
use anyhow::{anyhow, bail, ensure, Context, Result};
use std::path::Path;

/// Each line of Mahimahi's is a millisecond in which so many bytes may pass.
const OPPORTUNITY: u64 = 1500;
/// They are added up over this many milliseconds.
const BIN: u64 = 100;

fn cells(line: &str) -> Vec<String> {
    let cells: Vec<&str> = match [';', '\t', ','].into_iter().find(|&it| line.contains(it)) {
        Some(separator) => line.split(separator).collect(),
        None => line.split_whitespace().collect(),
    };
    let plain = |cell: &&str| cell.trim().trim_matches('"').to_lowercase().replace(',', ".");
    cells.iter().map(plain).collect()
}

/// Rates as people write them. To tc, "mbps" would be megabytes.
fn in_bits(text: &str) -> String {
    text.replace("bit/s", "bit").replace("bps", "bit")
}

/// The unit that a heading such as `rate (Mbit/s)` or `time_ms` ends in, or nothing.
fn unit(heading: &str) -> String {
    let heading = in_bits(heading).replace("seconds", "s");
    let last = heading.split(|c: char| !c.is_alphabetic()).rfind(|it| !it.is_empty());
    let known = ["s", "sec", "ms", "us", "bit", "kbit", "mbit", "gbit"];
    last.filter(|it| known.contains(it)).unwrap_or_default().into()
}

fn table<'a>(lines: impl Iterator<Item = (usize, &'a str)>, end: Time) -> Result<Vec<RateChange>> {
    let (mut units, mut changes) = ([String::new(), String::new()], Vec::<RateChange>::new());
    let mut columns = None;
    for (index, (number, line)) in lines.enumerate() {
        let cells = cells(line);
        let mut row = || {
            let is_heading =
                index == 0 && cells.iter().any(|it| it.starts_with(char::is_alphabetic));
            if is_heading {
                let named = |word: &str| cells.iter().position(|it| it.contains(word));
                columns = named("time").zip(named("rate"));
            }
            let filled: Vec<&String> = cells.iter().filter(|it| !it.is_empty()).collect();
            let chosen = columns.and_then(|(at, rate)| cells.get(at).zip(cells.get(rate)));
            let (at, rate) = match (chosen, &filled[..]) {
                (_, []) => return Ok(None),
                (Some(both), _) => both,
                (None, &[at, rate]) => (at, rate),
                _ => bail!("a row is a time and a rate, such as \"1.5s 8mbit\""),
            };
            if is_heading {
                units = [unit(at), unit(rate)];
                return Ok(None);
            }
            let [at, rate] = [(at, &units[0]), (rate, &units[1])].map(|(cell, unit)| {
                in_bits(cell) + if cell.ends_with(|c: char| c.is_ascii_digit()) { unit } else { "" }
            });
            let at = Time::try_from(at).map_err(|error| anyhow!(error))?;
            let rate = LineRate::try_from(rate).map_err(|error| anyhow!(error))?;
            ensure!(changes.last().is_none_or(|last| last.at < at), "the times must rise");
            ensure!(changes.len() < MOST_CHANGES, "a run has {MOST_CHANGES} changes at most");
            Ok(Some(RateChange { at, rate }))
        };
        match row().with_context(|| format!("line {number}"))? {
            Some(change) if change.at >= end => break,
            change => changes.extend(change),
        }
    }
    Ok(changes)
}

/// Such a trace repeats, with its last time as its period.
fn mahimahi<'a>(
    lines: impl Iterator<Item = (usize, &'a str)>,
    end: Time,
) -> Result<Vec<RateChange>> {
    let mut times: Vec<u64> = Vec::new();
    for (number, line) in lines {
        let time = line.parse::<u32>().ok().map(u64::from);
        let time = time.with_context(|| {
            format!("line {number}: each line of Mahimahi's is a whole number of milliseconds")
        })?;
        ensure!(
            times.last().is_none_or(|&last| last <= time),
            "line {number}: the times must not fall"
        );
        times.push(time);
    }
    let period =
        times.last().copied().filter(|&it| it != 0).context("its last time must be above 0")?;
    let bins = end.0.div_ceil(BIN * 1000);
    ensure!(bins <= MOST_CHANGES as u64, "a run has {MOST_CHANGES} changes at most");
    let until = |time: u64| {
        time / period * times.len() as u64 + times.partition_point(|&it| it <= time % period) as u64
    };
    let change = |bin: u64| {
        let count = until((bin + 1) * BIN) - if bin == 0 { 0 } else { until(bin * BIN) };
        let rate = LineRate(count * OPPORTUNITY * 1000 / BIN);
        let rate = LineRate::try_from(String::from(rate)).map_err(|error| anyhow!(error))?;
        Ok(RateChange { at: Time(bin * BIN * 1000), rate })
    };
    (0..bins).map(change).collect()
}

fn parse(text: &str, end: Time) -> Result<Vec<RateChange>> {
    // It would pass for a comment.
    let is_error = |line: &str| {
        ["#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"]
            .iter()
            .any(|it| line.contains(it))
    };
    if let Some(index) = text.lines().position(is_error) {
        bail!("line {}: a cell holds a spreadsheet's error", index + 1);
    }
    let mut lines = aqmtc::text::content_lines(text).peekable();
    let mut changes =
        match lines.peek().is_some_and(|it| it.1.bytes().all(|it| it.is_ascii_digit())) {
            true => mahimahi(lines, end)?,
            false => table(lines, end)?,
        };
    ensure!(!changes.is_empty(), "it has no rate for any time in the run");
    changes.dedup_by_key(|it| it.rate);
    Ok(changes)
}

/// The changes before `end`.
pub(super) fn load(path: &Path, end: Time) -> Result<Vec<RateChange>> {
    parse(&aqmtc::text::read(path, 64 << 20)?, end).with_context(|| path.display().to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Milliseconds and kbit/s.
    fn read(text: &str, seconds: u64) -> Result<Vec<(u64, u64)>> {
        let changes = parse(text, Time::from_seconds(seconds))?;
        Ok(changes.iter().map(|it| (it.at.0 / 1000, it.rate.0 / 125)).collect())
    }

    #[test]
    fn a_table_reads_alike_however_it_is_written() {
        for text in [
            "0 8mbit\n1.5s 0\n# back\n2000ms 500kbit\n9s 1mbit",
            "Time (s),Rate (Mbit/s)\n0,8\n1.5,0\n\n2,0.5\n,\n",
            "\"time_ms\";\"Mbps\"\n0;8\n1500;0\n2000;0,5",
            "cell,rate_kbit,time_s\nA,8000,0\nA,0,1.5\nB,500,2",
            "time\trate\n0 s\t8 Mbit/s\n1.5 s\t0\n2 s\t500 kbps",
        ] {
            assert_eq!(read(text, 3).unwrap(), [(0, 8000), (1500, 0), (2000, 500)], "{text}");
        }
    }

    #[test]
    fn a_trace_of_mahimahi_is_added_up_and_repeats() {
        assert_eq!(read("1", 5).unwrap(), [(0, 12_000)]);
        let twice = [(0, 360), (100, 0), (400, 120), (500, 360), (600, 0), (900, 120)];
        assert_eq!(read("5\n5\n100\n500", 1).unwrap(), twice);
    }

    #[test]
    fn errors_name_the_line_and_the_cause() {
        for (text, error) in [
            ("", "it has no rate"),
            ("0s 8mbit\n1s 8000", "line 2: \"8000\" needs a unit"),
            ("1s 8mbit\n1s 2mbit", "line 2: the times must rise"),
            ("0s 8mbit 2mbit", "line 1: a row is a time and a rate"),
            ("0s,8mbit\n#N/A,2mbit", "line 2: a cell holds a spreadsheet's error"),
            ("7\n3", "line 2: the times must not fall"),
            ("7\n8 9", "line 2: each line of Mahimahi's"),
            ("0\n0", "its last time must be above 0"),
        ] {
            let message = format!("{:#}", read(text, 3).unwrap_err());
            assert!(message.starts_with(error), "{message}");
        }
    }
}
