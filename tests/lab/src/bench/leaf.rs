// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The instructions that each qdisc takes for a packet, without a shaper's timer.

use super::source::Source;
use super::Choice;
use crate::guest::shell::run;
use crate::metrics::quantile;
use crate::report::table::Table;
use anyhow::{ensure, Context, Result};
use aqm_proto::feedback::{self, Measurement, Report};
use aqm_proto::table::{mapped, Prefix};
use aqmtc::netlink::{Client, Listed, Verb};
use aqmtc::qdisc::Selector;

const BATCHES: usize = 5;

/// Each row's name, which starts with its kind and goes on with options, and what it is given in
/// the cases of single packets: a queue of about a millisecond, which settles within the warm-up.
const QDISCS: [(&str, &str); 18] = [
    ("pfifo", "limit 500"),
    (
        "red",
        "limit 500000 min 20000 max 100000 avpkt 1000 burst 50 bandwidth 400mbit probability 0.2",
    ),
    ("pie", "limit 500 target 1ms tupdate 1ms"),
    ("codel", "limit 500 target 1ms interval 2ms"),
    ("sfb", "limit 500"),
    ("fq_codel", "limit 500 target 1ms interval 2ms"),
    ("cake", "besteffort flows rtt 2ms"),
    ("2rred", "limit 500 rtt 10ms"),
    ("2rred express", "limit 500 rtt 10ms"),
    ("purple", "limit 500 target 1ms"),
    ("purple noexpress", "limit 500 target 1ms"),
    ("green", "limit 500 target 1ms"),
    ("green noexpress", "limit 500 target 1ms"),
    ("green norounds", "limit 500 target 1ms"),
    ("green noexpress norounds", "limit 500 target 1ms"),
    ("green dual-dsthost nat", "limit 500 target 1ms"),
    ("fifa", "limit 500 target 1ms"),
    ("eaqm_edge", "limit 500"),
];

/// The rows that are left out where all have their defaults. Without rounds, green signals the
/// benchmark's flows for their tiny RTT, and so does other work.
const WITHOUT_DEFAULTS: [&str; 6] =
    ["red", "pie", "codel", "sfb", "green norounds", "green noexpress norounds"];

#[derive(Clone, Copy)]
pub(super) struct Case {
    name: &'static str,
    pub(super) tcp: bool,
    pub(super) flows: u32,
    pub(super) standing: bool,
    /// Whether packets come with `skb->hash` set, as from a card or a local socket.
    pub(super) hashed: bool,
    shaped: bool,
    /// Whether the qdisc is the root, with no option, and not under htb.
    root: bool,
    large_tables: bool,
    pub(super) segments: u32,
    /// The link of a standing queue, and of GSO packets, in Mbit/s.
    pub(super) mbit: u32,
}

impl Case {
    /// The others stand in a queue as a window of TCP keeps them there, with next to no drops.
    pub(super) fn is_overloaded(self) -> bool {
        self.standing && self.segments == 1 && !self.hashed
    }
}

const PLAIN: Case = Case {
    name: "TCP 100",
    tcp: true,
    flows: 100,
    standing: false,
    hashed: false,
    shaped: false,
    root: false,
    large_tables: false,
    segments: 1,
    mbit: 400,
};
const CASES: [Case; 11] = [
    Case { name: "root", root: true, ..PLAIN },
    Case { name: "UDP 1", tcp: false, flows: 1, ..PLAIN },
    Case { name: "UDP 100k", tcp: false, flows: 100_000, ..PLAIN },
    Case { name: "TCP 1", flows: 1, ..PLAIN },
    PLAIN,
    Case { name: "TCP 100k", flows: 100_000, ..PLAIN },
    Case { name: "standing", standing: true, ..PLAIN },
    Case { name: "hashed", standing: true, hashed: true, flows: 32, ..PLAIN },
    Case { name: "shaped", shaped: true, ..PLAIN },
    Case { name: "tables", large_tables: true, ..PLAIN },
    Case { name: "tables 100k", large_tables: true, flows: 100_000, ..PLAIN },
];
const GSO: Case = Case { name: "TCP 1G", flows: 8, segments: 44, mbit: 1000, ..PLAIN };
const GSO_CASES: [Case; 8] = [
    GSO,
    Case { name: "UDP 1G", tcp: false, ..GSO },
    Case { name: "TCP 1G standing", standing: true, ..GSO },
    Case { name: "UDP 1G standing", standing: true, tcp: false, ..GSO },
    Case { name: "TCP 10G", mbit: 10_000, ..GSO },
    Case { name: "UDP 10G", mbit: 10_000, tcp: false, ..GSO },
    Case { name: "TCP 10G standing", mbit: 10_000, standing: true, ..GSO },
    Case { name: "UDP 10G standing", mbit: 10_000, standing: true, tcp: false, ..GSO },
];

