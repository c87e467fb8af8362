// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Measures round trips from the one direction of a connection that a qdisc sees.
//!
//! There are two kinds of sample, and both leave out the wait in this queue: from a SYN or SYN-ACK
//! to the next packet, and from one of our drops or marks to its answer. Delays at the hosts only
//! ever lengthen a sample, so the estimate falls quickly and rises slowly.

use super::Rtt;
use crate::laws::Incoming;
use crate::packet::{flags, Headers};
use crate::units::Stamp;
use crate::{Heap, Nanos, Outcome};
use aqm_proto::rtt::MAX_RTT;
use aqm_proto::Refusal;
use core::mem::size_of_val;
use core::num::NonZeroU16;

impl Stamp {
    /// When the arriving packet will leave the queue.
    fn departure(incoming: &Incoming<'_>) -> Self {
        Self::of(incoming.now + incoming.wait())
    }

    /// The time since then, if it could be a round trip. The departure is only an estimate, so on
    /// a LAN an answer may seem to come a little before it.
    fn round_trip(self, now: Nanos) -> Option<Rtt> {
        let nanos = i64::from(Self::of(now).since(self).0 as i32) << 10;
        let micros = nanos / 1000;
        (-2000..=MAX_RTT as i64).contains(&micros).then(|| Rtt::from_micros(micros.max(0) as u64))
    }
}

/// How far an estimate can be trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Trust {
    /// It may include a server's think time, or a sender's wait for more duplicate ACKs.
    #[default]
    UpperBound,
    Measured,
}

/// A sample, or the estimate made of them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Estimate {
    pub(super) rtt: Rtt,
    trust: Trust,
}

impl Estimate {
    fn merge(&mut self, sample: Self) {
        let (old, new) = (self.rtt.0, sample.rtt.0);
        self.rtt.0 = match (self.trust, sample.trust) {
            _ if old == 0 => new,
            (Trust::UpperBound, _) if new < old => new,
            // One sample can be too short as well, when it answers an earlier signal.
            _ if new < old => old - (old - new).min(old / 2) / 4,
            // A longer route shows as good samples that stay well above the estimate.
            (_, Trust::Measured) if new - old > old / 4 => old + (old / 32).max(1),
            _ => old,
        };
        self.trust = self.trust.max(sample.trust);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Awaited {
    #[default]
    Nothing,
    Cwr,
    /// With the number of later packets seen so far, up to 3.
    Retransmission(u8),
}

/// The wait for the answer to one signal.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stopwatch {
    sequence: u32,
    since: Stamp,
    awaited: Awaited,
    /// The [`position`] of the furthest drop, if there was one of late.
    lost: Option<NonZeroU16>,
}

/// How far before the furthest drop data is taken for a retransmission: 256 KiB.
const REPAIRS: u16 = 1 << 10;
/// How far a flow gets past a drop before that is forgotten: 4 MiB.
const REMEMBERED: u16 = 1 << 14;

/// A packet's sequence number in units of 256 bytes, which comes round every 16 MiB.
fn position(headers: &Headers<'_>) -> NonZeroU16 {
    NonZeroU16::new((headers.sequence >> 8) as u16).unwrap_or(NonZeroU16::MIN)
}

/// What a [`Stopwatch`] measured.
pub(crate) struct Lap(Estimate);

impl Lap {
    pub(crate) fn rtt(&self) -> Rtt {
        self.0.rtt
    }
}

impl Stopwatch {
    #[inline]
    pub(crate) fn is_running(&self) -> bool {
        self.awaited != Awaited::Nothing
    }

    /// Whether it has been started by a drop.
    #[inline]
    pub(crate) fn awaits_repair(&self) -> bool {
        matches!(self.awaited, Awaited::Retransmission(_))
    }

    /// Starts to time the answer to this signal, unless an earlier one is still unanswered.
    pub(crate) fn start(&mut self, incoming: &Incoming<'_>, outcome: Outcome) {
        let headers = &incoming.packet.headers;
        let marked = outcome == Outcome::Marked;
        let accurate_ecn = headers.flags & (flags::AE | flags::CWR) != 0;
        if !marked && !self.is_repair(headers) {
            self.lost = Some(position(headers));
        }
        if self.is_running() || !headers.is_tcp_data() || marked && accurate_ecn {
            return;
        }
        *self = Self {
            sequence: headers.sequence,
            since: Stamp::departure(incoming),
            awaited: if marked { Awaited::Cwr } else { Awaited::Retransmission(0) },
            ..*self
        };
    }

    /// Whether this is TCP data from the 256 KiB up to the last drop, and so a retransmission.
    /// Forgets a drop that lies far back, before new data comes round to its position.
    #[inline]
    pub(super) fn is_repair(&mut self, headers: &Headers<'_>) -> bool {
        let Some(lost) = self.lost.filter(|_| headers.is_tcp_data()) else { return false };
        let before = lost.get().wrapping_sub(position(headers).get());
        if (REMEMBERED..=REMEMBERED.wrapping_neg()).contains(&before) {
            self.lost = None;
        }
        before < REPAIRS
    }

    /// Whether the wait has begun with the packet that it saw last, which must then report
    /// when it has [`Stopwatch::departed`].
    #[inline]
    pub(super) fn has_first_follower(&self) -> bool {
        self.awaited == Awaited::Retransmission(1)
    }

    /// Replaces the estimated departure by the real one.
    pub(super) fn departed(&mut self, now: Nanos) {
        self.since = Stamp::of(now);
    }

