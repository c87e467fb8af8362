// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Netlink attributes as plain bytes.

use crate::{refusal, Refusal};

const HEADER: usize = 4;
/// Clears `NLA_F_NESTED` and `NLA_F_NET_BYTEORDER`.
const TYPE_MASK: u16 = 0x3fff;

/// Iterates over the type and payload of each attribute. It ends after the first error.
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Iterator for Attributes<'a> {
    type Item = Result<(u16, &'a [u8]), Refusal>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.0.is_empty() {
            return None;
        }
        let bytes = core::mem::take(&mut self.0);
        let attribute = bytes.first_chunk::<HEADER>().and_then(|header| {
            let length = usize::from(u16::from_ne_bytes([header[0], header[1]]));
            let payload = bytes.get(HEADER..length)?;
            self.0 = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((u16::from_ne_bytes([header[2], header[3]]) & TYPE_MASK, payload))
        });
        Some(attribute.ok_or(refusal!(Invalid, "malformed attribute")))
    }
}

/// Reads an unsigned integer of 4 or 8 bytes, as `NLA_UINT` does.
pub fn integer(payload: &[u8]) -> Result<u64, Refusal> {
    payload
        .try_into()
        .map(u64::from_ne_bytes)
        .or_else(|_| payload.try_into().map(u32::from_ne_bytes).map(u64::from))
        .map_err(|_| refusal!(Invalid, "an integer attribute must have 4 or 8 bytes"))
}

/// Takes fields of fixed size from the front of a payload.
pub struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    /// The next `N` bytes, if there are that many.
    pub fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }
}

/// Joins fields into `N` bytes, padded with zeros.
pub(crate) fn join<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut bytes = [0; N];
    for (to, from) in bytes.iter_mut().zip(fields.iter().copied().flatten()) {
        *to = *from;
    }
    bytes
}
