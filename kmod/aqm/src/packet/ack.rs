// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a TCP segment acknowledges, and whether a later one says all of that again.

use super::flags::{ACK, AE, CWR, ECE, RST, SYN};
use super::parse::{be32, chunk, parse_to_transport};
use super::{Inner, TCP};

const ECN_FLAGS: u16 = AE | CWR | ECE;
const END: u8 = 0;
const NOP: u8 = 1;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
/// Accurate ECN's counters, in their two orders (RFC 9768).
const COUNTERS: [u8; 2] = [172, 174];

/// Whether a sequence number or a timestamp is at most `limit`.
fn is_within(number: u32, limit: u32) -> bool {
    limit.wrapping_sub(number) as i32 >= 0
}

fn words(bytes: &[u8]) -> impl Iterator<Item = [u32; 2]> + '_ {
    bytes.chunks_exact(8).filter_map(|it| Some([be32(it, 0).ok()?, be32(it, 4).ok()?]))
}

/// A TCP segment that has the ACK flag.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ack<'a> {
    connection: ([u128; 2], u32, Inner),
    number: u32,
    /// With the reserved bits.
    flags: u16,
    /// Whether it has no data, no mark, and no option but those below.
    is_bare: bool,
    /// The values of its options, empty where it has none.
    blocks: &'a [u8],
    timestamps: &'a [u8],
    counters: (u8, &'a [u8]),
}

impl<'a> Ack<'a> {
    /// The arguments are [`parse`](super::parse)'s.
    pub fn parse(ethertype: u16, bytes: &'a [u8], length: u32) -> Option<Self> {
        let mut inner = Inner::default();
        let (headers, start) = parse_to_transport(ethertype, bytes, length, &mut inner).ok()?;
        let tcp = chunk::<20>(bytes, start).ok();
        let tcp = tcp.filter(|_| headers.protocol == TCP && headers.flags & ACK != 0)?;
        let mut ack = Self {
            connection: ([headers.source, headers.destination], headers.ports, inner),
            number: be32(tcp, 8).ok()?,
            flags: u16::from_be_bytes([tcp[12] & 0x0f, tcp[13]]),
            is_bare: headers.payload == 0 && !headers.is_marked(),
            ..Self::default()
        };
        ack.is_bare &= ack.read_options(headers.options).is_some();
        Some(ack)
    }

    /// Fails at an option that is malformed, repeated or unknown.
    fn read_options(&mut self, mut rest: &'a [u8]) -> Option<()> {
        loop {
            rest = match *rest {
                [] | [END, ..] => return Some(()),
                [NOP, ref after @ ..] => after,
                [kind, length, ..] => {
                    let value = rest.get(2..length.into())?;
                    let place = match kind {
                        SACK if value.len() % 8 == 0 => &mut self.blocks,
                        TIMESTAMPS if value.len() == 8 => &mut self.timestamps,
                        _ if COUNTERS.contains(&kind) => {
                            self.counters.0 = kind;
                            &mut self.counters.1
                        }
                        _ => return None,
                    };
                    core::mem::replace(place, value).is_empty().then_some(())?;
                    rest.get(length.into()..)?
                }
                [_] => return None,
            };
        }
    }

    /// Whether it carries nothing but what it acknowledges.
    pub fn is_bare(&self) -> bool {
        self.is_bare && self.flags & !ECN_FLAGS == ACK
    }

    /// Whether both go the same way in one connection.
    pub fn is_beside(&self, other: &Self) -> bool {
        self.connection == other.connection
    }

    /// Whether its SACK blocks or its number cover these bytes.
    fn covers(&self, [start, end]: [u32; 2]) -> bool {
        is_within(end, self.number)
            || words(self.blocks).any(|[from, to]| is_within(from, start) && is_within(end, to))
    }

    /// Whether the sender learns nothing from it that the `next` segment of its connection does not
    /// tell too. A duplicate ACK, a report of a duplicate segment (RFC 2883) and a change of the ECN
    /// flags each tell something.
    pub fn is_repeated_by(&self, next: &Self) -> bool {
        let mut blocks = words(self.blocks);
        let reports_duplicate = blocks.next().is_some_and(|[start, end]| {
            is_within(end, self.number)
                || blocks.any(|[from, to]| is_within(from, start) && is_within(end, to))
        });
        let advances = next.number != self.number || words(next.blocks).any(|it| !self.covers(it));
        let is_older = |[value, echo]: [u32; 2]| {
            words(next.timestamps).any(|it| is_within(value, it[0]) && is_within(echo, it[1]))
        };
        // Both orders have the same counters only when they have all three.
        let ((order, counters), (next_order, next_counters)) = (self.counters, next.counters);
        let keeps_counters = counters.is_empty()
            || next_counters.len() >= if order == next_order { counters.len() } else { 9 };
        self.is_bare()
            && (self.flags ^ next.flags) & (ECN_FLAGS | SYN | RST) == 0
            && is_within(self.number, next.number)
            && advances
            && !reports_duplicate
            && words(self.blocks).all(|it| next.covers(it))
            && words(self.timestamps).all(is_older)
            && keeps_counters
    }
}
