// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Dumps qdiscs and classes.
//!
//! The replies are not given to netlink-packet-route: it discards a whole message when it cannot
//! decode one kind's options, and `show` must list every qdisc.

use super::{Place, TcHandle};
use anyhow::{Context, Result};
use aqm_proto::attribute::{Attributes, Fields};
use aqm_proto::Record;
use netlink_packet_route::RouteNetlinkMessage;
use rtnetlink::packet_core::{
    NetlinkBuffer, NetlinkMessage, NLMSG_DONE, NLMSG_ERROR, NLM_F_DUMP, NLM_F_REQUEST,
};
use rtnetlink::sys::Socket;
use std::io;

const TCA_KIND: u16 = 1;
const TCA_OPTIONS: u16 = 2;
const TCA_STATS2: u16 = 7;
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
    options: Vec<u8>,
}

impl Listed {
    /// Its options, if it is of one of our kinds.
    pub fn options(&self) -> Record {
        Record::decode(&self.options)
    }

    /// Its own statistics, if it is of one of our kinds.
    pub fn stats(&self) -> Record {
        Record::decode(&self.own_stats)
    }

    fn parse(payload: &[u8]) -> Option<Self> {
        let mut fields = Fields(payload);
        let [_family, device, handle, parent, references] = words(&mut fields)?;
        let mut listed = Self {
            place: Place { device, parent: TcHandle::from(parent), handle: TcHandle::from(handle) },
            kind: String::new(),
            references,
            counters: Counters::default(),
            own_stats: Vec::new(),
            options: Vec::new(),
        };
        for (attribute, bytes) in Attributes(fields.0).flatten() {
            match attribute {
                TCA_KIND => {
                    listed.kind = String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
                }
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

fn words<const N: usize>(fields: &mut Fields<'_>) -> Option<[u32; N]> {
    let mut words = [0; N];
    for word in &mut words {
        *word = u32::from_ne_bytes(fields.take()?);
    }
    Some(words)
}

pub(super) fn run(socket: &Socket, message: RouteNetlinkMessage) -> Result<Vec<Listed>> {
    let mut request = NetlinkMessage::from(message);
    request.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
    request.finalize();
    let mut buffer = vec![0; request.buffer_len()];
    request.serialize(&mut buffer);
    socket.send(&buffer, 0).context("cannot ask for a dump")?;

    let mut listed = Vec::new();
    // The kernel fills at most 32 KiB at a time.
    buffer.reserve(64 << 10);
    loop {
        buffer.clear();
        socket.recv(&mut buffer, 0).context("cannot read a dump")?;
        let mut rest = &buffer[..];
        while !rest.is_empty() {
            let message = NetlinkBuffer::new_checked(rest)?;
            if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                return match Fields(message.payload()).take().map_or(0, i32::from_ne_bytes) {
                    0.. => Ok(listed),
                    code => Err(io::Error::from_raw_os_error(-code)).context("the dump failed"),
                };
            }
            listed.extend(Listed::parse(message.payload()));
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}
