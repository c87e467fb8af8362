// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The agent's loop.

use super::config::{Arguments, Peer};
use super::edge::Edge;
use super::egress::Egress;
use super::ingress::Ingress;
use super::key::Key;
use super::log;
use super::socket::{now, ProbeSocket};
use super::wire::{Body, Message};
use crate::{prefix, random};
use anyhow::Result;
use aqm_proto::feedback::{Measurement, Report};
use aqm_proto::table::MAX_PREFIXES;
use ipnet::IpNet;
use nix::errno::Errno;
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::collections::HashMap;
use std::os::fd::AsFd;

/// Reports wait at most this many nanoseconds for others to share a netlink message with.
const FEED_INTERVAL: u64 = 20_000_000;
/// Packets read before the timers are looked at again, so that a flood cannot stop the probing.
const READ_BUDGET: usize = 8192;

struct Aggregate<'a> {
    peer: &'a Peer,
    ingress: Ingress,
    prefixes: Vec<IpNet>,
    silent: bool,
}

struct Agent<'a> {
    arguments: &'a Arguments,
    key: Key,
    socket: ProbeSocket,
    clock: &'a dyn Fn(u64) -> u64,
    egress: Option<Egress>,
    edge: Option<Edge>,
    aggregates: Vec<Aggregate<'a>>,
    by_session: HashMap<u64, usize>,
    reports: Vec<Report>,
    table_changed: bool,
}

impl<'a> Agent<'a> {
    fn new(arguments: &'a Arguments, clock: &'a dyn Fn(u64) -> u64) -> Result<Self> {
        arguments.check()?;
        let key = Key::load(&arguments.key_file)?;
        let egress =
            arguments.is_egress().then(|| Egress::new(arguments.announced()?)).transpose()?;
        let mut edge = arguments
            .dev
            .as_deref()
            .map(|device| Edge::open(device, arguments.peer.len()))
            .transpose()?;
        let inherited = edge.as_mut().map(Edge::base_rtts).transpose()?.unwrap_or_default();
        let (mut aggregates, mut by_session) = (Vec::new(), HashMap::new());
        for peer in &arguments.peer {
            let session = random()?;
            let mut ingress = Ingress::new(session);
            if let Some(&base_rtt) = inherited.get(&peer.address) {
                ingress.delay.inherit(base_rtt);
            }
            by_session.insert(session, aggregates.len());
            aggregates.push(Aggregate { peer, ingress, prefixes: Vec::new(), silent: true });
        }
        let socket = ProbeSocket::bind(arguments.port())?;
        Ok(Self {
            arguments,
            key,
            socket,
            clock,
            egress,
            edge,
            aggregates,
            by_session,
            reports: Vec::new(),
            table_changed: false,
        })
    }

    fn report(&mut self, index: usize, measurement: Measurement) {
        let address = self.aggregates[index].peer.address;
        self.reports.push(Report {
            aggregate: index as u16,
            peer: prefix::bits(address.ip()),
            port: address.port(),
            measurement,
        });
    }

    fn probe(&mut self, index: usize) {
        let aggregate = &mut self.aggregates[index];
        let probe = aggregate.ingress.probe().seal(&self.key);
        // A probe that cannot be sent shows as silence.
        if let Ok(at) = self.socket.send(&probe, aggregate.peer.address) {
            aggregate.ingress.sent((self.clock)(at));
        }
        let silent = aggregate.ingress.is_silent((self.clock)(now()));
        if silent != aggregate.silent {
            log(format_args!(
                "{} {}",
                aggregate.peer.address,
                if silent { "is silent" } else { "answers" }
            ));
            (aggregate.silent, self.table_changed) = (silent, true);
        }
        if silent {
            self.report(index, Measurement::Silent);
        }
    }

    fn read(&mut self) {
        self.socket.take_send_stamps();
        for _ in 0..READ_BUDGET {
            let Some(datagram) = self.socket.receive() else { break };
            let Some(message) = Message::open(&self.key, &datagram.bytes) else { continue };
            let arrived = (self.clock)(datagram.at);
            if let Body::Probe { .. } = message.body {
                let answer = self
                    .egress
                    .as_mut()
                    .and_then(|it| it.answer(&message, arrived, (self.clock)(now())));
                if let Some((answer, to)) = answer.zip(datagram.from) {
                    let _ = self.socket.send(&answer.seal(&self.key), to);
                }
            } else if let Some(&index) = self.by_session.get(&message.session) {
                let news = self.aggregates[index].ingress.receive(&message, arrived);
                news.measurements
                    .into_iter()
                    .for_each(|measurement| self.report(index, measurement));
                news.announced.into_iter().for_each(|prefixes| self.learn(index, prefixes));
            }
        }
    }

