// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Who uses a qdisc: its flows, and their sums for each host.

use super::entry::{DESTINATION, SOURCE};
use aqm_proto::rtt::flow;
use aqm_proto::{Record, Stat};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::AddAssign;

/// What tells a flow from others. A queue that many share lacks some parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Identity {
    /// The source's and the destination's.
    pub(crate) addresses: [Option<IpAddr>; 2],
    pub(crate) ports: [Option<u64>; 2],
    pub(crate) protocol: Option<u64>,
    pub(crate) class: Option<u64>,
}

/// What a flow has done, or several together.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub(crate) flows: u64,
    pub(crate) bytes: u64,
    pub(crate) drops: u64,
    pub(crate) marks: u64,
    /// The longest, in microseconds.
    pub(crate) wait: u64,
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.flows += other.flows;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.drops = self.drops.saturating_add(other.drops);
        self.marks = self.marks.saturating_add(other.marks);
        self.wait = self.wait.max(other.wait);
    }
}

impl Usage {
    /// What has been added since. A flow that has fewer bytes than before has begun again.
    pub(crate) fn since(self, earlier: Self) -> Self {
        let earlier = if self.bytes < earlier.bytes { Self::default() } else { earlier };
        Self {
            bytes: self.bytes - earlier.bytes,
            drops: self.drops.saturating_sub(earlier.drops),
            marks: self.marks.saturating_sub(earlier.marks),
            ..self
        }
    }
}

pub(crate) type Flows = BTreeMap<Identity, Usage>;

/// Flows in a tunnel may look alike, and then count together.
pub(crate) fn flows(records: &[Record]) -> Flows {
    let mut flows = Flows::new();
    for record in records {
        let get = |stat: &Stat| record.get(stat.attribute);
        let identity = Identity {
            addresses: [SOURCE.of(record), DESTINATION.of(record)],
            ports: [get(&flow::SOURCE_PORT), get(&flow::DESTINATION_PORT)],
            protocol: get(&flow::PROTOCOL),
            class: get(&flow::CLASS),
        };
        let [bytes, drops, marks, wait] =
            [&flow::BYTES, &flow::DROPS, &flow::MARKS, &flow::WAIT].map(|it| get(it).unwrap_or(0));
        *flows.entry(identity).or_default() += Usage { flows: 1, bytes, drops, marks, wait };
    }
    flows
}

/// One host, as a sender or as a receiver.
pub(crate) struct Host {
    pub(crate) address: IpAddr,
    /// `src` or `dst`.
    pub(crate) role: &'static str,
    pub(crate) usage: Usage,
}

/// The hosts of these flows, the busiest first.
pub(crate) fn hosts(flows: &Flows) -> Vec<Host> {
    let mut sums: BTreeMap<(IpAddr, &str), Usage> = BTreeMap::new();
    for (identity, usage) in flows {
        for (address, role) in identity.addresses.into_iter().zip(["src", "dst"]) {
            address.into_iter().for_each(|it| *sums.entry((it, role)).or_default() += *usage);
        }
    }
    let mut hosts: Vec<_> =
        sums.into_iter().map(|((address, role), usage)| Host { address, role, usage }).collect();
    hosts.sort_by_key(|it| std::cmp::Reverse(it.usage.bytes));
    hosts
}
