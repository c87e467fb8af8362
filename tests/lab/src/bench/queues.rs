// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The cost of shaping one rate over several transmit queues, beside that of one instance.

use super::frames::Traffic;
use super::router::{Cost, Load, Router};
use super::Choice;
use crate::guest::cake_mq;
use crate::guest::shell::run;
use crate::report::table::Table;
use anyhow::{ensure, Result};
use std::time::Duration;

const QDISCS: [&str; 5] = ["pfifo", "green", "green_mq", "cake", cake_mq::KIND];
/// Mbit/s, and the segments in a packet.
const LINKS: [(&str, u32, usize); 3] =
    [("200M", 200, 1), ("1G", 1000, 1), ("10G GRO 44", 10_000, 44)];
/// The device's queues, and those that the flows are spread over.
const QUEUES: [(u32, u32); 4] = [(2, 2), (64, 2), (16, 16), (64, 64)];
const FLOWS: u32 = 256;

fn measure(router: &mut Router, qdisc: &str, load: Load) -> Result<Cost> {
    // cake's default, triple-isolate, costs it several times as much where one host has all these flows.
    let shaping = format!("bandwidth {}mbit flows", load.mbit);
    match qdisc {
        "pfifo" => run("tc qdisc add dev d0 root pfifo").map(drop),
        cake_mq::KIND => cake_mq::attach("d0", 1, &shaping),
        _ => run(&format!("tc qdisc add dev d0 root {qdisc} {shaping}")).map(drop),
    }?;
    let cost = router.measure(load, [300, 268].map(Duration::from_millis))?;
    run("tc qdisc del dev d0 root")?;
    Ok(cost)
}

pub(super) fn table(choice: &Choice) -> Result<Table> {
    let qdiscs = Vec::from_iter(QDISCS.into_iter().filter(|it| choice.has_qdisc(it)));
    let head = ["case"].iter().chain(&qdiscs).map(|&it| it.into()).collect();
    let (mut table, mut router) = (Table { labels: 1, head, rows: Vec::new() }, Router::new()?);
    for (link, mbit, segments) in LINKS {
        for (queues, busy) in QUEUES {
            let name = format!("{link} in {busy} of {queues} queues");
            if !choice.has_case(&name) {
                continue;
            }
            router.spread(queues, busy)?;
            let traffic = Traffic { tcp: true, ipv6: false, flows: FLOWS, segments };
            let load = Load { traffic, mbit: mbit.into(), hashed: true, queries: false };
            let (mut row, mut unshaped) = (vec![name.clone()], None);
            for qdisc in &qdiscs {
                let Cost { instructions, timers, carried, busy, segments, .. } =
                    measure(&mut router, qdisc, load)?;
                eprintln!("bench: {name}, {qdisc}: {instructions:.0} instructions and {timers:.2} timers for each of {segments} segments");
                let is_full = busy > 0.98;
                ensure!(
                    is_full || carried > 0.97 || *qdisc == cake_mq::KIND,
                    "in the case {name}, {qdisc} carried {carried:.3} of the rate"
                );
                row.push(match unshaped {
                    None => format!("{instructions:.0}"),
                    Some(it) => {
                        format!("{:+.0}{}", instructions - it, if is_full { "†" } else { "" })
                    }
                });
                unshaped.get_or_insert(instructions);
            }
            table.rows.push(row);
        }
    }
    Ok(table)
}
