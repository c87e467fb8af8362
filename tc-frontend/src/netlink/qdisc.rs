// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests about qdiscs.

use super::{integer, table_chunks, Attribute, Client, Listed, Place, SizeTable, TcHandle, Verb};
use anyhow::{Context, Result};
use aqm_proto::table::{self, Prefix};
use aqm_proto::Record;
use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::tc::{TcAttribute, TcMessage, TcOption};
use netlink_packet_route::RouteNetlinkMessage;
use nix::errno::Errno;

impl Place {
    pub(super) fn message(self) -> TcMessage {
        let mut message = TcMessage::with_index(self.device as i32);
        (message.header.parent, message.header.handle) = (self.parent, self.handle);
        message
    }
}

impl Client {
    /// The qdisc that somebody has put at the parent of `place`, or without a parent, the one with its
    /// handle. One that the kernel made by default has no handle, and does not count.
    pub fn occupant(&mut self, mut place: Place) -> Result<Option<Listed>> {
        if place.parent != TcHandle::UNSPEC {
            place.handle = TcHandle::UNSPEC;
        }
        let question = RouteNetlinkMessage::GetQueueDiscipline(place.message());
        let found = match self.queries.one(question, Listed::parse)? {
            Ok(Some(qdisc)) => Some(qdisc),
            // The kernel is silent about a placeholder, but also when it is short of memory.
            Ok(None) => self.qdiscs(false)?.into_iter().find(|Listed { place: it, .. }| {
                it.device == place.device
                    && (it.parent == place.parent || it.handle == place.handle)
                    && it.handle != TcHandle::UNSPEC
            }),
            Err(Errno::ENOENT | Errno::EINVAL | Errno::ENODEV | Errno::EOPNOTSUPP) => None,
            Err(errno) => return Err(errno).context("cannot look at the qdisc"),
        };
        Ok(found.filter(|it| it.place.handle != TcHandle::UNSPEC))
    }

    /// Sends one request. A refusal comes back as a [`super::Refused`].
    ///
    /// A qdisc that stays keeps its size table, and only [`Verb::Replace`] displaces another kind.
    pub fn request(
        &mut self,
        verb: Verb,
        place: Place,
        kind: Option<&str>,
        options: Vec<Attribute>,
    ) -> Result<()> {
        self.request_with(verb, place, kind, options, None)
    }

    /// As [`Client::request`], and gives the qdisc `size_table` if there is one.
    pub fn request_with(
        &mut self,
        verb: Verb,
        mut place: Place,
        kind: Option<&str>,
        options: Vec<Attribute>,
        mut size_table: Option<SizeTable>,
    ) -> Result<()> {
        let occupant = if verb == Verb::Delete { None } else { self.occupant(place)? };
        if let Some(occupant) = occupant {
            // Without a handle, the kernel takes any request that names another kind for a replacement.
            if verb != Verb::Replace && place.handle == TcHandle::UNSPEC {
                place.handle = occupant.place.handle;
            }
            if occupant.stays_for(place, kind.unwrap_or(&occupant.kind)) {
                size_table = size_table.or(occupant.size_table);
            }
        }

        self.request_exactly(verb, place, kind, options, size_table)
    }

    /// Changes options of a qdisc that has just been read, without looking at it again.
    pub(crate) fn adjust(&mut self, qdisc: &Listed, options: Vec<Attribute>) -> Result<()> {
        self.request_exactly(
            Verb::Change,
            qdisc.place,
            Some(&qdisc.kind),
            options,
            qdisc.size_table,
        )
    }

