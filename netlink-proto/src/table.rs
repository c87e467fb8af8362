// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Prefix tables on the wire.
//!
//! A table can be far larger than an attribute, so it is sent as [`Chunk`]s, one to a `change`,
//! and takes effect all at once when a later or the same `change` names its token in [`COMMIT`].

use crate::attribute::{join, Fields};
use crate::{refusal, Refusal};

/// The attribute that holds a [`Chunk`].
pub const CHUNK: u16 = 64;
/// The attribute that holds the token of a complete table.
pub const COMMIT: u16 = 65;
/// The most prefixes in a table.
pub const MAX_PREFIXES: usize = 1_000_000;
/// The most prefixes that a sender should put in a chunk.
pub const CHUNK_PREFIXES: usize = 2048;

/// An IPv4 address as its IPv4-mapped IPv6 address.
#[inline]
pub const fn mapped(ipv4: u32) -> u128 {
    (0xffff << 32) | ipv4 as u128
}

/// A prefix and its value. Tables are sent in the order that this type derives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    /// The first address; IPv4 is [`mapped`].
    pub address: u128,
    /// The prefix length; that of IPv4 plus 96.
    pub length: u8,
    /// An RTT in microseconds, or an aggregate's number.
    pub value: u32,
}

impl Prefix {
    const SIZE: usize = 24;

    /// Address in network order, value in host order, length, three zeros.
    pub fn encode(&self) -> [u8; Self::SIZE] {
        join(&[&self.address.to_be_bytes(), &self.value.to_ne_bytes(), &[self.length]])
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        Some(Self {
            address: u128::from_be_bytes(fields.take()?),
            value: u32::from_ne_bytes(fields.take()?),
            length: u8::from_ne_bytes(fields.take()?),
        })
    }
}

/// Consecutive prefixes of a table.
#[derive(Clone, Copy, Debug)]
pub struct Chunk<'a> {
    /// The sender's name for this table, which keeps concurrent uploads apart.
    pub token: u64,
    /// The number of prefixes in the whole table.
    pub total: u32,
    /// The number of prefixes before this chunk. 0 begins an upload.
    pub offset: u32,
    prefixes: &'a [u8],
}

impl<'a> Chunk<'a> {
    /// The bytes that come before the encoded prefixes.
    pub fn header(token: u64, total: u32, offset: u32) -> [u8; 16] {
        join(&[&token.to_ne_bytes(), &total.to_ne_bytes(), &offset.to_ne_bytes()])
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let read = |mut fields: Fields<'a>| {
            Some(Self {
                token: u64::from_ne_bytes(fields.take()?),
                total: u32::from_ne_bytes(fields.take()?),
                offset: u32::from_ne_bytes(fields.take()?),
                prefixes: fields.0,
            })
        };
        match read(Fields(bytes)).filter(|chunk| chunk.prefixes.len() % Prefix::SIZE == 0) {
            None => Err(refusal!(Invalid, "malformed table chunk")),
            Some(chunk) if chunk.total as usize > MAX_PREFIXES => {
                Err(refusal!(Invalid, "a table holds at most 1000000 prefixes"))
            }
            Some(chunk) => Ok(chunk),
        }
    }

    /// The prefixes.
    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> + 'a {
        self.prefixes.chunks_exact(Prefix::SIZE).filter_map(Prefix::decode)
    }
}