    /// Whether `count` segments, starting with the arriving one, would tell it nothing.
    #[inline]
    pub(crate) fn ignores(&self, incoming: &Incoming<'_>, count: u32) -> bool {
        let headers = &incoming.packet.headers;
        let offset = self.sequence.wrapping_sub(headers.sequence);
        match self.awaited {
            Awaited::Nothing | Awaited::Cwr => true,
            Awaited::Retransmission(followers) => {
                followers > 2 && offset >= headers.payload.saturating_mul(count)
            }
        }
    }

    /// Looks at a later packet of the same flow.
    #[inline(always)]
    pub(crate) fn observe(&mut self, incoming: &Incoming<'_>) -> Option<Lap> {
        let headers = &incoming.packet.headers;
        let answers = match self.awaited {
            _ if !headers.is_tcp_data() => return None,
            Awaited::Nothing => false,
            Awaited::Cwr => headers.has_classic_cwr(),
            Awaited::Retransmission(_) => headers.covers(self.sequence),
        };
        if answers {
            return self.stop(incoming.now);
        }
        self.wait(incoming);
        None
    }

    #[cold]
    fn stop(&mut self, now: Nanos) -> Option<Lap> {
        let awaited = core::mem::take(&mut self.awaited);
        let rtt = self.since.round_trip(now)?;
        Some(Lap(match awaited {
            // No packet followed the drop, so this is a timeout or a tail loss probe.
            Awaited::Nothing | Awaited::Retransmission(0) => return None,
            // Short of three duplicate ACKs, RACK (RFC 8985) waits a further quarter of an RTT.
            Awaited::Retransmission(1 | 2) => {
                Estimate { rtt: Rtt(rtt.0 - rtt.0 / 5), trust: Trust::UpperBound }
            }
            Awaited::Cwr | Awaited::Retransmission(_) => Estimate { rtt, trust: Trust::Measured },
        }))
    }

    #[inline(always)]
    fn wait(&mut self, incoming: &Incoming<'_>) {
        let age = Stamp::of(incoming.now).since(self.since).0 as i32;
        if i64::from(age).abs() > MAX_RTT as i64 {
            self.awaited = Awaited::Nothing;
        } else if let Awaited::Retransmission(followers @ 0..=2) = self.awaited {
            // The sender learns of a loss from the ACK of the packet after it.
            if followers == 0 {
                self.since = Stamp::departure(incoming);
            }
            self.awaited = Awaited::Retransmission(followers + 1);
        }
    }
}

impl Estimate {
    /// The RTT, unless it is only an upper bound.
    pub(super) fn measured(&self) -> Option<Rtt> {
        (self.trust == Trust::Measured).then_some(self.rtt)
    }

    pub(super) fn add(&mut self, lap: Lap) {
        self.merge(lap.0);
    }
}

#[derive(Clone, Copy, Default)]
struct Handshake {
    /// The flow's tag in all but the low two bits, which hold `FROM_SERVER` and `REPEATED`.
    tag: u32,
    since: Stamp,
}

const FROM_SERVER: u32 = 1;
const REPEATED: u32 = 2;
const HANDSHAKES: usize = 1024;

/// Connections that have sent only a SYN. They are kept apart from the flow table, so a SYN flood
/// can cost new flows their first sample and nothing more.
pub(super) struct Handshakes<H: Heap>(H::Slice<Handshake>);

impl<H: Heap> Handshakes<H> {
    pub(super) fn new() -> Result<Self, Refusal> {
        H::slice(HANDSHAKES, Handshake::default()).map(Self)
    }

    #[inline]
    fn entry(
        &mut self,
        hash: u64,
        headers: &Headers<'_>,
        next: u32,
    ) -> Option<(&mut Handshake, u32)> {
        // With the sequence number in the tag, only the packet right after the SYN can match.
        let tag = ((hash >> 32) as u32 ^ (headers.sequence.wrapping_add(next) << 2)) & !3;
        Some((self.0.get_mut(hash as usize % HANDSHAKES)?, tag))
    }

    /// Notes a SYN or SYN-ACK.
    #[cold]
    pub(super) fn open(&mut self, hash: u64, incoming: &Incoming<'_>) {
        let headers = &incoming.packet.headers;
        if let Some((entry, tag)) = self.entry(hash, headers, headers.payload.wrapping_add(1)) {
            let repeated = if entry.tag & !3 == tag { REPEATED } else { 0 };
            let role = if headers.flags & flags::ACK != 0 { FROM_SERVER } else { 0 };
            *entry = Handshake { tag: tag | role | repeated, since: Stamp::departure(incoming) };
        }
    }

    /// The sample that this packet completes, if any.
    #[inline(always)]
    pub(super) fn close(&mut self, hash: u64, incoming: &Incoming<'_>) -> Option<Estimate> {
        let headers = &incoming.packet.headers;
        let (entry, tag) = self.entry(hash, headers, 0)?;
        if entry.tag & !3 != tag || headers.flags & (flags::ACK | flags::RST) != flags::ACK {
            return None;
        }
        let Handshake { tag, since } = core::mem::take(entry);
        // Karn's rule: the answer to a repeated SYN could belong to either copy.
        let rtt = since.round_trip(incoming.now).filter(|_| tag & REPEATED == 0)?;
        let trust = if tag & FROM_SERVER == 0 { Trust::Measured } else { Trust::UpperBound };
        Some(Estimate { rtt, trust })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
