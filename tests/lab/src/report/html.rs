// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The report: one page that needs no other file.

use super::colours::Colours;
use super::table::{escape_html, usual_metrics, Table};
use super::{plot, Results};
use anyhow::Result;
use std::fmt::Write;

const STYLE: &str = "body{font:15px sans-serif;margin:2em;color:#222}table{border-collapse:collapse;margin:1em 0}\
    td,th{padding:.2em .7em;border-bottom:1px solid #ccc;text-align:right}td,th:first-child{white-space:nowrap}th:first-child{text-align:left}\
    div{overflow-x:auto}section{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(100%,34em),1fr));gap:1em}\
    svg{width:100%;height:auto}dt{font-weight:bold;float:left;margin-right:1em}dd{font-family:monospace}";

pub fn page(results: &Results, colours: &Colours) -> Result<String> {
    let [title, kernel, engine] =
        [&results.title, &results.kernel, &results.engine].map(|text| escape_html(text));
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n\
         <p>Linux {kernel} on {engine}. Figures are means over the repeats, ± half their range. Distributions and plots over time \
         show the first repeat. The warm-up is shaded, and may run off the scale. Throughput and queue are the first link's.</p>\n"
    );
    for rows in results.cases() {
        writeln!(
            page,
            "<h2>{}</h2>\n<div>{}</div><dl>",
            escape_html(rows[0].label()),
            Table::of(rows, &usual_metrics(rows)).to_html()
        )?;
        for row in rows {
            writeln!(
                page,
                "<dt>{}</dt><dd>{}</dd>",
                escape_html(&row.qdisc),
                escape_html(&row.words)
            )?;
        }
        writeln!(page, "</dl>\n<section>{}</section>", plot::all(rows, colours)?.concat())?;
    }
    Ok(page + "</html>\n")
}
