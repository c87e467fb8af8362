// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A flow, an aggregate or a class, as text and JSON.

use crate::{options, prefix};
use aqm_proto::attribute::Attributes;
use aqm_proto::eaqm_edge::aggregate::{PEER_HIGH, PEER_LOW};
use aqm_proto::rtt::{class, flow};
use aqm_proto::{Record, Stat};
use serde_json::{json, Map, Value};
use std::net::IpAddr;

/// An address, which travels as two statistics.
pub(crate) struct Address {
    name: &'static str,
    halves: [Stat; 2],
}

pub(crate) const PEER: Address = Address { name: "peer", halves: [PEER_HIGH, PEER_LOW] };
pub(crate) const SOURCE: Address =
    Address { name: "src", halves: [flow::SOURCE_HIGH, flow::SOURCE_LOW] };
pub(crate) const DESTINATION: Address =
    Address { name: "dst", halves: [flow::DESTINATION_HIGH, flow::DESTINATION_LOW] };

impl Address {
    pub(crate) fn of(&self, record: &Record) -> Option<IpAddr> {
        let [high, low] = self.halves.each_ref().map(|it| record.get(it.attribute).map(u128::from));
        Some(prefix::address((high? << 64) | low?))
    }

    /// Its name and value, if it is among these statistics.
    fn among(&self, stats: &[Stat], record: &Record) -> Option<(&'static str, IpAddr)> {
        stats.iter().find(|it| it.name == self.halves[0].name)?;
        Some((self.name, self.of(record)?))
    }
}

/// An entry's statistics without the halves of addresses, which are shown as `peer`, `src` and `dst`.
pub fn listed_stats(stats: &[Stat]) -> &[Stat] {
    match stats {
        [high, _, rest @ ..] if high.name == PEER_HIGH.name => rest,
        [rest @ .., high, _, _, _] if high.name == flow::SOURCE_HIGH.name => rest,
        all => all,
    }
}

/// A flow or aggregate in JSON.
pub fn entry_to_json(stats: &[Stat], record: &Record) -> Map<String, Value> {
    let addresses =
        [PEER, SOURCE, DESTINATION].into_iter().filter_map(|it| it.among(stats, record));
    let addresses = addresses.map(|(name, address)| (name.into(), json!(address.to_string())));
    addresses.chain(options::stats_to_json(listed_stats(stats), record)).collect()
}

/// A flow or aggregate in words.
pub fn entry_to_text(stats: &[Stat], record: &Record) -> String {
    let words =
        |it: Address| it.among(stats, record).map(|(name, address)| format!("{name} {address}"));
    let all = words(PEER).into_iter().chain(options::stats_to_text(listed_stats(stats), record));
    all.chain(words(SOURCE)).chain(words(DESTINATION)).collect::<Vec<_>>().join(" ")
}

/// The classes among a qdisc's own statistics.
pub(crate) fn classes(own_stats: &[u8]) -> Vec<Record> {
    let nested = Attributes(own_stats).flatten().filter(|it| it.0 == class::NESTED);
    nested.map(|(_, bytes)| Record::decode(bytes)).collect()
}
