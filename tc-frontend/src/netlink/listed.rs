// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A qdisc or class as the kernel describes it.

use super::query::{string, words};
use super::{Place, SizeTable, TcHandle};
use aqm_proto::attribute::{Attributes, Fields};
use aqm_proto::{Kind, Record};

pub(super) const TCA_KIND: u16 = 1;
pub(super) const TCA_OPTIONS: u16 = 2;
const TCA_STATS2: u16 = 7;
const TCA_STAB: u16 = 8;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_STATS_APP: u16 = 4;
const TCA_STATS_PKT64: u16 = 8;

/// The statistics that every qdisc has.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Counters {
    pub bytes: u64,
    pub packets: u64,
    pub qlen: u32,
    pub backlog: u32,
    pub drops: u32,
    pub requeues: u32,
    pub overlimits: u32,
}

/// A qdisc or class of any kind.
#[derive(Clone, Debug)]
pub struct Listed {
    /// Where it is.
    pub place: Place,
    /// Its kind.
    pub kind: String,
    /// Its reference count.
    pub references: u32,
    /// Its generic statistics.
    pub counters: Counters,
    /// Its own statistics, in its kind's format.
    pub own_stats: Vec<u8>,
    /// Its size table, which tc calls `stab`.
    pub size_table: Option<SizeTable>,
    options: Vec<u8>,
}

impl Listed {
    /// Its options, if it is of one of our kinds.
    pub fn options(&self) -> Record {
        Record::decode(&self.options)
    }

    /// The payload of one attribute of its options, whatever its kind.
    pub fn option_bytes(&self, attribute: u16) -> Option<&[u8]> {
        Attributes(&self.options).flatten().find(|it| it.0 == attribute).map(|it| it.1)
    }

    /// Its own statistics, if it is of one of our kinds.
    pub fn stats(&self) -> Record {
        Record::decode(&self.own_stats)
    }

    /// Whether it is one of our roots over all transmit queues.
    pub(crate) fn is_mq(&self) -> bool {
        crate::options::kind_named(&self.kind).is_some_and(Kind::is_mq)
    }

    /// Whether it is such a root, and `other` one of its queues, which its figures include.
    pub(crate) fn has_queue(&self, other: &Self) -> bool {
        let (root, other) = (self.place, other.place);
        self.is_mq() && root.device == other.device && root.handle.major == other.parent.major
    }

    /// Whether a request for `kind` at `place`, which this qdisc occupies, changes it and makes no new one.
    pub(crate) fn stays_for(&self, place: Place, kind: &str) -> bool {
        self.kind == kind && [TcHandle::UNSPEC, self.place.handle].contains(&place.handle)
    }

    pub(super) fn parse(payload: &[u8]) -> Option<Self> {
        let mut fields = Fields(payload);
        let [_family, device, handle, parent, references] = words(&mut fields)?;
        let mut listed = Self {
            place: Place { device, parent: TcHandle::from(parent), handle: TcHandle::from(handle) },
            kind: String::new(),
            references,
            counters: Counters::default(),
            own_stats: Vec::new(),
            size_table: None,
            options: Vec::new(),
        };
        for (attribute, bytes) in Attributes(fields.0).flatten() {
            match attribute {
                TCA_KIND => listed.kind = string(bytes),
                TCA_STAB => listed.size_table = SizeTable::decode(bytes),
                TCA_OPTIONS => listed.options = bytes.into(),
                TCA_STATS2 => {
                    let mut previous = 0;
                    for (attribute, bytes) in Attributes(bytes).flatten() {
                        listed.read_stat(
                            attribute,
                            std::mem::replace(&mut previous, attribute),
                            Fields(bytes),
                        );
                    }
                }
                _ => {}
            }
        }
        Some(listed)
    }

    fn read_stat(&mut self, attribute: u16, previous: u16, mut fields: Fields<'_>) -> Option<()> {
        let it = &mut self.counters;
        match attribute {
            TCA_STATS_BASIC => {
                it.bytes = u64::from_ne_bytes(fields.take()?);
                it.packets = u32::from_ne_bytes(fields.take()?).into();
            }
            TCA_STATS_PKT64 if previous == TCA_STATS_BASIC => {
                it.packets = u64::from_ne_bytes(fields.take()?)
            }
            TCA_STATS_QUEUE => {
                [it.qlen, it.backlog, it.drops, it.requeues, it.overlimits] = words(&mut fields)?
            }
            TCA_STATS_APP => self.own_stats = fields.0.into(),
            _ => {}
        }
        Some(())
    }
}
