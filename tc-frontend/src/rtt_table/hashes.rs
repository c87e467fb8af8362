// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells comments from the rows that start with `#`. A spreadsheet does not quote such a cell.

use super::heading::names_rtt;
use super::rows::{separator_of, without_comment};
use super::value::{is_address, is_number};

/// The numbers of lines that start with `#`.
#[derive(Default)]
pub(super) struct Hashes {
    /// The last line above the data, if it could give the headings.
    pub(super) heading: Option<usize>,
    pub(super) rows: Vec<usize>,
    /// Comments that could be rows.
    pub(super) doubtful: Vec<usize>,
}

/// What follows the `#` in the first cell, if the other cells hold an address and a number.
fn name_in(line: &str) -> Option<&str> {
    let line = without_comment(line.strip_prefix('#')?);
    let separator = separator_of(line).filter(|&it| it != ' ')?;
    let (name, rest) = line.split_once(separator)?;
    let is_comment = name.starts_with([' ', '#']) || name.split(' ').any(is_address);
    (!is_comment && separator_of(rest) == Some(separator)).then_some(name)
}

impl Hashes {
    pub(super) fn find(text: &str) -> Self {
        let mut found = Self::default();
        if !text.contains('#') {
            return found;
        }
        let lines = || (1..).zip(text.lines()).filter(|it| !it.1.trim().is_empty());
        let first_cell = |line: &'_ str| {
            Some(line.split(separator_of(line)?).next()?.trim_matches(['"', ' ']).to_owned())
        };
        let first = lines().find_map(|it| first_cell(without_comment(it.1)));
        // Where rows start with their prefix, one that starts with a name is not of this table.
        let has_names = first.as_deref().is_none_or(|it| !is_address(it));
        let has_numbers = first.as_deref().is_some_and(is_number);
        let mut is_above = true;
        for (number, line) in lines() {
            let is_hashed = line.starts_with('#');
            let is_data = is_above && separator_of(without_comment(line)).is_some();
            match name_in(line).filter(|_| has_names) {
                Some(name) if is_spreadsheets(name) && !(has_numbers && is_number(name)) => {
                    found.rows.push(number)
                }
                Some(_) => found.doubtful.push(number),
                None => {}
            }
            is_above &= found.rows.is_empty() && !is_data;
            if is_above && separator_of(line).is_none() {
                found.heading = Some(number).filter(|_| is_hashed && names_rtt(line));
            }
        }
        found
    }
}

/// Whether `#` and this make a number, as in `#2 depot`, or a formula's error.
fn is_spreadsheets(name: &str) -> bool {
    let is_error =
        name == "N/A" || name.ends_with(['!', '?']) && !name.contains(char::is_lowercase);
    is_error || name.starts_with(|c: char| c.is_ascii_digit())
}
