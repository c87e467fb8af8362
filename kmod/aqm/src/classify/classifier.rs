// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Applies the operator's choice of classes, and of what counts as one flow.

use super::hasher::FlowHasher;
use super::{Candidate, Class, Detail, Parties, Scheme, Tags};
use crate::packet::{Headers, Inner};
use crate::Seed;
use aqm_proto::rtt::{self, flow, hosts};
use aqm_proto::{Record, Settings};

/// Non-queue-building traffic (RFC 9956).
const NQB: u8 = 45;
const ECT_1: u8 = 1;
const CE: u8 = 3;
/// A filter's major or minor number beyond this means nothing, as in cake.
const MOST_NAMED: u32 = 1024;
const MINOR: u32 = 0xffff;

/// A flow's class, and what its packets ask for within that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Service(u8);

impl Service {
    const CLASS: u8 = Class::COUNT as u8 - 1;
    const SMOOTH: u8 = 1 << 3;
    const SCALABLE: u8 = 1 << 4;
    /// Not a request: the flow table keeps this here, for want of another byte.
    const GUESTS: u8 = 1 << 5;

    pub(crate) const fn of(class: Class) -> Self {
        Self(class.index() as u8)
    }

    #[inline(always)]
    pub(crate) fn class(self) -> Class {
        Class::of(self.0)
    }

    /// Makes the same flow another in each class.
    #[inline(always)]
    fn set_apart(self, inner: Inner) -> Inner {
        Inner(inner.0 ^ (u32::from(self.0 & Self::CLASS) << 24))
    }

    /// Whether it is in the usual class, and asks for nothing.
    #[inline(always)]
    pub(crate) fn is_plain(self) -> bool {
        self.0 & !Self::GUESTS == 0
    }

    /// Whether its sender promises to build no queue, by ECT(1) or NQB.
    #[inline(always)]
    pub(crate) fn is_smooth(self) -> bool {
        self.0 & (Self::SMOOTH | Self::SCALABLE) != 0
    }

    /// Whether its sender expects L4S's marks (RFC 9331).
    #[inline(always)]
    pub(crate) fn is_scalable(self) -> bool {
        self.0 & Self::SCALABLE != 0
    }

    /// Whether packets that wait under its entry may be a guest's.
    #[inline(always)]
    pub(crate) fn has_guests(self) -> bool {
        self.0 & Self::GUESTS != 0
    }

    #[inline(always)]
    pub(crate) fn set_guests(&mut self, guests: bool) {
        self.0 = (self.0 & !Self::GUESTS) | if guests { Self::GUESTS } else { 0 };
    }

    /// Takes the requests of the flow's latest packet. One that is marked already says nothing of
    /// its sender.
    #[inline(always)]
    pub(crate) fn follow(&mut self, key: Key) {
        if (self.0 | key.service.0) & (Self::SMOOTH | Self::SCALABLE) != 0 || key.ecn == ECT_1 {
            let scalable = key.ecn == ECT_1 || key.ecn == CE && self.is_scalable();
            let requests =
                (key.service.0 & Self::SMOOTH) | if scalable { Self::SCALABLE } else { 0 };
            self.0 = (self.0 & (Self::CLASS | Self::GUESTS)) | requests;
        }
    }
}

/// Where a packet belongs. A flow whose packets are in several classes is a flow in each.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Key {
    pub(crate) hash: u64,
    pub(crate) service: Service,
    ecn: u8,
}

impl Key {
    #[inline(always)]
    fn new(hash: u64, service: Service, ecn: u8) -> Self {
        Self { hash, service, ecn }
    }
}

/// The options that decide a packet's [`Key`].
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Rules {
    scheme: u8,
    hosts: u8,
    nat: bool,
    mark_mask: u32,
}

pub(crate) struct Classifier {
    hasher: FlowHasher,
    rules: Rules,
    /// What priorities count from. Without a handle, none names a class.
    handle: u32,
    pub(crate) scheme: &'static Scheme,
    by_dscp: [Service; 64],
}

impl Classifier {
    pub(crate) fn new(seed: &Seed) -> Self {
        Self {
            hasher: FlowHasher::new(seed),
            rules: Rules::default(),
            handle: 0,
            scheme: Scheme::of(0),
            by_dscp: [Service::default(); 64],
        }
    }

    pub(crate) fn set_handle(&mut self, handle: u32) {
        self.handle = handle;
    }

    /// Says whether a packet's key may have changed. Without `classes` there is only the usual one.
    pub(crate) fn configure(&mut self, settings: &Settings, classes: bool) -> bool {
        let rules = Rules {
            scheme: if classes { settings.value(&rtt::DIFFSERV) as u8 } else { 0 },
            hosts: hosts::mode(settings) as u8,
            nat: settings.flag(&rtt::NAT),
            mark_mask: settings.value(&rtt::FWMARK) as u32,
        };
        if core::mem::replace(&mut self.rules, rules) == rules {
            return false;
        }
        self.scheme = Scheme::of(rules.scheme.into());
        for (dscp, service) in (0..).zip(&mut self.by_dscp) {
            let smooth = if dscp == NQB && rules.scheme != 0 { Service::SMOOTH } else { 0 };
            *service = Service(Service::of(self.scheme.for_dscp(dscp)).0 | smooth);
        }
        true
    }

