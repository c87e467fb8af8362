// SPDX-License-Identifier: GPL-2.0 OR MIT

//! All of an ingress's peers, each in the slot that is its aggregate's number in the qdisc.

use super::aggregate::Aggregate;
use super::config::Arguments;
use super::edge::Edge;
use super::key::Key;
use super::log;
use super::peer::{Host, Peer};
use super::resolver::Resolver;
use super::socket::{Expiry, ProbeSocket};
use super::wire::Message;
use crate::daemon::now;
use crate::prefix;
use anyhow::Result;
use aqm_proto::feedback::{Measurement, Report};
use aqm_proto::table::MAX_PREFIXES;
use std::collections::HashMap;
use std::net::SocketAddr;

/// The least nanoseconds between scouts, to whichever peers.
const SCOUT_GAP: u64 = 50_000_000;

pub(super) struct Aggregates<'a> {
    arguments: &'a Arguments,
    edge: Edge,
    resolver: Resolver,
    next_scout: u64,
    /// A peer keeps its slot when others come and go, and so its state in the qdisc.
    slots: Vec<Option<Aggregate>>,
    by_session: HashMap<u64, usize>,
    /// The round trips that an earlier agent measured, until their peers first answer.
    inherited: HashMap<SocketAddr, i64>,
    reports: Vec<Report>,
    table_changed: bool,
}

impl<'a> Aggregates<'a> {
    pub(super) fn open(arguments: &'a Arguments, device: &str) -> Result<Self> {
        let mut edge = Edge::open(device)?;
        Ok(Self {
            arguments,
            inherited: edge.base_rtts()?,
            edge,
            resolver: Resolver::start()?,
            next_scout: 0,
            slots: Vec::new(),
            by_session: HashMap::new(),
            reports: Vec::new(),
            table_changed: false,
        })
    }

