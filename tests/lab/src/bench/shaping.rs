// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The whole cost of shaping in a router: its cases, and its qdiscs.

use super::frames::{Traffic, FRAME};
use super::router::{Cost, Load, Router};
use super::Choice;
use crate::guest::shell::{pipe, run};
use crate::report::table::Table;
use anyhow::{ensure, Result};
use std::time::Duration;

const QDISCS: [&str; 7] =
    ["pfifo", "htb+pfifo", "htb+fq_codel", "htb+green", "cake", "green", "fifa"];
const PEER: &str = "htb+fq_codel";
/// What `ethernet` makes of a frame.
const ON_THE_LINE: usize = FRAME + 24;

/// Where the shaper is.
#[derive(Clone, Copy, PartialEq)]
enum Line {
    /// On the way out, with no option.
    Plain,
    /// As `aqmtc shape` sets it up, with `ethernet`. cake has the same options, and htb that overhead.
    Upload,
    Download,
}

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    line: Line,
    mbit: u32,
    traffic: Traffic,
    hashed: bool,
    queries: bool,
}

const TCP: Traffic = Traffic { tcp: true, ipv6: false, flows: 32, segments: 1 };

const fn at(name: &'static str, mbit: u32, traffic: Traffic) -> Case {
    Case { name, line: Line::Plain, mbit, traffic, hashed: true, queries: false }
}

const fn gro(segments: usize) -> Traffic {
    Traffic { segments, ..TCP }
}

const CASES: [Case; 23] = [
    at("100M", 100, TCP),
    Case { hashed: false, ..at("100M no hash", 100, TCP) },
    at("100M GRO 8", 100, gro(8)),
    at("100M GRO 16", 100, gro(16)),
    at("100M GRO 44", 100, gro(44)),
    Case { queries: true, ..at("100M GRO 16 beside queries", 100, gro(16)) },
    Case { queries: true, ..at("400M GRO 44 beside queries", 400, gro(44)) },
    at("1G", 1000, TCP),
    Case { hashed: false, ..at("1G no hash", 1000, TCP) },
    at("1G IPv6", 1000, Traffic { ipv6: true, ..TCP }),
    at("1G UDP", 1000, Traffic { tcp: false, ..TCP }),
    Case { line: Line::Upload, ..at("1G upload", 1000, TCP) },
    Case { line: Line::Download, ..at("1G download", 1000, TCP) },
    at("1G 100 flows", 1000, Traffic { flows: 100, ..TCP }),
    at("1G 3000 flows", 1000, Traffic { flows: 3000, ..TCP }),
    at("1G 100k flows", 1000, Traffic { flows: 100_000, ..TCP }),
    at("1G GRO 8", 1000, gro(8)),
    at("1G GRO 16", 1000, gro(16)),
    at("1G GRO 44", 1000, gro(44)),
    at("1G UDP GRO 16", 1000, Traffic { tcp: false, ..gro(16) }),
    at("2.5G GRO 8", 2500, gro(8)),
    at("10G GRO 44", 10_000, gro(44)),
    at("10G IPv6 GRO 44", 10_000, Traffic { ipv6: true, ..gro(44) }),
];

/// tc's commands for a qdisc that `aqmtc shape` does not set up.
fn commands(qdisc: &str, Case { line, mbit, .. }: Case) -> String {
    let (device, redirect) = match line {
        Line::Download => (
            "ifb0",
            "qdisc add dev tap0 clsact\nfilter add dev tap0 ingress matchall action mirred egress redirect dev ifb0\n",
        ),
        _ => ("d0", ""),
    };
    let (options, overhead) = match line {
        Line::Plain => ("", 0),
        Line::Upload => ("ethernet dual-srchost nat", ON_THE_LINE - FRAME),
        Line::Download => ("ethernet ingress dual-dsthost nat besteffort", ON_THE_LINE - FRAME),
    };
    // A millisecond, as sqm-scripts gives it.
    let burst = mbit * 125;
    redirect.to_owned()
        + &match qdisc.split_once('+') {
            Some((_, leaf)) => format!(
                "qdisc add dev {device} root handle 1: htb default 1
                class add dev {device} parent 1: classid 1:1 htb rate {mbit}mbit overhead {overhead} burst {burst} cburst {burst} quantum 60000
                qdisc add dev {device} parent 1:1 {leaf}"
            ),
            None if qdisc == "pfifo" => format!("qdisc add dev {device} root pfifo"),
            None => format!("qdisc add dev {device} root {qdisc} bandwidth {mbit}mbit {options}"),
        }
}

