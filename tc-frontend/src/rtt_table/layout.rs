// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which rows are data, and which two columns of them count.

use super::heading;
use super::rows::{looks_like_data, Row, Rows};
use super::value::{is_address, is_number, unit_named, Rtt};
use crate::quoted;
use anyhow::{anyhow, bail, Context, Result};

/// The most rows of titles and notes above the data.
const MOST_TITLES: usize = 100;

pub(super) struct Layout {
    first_line: usize,
    /// The row above the data. Files that were joined repeat it.
    heading_row: Option<Row>,
    /// A heading for each column, or none.
    headings: Vec<String>,
    separator: char,
    /// The number of cells in the first row of data.
    width: usize,
    prefix: usize,
    rtt: usize,
    /// The table has these two columns alone, and so may separate them differently on each line.
    is_plain: bool,
    /// The unit of bare numbers, or why they have none.
    pub(super) unit: Result<&'static str, String>,
}

fn no_entry(row: &Row) -> anyhow::Error {
    let text = row.filled().collect::<Vec<_>>().join(" ");
    anyhow!("{} is not a prefix and an RTT, such as 192.0.2.0/24 12.5ms", quoted(&text))
}

/// Whether a row above the first good one was meant as data, and so must not pass for a title.
fn is_faulty_data(row: &Row) -> bool {
    let has_value = row.filled().count() > 1 && row.filled().any(is_number);
    has_value
        || row.filled().any(is_address)
        || looks_like_data(row.words().collect::<Vec<_>>().into_iter()) && row.words().count() <= 3
}

/// The one of `columns` that is left by the first of `tests` that leaves any.
fn choose(what: &str, columns: &[usize], tests: &[&dyn Fn(usize) -> bool]) -> Result<usize> {
    let passing = |test: &&dyn Fn(usize) -> bool| {
        columns.iter().copied().filter(|&it| test(it)).collect::<Vec<_>>()
    };
    match tests.iter().map(passing).find(|left| !left.is_empty()).as_deref() {
        Some(&[column]) => Ok(column),
        Some([a, b, ..]) => bail!(
            "columns {} and {} could both be the {what}; give one of them alone the heading {}",
            a + 1,
            b + 1,
            what.to_lowercase()
        ),
        _ => bail!("no column holds the {what}"),
    }
}

impl Layout {
    /// `None` for a table without data.
    pub(super) fn find(rows: &Rows) -> Result<Option<Self>> {
        let (mut above, mut first) = (Vec::<Row>::new(), None);
        for row in rows.iter().take(MOST_TITLES + 1) {
            let row = row?;
            if looks_like_data(row.cells.iter().map(String::as_str)) {
                first = Some(row);
                break;
            }
            match above.last_mut() {
                Some(heading) if row.filled().all(heading::is_unit_or_dash) => heading.append(&row),
                _ => above.push(row),
            }
        }
        let titles = above.iter().rposition(|row| !is_faulty_data(row)).map_or(0, |last| last + 1);
        let (faulty, heading_row) = (above.get(titles), above[..titles].last());
        let Some(first) = first else {
            let is_heading = |row: &Row| row.filled().any(heading::names_rtt);
            let culprit = above.iter().find(|row| is_faulty_data(row));
            return match culprit.or(above.first().filter(|_| !heading_row.is_some_and(is_heading)))
            {
                Some(row) => Err(no_entry(row).context(format!("line {}", row.line))),
                None => Ok(None),
            };
        };
        let layout = Self::under(heading_row, &first, rows.separator);
        let mut layout = layout.with_context(|| format!("line {}", first.line))?;
        layout.first_line = faulty.map_or(first.line, |row| row.line);
        Ok(Some(layout))
    }

