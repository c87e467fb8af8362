// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Talks to the kernel's traffic control over rtnetlink.

mod filter;
mod link;
mod listed;
pub(crate) mod nftables;
mod qdisc;
mod query;
mod refused;
mod size_table;

pub(crate) use filter::Filter;
pub(crate) use link::Link;
pub use listed::{Counters, Listed};
pub use netlink_packet_route::tc::TcHandle;
pub use refused::Refused;
pub use size_table::SizeTable;

use crate::quoted;
use anyhow::{anyhow, Context, Result};
use aqm_proto::table::{self, Chunk, Prefix};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
use query::Queries;

/// One attribute within `TCA_OPTIONS`: its type and payload.
pub type Attribute = (u16, Vec<u8>);

/// What to do to a qdisc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// Create it where there is only the default.
    Add,
    /// Change its options.
    Change,
    /// Change it, or create it in place of whatever is there.
    Replace,
    /// Remove it.
    Delete,
}

/// Where a qdisc is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The device's index.
    pub device: u32,
    /// The parent, if it is known.
    pub parent: TcHandle,
    /// The handle, if it is known.
    pub handle: TcHandle,
}

/// The index of a device in this thread's network namespace.
pub fn device_index(name: &str) -> Result<u32> {
    // The C library would ignore a suffix such as ":0", and act on another device than was named.
    let index = nix::net::if_::if_nametoindex(name).ok().filter(|_| !name.contains(':'));
    index.ok_or_else(|| {
        anyhow!(
            "Cannot find device {}; \"ip link\" lists them, and -n chooses a namespace",
            quoted(name)
        )
    })
}

/// The name of a device.
pub fn device_name(index: u32) -> String {
    let name = nix::net::if_::if_indextoname(index).ok().filter(|name| !name.is_empty());
    name.map_or_else(|| format!("if{index}"), |name| name.to_string_lossy().into())
}

/// An integer attribute.
pub fn integer(attribute: u16, value: u64) -> Attribute {
    (attribute, value.to_ne_bytes().into())
}

/// A table's chunks, each for a message of its own. An empty table has one.
pub fn table_chunks(token: u64, prefixes: &[Prefix]) -> impl Iterator<Item = Attribute> + '_ {
    (0..prefixes.len().max(1)).step_by(table::CHUNK_PREFIXES).map(move |offset| {
        let mut chunk = Chunk::header(token, prefixes.len() as u32, offset as u32).to_vec();
        chunk
            .extend(prefixes[offset..].iter().take(table::CHUNK_PREFIXES).flat_map(Prefix::encode));
        (table::CHUNK, chunk)
    })
}

/// A connection, bound to the network namespace in which it was opened.
pub struct Client {
    queries: Queries,
    /// The kernel's last warning, which an agent's every request may earn again.
    warned: Option<String>,
}

impl Client {
    /// Connects.
    pub fn open() -> Result<Self> {
        let queries = Queries::open(NETLINK_ROUTE).context("cannot open rtnetlink")?;
        Ok(Self { queries, warned: None })
    }

    /// Sends one request. A refusal comes back as a [`Refused`], whose remedy may name `kind`.
    fn send(&mut self, message: RouteNetlinkMessage, flags: u16, kind: Option<&str>) -> Result<()> {
        let answer = self.queries.tell(message, flags)?;
        if let Some(errno) = answer.errno {
            return Err(Refused::new(errno, answer.words, kind).into());
        }
        if let Some(warning) = answer.words.filter(|it| self.warned.as_ref() != Some(it)) {
            crate::warn(self.warned.insert(warning));
        }
        Ok(())
    }
}