fn under_test(client: &mut Client) -> Result<Listed> {
    Selector::device("d0")
        .find(client)?
        .into_iter()
        .find(|it| it.place.handle.major == 2)
        .context("the qdisc has gone")
}

fn load_tables(client: &mut Client, kind: &str, case: Case) -> Result<()> {
    let place = under_test(client)?.place;
    let prefixes = |count: u32, length: u8, first_value: u32| -> Vec<Prefix> {
        let address = |index: u32| mapped((11 << 24) + (index << (32 - length)));
        (0..count)
            .map(|index| Prefix {
                address: address(index),
                length: 96 + length,
                value: first_value + index,
            })
            .collect()
    };
    if ["green", "fifa"].contains(&kind) && case.large_tables {
        client.load_table(place, kind, 1, &prefixes(100_000, 28, 1000), Vec::new())?;
    } else if kind == "eaqm_edge" {
        let table = if case.large_tables { prefixes(1024, 21, 0) } else { prefixes(4, 13, 0) };
        client.load_table(place, kind, 1, &table, Vec::new())?;
        for entry in &table {
            // One report of this delay drops a few percent, which leaves the queue standing.
            let queue_delay = if case.is_overloaded() { 95_000 } else { 0 };
            let measurement = Measurement::Answered { rtt: 20_000 + queue_delay, queue_delay };
            let report = Report { aggregate: entry.value as u16, peer: 1, port: 1, measurement };
            let batch = [&1u64.to_ne_bytes()[..], &report.encode()].concat();
            client.request(Verb::Change, place, Some(kind), vec![(feedback::BATCH, batch)])?;
        }
    }
    Ok(())
}

/// Returns the place for the qdisc. As a root, some would be bypassed while they are empty.
fn put_parent(case: Case) -> Result<&'static str> {
    let link = match case.standing {
        true => format!("{}mbit burst 2000 cburst 2000", case.mbit),
        false => "100gbit burst 100m cburst 100m".into(),
    };
    run("tc qdisc add dev d0 root handle 1: htb default 1")?;
    run(&format!("tc class add dev d0 parent 1: classid 1:1 htb rate {link} quantum 60000"))?;
    Ok("parent 1:1")
}

