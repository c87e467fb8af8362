// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From a law's ruling, the guard and the limits to what becomes of a packet.

use super::{Admission, Backlog, Outcome, Regulator, Size};
use crate::flows::Flow;
use crate::laws::{Controller, Incoming, Ruling};
use crate::{Nanos, Verdict};

/// The part of the queue that the guard holds against a packet.
#[derive(Clone, Copy)]
pub(crate) enum Blame {
    /// In one FIFO every flow answers for all of it.
    Queue,
    /// In rounds a law answers for the flows that it knows. Those that it does not, as in a flood
    /// from random ports, answer for the length of a round: these bytes.
    Bytes(u32),
}

impl Blame {
    #[inline(always)]
    pub(super) fn of(self, backlog: Backlog) -> Backlog {
        match self {
            Self::Queue => backlog,
            Self::Bytes(bytes) => Backlog { bytes, ..Backlog::default() },
        }
    }
}

impl<C: Controller> Regulator<C> {
    /// Judges a packet or a segment that holds so much `memory`.
    #[inline(always)]
    pub(crate) fn judge(
        &mut self,
        incoming: &Incoming<'_>,
        flow: &mut Flow<'_>,
        blame: Blame,
        memory: u32,
    ) -> (Admission, Ruling) {
        let ruling = self.law.judge(incoming, flow, &mut self.random);
        let blamed = blame.of(incoming.backlog);
        let mut admission = Admission::Queue;
        if ruling.verdict != Verdict::Pass || self.guard.is_exceeded(blamed) {
            admission = self.enforce(incoming.now, ruling.verdict, blamed, incoming.express);
        }
        let size = Size::new(incoming.packet.length, 1, memory);
        if !matches!(admission, Admission::Drop(_))
            && !self.ledger.fits(&self.link, incoming.backlog, size)
        {
            admission = Admission::Drop(Outcome::Overflow);
        }
        (admission, ruling)
    }

    #[cold]
    fn enforce(
        &mut self,
        now: Nanos,
        verdict: Verdict,
        blamed: Backlog,
        express: bool,
    ) -> Admission {
        let admission = match verdict {
            Verdict::Pass | Verdict::Protect => Admission::Queue,
            Verdict::Overload if self.guard.is_on() => return Admission::Drop(Outcome::Early),
            _ if !self.link.ecn => return Admission::Drop(Outcome::Early),
            _ => Admission::Mark,
        };
        let exempt = verdict == Verdict::Protect || express;
        if !exempt && self.guard.drops(now, blamed, &mut self.random) {
            return Admission::Drop(Outcome::Guard);
        }
        admission
    }

    /// Judges the segments of a GSO packet, up to the first that is not simply queued, and returns
    /// the index of the last that it judged. Usually the law judges the first, and then passes the
    /// rest in one step.
    #[inline(never)]
    pub(crate) fn judge_segments(
        &mut self,
        whole: &Incoming<'_>,
        flow: &mut Flow<'_>,
        blame: Blame,
        size: Size,
    ) -> (u32, Admission, Ruling) {
        let mut segment = whole.packet.first_segment(size.segments);
        let (length, rest) = (segment.length, size.segments.saturating_sub(1));
        let backlog = |index: u32| Backlog {
            packets: whole.backlog.packets.wrapping_add(index),
            bytes: whole.backlog.bytes.wrapping_add(index.wrapping_mul(length)),
            ..whole.backlog
        };
        let ahead = |index: u32| whole.ahead.saturating_add(index.wrapping_mul(length));
        let (mut index, mut token) = (0, 0);
        loop {
            let incoming = Incoming {
                packet: &segment,
                backlog: backlog(index),
                ahead: ahead(index),
                ..*whole
            };
            let (admission, mut ruling) = self.judge(&incoming, flow, blame, size.memory);
            token = token.max(ruling.token);
            ruling.token = token;
            if admission != Admission::Queue || index == rest {
                return (index, admission, ruling);
            }
            segment.advance();
            // The segment in the middle has the average wait.
            let others = Incoming {
                packet: &segment,
                backlog: backlog(rest),
                ahead: ahead(rest / 2),
                ..*whole
            };
            if index == 0
                && !self.guard.is_exceeded(blame.of(others.backlog))
                && self.ledger.fits(&self.link, others.backlog, Size::new(length, 1, size.memory))
                && self.law.pass_more(&others, flow, ruling, rest, &mut self.random)
            {
                return (rest, admission, ruling);
            }
            index += 1;
        }
    }
}
