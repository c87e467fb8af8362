// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The flow table: which flow has which entry.
//!
//! A flow that finds no entry is a guest in the first of those that it could have had. The two then
//! count as one, which can cost them the express lane or part of their share, but never their order.
//! If that entry is of another class, the flow is a guest in a spare entry of its own class.

use super::aliases::{Alias, Aliases, Memo};
use super::hosts::{self, Host};
use super::state::{epoch_of, Flow, Pace, Profile, Stage};
use crate::classify::{Class, Key, Service};
use crate::lanes::{Tab, Ticket, SMALL};
use crate::random::reduce;
use crate::units::{milli, to_decimal};
use crate::{Heap, Nanos};
use aqm_fixed::Fix;
use aqm_proto::rtt::flow;
use aqm_proto::{Record, Refusal};
use core::mem::size_of_val;

/// A flow may take any of this many consecutive entries.
const WAYS: usize = 8;
/// A flow with fewer bytes in an epoch gives way to a new one, if it has nothing waiting. No other
/// does until it is idle, or a flood of spoofed packets could empty the table.
const MOUSE: u32 = 3000;

/// The excess of a flow whose ACKs are filtered. Its turns are 0.7 of the others'.
const THINNED: Fix = milli(500);

/// All that a packet usually touches of its flow, in one cache line.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub(crate) struct Entry<Q> {
    /// Its FIFO in the rounds, with the packets and bytes in that.
    pub(crate) packets: Q,
    pub(crate) count: u32,
    pub(crate) bytes: u32,
    /// Part of the flow's hash; 0 in a free entry.
    tag: u32,
    /// The bytes that it may yet send in its turn, and the flow whose turn follows.
    pub(crate) deficit: i32,
    pub(crate) next: u16,
    /// The census of the express lane's gate that last counted it.
    pub(crate) census: u8,
    pub(crate) service: Service,
    pub(crate) tab: Tab,
    pub(crate) pace: Pace,
}

impl<Q> Entry<Q> {
    /// Counts a packet, and returns the FIFO to add it to.
    #[inline(always)]
    pub(crate) fn join(&mut self, bytes: u32) -> &mut Q {
        self.bytes = self.bytes.wrapping_add(bytes);
        self.count = self.count.wrapping_add(1);
        &mut self.packets
    }

    #[inline(always)]
    pub(crate) fn leave(&mut self, bytes: u32) {
        self.bytes = self.bytes.wrapping_sub(bytes);
        self.count = self.count.wrapping_sub(1);
    }
}

/// How a flow holds its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tenure {
    Owner,
    /// It has taken it with this packet.
    Newcomer,
    Guest,
}

/// The size of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) flows: usize,
    pub(crate) profiles: bool,
    pub(crate) hosts: usize,
    pub(crate) memos: usize,
}

/// `Q` holds one FIFO's packets. The first three share their indices.
pub(crate) struct Table<H: Heap, Q: Copy + Send> {
    pub(crate) entries: H::Slice<Entry<Q>>,
    /// Each flow's last packets in the main lane, while that is one FIFO, and in the second.
    pub(crate) tickets: H::Slice<[Ticket; 2]>,
    pub(crate) profiles: H::Slice<Profile>,
    hosts: H::Slice<Host>,
    aliases: Aliases<H>,
    /// The entries that a flow can own. The spare ones follow.
    flows: usize,
}

#[inline]
fn tag_of(hash: u64) -> u32 {
    (hash >> 32) as u32 | 1
}

impl<H: Heap, Q: Copy + Default + Send> Table<H, Q> {
    pub(crate) fn new(shape: Shape) -> Result<Self, Refusal> {
        let all = shape.flows + if shape.profiles { Class::COUNT } else { 0 };
        let profiles = if shape.profiles { all } else { 0 };
        let mut entries = H::slice(all, Entry::default())?;
        for (spare, class) in entries.iter_mut().skip(shape.flows).zip(Class::all()) {
            spare.service = Service::of(class);
        }
        Ok(Self {
            entries,
            tickets: H::slice(all, Default::default())?,
            profiles: H::slice(profiles, Profile::default())?,
            hosts: H::slice(shape.hosts, Host::default())?,
            aliases: Aliases::new(profiles, shape.memos)?,
            flows: shape.flows,
        })
    }

    pub(crate) fn shape(&self) -> Shape {
        let (profiles, memos) = (!self.profiles.is_empty(), self.aliases.memos());
        Shape { flows: self.flows, profiles, hosts: self.hosts.len(), memos }
    }

    pub(crate) fn bytes(&self) -> usize {
        let flows = size_of_val(&*self.entries) + size_of_val(&*self.tickets);
        flows + size_of_val(&*self.profiles) + size_of_val(&*self.hosts) + self.aliases.bytes()
    }

    /// The first entry that the flow with this tag may take.
    #[inline(always)]
    fn home(&self, tag: u32) -> usize {
        reduce(tag, self.flows.wrapping_sub(WAYS - 1))
    }

