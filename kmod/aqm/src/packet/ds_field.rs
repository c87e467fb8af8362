// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The byte of the outermost IP header that holds the DSCP and the ECN bits.

use super::parse::{chunk, content, skip_tags, IPV4, IPV6};
use super::Unparsed;

const ARP: u32 = 0x0806;
/// Network control.
const CS7: u8 = 56;

/// That byte, and where its header lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DsField {
    /// The DSCP in the upper six bits, and ECN's in the lower two.
    pub value: u8,
    /// Where the IP header starts, from the start of the parsed bytes.
    pub ip_offset: u8,
    /// Whether that is IPv6's.
    pub ipv6: bool,
}

impl DsField {
    /// The ECN bits, which are both set in a packet that is marked.
    pub const CE: u8 = 3;

    /// Finds it behind any VLAN tags and PPPoE. The arguments are [`parse`](super::parse)'s.
    #[inline]
    pub fn find(ethertype: u16, bytes: &[u8]) -> Result<Self, Unparsed> {
        let (ethertype, offset) = match ethertype {
            IPV4 | IPV6 => (ethertype, 0),
            _ => skip_tags(ethertype, bytes)?,
        };
        let (start, ipv6) = (u16::from_be_bytes(*chunk(bytes, offset)?), ethertype == IPV6);
        if start >> 12 != if ipv6 { 6 } else { 4 } {
            return Err(Unparsed::Foreign);
        }
        let value = if ipv6 { start >> 4 } else { start } as u8;
        Ok(Self { value, ip_offset: offset as u8, ipv6 })
    }
}

/// A frame's DSCP. ARP counts as network control. The arguments are [`parse`](super::parse)'s.
pub fn dscp(ethertype: u16, bytes: &[u8]) -> Result<u8, Unparsed> {
    match DsField::find(ethertype, bytes) {
        Err(_) if content(ethertype, bytes).is_ok_and(|it| it.0 == ARP) => Ok(CS7),
        found => found.map(|field| field.value >> 2),
    }
}
