// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The processes that run beside the lab: iperf3, EAQM agents, and a scenario's own commands.

use super::network::{receiver, router, sender, Network, HOME};
use super::shell::{inside, run};
use crate::scenario::{Generator, Job, Load};
use anyhow::{ensure, Result};
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

const KEY_FILE: &str = "/run/key";
const FIRST_IPERF_PORT: usize = 5201;

/// A process to start later.
pub struct Launch {
    pub at: Duration,
    node: Option<String>,
    words: Vec<String>,
}

impl Launch {
    fn new(at: Duration, node: String, line: &str) -> Self {
        Self { at, node: Some(node), words: line.split(' ').map(Into::into).collect() }
    }

    pub fn start(&self) -> Result<Child> {
        let spawn = || {
            Ok(Command::new(&self.words[0]).args(&self.words[1..]).stdout(Stdio::null()).spawn()?)
        };
        self.node.as_ref().map_or_else(spawn, |node| inside(node, spawn))
    }

    /// Whether its failure spoils the run. A scenario may well kill an agent.
    pub fn must_succeed(&self) -> bool {
        self.node.is_none() || self.words[0] == "iperf3"
    }

    pub fn describe(&self) -> String {
        self.words.join(" ")
    }
}

/// What must run before the traffic begins, and what starts during it, latest first.
pub fn plan(job: &Job, network: &Network<'_>) -> Result<(Vec<Launch>, Vec<Launch>)> {
    let (mut before, mut during) = (Vec::new(), Vec::new());
    let mut random = fastrand::Rng::with_seed(job.seed);
    let end = job.setup.end().get();
    if job.contender.labels {
        run("aqmtc label on")?;
    }
    std::fs::write(KEY_FILE, aqmtc::eaqm::key::generate()?)?;
    for (index, group) in job.setup.groups.iter().enumerate() {
        if let Some(edge) = network.edges.get(&index) {
            let egress = format!("egress{index}");
            let (offset, drift) = (group.clock_offset.get().as_secs(), group.clock_drift_ppm);
            let agent = if (offset, drift) == (0, 0.0) {
                "aqmtc eaqm agent".into()
            } else {
                format!("aqm-lab skewed-agent {offset} {drift}")
            };
            let probe = format!(
                "aqmtc eaqm agent --key-file {KEY_FILE} --dev {} --peer {}",
                edge.device,
                network.node_address(&egress)
            );
            before.push(Launch::new(
                Duration::ZERO,
                egress,
                &format!("{agent} --key-file {KEY_FILE} --announce {}", network.flow_subnet(index)),
            ));
            before.push(Launch::new(Duration::ZERO, edge.node.clone(), &probe));
        }
        if group.load == Load::Bulk && job.setup.generator == Generator::Iperf3 {
            for flow in 0..group.count.0 {
                let (port, address) = (FIRST_IPERF_PORT + flow, network.flow_address(index, flow));
                let at = group.start.at(random.f64()).get();
                let seconds = group
                    .stop
                    .map_or(end + Duration::from_secs(10), |stop| stop.get())
                    .saturating_sub(at)
                    .as_secs()
                    .max(1);
                before.push(Launch::new(
                    Duration::ZERO,
                    receiver(index),
                    &format!("iperf3 -s -i 0 -p {port}"),
                ));
                during.push(Launch::new(
                    at,
                    sender(index),
                    &format!("iperf3 -c {address} -i 0 -p {port} -t {seconds} -S {}", group.tos()),
                ));
            }
        }
    }
    let event = |at: Duration, line: &str| Launch {
        at,
        node: None,
        words: ["bash", "-ec", line].map(Into::into).into(),
    };
    during.extend(job.setup.events.iter().map(|it| event(it.at.get(), &it.run)));
    if let Some(line) = &job.contender.daemon {
        let variables = [
            format!("WAN={}", router(0)),
            format!("REFLECTORS={}", network.reflectors().join(" ")),
        ];
        let start =
            ["ip", "netns", "exec", HOME, "env"].map(Into::into).into_iter().chain(variables);
        let shell = event(Duration::ZERO, line);
        before.push(Launch { words: start.chain(shell.words).collect(), ..shell });
    }
    during.sort_by_key(|launch| std::cmp::Reverse(launch.at));
    Ok((before, during))
}

/// Waits until a group's iperf3 servers listen.
pub fn await_servers(job: &Job) -> Result<()> {
    for (index, group) in job.setup.groups.iter().enumerate() {
        let wanted = if group.load == Load::Bulk && job.setup.generator == Generator::Iperf3 {
            group.count.0
        } else {
            0
        };
        let mut tries = 0;
        while wanted != 0
            && run(&format!("ss -N {} -tlnH", receiver(index)))?.lines().count() < wanted
        {
            tries += 1;
            ensure!(tries < 600, "the iperf3 servers did not start");
            std::thread::sleep(Duration::from_millis(100));
        }
    }
    Ok(())
}

/// The bytes that each of a receiver's addresses has had on connections that are open now.
///
/// iperf3's own reports cover windows that start seconds apart, so their sum can exceed the link.
pub fn received_by_address(group: usize) -> Result<HashMap<IpAddr, u64>> {
    let mut received = HashMap::new();
    for line in run(&format!("ss -N {} -tinHO state established", receiver(group)))?.lines() {
        let local = line.split_whitespace().find_map(|word| word.parse::<SocketAddr>().ok());
        let bytes = line
            .split_whitespace()
            .find_map(|word| word.strip_prefix("bytes_received:")?.parse::<u64>().ok());
        if let Some((local, bytes)) = local.zip(bytes) {
            *received.entry(local.ip().to_canonical()).or_default() += bytes;
        }
    }
    Ok(received)
}
