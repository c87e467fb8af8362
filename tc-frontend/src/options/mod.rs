// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A kind's options and statistics as words, help, text and JSON, all from its declaration.

mod help;
mod named;
mod parse;
mod peers;
mod print;
mod spelling;

pub use help::{help, items, listed, particulars, synopsis};
pub(crate) use named::value;
pub use named::Named;
pub use parse::parse;
pub(crate) use parse::{is_known, vocabulary};
pub use print::{stats_to_json, stats_to_text, to_json, to_words};

use aqm_proto::{all_kinds, Kind, Opt};

/// The one option that is a file, and so is not among the declared attributes.
pub const TABLE: &str = "rtt-table";
/// Its line of help.
pub const TABLE_HELP: &str = "replace the RTT table; each line is like \"192.0.2.0/24 80ms\"";

/// Our kind of this name.
pub fn kind_named(name: &str) -> Option<&'static Kind> {
    all_kinds().find(|kind| kind.name.eq_ignore_ascii_case(name))
}

/// A question that names our kind nearest to `name`, or nothing.
pub(crate) fn kind_hint(name: &str) -> String {
    crate::suggest::hint(name, kind_names())
}

pub(crate) fn kind_names() -> Vec<&'static str> {
    all_kinds().map(|kind| kind.name).collect()
}

/// The module that has this kind, whether that is ours or not.
pub fn module_of(kind: &str) -> String {
    format!("sch_{}", kind_named(kind).map_or(kind, |it| it.law()))
}

/// Whether the kind has the option [`TABLE`].
pub fn takes_table(kind: &Kind) -> bool {
    has(kind, &aqm_proto::rtt::SOURCE)
}

/// Whether the kind has this option. Kinds use the same numbers for different options of their own.
pub(crate) fn has(kind: &Kind, option: &Opt) -> bool {
    kind.options().any(|it| same(it, option))
}

/// Whether it is written as part of another option's value.
fn is_part(option: &Opt) -> bool {
    same(option, &aqm_proto::shared::UNDERHEAD) || same(option, &aqm_proto::rtt::CE_MASK)
}

fn same(a: &Opt, b: &Opt) -> bool {
    (a.attribute, a.name) == (b.attribute, b.name)
}