    /// Writes the options that are in force.
    pub(crate) fn derived(&self, options: &mut Record) {
        options.set(rtt::DIFFSERV.attribute, Some(self.rules.scheme.into()));
        options.set(rtt::HOSTS.attribute, Some(self.rules.hosts.into()));
    }

    /// The key of a packet where neither options nor marks count.
    #[inline(always)]
    pub(crate) fn plain_key(&self, headers: &Headers<'_>, inner: Inner) -> Key {
        Key { hash: self.hasher.hash(headers, inner), ..Key::default() }
    }

    /// The key of a packet whose DSCP and flow decide alone, as they do for most.
    #[inline(always)]
    pub(crate) fn usual_key(&self, headers: &Headers<'_>, tags: Tags) -> Option<Key> {
        let named = (tags.mark & self.rules.mark_mask) | (tags.priority & !MINOR) | tags.classid;
        if named != 0 || u64::from(self.rules.hosts) > hosts::TRIPLE {
            return None;
        }
        let service = self.by_dscp[usize::from(tags.dscp % 64)];
        Some(Key::new(
            self.hasher.hash(headers, service.set_apart(tags.inner)),
            service,
            headers.ecn,
        ))
    }

    /// That of any packet.
    #[cold]
    #[inline(never)]
    pub(crate) fn any_key(&self, candidate: impl Candidate) -> Key {
        candidate.describe(Detail::Headers, |packet, tags| {
            let service = self
                .named_class(tags)
                .map_or(self.by_dscp[usize::from(tags.dscp % 64)], Service::of);
            let hash = match self.coarse_headers(&packet.headers, tags.classid, &candidate) {
                Some(coarse) => self.hasher.hash(&coarse, service.set_apart(Inner::default())),
                None => self.hasher.hash(&packet.headers, service.set_apart(tags.inner)),
            };
            Key::new(hash, service, packet.headers.ecn)
        })
    }

    /// The mark goes before the priority.
    fn named_class(&self, Tags { mark, priority, .. }: Tags) -> Option<Class> {
        let mask = self.rules.mark_mask;
        let marked = self.scheme.numbered((mark & mask).wrapping_shr(mask.trailing_zeros()));
        marked.or(self.scheme.numbered(priority ^ self.handle).filter(|_| self.handle != 0))
    }

    /// Whether a packet's source, its destination and the rest of its headers tell its flow.
    fn reads(&self) -> [bool; 3] {
        match u64::from(self.rules.hosts) {
            hosts::SOURCE => [true, false, false],
            hosts::DESTINATION => [false, true, false],
            hosts::PAIRS => [true, true, false],
            hosts::BLIND => [false; 3],
            _ => [true; 3],
        }
    }

    /// What stands for the headers of a packet that shares its queue with other flows, or that a
    /// filter has placed.
    fn coarse_headers(
        &self,
        headers: &Headers<'_>,
        classid: u32,
        parties: &dyn Parties,
    ) -> Option<Headers<'static>> {
        let [by_source, by_destination, by_rest] = self.reads();
        let named = Some(classid & MINOR).filter(|&it| it <= MOST_NAMED).unwrap_or(0);
        if by_rest && named == 0 {
            return None;
        }
        let mut coarse = Headers { version: 6, ..Headers::default() };
        coarse.ports = if by_source || by_destination { named } else { 0 };
        if !by_rest && (by_source || by_destination) {
            let [source, destination] = Self::named_host(classid)
                .map(|host| [host.into(); 2])
                .or_else(|| parties.hosts(self.rules.nat))
                .unwrap_or([headers.source, headers.destination]);
            coarse.source = if by_source { source } else { 0 };
            coarse.destination = if by_destination { destination } else { 0 };
        }
        Some(coarse)
    }

    /// The host that a filter has put in place of both of a packet's.
    #[inline(always)]
    pub(crate) fn named_host(classid: u32) -> Option<u16> {
        (1..=MOST_NAMED).contains(&(classid >> 16)).then_some((classid >> 16) as u16)
    }

    /// Names the class in a flow's statistics, and takes out what not all of its packets share.
    pub(crate) fn complete(&self, record: &mut Record, class: Class) {
        let number = self.scheme.classes().find(|it| it.0 == class).map(|it| it.1.into());
        record.set(flow::CLASS.attribute, number);
        let parts: [&[_]; 3] = [
            &[flow::SOURCE_HIGH, flow::SOURCE_LOW],
            &[flow::DESTINATION_HIGH, flow::DESTINATION_LOW],
            &[flow::SOURCE_PORT, flow::DESTINATION_PORT, flow::PROTOCOL],
        ];
        for (stats, _) in parts.into_iter().zip(self.reads()).filter(|it| !it.1) {
            stats.iter().for_each(|stat| record.set(stat.attribute, None));
        }
    }
}
