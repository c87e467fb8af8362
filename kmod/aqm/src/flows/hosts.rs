// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells how many busy flows a flow's host has, so that hosts can share the link equally.
//!
//! Each flow reports its bytes once in an epoch. A host's number of flows is their sum over the
//! bytes of its busy ones, which small flows beside a large one do not raise.

use super::story::Story;
use crate::laws::Incoming;
use crate::pool::Commons;
use crate::random::{fold, reduce};
use aqm_fixed::Fix;
use aqm_proto::rtt::{self, hosts};
use aqm_proto::Settings;
use core::ops::Range;

const WAYS: usize = 4;
/// A host that has been silent for this many epochs gives up its place.
const IDLE_EPOCHS: u16 = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Host {
    tag: u32,
    epoch: u16,
    /// The sums of its flows' volumes in this epoch, of their squares, and of their cubes.
    sums: [u64; 3],
    /// log₂ of its number of flows: as it counts in this epoch, and as it will in the next. By then
    /// the usual host's is known from the same counts.
    log_flows: [Fix; 2],
}

/// A host is another in each class, and as a sender than as a receiver.
fn tag(key: [u64; 2], address: u128, role: usize) -> u32 {
    let mixed = fold(address as u64 ^ key[0], (address >> 64) as u64 ^ key[1]);
    (fold(mixed, mixed ^ key[1] ^ role as u64) >> 32) as u32 | 1
}

/// Whether a place is free that holds this tag, and has had no report for so many epochs.
pub(crate) fn is_idle(tag: u32, epochs: u16) -> bool {
    tag == 0 || epochs > IDLE_EPOCHS
}

/// The places that a host may take, among so many.
pub(crate) fn ways(tag: u32, places: usize) -> Option<Range<usize>> {
    let home = reduce(tag, places.checked_sub(WAYS)? + 1);
    Some(home..home + WAYS)
}

/// What a flow adds to its host's sums.
pub(crate) fn powers(volume: u64) -> [u64; 3] {
    [1, 2, 3].map(|it| volume.saturating_pow(it))
}

/// A host's `log_flows` after an epoch with these sums.
pub(crate) fn next_counts([_, next]: [Fix; 2], [volumes, squares, cubes]: [u64; 3]) -> [Fix; 2] {
    let log = || Fix::log2_of(volumes) + Fix::log2_of(squares) - Fix::log2_of(cubes);
    [next, if cubes == 0 { next } else { log().within(Fix::ZERO, Fix::int(15)) }]
}

impl Host {
    fn is_idle(&self, epoch: u16) -> bool {
        is_idle(self.tag, epoch.wrapping_sub(self.epoch))
    }

    /// Takes the `volume` of one of its flows, and returns `log_flows`.
    fn report(&mut self, epoch: u16, volume: u64) -> [Fix; 2] {
        if core::mem::replace(&mut self.epoch, epoch) != epoch {
            self.log_flows = next_counts(self.log_flows, core::mem::take(&mut self.sums));
        }
        for (sum, power) in self.sums.iter_mut().zip(powers(volume)) {
            *sum = sum.saturating_add(power);
        }
        self.log_flows
    }
}

/// The host with this tag, which may take an idle one's place.
fn find(hosts: &mut [Host], tag: u32, epoch: u16) -> Option<&mut Host> {
    let ways = hosts.get_mut(ways(tag, hosts.len())?)?.iter_mut();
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

/// Which addresses are a flow's hosts, and what is known of all hosts in a class together.
#[derive(Clone, Copy, Default)]
pub(super) struct Hosts {
    key: [u64; 2],
    /// Whether the source counts, and the destination.
    sides: [bool; 2],
    nat: bool,
    epoch: u16,
    /// Over this epoch's reports: their volumes, and those times the next `log_flows`.
    totals: (u64, u64),
    /// `log_flows` of the host to which an average byte belongs.
    usual: Fix,
}

impl Hosts {
    pub(super) fn new(key: [u64; 2]) -> Self {
        Self { key, ..Self::default() }
    }

    pub(super) fn configure(&mut self, settings: &Settings) {
        let mode = hosts::mode(settings);
        self.sides = [hosts::DUAL_SOURCE, hosts::DUAL_DESTINATION]
            .map(|it| [it, hosts::TRIPLE].contains(&mode));
        self.nat = settings.flag(&rtt::NAT);
    }

    /// Takes the report of the arriving packet's flow, whose `volume` is 0 if it has none to make.
    /// Returns log₂ of its busier host's flows over the usual host's; 0 if neither finds a place.
    /// In a pool, the `commons` stand in for this engine's `hosts`.
    pub(super) fn log_crowd(
        &mut self,
        (hosts, commons): (&mut [Host], Option<&Commons>),
        incoming: &Incoming<'_>,
        story: &mut Story,
        (epoch, volume): (u16, u32),
    ) -> Fix {
        if hosts.is_empty() && !self.nat {
            return Fix::ZERO;
        }
        if self.epoch != epoch {
            self.usual = Fix::ratio(self.totals.1, self.totals.0);
            (self.epoch, self.totals) = (epoch, (0, 0));
        }
        let headers = &incoming.packet.headers;
        let real =
            incoming.parties.hosts(self.nat).unwrap_or([headers.source, headers.destination]);
        story.set_hosts(real);
        // In units that keep a cube within 64 bits at any rate.
        let (rate, key) = commons.map_or((incoming.link.rate, self.key), |it| (it.rate, it.key));
        let volume = u64::from(volume).checked_div(rate.0 >> 22).unwrap_or(volume.into());
        let addresses = incoming.named_host.map_or(real, |host| [host.into(); 2]);
        let counted = addresses.into_iter().enumerate().zip(self.sides).filter(|it| it.1);
        let busier = counted.filter_map(|((side, address), _)| {
            let tag = tag(key, address, 2 * incoming.class.index() + side);
            match commons {
                Some(commons) => commons.log_flows(tag, epoch, volume),
                None => Some(find(hosts, tag, epoch)?.report(epoch, volume)),
            }
        });
        let busier = busier.reduce(|one, other| [0, 1].map(|it| one[it].max(other[it])));
        let Some([log_flows, next]) = busier else { return Fix::ZERO };
        self.totals.0 = self.totals.0.saturating_add(volume);
        self.totals.1 = self.totals.1.saturating_add(next.scale(volume));
        let usual = commons.and_then(|it| it.usual_host(epoch, next, volume)).unwrap_or(self.usual);
        (log_flows - usual).within(Fix::int(-7), Fix::int(7))
    }
}
