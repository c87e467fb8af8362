// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the qdiscs under test and the kernel's counters.

use super::adaptive_red;
use super::helpers::received_by_address;
use super::network::{receiver, sender, Network};
use super::port::Port;
use super::shell::inside;
use super::traffic::Traffic;
use crate::scenario::{Generator, Job, Load, Rates};
use anyhow::{Context, Result};
use aqm_proto::{Record, Stat, DECIMAL_ONE};
use aqmtc::netlink::{self, Attribute, Client, Listed, Verb};
use aqmtc::qdisc::show::{self, Style};
use std::fs::read_to_string;
use std::time::Instant;

/// The handle that the lab gives every qdisc under test.
const UNDER_TEST: u16 = 0x10;

/// One qdisc under test.
pub struct Gauge {
    client: Client,
    device: u32,
    pub rates: Rates,
}

impl Gauge {
    pub fn open(port: &Port) -> Result<Self> {
        inside(&port.node, || {
            Ok(Self {
                client: Client::open()?,
                device: netlink::device_index(&port.device)?,
                rates: port.rates.clone(),
            })
        })
    }

    pub fn read(&mut self) -> Result<Listed> {
        let ours =
            |it: &Listed| it.place.device == self.device && it.place.handle.major == UNDER_TEST;
        self.client.qdiscs(false)?.into_iter().find(ours).context("the qdisc under test has gone")
    }

    /// Returns the probability that it starts from.
    pub fn make_red_adapt(&mut self, packet_bytes: usize) -> Result<Option<f64>> {
        let red = self.read()?;
        let packet_seconds = packet_bytes as f64 / self.rates.0 .0 as f64;
        adaptive_red::start(&mut self.client, &red, packet_seconds)?;
        Ok(adaptive_red::max_p(&red))
    }

    pub fn change(&mut self, qdisc: &Listed, option: Attribute) -> Result<()> {
        self.client.request(Verb::Change, qdisc.place, Some(&qdisc.kind), vec![option])
    }

    pub fn entries(&mut self) -> Result<Vec<Record>> {
        let qdisc = self.read()?;
        self.client.entries(&qdisc)
    }

    pub fn json(&mut self) -> Result<serde_json::Value> {
        let qdisc = self.read()?;
        show::to_json(&mut self.client, &qdisc, false, Style { stats: 1, ..Style::default() })
            .map(Into::into)
    }
}

/// One of our own statistics, by name.
pub fn own_stat(qdisc: &Listed, name: &str) -> Option<u64> {
    let stat = aqmtc::options::kind_named(&qdisc.kind)?.stats().find(|stat| stat.name == name)?;
    qdisc.stats().get(stat.attribute)
}

pub fn decimal(value: u64) -> f64 {
    value as f64 / DECIMAL_ONE as f64
}

pub fn field(record: &Record, stat: &Stat) -> u64 {
    record.get(stat.attribute).unwrap_or(0)
}

/// A counter of this thread's namespace.
fn net_counter(name: &str) -> Result<u64> {
    let text = read_to_string("/proc/thread-self/net/netstat")?;
    let lines: Vec<&str> = text.lines().collect();
    let pairs = lines.chunks_exact(2).flat_map(|pair| pair[0].split(' ').zip(pair[1].split(' ')));
    let ipv6 = read_to_string("/proc/thread-self/net/snmp6")?;
    let ipv6 =
        ipv6.lines().filter_map(|line| line.strip_prefix("Ip6")?.split_once(char::is_whitespace));
    Ok(pairs
        .chain(ipv6)
        .filter(|pair| pair.0 == name)
        .filter_map(|pair| pair.1.trim().parse::<u64>().ok())
        .sum())
}

/// Every counter at one moment.
pub struct Snapshot {
    pub at: Instant,
    pub bottlenecks: Vec<Listed>,
    pub edges: Vec<Listed>,
    /// Bytes by group and flow.
    pub received: Vec<Vec<u64>>,
    pub timeouts: u64,
    pub reordered: u64,
    pub marks: u64,
    /// Drops in queues that are not under test.
    pub stray_drops: u64,
    /// Clock ticks: idle, and in all.
    pub cpu: (u64, u64),
}

impl Snapshot {
    pub fn take(
        job: &Job,
        network: &Network<'_>,
        traffic: &mut Traffic<'_>,
        gauges: [&mut [Gauge]; 2],
    ) -> Result<Self> {
        let at = Instant::now();
        let [bottlenecks, edges] =
            gauges.map(|gauges| gauges.iter_mut().map(Gauge::read).collect::<Result<Vec<_>>>());
        traffic.drain();
        let mut received: Vec<Vec<u64>> =
            job.setup.groups.iter().map(|group| vec![0; group.count.0]).collect();
        traffic.flows.iter().for_each(|flow| received[flow.group][flow.index] = flow.received);
        let (mut timeouts, mut marks) = (0, 0);
        for (index, group) in job.setup.groups.iter().enumerate() {
            if group.load == Load::Bulk && job.setup.generator == Generator::Iperf3 {
                let counts = received_by_address(index)?;
                for (flow, bytes) in received[index].iter_mut().enumerate() {
                    *bytes = counts.get(&network.flow_address(index, flow)).copied().unwrap_or(0);
                }
            }
            timeouts += inside(&sender(index), || net_counter("TCPTimeouts"))?;
            marks += inside(&receiver(index), || net_counter("InCEPkts"))?;
        }

        let backlog_drops = |line: &str| u64::from_str_radix(line.split(' ').nth(1)?, 16).ok();
        let mut stray_drops =
            read_to_string("/proc/net/softnet_stat")?.lines().filter_map(backlog_drops).sum();
        for node in network.nodes() {
            let qdiscs = inside(&node, || Client::open()?.qdiscs(false))?;
            // htb's count repeats its children's, and a scenario's own qdiscs are meant to drop.
            let ours = qdiscs.iter().filter(|it| {
                ["netem", "fq"].contains(&&it.kind[..]) && !node.starts_with("router")
            });
            stray_drops += ours.map(|it| u64::from(it.counters.drops)).sum::<u64>();
        }
        let stat = read_to_string("/proc/stat")?;
        let ticks: Vec<u64> =
            stat.split_whitespace().skip(1).take(8).filter_map(|word| word.parse().ok()).collect();
        let cpu = (ticks.get(3).copied().unwrap_or(0), ticks.iter().sum());
        Ok(Self {
            at,
            bottlenecks: bottlenecks?,
            edges: edges?,
            received,
            timeouts,
            reordered: traffic.datagrams.reordered,
            marks,
            stray_drops,
            cpu,
        })
    }
}
