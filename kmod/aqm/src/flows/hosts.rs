// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells how many busy flows a flow's host has, so that hosts can share the link equally.
//!
//! Each flow reports its bytes once in an epoch. A host's number of flows is their sum over the
//! bytes of its busy ones, which small flows beside a large one do not raise.

use crate::laws::Incoming;
use crate::random::{fold, reduce};
use aqm_fixed::Fix;
use aqm_proto::{rtt, Settings};

const WAYS: usize = 4;
/// A host that has been silent for this many epochs gives up its place.
const IDLE_EPOCHS: u16 = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Host {
    tag: u32,
    epoch: u16,
    /// The sums of its flows' volumes in this epoch, of their squares, and of their cubes.
    sums: [u64; 3],
    /// log₂ of its number of flows.
    log_flows: Fix,
}

impl Host {
    fn is_idle(&self, epoch: u16) -> bool {
        self.tag == 0 || epoch.wrapping_sub(self.epoch) > IDLE_EPOCHS
    }
}

/// The host with this tag, which may take an idle one's place.
fn find(hosts: &mut [Host], tag: u32, epoch: u16) -> Option<&mut Host> {
    let home = reduce(tag, hosts.len().checked_sub(WAYS)? + 1);
    let ways = hosts.iter_mut().skip(home).take(WAYS);
    let host =
        ways.filter(|it| it.tag == tag || it.is_idle(epoch)).min_by_key(|it| it.tag != tag)?;
    if host.tag != tag || host.is_idle(epoch) {
        *host = Host { tag, epoch, ..Host::default() };
    }
    Some(host)
}

/// Copies as many of the `old` hosts as fit.
pub(super) fn adopt(hosts: &mut [Host], old: &[Host], epoch: u16) {
    for host in old.iter().filter(|it| !it.is_idle(epoch)) {
        if let Some(place) = find(hosts, host.tag, epoch) {
            *place = *host;
        }
    }
}

/// Which address is a flow's host, and what is known of all hosts together.
#[derive(Default)]
pub(super) struct Hosts {
    key: [u64; 2],
    by_destination: bool,
    nat: bool,
    epoch: u16,
    /// Over this epoch's reports: their volumes, and those times `log_flows`.
    totals: (u64, u64),
    /// `log_flows` of the host to which an average byte belongs.
    usual: Fix,
}

impl Hosts {
    pub(super) fn new(key: [u64; 2]) -> Self {
        Self { key, ..Self::default() }
    }

    pub(super) fn configure(&mut self, settings: &Settings) {
        self.by_destination = settings.value(&rtt::HOSTS) == 2;
        self.nat = settings.flag(&rtt::NAT);
    }

    fn tag(&self, incoming: &Incoming<'_>) -> u32 {
        let headers = &incoming.packet.headers;
        let both =
            incoming.parties.hosts(self.nat).unwrap_or([headers.source, headers.destination]);
        let address = both[usize::from(self.by_destination)];
        let mixed = fold(address as u64 ^ self.key[0], (address >> 64) as u64 ^ self.key[1]);
        (fold(mixed, mixed ^ self.key[1]) >> 32) as u32 | 1
    }

    /// Takes the report of the arriving packet's flow, whose `volume` is 0 if it has none to make.
    /// Returns log₂ of its host's flows over the usual host's; 0 for a host that finds no place.
    pub(super) fn log_crowd(
        &mut self,
        hosts: &mut [Host],
        incoming: &Incoming<'_>,
        epoch: u16,
        volume: u32,
    ) -> Fix {
        if hosts.is_empty() {
            return Fix::ZERO;
        }
        if self.epoch != epoch {
            self.usual = Fix::ratio(self.totals.1, self.totals.0);
            (self.epoch, self.totals) = (epoch, (0, 0));
        }
        let Some(host) = find(hosts, self.tag(incoming), epoch) else { return Fix::ZERO };
        if host.epoch != epoch {
            let [volumes, squares, cubes] = core::mem::take(&mut host.sums);
            if cubes != 0 {
                let log = Fix::log2_of(volumes) + Fix::log2_of(squares) - Fix::log2_of(cubes);
                host.log_flows = log.within(Fix::ZERO, Fix::int(15));
            }
            host.epoch = epoch;
        }
        // In units that keep a cube within 64 bits at any rate.
        let volume =
            u64::from(volume).checked_div(incoming.link.rate.0 >> 22).unwrap_or(volume.into());
        let mut power = 1u64;
        for sum in &mut host.sums {
            power = power.saturating_mul(volume);
            *sum = sum.saturating_add(power);
        }
        self.totals.0 = self.totals.0.saturating_add(volume);
        self.totals.1 = self.totals.1.saturating_add(host.log_flows.scale(volume));
        (host.log_flows - self.usual).within(Fix::int(-7), Fix::int(7))
    }
}
