// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables of options and statistics for the manual.

use super::table::Table;
use anyhow::{Context, Result};
use aqm_proto::rtt::class;
use aqm_proto::{Stat, KINDS};
use aqmtc::options::{kind_named, listed, particulars, synopsis};
use aqmtc::qdisc::show::listed_stats;

fn text_table<const N: usize>(head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> Table {
    Table { labels: N, head: head.map(Into::into).into(), rows: rows.map(Into::into).collect() }
}

pub fn table(form: &str, group: &str) -> Result<Table> {
    let (kind, numbers): (_, fn(u16) -> bool) = match group {
        "shared" => (KINDS[0], |number| !(12..40).contains(&number) && number < 96),
        "rtt" => (KINDS[0], |number| (12..20).contains(&number)),
        "classes" => (KINDS[0], |number| number >= 96),
        name => (kind_named(name).context("no such kind")?, |number| (20..40).contains(&number)),
    };
    let stat = |stat: &Stat| [stat.name.into(), stat.help.into()];
    Ok(match form {
        "options" => {
            let options = listed(kind).filter(|it| numbers(it.attribute));
            text_table(
                ["option", "values", "meaning"],
                options.map(|it| [synopsis(it), particulars(it), it.help.into()]),
            )
        }
        "statistics" => text_table(
            ["statistic", "meaning"],
            kind.stats().filter(|it| numbers(it.attribute)).map(stat),
        ),
        _ if group == "classes" => text_table(["field", "meaning"], class::ALL.iter().map(stat)),
        _ => text_table(
            ["field", "meaning"],
            listed_stats(kind.entries.context("it has no entries")?.1).iter().map(stat),
        ),
    })
}