    fn under(heading_row: Option<&Row>, first: &Row, separator: char) -> Result<Self> {
        // Words are headings of columns only if there are as many of them.
        let (mut headings, mut loose) = (Vec::new(), Vec::new());
        match heading_row {
            Some(row) if row.cells.len() > 1 && separator != ' ' => headings.clone_from(&row.cells),
            Some(row) => loose = heading::from_words(row.words()),
            None => {}
        }
        let heads_a_unit = |(word, cell): (&String, &String)| {
            heading::says_rtt(word) && unit_named(cell).is_some()
        };
        if separator == ' '
            && loose.len() == first.cells.len()
            && !loose.iter().zip(&first.cells).any(heads_a_unit)
            && loose.iter().any(|it| heading::names_rtt(it) || heading::names_prefix(it))
        {
            headings = std::mem::take(&mut loose);
        }

        let name = |column: usize| headings.get(column).map_or("", String::as_str);
        let columns: Vec<usize> = (0..first.cells.len().max(headings.len())).collect();
        let address = |column: usize| is_address(first.cell(column));
        let number = |column: usize| is_number(first.cell(column));
        let prefix = choose(
            "prefix",
            &columns,
            &[&|it| address(it) && heading::names_prefix(name(it)), &address],
        )?;
        let columns: Vec<usize> = columns.into_iter().filter(|&it| it != prefix).collect();
        let rtt = choose(
            "RTT",
            &columns,
            &[
                &|it| number(it) && heading::says_rtt(name(it)),
                &|it| first.cell(it).is_empty() && heading::says_rtt(name(it)),
                &|it| number(it) && heading::names_rtt(name(it)),
                &|it| heading::says_rtt(name(it)),
                &number,
            ],
        )?;
        let is_length = |&column: &usize| {
            heading::names_length(name(column))
                || number(column) && heading::names_prefix(name(column)) && column != rtt
        };
        if let Some(column) =
            columns.iter().find(|it| is_length(it) && !first.cell(prefix).contains('/'))
        {
            bail!("column {} seems to hold the prefix's length; write it after the address, as in 192.0.2.0/24", column + 1);
        }

        let first_has_others = first.filled().filter(|cell| unit_named(cell).is_none()).count() > 2;
        let has_others =
            first_has_others || headings.iter().filter(|it| !it.is_empty()).count() > 2;
        let is_plain = !has_others && prefix < rtt;
        let mut named = loose.iter().map(String::as_str).filter(|it| heading::names_rtt(it));
        let title = match (named.next_back(), headings.is_empty()) {
            (Some(title), true) => title,
            // Tabs that line a plain table up put its heading in another column than its values.
            _ if is_plain && name(rtt).is_empty() => {
                headings.iter().rfind(|it| heading::names_rtt(it)).map_or("", String::as_str)
            }
            _ => name(rtt),
        };
        let in_capitals =
            heading_row.is_some_and(|row| !row.filled().any(|it| it.contains(char::is_lowercase)));
        // Beside a prefix, milliseconds anywhere in the row can only be those of the RTT.
        let of_row = || {
            let row =
                heading_row.filter(|_| !first_has_others)?.filled().collect::<Vec<_>>().join(" ");
            heading::unit(&row, in_capitals).filter(|&it| it == "ms" && heading::says_rtt(&row))
        };
        let unit = heading::unit(title, in_capitals).or_else(of_row).ok_or_else(|| match title {
            "" => "or head its column rtt_ms".into(),
            _ => format!("or end the heading {} with one, as in rtt_ms", quoted(title)),
        });
        Ok(Self {
            first_line: first.line,
            heading_row: heading_row.cloned(),
            separator,
            width: first.cells.len(),
            headings,
            prefix,
            rtt,
            is_plain,
            unit,
        })
    }

    pub(super) fn is_data(&self, row: &Row) -> bool {
        row.line >= self.first_line
            && self.heading_row.as_ref().is_none_or(|it| it.cells != row.cells)
    }

    /// A row's prefix and RTT, as they are written.
    pub(super) fn pick<'a>(&self, row: &'a Row) -> Result<(&'a str, Rtt<'a>)> {
        let (net, number, next) =
            (row.cell(self.prefix), row.cell(self.rtt), row.cell(self.rtt + 1));
        let is_whole = !net.is_empty() && !net.contains([' ', '\t', ',', ';']) && is_number(number);
        if self.is_plain && !is_whole {
            return match row.words().collect::<Vec<_>>()[..] {
                [net, number] => Ok((net, Rtt { number, unit: None })),
                [net, number, unit] if unit_named(unit).is_some() => {
                    Ok((net, Rtt { number, unit: Some((unit, unit != "US")) }))
                }
                _ => Err(no_entry(row)),
            };
        } else if net.is_empty() || number.is_empty() {
            return Err(no_entry(row));
        }

        let next_heading = self.headings.get(self.rtt + 1).filter(|it| !it.is_empty());
        let has_unit =
            unit_named(next).is_some() && next_heading.is_none_or(|it| heading::names_units(it));
        let width = if self.headings.is_empty() { self.width } else { self.headings.len() };
        let numbers = row.filled().filter(|cell| is_number(cell)).count();
        let extra = row.cells.len() - usize::from(has_unit) > width;
        if self.separator == ',' && extra && is_number(next) {
            bail!(
                "{} could be one number or two columns; put it in quotes, or use a decimal point",
                quoted(&format!("{number},{next}"))
            );
        } else if numbers > 1
            && (self.headings.is_empty()
                || self.separator == ' ' && (extra || row.cells.len() < width))
        {
            bail!("it has more than one number, and its columns are not those of a heading");
        } else if self.separator == ',' && extra && !self.headings.is_empty() && numbers > 1 {
            bail!("it has more columns than the heading; put a cell with a comma in quotes");
        }
        // After a space it is part of the value. In a column of its own, "us" could be a country.
        let is_sure = next_heading.is_some() || self.separator == ' ' && next != "US";
        Ok((net, Rtt { number, unit: has_unit.then_some((next, is_sure)) }))
    }
}