    /// The number of slots.
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    fn each(&self) -> impl Iterator<Item = (usize, &Aggregate)> {
        self.slots.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.as_ref()?)))
    }

    fn report(&mut self, index: usize, measurement: Measurement) {
        let Some(address) = self.slots[index].as_ref().map(Aggregate::address) else { return };
        let (peer, port) = (prefix::bits(address.ip()), address.port());
        self.reports.push(Report { aggregate: index as u16, peer, port, measurement });
    }

    /// Probes these peers from now on.
    pub(super) fn set_peers(&mut self, peers: Vec<Peer>) -> Result<()> {
        let mut leaving: HashMap<Host, usize> =
            self.each().map(|(index, it)| (it.peer.host.clone(), index)).collect();
        let mut joining = Vec::new();
        for peer in peers {
            match leaving
                .remove(&peer.host)
                .and_then(|index| Some((index, self.slots[index].as_mut()?)))
            {
                Some((index, aggregate)) => {
                    let is_limited_anew = aggregate.peer.allowed != peer.allowed;
                    aggregate.refresh(peer);
                    if is_limited_anew {
                        self.accept_prefixes(index);
                    }
                }
                None => joining.push(Aggregate::new(peer)?),
            }
        }
        for (host, index) in leaving {
            log(format_args!("{host} is no longer a peer"));
            self.report(index, Measurement::Stopped);
            self.slots[index] = None;
        }
        let mut joining = joining.into_iter();
        self.slots.iter_mut().filter(|slot| slot.is_none()).for_each(|slot| *slot = joining.next());
        self.slots.extend(joining.map(Some));
        self.slots
            .truncate(self.slots.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        self.by_session = self.each().map(|(index, it)| (it.session, index)).collect();
        self.table_changed = true;
        Ok(())
    }

    pub(super) fn probe(
        &mut self,
        index: usize,
        socket: &ProbeSocket,
        keys: &[Key],
        clock: &dyn Fn(u64) -> u64,
    ) {
        while let Some((host, addresses)) = self.resolver.answer() {
            if let Some(aggregate) = self.slots.iter_mut().flatten().find(|it| it.peer.host == host)
            {
                aggregate.resolved(addresses);
            }
        }
        let Some(Some(aggregate)) = self.slots.get_mut(index) else { return };
        let was_silent = aggregate.silent;
        aggregate.probe(socket, keys, &mut self.resolver, clock(now()), clock);
        self.table_changed |= aggregate.silent != was_silent;
        if aggregate.silent {
            self.report(index, Measurement::Silent);
        } else if self.edge.traces && self.next_scout <= now() {
            self.scout(index, socket, clock);
        }
    }

    /// Follows the probe that has just left with a scout, if its path is due for one.
    fn scout(&mut self, index: usize, socket: &ProbeSocket, clock: &dyn Fn(u64) -> u64) {
        let (Some(aggregate), Ok(token)) = (&mut self.slots[index], crate::random()) else {
            return;
        };
        if let Some(hops) = aggregate.ingress.scout(clock(now()), token) {
            // One that cannot be sent is one that no router answers.
            let _ = socket.scout(&token.to_be_bytes(), aggregate.address(), hops);
            self.next_scout = now() + SCOUT_GAP;
        }
    }

    /// Takes a router's answer to a scout.
    pub(super) fn expired(&mut self, expiry: &Expiry, arrived: u64) {
        let plain = |it: SocketAddr| (it.ip().to_canonical(), it.port());
        let asked =
            self.slots.iter_mut().flatten().find(|it| plain(it.address()) == plain(expiry.to));
        let Some(Aggregate { ingress, .. }) = asked else { return };
        let quoted = expiry.quoted.first_chunk().map(|it| u64::from_be_bytes(*it));
        if let Some(token) = quoted.or_else(|| ingress.only_scout(arrived)) {
            ingress.hops.expired(token, expiry.router, arrived);
        }
    }

    /// Takes an authentic answer to a probe.
    pub(super) fn receive(&mut self, message: &Message, arrived: u64) {
        let Some(&index) = self.by_session.get(&message.session) else { return };
        let Some(aggregate) = &mut self.slots[index] else { return };
        if let Some(base_rtt) = self.inherited.remove(&aggregate.address()) {
            aggregate.ingress.inherit(base_rtt);
        }
        aggregate.ingress.discounts_jitter = self.edge.discounts_jitter;
        let news = aggregate.ingress.receive(message, arrived);
        if let Some(announced) = news.announced {
            aggregate.announced = announced;
            self.accept_prefixes(index);
        }
        news.measurements.into_iter().for_each(|measurement| self.report(index, measurement));
    }

    fn accept_prefixes(&mut self, index: usize) {
        let others: usize =
            self.each().filter(|it| it.0 != index).map(|(_, it)| it.prefixes.len()).sum();
        let Some(Aggregate { peer, announced, prefixes, .. }) = &mut self.slots[index] else {
            return;
        };
        let (mut accepted, refused): (Vec<_>, Vec<_>) =
            announced.iter().partition(|it| self.arguments.allows(peer, it));
        let host = &peer.host;
        if let Some(first) = refused.first() {
            log(format_args!(
                "{host} may not announce {first}; ignoring {} of its prefixes",
                refused.len()
            ));
        }
        if others + accepted.len() > MAX_PREFIXES {
            log(format_args!(
                "the table is full at {MAX_PREFIXES} prefixes; ignoring some of {host}"
            ));
            accepted.truncate(MAX_PREFIXES - others);
        }
        log(format_args!("{host} announces {} prefixes", accepted.len()));
        (*prefixes, self.table_changed) = (accepted, true);
    }

    pub(super) fn has_reports(&self) -> bool {
        !self.reports.is_empty()
    }

    /// Hands the table and the reports to the qdisc.
    pub(super) fn feed(&mut self) -> Result<()> {
        if std::mem::take(&mut self.table_changed) {
            let mut table = Vec::new();
            for (index, aggregate) in self.each() {
                table.extend(
                    aggregate
                        .prefixes
                        .iter()
                        .map(|net| (prefix::entry(*net, index as u32), aggregate.silent)),
                );
            }
            // A prefix that several announce goes to the first of them that answers.
            table.sort_unstable_by_key(|(it, silent)| (it.address, it.length, *silent, it.value));
            table.dedup_by_key(|(it, _)| (it.address, it.length));
            self.edge
                .set_table(table.into_iter().map(|(prefix, _)| prefix).collect(), self.slots.len());
        }
        self.edge.feed(&std::mem::take(&mut self.reports))
    }

    /// Tells the qdisc to stop dropping.
    pub(super) fn stop(mut self) -> Result<()> {
        (0..self.len()).for_each(|index| self.report(index, Measurement::Stopped));
        self.feed()
    }
}