fn measure(router: &mut Router, qdisc: &str, case: Case) -> Result<Cost> {
    let Case { name, line, mbit, traffic, hashed, queries } = case;
    let is_ours = |kind| aqmtc::options::kind_named(kind).is_some();
    run("ip link add ifb0 up type ifb")?;
    match line {
        Line::Upload if is_ours(qdisc) => {
            run(&format!("aqmtc shape dev d0 upload {mbit}mbit {qdisc} ethernet"))
        }
        Line::Download if is_ours(qdisc) => {
            run(&format!("aqmtc shape dev tap0 download {mbit}mbit {qdisc} ethernet"))
        }
        _ => pipe(&["tc", "-batch", "-"], &commands(qdisc, case)),
    }?;
    let part = if line == Line::Plain { 1.0 } else { FRAME as f64 / ON_THE_LINE as f64 };
    // Ours renew each flow's state once in 268 ms, and that is part of their cost.
    let periods = [if qdisc.split('+').any(is_ours) { 300 } else { 60 }, 268];
    let load = Load { traffic, mbit: f64::from(mbit) * part, hashed, queries };
    let cost = router.measure(load, periods.map(Duration::from_millis))?;
    run("aqmtc shape dev tap0 off")?;
    // Each of these fails where there is nothing to delete.
    _ = pipe(&["tc", "-force", "-batch", "-"], "qdisc del dev d0 root\nqdisc del dev tap0 clsact");
    run("ip link del ifb0")?;

    let Cost { instructions, timers, carried, queue, segments, .. } = cost;
    eprintln!("bench: {name}, {qdisc}: {instructions:.0} instructions and {timers:.2} timers for each of {segments} segments");
    ensure!(
        is_full(&cost)
            || carried > 0.97 && (qdisc == "pfifo" || queue > Duration::from_micros(500)),
        "in the case {name}, {qdisc} carried {carried:.3} of the rate, with a queue of {queue:?}"
    );
    Ok(cost)
}

fn is_full(cost: &Cost) -> bool {
    cost.busy > 0.98
}

pub(super) fn table(choice: &Choice) -> Result<Table> {
    // Any other kind can be named, alone or behind "htb+".
    let others = choice.only.iter().map(String::as_str).filter(|it| !QDISCS.contains(it));
    let qdiscs: Vec<&str> =
        QDISCS.into_iter().filter(|it| choice.has_qdisc(it)).chain(others).collect();
    let place = |name: &str| qdiscs.iter().position(|it| *it == name);
    let compared = place("green").zip(place(PEER));
    let last = compared.iter().flat_map(|_| ["green's part", "green's timers"]);
    let head = ["case"].into_iter().chain(qdiscs.iter().copied()).chain(last).map(Into::into);
    let (mut table, mut router) =
        (Table { labels: 1, head: head.collect(), rows: Vec::new() }, Router::new()?);
    for case in CASES.into_iter().filter(|it| choice.has_case(it.name)) {
        let costs = qdiscs.iter().map(|it| measure(&mut router, it, case));
        let costs: Vec<Cost> = costs.collect::<Result<_>>()?;
        let added = |index: usize| costs[index].instructions - costs[0].instructions;
        let mut row = vec![case.name.to_owned(), format!("{:.0}", costs[0].instructions)];
        let mark = |index: usize| if is_full(&costs[index]) { "†" } else { "" };
        row.extend((1..costs.len()).map(|it| format!("{:+.0}{}", added(it), mark(it))));
        if let Some((ours, peer)) = compared {
            row.extend(
                [added(ours) / added(peer), costs[ours].timers].map(|it| format!("{it:.2}")),
            );
        }
        table.rows.push(row);
    }
    Ok(table)
}
