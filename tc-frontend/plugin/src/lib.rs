// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One library, installed as `q_KIND.so` for each kind, that teaches tc our options and statistics.
//! Parsing and printing are `aqmtc`'s own, so the two cannot disagree.

#![allow(unsafe_code)]

mod tc;

use anyhow::{ensure, Result};
use aqm_proto::table::{self, CHUNK_PREFIXES};
use aqm_proto::{Kind, Record, KINDS, MQ_KINDS};
use aqmtc::netlink::{self, Attribute};
use aqmtc::qdisc::show;
use aqmtc::{options, rtt_table};
use std::ffi::{c_char, c_int, c_void, CStr};
use tc::QdiscUtil;

fn attributes(kind: &Kind, words: &[String]) -> Result<Vec<Attribute>> {
    let named = options::parse(kind, words)?;
    named.warn();
    let mut attributes = named.attributes();
    if let Some(path) = &named.table {
        let prefixes = rtt_table::load(path)?;
        // tc sends one message, and a table takes one for each chunk.
        ensure!(
            prefixes.len() <= CHUNK_PREFIXES,
            "tc can load {CHUNK_PREFIXES} prefixes at most; use aqmtc"
        );
        attributes.extend(netlink::table_chunks(1, &prefixes));
        attributes.push(netlink::integer(table::COMMIT, 1));
    }
    Ok(attributes)
}

/// # Safety
///
/// Only tc may call this, with one of our tables, `count` strings, and its request.
unsafe extern "C" fn parse_options(
    util: *const QdiscUtil,
    count: c_int,
    words: *const *const c_char,
    request: *mut c_void,
    _device: *const c_char,
) -> c_int {
    // SAFETY: tc passes valid pointers.
    let (kind, words) = unsafe {
        let word = |index| CStr::from_ptr(*words.offset(index)).to_string_lossy().into_owned();
        ((*util).kind, (0..count as isize).map(word).collect::<Vec<_>>())
    };
    if words.iter().any(|word| ["help", "--help", "-h"].contains(&word.as_str())) {
        eprint!("{}", options::help(kind));
        return -1;
    }
    match attributes(kind, &words) {
        // SAFETY: `request` is tc's.
        Ok(attributes) => unsafe { tc::add_options(request, &attributes) },
        Err(error) => {
            eprintln!("Error: {error:#}.");
            -1
        }
    }
}

/// # Safety
///
/// Only tc may call this, with one of our tables, its output, and an attribute or null.
unsafe extern "C" fn print_options(
    util: *const QdiscUtil,
    file: *mut c_void,
    attribute: *const c_void,
) -> c_int {
    // SAFETY: tc passes valid pointers.
    unsafe {
        let (kind, record) = ((*util).kind, Record::decode(tc::payload(attribute)));
        tc::print(
            file,
            &[options::to_words(kind, &record).join(" ")],
            &options::to_json(kind, &record),
            false,
        );
    }
    0
}

/// # Safety
///
/// As for [`print_options`].
unsafe extern "C" fn print_stats(
    util: *const QdiscUtil,
    file: *mut c_void,
    attribute: *const c_void,
) -> c_int {
    // SAFETY: tc passes valid pointers.
    let (kind, bytes) = unsafe { ((*util).kind, tc::payload(attribute)) };
    let record = Record::decode(bytes);
    // tc also comes here for a class, whose statistics are fewer than a qdisc's.
    let is_class = kind.stats().last().is_some_and(|stat| record.get(stat.attribute).is_none());
    let (lines, json) = match kind.entries {
        Some((_, stats)) if is_class => {
            (vec![show::entry_to_text(stats, &record)], show::entry_to_json(stats, &record))
        }
        _ => show::own_stats(kind, bytes),
    };
    let lines: Vec<String> = lines.iter().map(|line| format!("  {line}")).collect();
    // SAFETY: `file` is tc's output.
    unsafe { tc::print(file, &lines, &json, true) };
    0
}

// tc links these into a list, so they must be writable.
macro_rules! plugin {
    ($name:ident $id:literal $symbol:literal $kind:expr) => {
        #[export_name = $symbol]
        static mut $name: QdiscUtil =
            QdiscUtil::new($id, $kind, parse_options, print_options, print_stats);
    };
}

include!(concat!(env!("OUT_DIR"), "/kinds.rs"));