    fn request_exactly(
        &mut self,
        verb: Verb,
        place: Place,
        kind: Option<&str>,
        options: Vec<Attribute>,
        size_table: Option<SizeTable>,
    ) -> Result<()> {
        let mut message = place.message();
        message.attributes.extend(kind.map(|kind| TcAttribute::Kind(kind.into())));
        if !options.is_empty() {
            let options = options
                .into_iter()
                .map(|(kind, bytes)| TcOption::Other(DefaultNla::new(kind, bytes)));
            message.attributes.push(TcAttribute::Options(options.collect()));
        }
        if let Some(table) = size_table {
            message.attributes.push(TcAttribute::Stab(table.encode()?));
        }
        let flags = match verb {
            Verb::Add => NLM_F_CREATE | NLM_F_EXCL,
            Verb::Replace => NLM_F_CREATE | NLM_F_REPLACE,
            Verb::Change | Verb::Delete => 0,
        };
        let message = match verb {
            Verb::Delete => RouteNetlinkMessage::DelQueueDiscipline(message),
            _ => RouteNetlinkMessage::NewQueueDiscipline(message),
        };
        self.send(message, flags, kind)
    }

    /// Uploads a table, which waits for a change that commits `token`.
    pub(crate) fn upload_table(
        &mut self,
        place: Place,
        kind: &str,
        token: u64,
        prefixes: &[Prefix],
    ) -> Result<()> {
        table_chunks(token, prefixes)
            .try_for_each(|chunk| self.request(Verb::Change, place, Some(kind), vec![chunk]))
    }

    /// Uploads a table under `token`, and puts it in force together with `options`.
    pub fn load_table(
        &mut self,
        place: Place,
        kind: &str,
        token: u64,
        prefixes: &[Prefix],
        mut options: Vec<Attribute>,
    ) -> Result<()> {
        self.upload_table(place, kind, token, prefixes)?;
        options.push(integer(table::COMMIT, token));
        self.request(Verb::Change, place, Some(kind), options)
    }

    /// Every qdisc in the namespace; with `invisible`, also those that tc hides by default.
    pub fn qdiscs(&mut self, invisible: bool) -> Result<Vec<Listed>> {
        let mut message = TcMessage::default();
        message.attributes.extend(invisible.then_some(TcAttribute::DumpInvisible(true)));
        self.queries.all(RouteNetlinkMessage::GetQueueDiscipline(message), Listed::parse)
    }

    /// The flows or aggregates of one of our qdiscs. An `_mq` root has those of all its queues.
    ///
    /// The kernel names an entry's qdisc by its handle, which default qdiscs lack. Where a module does
    /// not name the qdisc's parent instead, the device's first such qdisc gets the entries of them all.
    pub fn entries(&mut self, qdisc: &Listed) -> Result<Vec<Record>> {
        let mut message = TcMessage::with_index(qdisc.place.device as i32);
        let is_mq = qdisc.is_mq();
        message.header.parent = if is_mq { TcHandle::UNSPEC } else { qdisc.place.handle };
        let classes =
            self.queries.all(RouteNetlinkMessage::GetTrafficClass(message), Listed::parse)?;
        if is_mq {
            let flows = classes.iter().filter(|it| qdisc.has_queue(it) && !it.own_stats.is_empty());
            return Ok(flows.map(Listed::stats).collect());
        }
        let entries_of = |owner: TcHandle| -> Vec<Record> {
            let ours = |class: &&Listed| class.kind == qdisc.kind && class.place.parent == owner;
            let classes = classes.iter().filter(ours).filter(|class| !class.own_stats.is_empty());
            classes.map(Listed::stats).collect()
        };
        let by_handle = entries_of(qdisc.place.handle);
        if qdisc.place.handle != TcHandle::UNSPEC {
            return Ok(by_handle);
        } else if by_handle.is_empty() {
            return Ok(entries_of(qdisc.place.parent));
        }
        let first = self.qdiscs(false)?.into_iter().find(|it| {
            it.kind == qdisc.kind && Place { parent: qdisc.place.parent, ..it.place } == qdisc.place
        });
        Ok(if first.is_some_and(|it| it.place == qdisc.place) { by_handle } else { Vec::new() })
    }
}
