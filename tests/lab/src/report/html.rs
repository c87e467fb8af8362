// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The report: one page that needs no other file.

use super::table::{escape_html, usual_metrics, Table};
use super::{plot, Results};
use anyhow::Result;
use std::fmt::Write;

const STYLE: &str = "body{font:15px sans-serif;margin:2em;color:#222}table{border-collapse:collapse;margin:1em 0}\
    td,th{padding:.2em .7em;border-bottom:1px solid #ccc;text-align:right;white-space:nowrap}th:first-child{text-align:left}\
    svg{max-width:100%;height:auto}dt{font-weight:bold;float:left;margin-right:1em}dd{font-family:monospace}";

pub fn page(results: &Results) -> Result<String> {
    let [title, kernel, engine] =
        [&results.title, &results.kernel, &results.engine].map(|text| escape_html(text));
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n\
         <p>Linux {kernel} on {engine}. Figures are means over the repeats, ± half their range. The plots over time show the \
         first repeat, warm-up included.</p>\n"
    );
    for rows in results.cases() {
        writeln!(
            page,
            "<h2>{}</h2>\n{}<dl>",
            escape_html(&rows[0].case),
            Table::of(rows, &usual_metrics(rows)).to_html()
        )?;
        for row in rows {
            writeln!(
                page,
                "<dt>{}</dt><dd>{}</dd>",
                escape_html(&row.qdisc),
                escape_html(&row.spec)
            )?;
        }
        writeln!(
            page,
            "</dl>\n{}{}{}",
            plot::throughput(rows)?,
            plot::delay(rows)?,
            plot::probability(rows)?
        )?;
    }
    Ok(page + "</html>\n")
}