    /// The flow's own entry, if it has one.
    #[inline(always)]
    pub(crate) fn find(&self, hash: u64) -> Option<u16> {
        let (tag, home) = (tag_of(hash), self.home(tag_of(hash)));
        let ways = self.entries.get(home..)?.first_chunk::<WAYS>()?;
        ways.iter().position(|entry| entry.tag == tag).map(|way| home.wrapping_add(way) as u16)
    }

    /// The entry of the flow whose packets came with this `number` last.
    #[inline(always)]
    pub(crate) fn recall(&self, number: u32) -> Option<u16> {
        self.entry_of(self.aliases.find(number)?.1)
    }

    #[inline(always)]
    fn entry_of(&self, alias: &Alias) -> Option<u16> {
        let entry = self.entries.get(usize::from(alias.entry))?;
        (entry.tag as u16 == alias.check).then_some(alias.entry)
    }

    /// What was last [`Table::remember`]ed for this `number`, with the entry if it is still its flow's.
    #[inline(always)]
    pub(crate) fn recall_memo(&self, number: u32) -> Option<(Memo, Option<u16>)> {
        let (place, alias) = self.aliases.find(number)?;
        Some((self.aliases.memo(place)?, self.entry_of(alias)))
    }

    /// Records that the flow that owns `entry`, unless that is out of range, has packets that come with
    /// this `number`, unless that is 0.
    #[inline(always)]
    pub(crate) fn remember(&mut self, number: u32, entry: u16, memo: Memo) {
        if number != 0 {
            let check = self.entries.get(usize::from(entry)).map_or(0, |it| it.tag as u16);
            self.aliases.insert(Alias { number, check, entry }, memo);
        }
    }

    /// As [`Table::find`], [`Table::follow`] and [`Table::remember`].
    #[inline(always)]
    pub(crate) fn look_up(&mut self, key: Key, number: u32) -> Option<u16> {
        let entry = self.find(key.hash)?;
        self.follow(entry, key);
        self.remember(number, entry, Memo::default());
        Some(entry)
    }

    /// Forgets the numbers that packets come with, which may now stand for other flows.
    pub(crate) fn forget_aliases(&mut self) {
        self.aliases.clear();
    }

    /// Notes what a flow's latest packet asks for, and returns that.
    #[inline(always)]
    pub(crate) fn follow(&mut self, index: u16, key: Key) -> Service {
        self.entries.get_mut(usize::from(index)).map_or(key.service, |entry| {
            entry.service.follow(key);
            entry.service
        })
    }

    /// Takes back the `bytes` of a needless ACK. A flow that has nothing but such to send
    /// can do with shorter turns, however little of it gets through.
    pub(crate) fn thinned(&mut self, index: u16, bytes: u32) {
        let index = usize::from(index);
        let Some((entry, profile)) = self.entries.get_mut(index).zip(self.profiles.get_mut(index))
        else {
            return;
        };
        entry.pace.bytes = entry.pace.bytes.saturating_sub(bytes);
        if entry.bytes <= SMALL {
            profile.set_excess(THINNED);
        }
    }

    /// What would be lost with an entry.
    fn worth(&self, index: usize, epoch: u16) -> u32 {
        match (self.entries.get(index).filter(|it| it.tag != 0), self.profiles.get(index)) {
            (None, _) => 0,
            (Some(entry), Some(profile)) => profile.worth(&entry.pace, epoch),
            (Some(_), None) => 1,
        }
    }

    fn is_waiting(&self, index: usize, holds: impl Fn([Ticket; 2]) -> bool) -> bool {
        let both = self.entries.get(index).zip(self.tickets.get(index));
        both.is_none_or(|(entry, tickets)| {
            entry.count != 0 || (entry.tag != 0 || entry.service.has_guests()) && holds(*tickets)
        })
    }

