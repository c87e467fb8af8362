// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The agent's loop.

use super::aggregates::Aggregates;
use super::callers::Callers;
use super::config::{Arguments, Lists};
use super::egress::Egress;
use super::key::Key;
use super::log;
use super::socket::{Datagram, ProbeSocket};
use super::wire::{self, Body, Message};
use crate::daemon::{now, Signals};
use crate::random;
use anyhow::Result;
use nix::sys::signal::Signal;
use std::os::fd::AsFd;

/// Reports wait at most this many nanoseconds for others to share a netlink message with.
const FEED_INTERVAL: u64 = 20_000_000;
/// How often an egress looks for ingresses that have stopped.
const SWEEP_INTERVAL: u64 = 1_000_000_000;
/// Packets read before the timers are looked at again, so that a flood cannot stop the probing.
const READ_BUDGET: usize = 8192;

struct Agent<'a> {
    arguments: &'a Arguments,
    keys: Vec<Key>,
    socket: ProbeSocket,
    clock: &'a dyn Fn(u64) -> u64,
    egress: Option<Egress>,
    callers: Callers,
    aggregates: Option<Aggregates<'a>>,
    next_peer: usize,
    next_probe: u64,
    next_feed: u64,
    next_sweep: u64,
}

impl<'a> Agent<'a> {
    fn new(arguments: &'a Arguments, clock: &'a dyn Fn(u64) -> u64) -> Result<Self> {
        let Lists { keys, announced, peers } = arguments.lists()?;
        let egress = arguments.is_egress().then(|| Egress::new(announced)).transpose()?;
        let mut aggregates =
            arguments.dev.as_deref().map(|it| Aggregates::open(arguments, it)).transpose()?;
        aggregates.as_mut().map(|it| it.set_peers(peers)).transpose()?;
        let socket = ProbeSocket::bind(arguments.port(), &arguments.source)?;
        if aggregates.is_some() {
            socket.hear_routers()?;
        }
        Ok(Self {
            arguments,
            keys,
            socket,
            clock,
            egress,
            callers: Callers::default(),
            aggregates,
            next_peer: 0,
            next_probe: now(),
            next_feed: 0,
            next_sweep: 0,
        })
    }

    fn receive(&mut self, datagram: &Datagram) {
        let opened =
            self.keys.iter().find_map(|key| Some((key, Message::open(key, &datagram.bytes)?)));
        let Some(from) = datagram.from else { return };
        let Some((key, message)) = opened else {
            if wire::resembles_ours(&datagram.bytes) {
                self.callers.rejected(from, datagram.at);
            }
            return;
        };
        let arrived = (self.clock)(datagram.at);
        match (&message.body, &mut self.egress, &mut self.aggregates) {
            (Body::Probe { .. }, Some(egress), _) => {
                let Some(answer) = egress.answer(&message, arrived, (self.clock)(now())) else {
                    return;
                };
                // Under the probe's own key, which is the one that its sender is sure to have.
                self.socket.answer(&answer.seal(key), datagram);
                if let Body::Reply(_) = answer.body {
                    self.callers.heard(message.session, from, datagram.at);
                }
            }
            (Body::Challenge(_) | Body::Reply(_), _, Some(aggregates)) => {
                aggregates.receive(&message, arrived)
            }
            _ => {}
        }
    }

    fn read(&mut self) {
        self.socket.read_errors();
        if let Some(aggregates) = &mut self.aggregates {
            self.socket
                .expiries()
                .iter()
                .for_each(|it| aggregates.expired(it, (self.clock)(it.at)));
        }
        for _ in 0..READ_BUDGET {
            let Some(datagram) = self.socket.receive() else { break };
            self.receive(&datagram);
        }
    }

    /// Does what is due, and returns when more will be.
    fn work(&mut self) -> Result<u64> {
        let time = now();
        if self.next_sweep <= time {
            self.callers.sweep(time);
            self.next_sweep = time + SWEEP_INTERVAL;
        }
        let Some(aggregates) = &mut self.aggregates else { return Ok(self.next_sweep) };

        // Peers are probed in turn across the interval, so that many of them make no burst.
        let (interval, slots) = (self.arguments.interval.as_nanos() as u64, aggregates.len());
        let gap = interval / slots as u64;
        self.next_probe = self.next_probe.max(time.saturating_sub(interval / 2));
        while self.next_probe <= time {
            aggregates.probe(self.next_peer, &self.socket, &self.keys, self.clock);
            // Up to a tenth off, or probes could fall into step with a periodic sender and all be lost.
            self.next_probe += gap - gap / 10 + random()? % (gap / 5 + 1);
            self.next_peer = (self.next_peer + 1) % slots;
        }
        if aggregates.has_reports() && self.next_feed <= time {
            aggregates.feed()?;
            self.next_feed = time + FEED_INTERVAL;
        }
        Ok(if aggregates.has_reports() {
            self.next_probe.min(self.next_feed)
        } else {
            self.next_probe
        })
    }

    /// Takes up all of the files, or none.
    fn reload(&mut self) -> Result<()> {
        let Lists { keys, announced, peers } = match self.arguments.lists() {
            Ok(lists) => lists,
            Err(error) => {
                log(format_args!("{error:#}; going on with the old keys, prefixes and peers"));
                return Ok(());
            }
        };
        log(format_args!(
            "reloaded: {} keys, {} prefixes, {} peers",
            keys.len(),
            announced.len(),
            peers.len()
        ));
        self.keys = keys;
        if let Some(egress) = &mut self.egress {
            egress.announce(announced);
        }
        self.aggregates.as_mut().map_or(Ok(()), |it| it.set_peers(peers))
    }
}

/// Runs until SIGTERM or SIGINT. `clock` turns the monotonic clock's nanoseconds into the agent's.
pub fn run(arguments: &Arguments, clock: impl Fn(u64) -> u64) -> Result<()> {
    let signals = Signals::catch()?;
    let mut agent = Agent::new(arguments, &clock)?;
    loop {
        agent.read();
        let wake = agent.work()?;
        match signals.wait([agent.socket.as_fd()], wake)? {
            Some(Signal::SIGHUP) => agent.reload()?,
            Some(_) => return agent.aggregates.map_or(Ok(()), Aggregates::stop),
            None => {}
        }
    }
}
