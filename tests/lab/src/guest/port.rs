// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device that holds a qdisc under test, and the changes of its rate.
//!
//! ```text
//! [2: tbf, the gate] - [1: htb, the rate] - 10: the qdisc under test
//! ```
//!
//! htb cannot stop: it would sleep off its debt long after an outage. So a link that has one gets a gate.

use super::cake_mq;
use super::shell::{inside, pipe, run};
use crate::scenario::quantity::Rate;
use crate::scenario::{spec, Job, Rates};
use anyhow::{ensure, Context, Result};
use std::collections::hash_map::{Entry, HashMap};
use std::io::Write;
use std::net::{IpAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// A gate lets a packet through as it shuts.
const OPEN: &str = "tbf rate 100gbit burst 10m limit 1";
const SHUT: &str = "tbf rate 64bit burst 9100 limit 1";

pub struct Port {
    pub node: String,
    pub device: String,
    /// 0 at an edge.
    pub rates: Rates,
    /// The address at the wire's other end.
    pub neighbour: IpAddr,
}

/// Something to do in a node.
pub enum Order {
    /// A line for tc or aqmtc.
    Line(&'static str, String),
    /// A packet, which makes a qdisc that sleeps look at its new rate.
    Wake(IpAddr),
}

fn tool_for(words: &[String]) -> &'static str {
    aqmtc::options::kind_named(&words[0]).map_or("tc", |_| "aqmtc")
}

impl Port {
    fn gate(&self, verb: &str, words: &str) -> String {
        format!("qdisc {verb} dev {} root handle 2: {words}", self.device)
    }

    fn class(&self, verb: &str, rate: Rate) -> String {
        let (device, rate) = (&self.device, rate.0);
        format!("class {verb} dev {device} parent 1: classid 1:1 htb rate {rate}bps quantum 60000")
    }

    fn top(&self) -> &'static str {
        if self.rates.has_outage() {
            "parent 2:1"
        } else {
            "root"
        }
    }

    /// A qdisc that is `shaped` goes under the class.
    fn qdisc(&self, verb: &str, words: &[String], shaped: bool) -> String {
        let place = if shaped { "parent 1:1" } else { self.top() };
        format!("qdisc {verb} dev {} {place} handle 10: {}", self.device, words.join(" "))
    }

    pub fn attach(&self, words: &[String], shaped: bool) -> Result<()> {
        let (node, module) = (&self.node, aqmtc::options::module_of(&words[0]));
        if tool_for(words) != "tc" && !std::fs::exists(format!("/sys/module/{module}"))? {
            let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
            run(&format!("insmod /lib/modules/{}/updates/{module}.ko", release.trim()))?;
        }
        if words[0] == cake_mq::KIND {
            return inside(node, || cake_mq::attach(&self.device, 0x10, &words[1..].join(" ")));
        }
        if self.rates.has_outage() {
            run(&format!("tc -n {node} {}", self.gate("add", OPEN)))?;
        }
        if shaped {
            let htb =
                format!("qdisc add dev {} {} handle 1: htb default 1", self.device, self.top());
            pipe(
                &["tc", "-n", node, "-batch", "-"],
                &format!("{htb}\n{}\n", self.class("add", self.rates.0)),
            )?;
        }
        run(&format!("{} -n {node} {}", tool_for(words), self.qdisc("add", words, shaped)))
            .map(drop)
    }

    /// What its changes of rate take, and when.
    fn orders(&self, job: &Job) -> Result<Vec<(Duration, Order)>> {
        let (spec, mut orders) = (&job.contender.spec, Vec::new());
        let (mut current, mut is_open) = (spec::expand(spec, self.rates.0, job.setup.mtu)?, true);
        for change in &self.rates.1 {
            let (at, rate) = (change.at.get(), Rate(change.rate.0));
            if std::mem::replace(&mut is_open, rate.0 != 0) != is_open {
                orders.push((
                    at,
                    Order::Line("tc", self.gate("change", if is_open { OPEN } else { SHUT })),
                ));
                orders.extend(
                    is_open.then(|| (at + Duration::from_millis(1), Order::Wake(self.neighbour))),
                );
            }
            if is_open {
                let words = spec::expand(spec, rate, job.setup.mtu)?;
                let shaped = !spec::shapes(&words);
                orders.extend(shaped.then(|| (at, Order::Line("tc", self.class("change", rate)))));
                if words != current {
                    orders.push((
                        at,
                        Order::Line(tool_for(&words), self.qdisc("change", &words, shaped)),
                    ));
                    current = words;
                }
            }
        }
        Ok(orders)
    }
}

/// Carries out the ports' changes. A trace has too many to start a program for each.
#[derive(Default)]
pub struct Timetable {
    /// The latest first.
    orders: Vec<(Duration, String, Order)>,
    tools: HashMap<(String, &'static str), Child>,
}

impl Timetable {
    pub fn new(job: &Job, ports: &[Port]) -> Result<Self> {
        let mut it = Self::default();
        for port in ports {
            for (at, order) in port.orders(job)? {
                if let Order::Line(tool, _) = order {
                    if let Entry::Vacant(entry) = it.tools.entry((port.node.clone(), tool)) {
                        let mut command = Command::new(tool);
                        entry.insert(
                            command
                                .args(["-n", &port.node, "-batch", "-"])
                                .stdin(Stdio::piped())
                                .spawn()?,
                        );
                    }
                }
                it.orders.push((at, port.node.clone(), order));
            }
        }
        it.orders.sort_by_key(|order| order.0);
        it.orders.reverse();
        Ok(it)
    }

    pub fn next(&self) -> Option<Duration> {
        self.orders.last().map(|order| order.0)
    }

    pub fn do_next(&mut self) -> Result<()> {
        match self.orders.pop() {
            Some((_, node, Order::Line(tool, line))) => {
                let input = self.tools.get_mut(&(node, tool)).and_then(|it| it.stdin.as_mut());
                input
                    .context("no pipe")?
                    .write_all((line + "\n").as_bytes())
                    .context("a change of rate has failed")
            }
            Some((_, node, Order::Wake(address))) => inside(&node, || {
                UdpSocket::bind(if address.is_ipv6() { "[::]:0" } else { "0.0.0.0:0" })?
                    .send_to(&[], (address, 9))?;
                Ok(())
            }),
            None => Ok(()),
        }
    }

    pub fn finish(self) -> Result<()> {
        for mut tool in self.tools.into_values() {
            ensure!(tool.wait()?.success(), "a change of rate has failed");
        }
        Ok(())
    }
}
