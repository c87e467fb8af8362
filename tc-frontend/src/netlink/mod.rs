// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Talks to the kernel's traffic control over rtnetlink.

mod filter;
mod link;
mod listed;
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
use anyhow::{anyhow, bail, Context, Result};
use aqm_proto::table::{self, Chunk, Prefix};
use futures_util::StreamExt;
use netlink_packet_route::RouteNetlinkMessage;
use query::Queries;
use rtnetlink::packet_core::{NetlinkMessage, NetlinkPayload, NLM_F_ACK, NLM_F_REQUEST};
use rtnetlink::sys::AsyncSocket;
use std::time::Duration;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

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
    runtime: Runtime,
    handle: rtnetlink::Handle,
    queries: Queries,
    /// The kernel's last warning, which an agent's every request may earn again.
    warned: Option<String>,
}

impl Client {
    /// Connects.
    pub fn open() -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (mut connection, handle, _) = runtime
            .block_on(async { rtnetlink::new_connection() })
            .context("cannot open rtnetlink")?;
        let socket = connection.socket_mut().socket_mut();
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        connection.set_forward_ack(true);
        runtime.spawn(connection);
        Ok(Self { runtime, handle, queries: Queries::open()?, warned: None })
    }

    /// Sends one request. A refusal comes back as a [`Refused`], whose remedy may name `kind`.
    fn send(&mut self, message: RouteNetlinkMessage, flags: u16, kind: Option<&str>) -> Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut answers = self.handle.request(request)?;
        let answer = self.runtime.block_on(async {
            // The kernel answers within the send, or never. The send may use up the first wait.
            for _ in 0..2 {
                while let Ok(Some(answer)) = timeout(Duration::from_secs(1), answers.next()).await {
                    if let NetlinkPayload::Error(error) = answer.payload {
                        return Ok(error);
                    }
                }
            }
            bail!("the kernel did not answer, as when it is out of memory; \"aqmtc qdisc show\" tells whether the command took effect")
        })?;
        if answer.code.is_some() {
            return Err(Refused::new(&answer, kind).into());
        }
        if let Some(warning) =
            refused::words_of(&answer).filter(|it| self.warned.as_ref() != Some(it))
        {
            crate::warn(self.warned.insert(warning));
        }
        Ok(())
    }
}
