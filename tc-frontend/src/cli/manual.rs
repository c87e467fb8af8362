// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc manual`: the man pages, made from the declarations and the help.

use super::{flags, help};
use crate::watch::View;
use crate::{eaqm, label, options, qdisc, quoted};
use anyhow::{Context, Result};
use aqm_proto::rtt::{class, DIFFSERV};
use aqm_proto::{Kind, Stat};
use clap::CommandFactory;

fn escape(text: &str) -> String {
    let line = |line: &str| {
        format!(
            "\\&{}\n",
            line.replace('\\', "\\e").replace('-', "\\-").replace('×', "\\(mu").replace('²', "^2")
        )
    };
    text.lines().map(line).collect::<Vec<_>>().concat()
}

fn start(name: &str, summary: &str) -> String {
    format!(
        ".TH {} 8 \"\" \"rust-aqm {}\"\n.SH NAME\n{name} \\- {summary}\n",
        name.to_uppercase(),
        env!("CARGO_PKG_VERSION")
    )
}

fn item(term: &str, text: &str) -> String {
    format!(".TP\n.B {}{}", escape(term), escape(text))
}

fn stats<'a>(title: &str, stats: impl IntoIterator<Item = &'a Stat>) -> String {
    stats
        .into_iter()
        .fold(format!(".SH {title}\n"), |page, stat| page + &item(stat.name, stat.help))
}

fn kind_page(kind: &Kind) -> String {
    let mut page = start(&format!("tc-{}", kind.name), kind.summary);
    page += &format!(
        ".SH SYNOPSIS\n.B aqmtc qdisc add dev\n.I DEVICE\n.B root {}\n.RI [ OPTION ]...\n",
        kind.name
    );
    page += ".SH OPTIONS\nThe value\n.B auto\nreturns an option to its default.\n";
    for [synopsis, values, help] in options::items(kind) {
        page += &item(&synopsis, &format!("{help} ({values})"));
    }
    page += &stats("STATISTICS", kind.stats());
    page.extend(options::has(kind, &DIFFSERV).then(|| stats("CLASSES", class::ALL)));
    page.extend(
        kind.entries
            .map(|(name, entries)| stats(&name.to_uppercase(), qdisc::show::listed_stats(entries))),
    );
    page + &format!(
        ".SH SEE ALSO\n.BR aqmtc (8),\n.BR tc (8),\nand {}.md in the package's documentation.\n",
        if kind.is_mq() { "queues" } else { kind.name }
    )
}

fn tool_page() -> String {
    let eaqm = |words| help::of_command(eaqm::Command::command(), words);
    let mut page = start("aqmtc", "configure rust-aqm's queue disciplines");
    for (title, text) in [
        ("SYNOPSIS", flags::usage()),
        ("QDISC", qdisc::usage()),
        ("SHAPE", crate::shape::USAGE.into()),
        ("AUTORATE", crate::autorate::USAGE.into()),
        ("WATCH", View::Queues.usage().into()),
        ("TOP", View::Top.usage().into()),
        ("METRICS", View::Metrics.usage().into()),
        ("LABEL", help::of_command(label::Command::command(), &[])),
        ("EAQM", eaqm(&[]) + "\n" + &eaqm(&["agent"])),
    ] {
        page += &format!(".SH {title}\n.nf\n{}.fi\n", escape(&text));
    }
    let others = options::kind_names()
        .iter()
        .fold(String::new(), |text, name| text + ".BR tc\\-" + name + " (8),\n");
    page + &format!(".SH EXIT STATUS\n0 on success, 2 if the kernel refused, and otherwise 1.\n.SH SEE ALSO\n{others}.BR tc (8)\n")
}

/// The page of a kind, or of the tool.
pub(super) fn page(kind: Option<&String>) -> Result<String> {
    let named = |name: &String| {
        options::kind_named(name).map(kind_page).with_context(|| {
            format!(
                "{} is not one of our kinds.{} See \"aqmtc qdisc help\"",
                quoted(name),
                options::kind_hint(name)
            )
        })
    };
    kind.map_or_else(|| Ok(tool_page()), named)
}