    /// Finds an entry for a flow that has none, and has a packet of so many `bytes`. `holds` tells
    /// whether the packets with these tickets still wait, and `is_heavy` whether a flow without a
    /// profile is.
    #[inline(never)]
    pub(crate) fn claim(
        &mut self,
        now: Nanos,
        (hash, class, bytes): (u64, Class, u32),
        holds: impl Fn([Ticket; 2]) -> bool,
        is_heavy: impl Fn(Tab) -> bool,
    ) -> (u16, Tenure) {
        let (tag, epoch) = (tag_of(hash), epoch_of(now));
        let (home, spare) = (self.home(tag), self.flows + class.index());
        let is_waiting = |index: usize| self.is_waiting(index, &holds);
        // The flow may be one of those guests, and must then stay behind its own packets.
        let turned_away = self.profiles.get(home).map_or(0, |it| it.turned_away);
        if turned_away & class.bit() != 0 && is_waiting(spare) {
            return (spare as u16, Tenure::Guest);
        }
        let host = self.entries.get(home).map_or(Service::default(), |it| it.service);
        let has_guests = host.has_guests() && is_waiting(home);
        let may_move = !has_guests || host.class() != class;
        // Other classes, which may be served slowly, leave half of the table to the usual one.
        let odd = usize::from(class != Class::USUAL);
        let (mut least, mut index) = ((MOUSE, None), home | odd);
        while may_move && index < home + WAYS {
            let worth = self.worth(index, epoch);
            // Flows of large packets leave one another time to show what they are worth, or in a
            // crowd none would keep an entry. A small packet may need one for the express lane.
            let is_kept = || match self.profiles.get(index) {
                Some(profile) => profile.epoch == epoch,
                None => self.entries.get(index).is_some_and(|it| is_heavy(it.tab)),
            };
            if worth < least.0 && !is_waiting(index) && (worth == 0 || bytes <= SMALL || !is_kept())
            {
                least = (worth, Some(index));
                if worth == 0 {
                    break;
                }
            }
            index += 1 + odd;
        }
        if let Some(entry) = self.entries.get_mut(home) {
            entry.service.set_guests(has_guests);
        }
        let turns_away = least.1.is_none() && host.class() != class;
        if let Some(profile) =
            self.profiles.get_mut(home).filter(|_| turns_away || turned_away != 0)
        {
            profile.turned_away =
                (turned_away & !class.bit()) | if turns_away { class.bit() } else { 0 };
        }
        let Some(index) = least.1 else {
            return (if turns_away { spare } else { home } as u16, Tenure::Guest);
        };
        if let Some(entry) = self.entries.get_mut(index) {
            let (pace, tab) = (Pace::new(tag.rotate_left(13) ^ now.0 as u32, now), Tab::new(now));
            *entry = Entry { tag, tab, pace, service: Service::of(class), ..Entry::default() };
        }
        if let Some(profile) = self.profiles.get_mut(index) {
            profile.restart(now);
        }
        (index as u16, Tenure::Newcomer)
    }

    /// `spare` stands in where the index is out of range.
    #[inline(always)]
    pub(crate) fn flow<'a>(
        &'a mut self,
        index: u16,
        tenure: Tenure,
        spare: &'a mut Pace,
    ) -> Flow<'a> {
        let found = self.profiles.get_mut(usize::from(index));
        let (profile, shared) = if tenure == Tenure::Guest { (None, found) } else { (found, None) };
        Flow {
            pace: self.entries.get_mut(usize::from(index)).map_or(spare, |it| &mut it.pace),
            profile,
            shared,
            hosts: &mut self.hosts,
            token: index.wrapping_add(1),
        }
    }

    /// Takes over the flows and hosts of `old`. Where they do not all fit, those with packets
    /// waiting stay, and then the busiest. `holds` is as for [`Table::claim`].
    ///
    /// Says whether every waiting packet is still known as its flow's. If not, `old` may be left
    /// with packets.
    pub(crate) fn adopt(
        &mut self,
        now: Nanos,
        old: &mut Self,
        holds: impl Fn([Ticket; 2]) -> bool,
    ) -> bool {
        let epoch = epoch_of(now);
        let rank = |table: &Self, index: usize| {
            (table.is_waiting(index, &holds), table.worth(index, epoch))
        };
        hosts::adopt(&mut self.hosts, &old.hosts, epoch);
        let mut all_known = true;
        for from in 0..old.entries.len() {
            let Some(&Entry { tag, service, .. }) = old.entries.get(from) else { break };
            let own @ (is_waiting, _) = rank(old, from);
            let ways = (self.home(tag)..self.flows).take(WAYS);
            let least = ways.map(|way| (rank(self, way), way)).min();
            // A guest would look for its packets elsewhere.
            match least.filter(|(other, _)| {
                !other.0 && *other < own && !(is_waiting && service.has_guests())
            }) {
                Some((_, to)) => self.take(to, old, from),
                None => all_known &= !is_waiting,
            }
        }
        all_known
    }

    /// Moves a flow, with its packets, into an entry that has none.
    fn take(&mut self, to: usize, old: &mut Self, from: usize) {
        if let Some((place, entry)) = self.entries.get_mut(to).zip(old.entries.get_mut(from)) {
            core::mem::swap(place, entry);
        }
        if let Some((place, tickets)) = self.tickets.get_mut(to).zip(old.tickets.get(from)) {
            *place = *tickets;
        }
        if let Some((place, profile)) = self.profiles.get_mut(to).zip(old.profiles.get(from)) {
            *place = *profile;
        }
    }

    /// The statistics of the flow at `index`, if it has sent data or completed a handshake.
    pub(crate) fn record(&self, now: Nanos, index: usize) -> Option<Record> {
        let (Entry { pace, bytes, .. }, profile) =
            (self.entries.get(index)?, self.profiles.get(index)?);
        (profile.stage == Stage::Open && !profile.is_idle(epoch_of(now))).then(|| {
            let mut record = Record::default();
            profile.story.stats(pace.bytes, &mut record);
            record.put(&flow::WAIT, pace.wait.get().as_micros());
            record.put(&flow::BACKLOG, (*bytes).into());
            record.put(&flow::RTT, profile.rtt.get().unwrap_or_default().as_micros());
            record.put(&flow::SOURCE, pace.source() as u64);
            record.put(&flow::RATE, profile.rate().0);
            record.put(&flow::WEIGHT, to_decimal(pace.weight.get()));
            record
        })
    }
}