/// Nanoseconds for a packet, and the qdisc afterwards; nothing if the case does not apply.
fn measure(
    client: &mut Client,
    (name, options): (&str, &str),
    case: Case,
) -> Result<Option<(f64, Listed)>> {
    let (kind, is_gso) = (name.split(' ').next().unwrap_or(name), case.segments > 1);
    let options = if is_gso || case.hashed || case.root { "" } else { options };
    let ours = aqmtc::options::kind_named(kind);
    let has_table = ours.is_some_and(|kind| kind.entries.is_some());
    if kind != "pfifo"
        && ((case.hashed || case.root) && WITHOUT_DEFAULTS.contains(&name)
            || case.shaped && ours.is_none() && kind != "cake"
            || case.large_tables && !has_table)
    {
        return Ok(None);
    }
    // The kernel hashes a packet to choose among transmit queues.
    run(&format!("ip link add d0 numtxqueues {} type dummy", 1 + u8::from(case.hashed)))?;
    run("ip link set d0 addrgenmode none")?;
    run("ip link set d0 up")?;
    let place = if case.root { "root" } else { put_parent(case)? };
    let rate = match ours {
        _ if case.shaped && kind != "pfifo" => "bandwidth 100gbit".into(),
        Some(_) if case.standing || is_gso => format!("capacity {}mbit", case.mbit),
        Some(_) if !case.root => "capacity 100gbit".into(),
        _ => String::new(),
    };
    run(&format!(
        "{} qdisc add dev d0 {place} handle 2: {name} {options} {rate}",
        if ours.is_some() { "aqmtc" } else { "tc" }
    ))?;
    load_tables(client, kind, case)?;

    let mut source = Source::new(case)?;
    source.open_connections()?;
    source.warm_up();
    let times: Vec<f64> = (0..BATCHES).map(|_| source.batch()).collect();

    let qdisc = under_test(client)?;
    let it = qdisc.counters;
    ensure!(
        it.packets + u64::from(it.drops + it.qlen) >= source.sent.into(),
        "{kind} did not see every packet"
    );
    ensure!(
        it.drops * 100 < source.sent * case.segments || case.is_overloaded(),
        "{name} dropped {} packets in the case {}",
        it.drops,
        case.name
    );
    // htb counts the times that it made a packet wait.
    let waits =
        Selector::device("d0").find(client)?.first().map_or(0, |htb| htb.counters.overlimits);
    let time = quantile(&times, 0.5).context("nothing was timed")?;
    // No queue can stand behind a qdisc that is slower than the link, as cake is at 10 Gbit/s.
    let too_slow = case.standing && time > source.gap.as_nanos() as f64;
    ensure!(
        too_slow || (waits > source.sent / 2) == case.standing,
        "{waits} of {} packets waited in {name} in the case {}, taking {times:?} ns",
        source.sent,
        case.name
    );
    run("ip link del d0")?;
    Ok((!too_slow).then_some((time, qdisc)))
}

fn instructions(client: &mut Client, qdiscs: &[(&str, &str)], cases: &[Case]) -> Result<Table> {
    let head = ["qdisc"]
        .into_iter()
        .chain(cases.iter().map(|case| case.name))
        .chain(["bytes"])
        .map(Into::into)
        .collect();
    let (mut table, mut baseline) = (Table { labels: 1, head, rows: Vec::new() }, Vec::new());
    for &qdisc in qdiscs {
        let (mut row, mut memory) = (vec![qdisc.0.to_owned()], None);
        for (index, case) in cases.iter().copied().enumerate() {
            row.push(match measure(client, qdisc, case)? {
                None => "-".into(),
                Some((time, _)) if qdisc.0 == "pfifo" => {
                    baseline.push(time);
                    format!("{time:.0}")
                }
                Some((time, listed)) => {
                    memory = memory.or(crate::guest::probe::own_stat(&listed, "memory"));
                    format!("{:+.0}", time - baseline[index])
                }
            });
        }
        row.push(memory.map_or("-".into(), |bytes| bytes.to_string()));
        eprintln!("bench: {}", row.join(" "));
        table.rows.push(row);
    }
    Ok(table)
}

pub(super) fn table(choice: &Choice, gso: bool) -> Result<Table> {
    let is_wanted =
        |it: &(&str, &str)| choice.has_qdisc(it.0) && !(gso && WITHOUT_DEFAULTS.contains(&it.0));
    let qdiscs: Vec<_> = QDISCS.into_iter().filter(is_wanted).collect();
    let cases = if gso { &GSO_CASES[..] } else { &CASES };
    let cases: Vec<Case> = cases.iter().copied().filter(|it| choice.has_case(it.name)).collect();
    instructions(&mut Client::open()?, &qdiscs, &cases)
}
