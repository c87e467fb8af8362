// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a law may know about a packet.

mod ack;
mod ds_field;
mod parse;

pub use ack::Ack;
pub use ds_field::{dscp, DsField};
pub use parse::{
    may_have_cwr, parse, parse_flow, parse_plain, parse_plain_dscp, tunnelled_hosts, Unparsed,
    LONGEST_HEADERS,
};

use aqm_proto::rtt::LABEL_PREFIX;

/// The protocol number of TCP.
pub const TCP: u8 = 6;
/// The protocol number of UDP.
pub const UDP: u8 = 17;

/// TCP's flag bits.
pub mod flags {
    /// Synchronise.
    pub const SYN: u16 = 0x002;
    /// Reset.
    pub const RST: u16 = 0x004;
    /// Acknowledgement.
    pub const ACK: u16 = 0x010;
    /// ECN echo.
    pub const ECE: u16 = 0x040;
    /// Congestion window reduced.
    pub const CWR: u16 = 0x080;
    /// Accurate ECN, which counts marks in this bit, `CWR` and `ECE`.
    pub const AE: u16 = 0x100;
}

/// A packet, or one segment of a GSO packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packet<'a> {
    /// Its length as the qdisc counts it.
    pub length: u32,
    /// Its IP and transport headers. Those of a packet that is not IP are all zero.
    pub headers: Headers<'a>,
    /// Whether a socket in the device's namespace sent it.
    pub local: bool,
    /// That socket's minimum RTT in microseconds; 0 if it has none.
    pub socket_rtt: u32,
}

/// What tells flows apart beyond their [`Headers`]: a digest of the addresses inside a tunnel, or the
/// type of a frame that is not IP. It is 0 for any other packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inner(pub(crate) u32);

impl Inner {
    /// Adds a number that is the same for all packets of a flow, such as the kernel's hash of what
    /// a tunnel has encrypted.
    #[inline]
    pub fn with(self, identity: u32) -> Self {
        Self(self.0.rotate_left(16) ^ identity)
    }
}

/// The fields that the laws read. Of a packet in an IPIP, GRE or 6in4 tunnel, the addresses and ECN
/// bits are the tunnel's, and the transport fields those of the packet inside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headers<'a> {
    /// The source address, IPv4 mapped.
    pub source: u128,
    /// The destination address, IPv4 mapped.
    pub destination: u128,
    /// The source port in the upper half and the destination port in the lower. 0 in fragments.
    pub ports: u32,
    /// Bytes after the last header that was understood.
    pub payload: u32,
    /// TCP's sequence number.
    pub sequence: u32,
    /// TCP's [`flags`]; 0 for any other packet.
    pub flags: u16,
    /// The transport protocol.
    pub protocol: u8,
    /// The two ECN bits.
    pub ecn: u8,
    /// The IP version; 0 if the packet is not IP.
    pub version: u8,
    /// Where the IP header starts, from the start of the parsed bytes.
    pub ip_offset: u8,
    /// TCP's options.
    pub options: &'a [u8],
}

impl Headers<'_> {
    /// Whether it may be marked.
    #[inline]
    pub fn is_ecn_capable(&self) -> bool {
        self.ecn != 0
    }

    /// Whether it has been marked.
    #[inline]
    pub fn is_marked(&self) -> bool {
        self.ecn == 3
    }

    /// Whether its flow has ports, as far as the parser knows.
    #[inline]
    pub fn has_ports(&self) -> bool {
        self.ports != 0
    }

    /// Whether it carries TCP data.
    #[inline]
    pub fn is_tcp_data(&self) -> bool {
        self.flags & (flags::SYN | flags::ACK) == flags::ACK && self.payload != 0
    }

    /// Whether it is TCP without data, such as a SYN or a pure ACK.
    #[inline]
    pub fn is_bare_tcp(&self) -> bool {
        self.protocol == TCP && self.payload == 0
    }

    /// Whether it has CWR without the bits that would make that part of Accurate ECN's counter.
    #[inline]
    pub fn has_classic_cwr(&self) -> bool {
        self.flags & (flags::AE | flags::CWR | flags::SYN) == flags::CWR
    }

    /// Whether its payload includes the byte at `sequence`.
    #[inline]
    pub fn covers(&self, sequence: u32) -> bool {
        sequence.wrapping_sub(self.sequence) < self.payload
    }

    /// The RTT in its label, in units of 100 µs.
    pub fn label(&self) -> Option<u16> {
        let mut rest = self.options;
        loop {
            rest = match *rest {
                [1, ref after @ ..] => after,
                [a, b, c, d, e, f, high, low, ..] if [a, b, c, d, e, f] == LABEL_PREFIX => {
                    return Some(u16::from_be_bytes([high, low])).filter(|&rtt| rtt != 0);
                }
                [2..=255, length @ 2..=255, ..] => rest.get(length.into()..)?,
                _ => return None,
            };
        }
    }
}

impl Packet<'_> {
    /// The first of a GSO packet's segments, all of which are taken to be of one size.
    #[inline]
    pub fn first_segment(mut self, segments: u32) -> Self {
        self.length /= segments.max(1);
        self.headers.payload /= segments.max(1);
        self
    }

    /// Moves on to the next segment. Only the first has CWR.
    #[inline]
    pub fn advance(&mut self) {
        self.headers.sequence = self.headers.sequence.wrapping_add(self.headers.payload);
        self.headers.flags &= !flags::CWR;
    }
}