    fn learn(&mut self, index: usize, announced: Vec<IpNet>) {
        let peer = self.aggregates[index].peer;
        let others: usize = self.aggregates.iter().map(|it| it.prefixes.len()).sum::<usize>()
            - self.aggregates[index].prefixes.len();
        let (mut accepted, refused): (Vec<_>, Vec<_>) =
            announced.into_iter().partition(|it| self.arguments.allows(peer, it));
        if let Some(first) = refused.first() {
            log(format_args!(
                "{} may not announce {first}; ignoring {} of its prefixes",
                peer.address,
                refused.len()
            ));
        }
        if others + accepted.len() > MAX_PREFIXES {
            log(format_args!(
                "the table is full at {MAX_PREFIXES} prefixes; ignoring some of {}",
                peer.address
            ));
            accepted.truncate(MAX_PREFIXES - others);
        }
        log(format_args!("{} announces {} prefixes", peer.address, accepted.len()));
        (self.aggregates[index].prefixes, self.table_changed) = (accepted, true);
    }

    fn feed(&mut self) -> Result<()> {
        let Some(edge) = &mut self.edge else { return Ok(()) };
        if std::mem::take(&mut self.table_changed) {
            let mut table = Vec::new();
            for (index, aggregate) in (0..).zip(&self.aggregates) {
                table.extend(
                    aggregate
                        .prefixes
                        .iter()
                        .map(|net| (prefix::entry(*net, index), aggregate.silent)),
                );
            }
            // A prefix that several announce goes to the first of them that answers.
            table.sort_unstable_by_key(|(it, silent)| (it.address, it.length, *silent, it.value));
            table.dedup_by_key(|(it, _)| (it.address, it.length));
            edge.set_table(table.into_iter().map(|(prefix, _)| prefix).collect());
        }
        edge.feed(&std::mem::take(&mut self.reports))
    }

    fn reload(&mut self) {
        match (&mut self.egress, self.arguments.announced()) {
            (Some(egress), Ok(prefixes)) => egress.announce(prefixes),
            (_, Err(error)) => log(format_args!("{error:#}; still announcing the old list")),
            (None, Ok(_)) => {}
        }
    }
}

/// Runs until SIGTERM or SIGINT. `clock` turns the monotonic clock's nanoseconds into the agent's.
pub fn run(arguments: &Arguments, clock: impl Fn(u64) -> u64) -> Result<()> {
    let mask = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    mask.thread_block()?;
    let signals = SignalFd::with_flags(&mask, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let mut agent = Agent::new(arguments, &clock)?;

    // Peers are probed in turn across the interval, so that many of them make no burst.
    let peers = agent.aggregates.len();
    let gap = arguments.interval.as_nanos() as u64 / peers.max(1) as u64;
    let (mut next_peer, mut next_probe, mut next_feed) =
        (0, if peers == 0 { u64::MAX } else { now() }, 0);
    loop {
        agent.read();
        let time = now();
        next_probe = next_probe.max(time.saturating_sub(arguments.interval.as_nanos() as u64 / 2));
        while next_probe <= time {
            agent.probe(next_peer);
            // Up to a tenth off, or probes could fall into step with a periodic sender and all be lost.
            next_probe += gap - gap / 10 + random()? % (gap / 5 + 1);
            next_peer = (next_peer + 1) % peers;
        }
        if !agent.reports.is_empty() && next_feed <= time {
            agent.feed()?;
            next_feed = time + FEED_INTERVAL;
        }

        let wake = if agent.reports.is_empty() { next_probe } else { next_probe.min(next_feed) };
        let timeout = PollTimeout::try_from(wake.saturating_sub(now()).div_ceil(1_000_000))
            .unwrap_or(PollTimeout::MAX);
        let mut watched =
            [agent.socket.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut watched, timeout) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        if watched[1].any() != Some(true) {
            continue;
        }
        match signals.read_signal()? {
            Some(signal) if signal.ssi_signo == Signal::SIGHUP as u32 => agent.reload(),
            Some(_) => break,
            None => {}
        }
    }
    (0..peers).for_each(|index| agent.report(index, Measurement::Stopped));
    agent.feed()
}
