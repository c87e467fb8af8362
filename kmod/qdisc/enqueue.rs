// SPDX-License-Identifier: GPL-2.0

//! Carries out the decision on an arriving packet: queues, marks, splits or drops it.

use crate::bindings::{self, aqm_arrival, sk_buff};
use crate::candidate::{Clues, Offered};
use crate::correction::{Correction, Count};
use crate::queue::{now, Locked};
use crate::skb::Skb;
use aqm::engine::{Candidate, Decision, Detail, FifoId, Size};
use aqm::laws::Controller;
use aqm::{Admission, Nanos, Outcome};

/// The most queued packets that are dropped to make room for one.
const MOST_VICTIMS: usize = 8;

/// The kernel's list of packets to free after the lock is released.
///
/// # Invariants
///
/// The pointer is the one that the kernel passed to the running `enqueue`.
#[derive(Clone, Copy)]
pub(crate) struct ToFree(*mut *mut sk_buff);

impl ToFree {
    /// # Safety
    ///
    /// The type's invariants must hold for as long as the result lives.
    #[inline]
    pub(crate) unsafe fn new(list: *mut *mut sk_buff) -> Self {
        Self(list)
    }

    pub(crate) fn as_raw(self) -> *mut *mut sk_buff {
        self.0
    }
}

/// How `enqueue` ended, unless the packet was simply queued.
#[derive(Default)]
pub(crate) struct Eventful {
    /// Why the packet was dropped, if nothing of it was queued.
    pub(crate) dropped: Option<Outcome>,
    pub(crate) correction: Correction,
}

impl aqm_arrival {
    /// That of a single packet.
    #[inline(always)]
    fn size(self) -> Size {
        Size::new(self.sizes as u32, 1, (self.sizes >> 32) as u32)
    }

    #[inline(always)]
    fn clues(self) -> Clues {
        Clues { alias: self.alias_and_unusual as u32, ..Clues::default() }
    }
}

impl<C: Controller> Locked<'_, C> {
    #[inline(always)]
    fn arrival(&self, skb: &Skb) -> aqm_arrival {
        let arrive =
            if C::PROFILES { bindings::aqm_arrive_with_alias } else { bindings::aqm_arrive };
        // SAFETY: `sch` is locked, and the packet is valid.
        unsafe { arrive(self.sch, skb.as_raw()) }
    }

    #[inline(always)]
    pub(crate) fn enqueue(&mut self, skb: Skb, to_free: ToFree) -> Option<Eventful> {
        let arrival = self.arrival(&skb);
        let (size, clues) = (arrival.size(), arrival.clues());
        if arrival.alias_and_unusual >> 32 != 0 {
            return self.reborrow().enqueue_unusual(skb, clues.alias, 0, to_free);
        }
        if let Some(decision) = self.queue.engine.offer_unseen() {
            self.push(skb, &decision, size);
            return None;
        }
        if !C::READS_HEADERS && self.queue.engine.reads_headers() {
            return self.reborrow().enqueue_unusual(skb, clues.alias, 0, to_free);
        }
        let now = now();
        if C::PROFILES {
            let skb = self.pass(now, skb, size, clues).err()?;
            return self.reborrow().judge_single(now, skb, arrival, to_free);
        }
        let decision =
            self.queue.engine.offer(now, &Offered::new(&skb, size.bytes, clues), size, 0);
        self.carry_out(now, skb, size, decision, to_free)
    }

    /// As [`Locked::enqueue`], under tc filters, which have chosen `classid`, or the ACK filter.
    pub(crate) fn enqueue_placed(
        &mut self,
        skb: Skb,
        classid: u32,
        to_free: ToFree,
    ) -> Option<Eventful> {
        let arrival = self.arrival(&skb);
        // An alias knows nothing of what filters choose.
        let clues =
            if classid == 0 { arrival.clues() } else { Clues { classid, ..Clues::default() } };
        let thinned = self.fifo_to_thin(&Offered::new(&skb, arrival.size().bytes, clues));
        let ended = self.reborrow().enqueue_unusual(skb, clues.alias, classid, to_free);
        ended.or_else(|| self.thin(thinned?, to_free))
    }

    #[inline(never)]
    fn judge_single(
        self,
        now: Nanos,
        skb: Skb,
        arrival: aqm_arrival,
        to_free: ToFree,
    ) -> Option<Eventful> {
        self.judge(now, skb, arrival.size(), arrival.clues(), to_free)
    }

    /// For a GSO packet, for any while the device is busy, and for one that only the lanes read.
    ///
    /// A GSO packet is judged as if offloads were off. It is split only if a segment is to be marked
    /// or dropped, if it is too long a burst for the link, or for a size table to see each segment.
    #[inline(never)]
    fn enqueue_unusual(
        mut self,
        skb: Skb,
        alias: u32,
        classid: u32,
        to_free: ToFree,
    ) -> Option<Eventful> {
        let (now, size, clues) = (now(), skb.size(), Clues { alias, classid, identity: None });
        // SAFETY: `sch` is valid, and the packet path runs with bottom halves off.
        let has_table = || unsafe { bindings::aqm_has_size_table(self.sch) };
        if self.may_split(size)
            && (self.queue.engine.regulator().must_split(size.bytes) || has_table())
        {
            return Some(self.split(now, skb, (size, clues), None, to_free));
        }
        self.admit(now, skb, size, clues, to_free)
    }

    fn may_split(&self, size: Size) -> bool {
        size.segments > 1 && self.queue.engine.regulator().may_split() && !self.queue.parents.deaf
    }

    #[inline(never)]
    fn admit(
        &mut self,
        now: Nanos,
        mut skb: Skb,
        size: Size,
        clues: Clues,
        to_free: ToFree,
    ) -> Option<Eventful> {
        if self.held() == 0 && clues.classid == 0 {
            skb = self.pass(now, skb, size, clues).err()?;
        }
        self.reborrow().judge(now, skb, size, clues, to_free)
    }

    #[inline(never)]
    fn judge(
        mut self,
        now: Nanos,
        skb: Skb,
        size: Size,
        clues: Clues,
        to_free: ToFree,
    ) -> Option<Eventful> {
        let held = self.held();
        let decision =
            self.queue.engine.offer(now, &Offered::new(&skb, size.bytes, clues), size, held);
        if decision.admission != Admission::Queue && self.may_split(size) {
            return Some(self.split(now, skb, (size, clues), Some(decision), to_free));
        }
        self.carry_out(now, skb, size, decision, to_free)
    }

    #[inline(always)]
    fn carry_out(
        &mut self,
        now: Nanos,
        skb: Skb,
        size: Size,
        decision: Decision,
        to_free: ToFree,
    ) -> Option<Eventful> {
        if decision.admission != Admission::Queue {
            return Some(self.reborrow().signal(now, skb, size, decision, to_free));
        }
        self.push(skb, &decision, size);
        None
    }

    fn drop_packet(&mut self, skb: Skb, outcome: Outcome, to_free: ToFree) {
        let reason = match outcome {
            Outcome::Overflow => bindings::AQM_OVERLIMIT,
            Outcome::Guard => bindings::AQM_FLOOD,
            Outcome::Early | Outcome::Marked => bindings::AQM_CONGESTED,
        };
        // SAFETY: `sch` is locked, and the kernel's list takes over our reference.
        unsafe { bindings::aqm_drop(self.sch, skb.into_raw(), to_free.0, reason) };
    }

    /// Drops the head of a FIFO, if there is one and the parents allow. Says whether it did.
    fn drop_head(
        &mut self,
        fifo: Option<FifoId>,
        outcome: Outcome,
        dropped: &mut Count,
        to_free: ToFree,
    ) -> bool {
        let fifo = fifo.filter(|_| self.queue.parents.bear_late_drops());
        let victim = fifo.and_then(|fifo| self.evict(fifo, outcome, dropped));
        victim.map(|skb| self.drop_packet(skb, outcome, to_free)).is_some()
    }

    /// Tries to fit a packet after all, at the cost of packets that can better be spared.
    fn make_room(
        &mut self,
        decision: &Decision,
        size: Size,
        dropped: &mut Count,
        to_free: ToFree,
    ) -> bool {
        let fits = |it: &Self| it.queue.engine.regulator().fits(size, it.held());
        for _ in 0..MOST_VICTIMS {
            if fits(self)
                || !self.drop_head(
                    self.queue.engine.victim(decision, size),
                    Outcome::Overflow,
                    dropped,
                    to_free,
                )
            {
                break;
            }
        }
        fits(self)
    }

    #[cold]
    fn signal(
        mut self,
        now: Nanos,
        mut skb: Skb,
        size: Size,
        mut decision: Decision,
        to_free: ToFree,
    ) -> Eventful {
        let mut ended = Eventful::default();
        let dropped = &mut ended.correction.dropped;
        if decision.admission == Admission::Drop(Outcome::Overflow) {
            // Nothing tells a qdisc of a new MTU, on which the limit in bytes depends.
            // SAFETY: `sch` is valid.
            self.queue.engine.set_frame(unsafe { bindings::aqm_frame_size(self.sch) });
        }
        let outcome = match decision.admission {
            Admission::Queue => None,
            Admission::Drop(Outcome::Overflow) => {
                (!self.make_room(&decision, size, dropped, to_free)).then_some(Outcome::Overflow)
            }
            Admission::Drop(outcome) => Some(outcome),
            // Of a whole GSO packet, only the segments up to this one are known to fit.
            Admission::Mark
                if size.segments > 1 && !self.make_room(&decision, size, dropped, to_free) =>
            {
                Some(Outcome::Overflow)
            }
            Admission::Mark if skb.mark() => Some(Outcome::Marked),
            Admission::Mark => Some(Outcome::Early),
        };
        if let Some(outcome) = outcome {
            self.queue.engine.settle(
                now,
                &mut decision,
                &Offered::new(&skb, size.bytes, Clues::default()),
                outcome,
            );
        }
        ended.dropped = outcome.filter(|&outcome| outcome != Outcome::Marked);
        match ended.dropped {
            Some(outcome) => {
                self.drop_packet(skb, outcome, to_free);
                self.drop_head(
                    self.queue.engine.surplus(&decision),
                    Outcome::Early,
                    dropped,
                    to_free,
                );
            }
            None => self.push(skb, &decision, size),
        }
        ended
    }

    /// Queues a GSO packet's segments. Those up to the one that `first` names have been judged.
    #[inline(never)]
    fn split(
        mut self,
        now: Nanos,
        skb: Skb,
        (size, clues): (Size, Clues),
        first: Option<Decision>,
        to_free: ToFree,
    ) -> Eventful {
        let whole = Offered::new(&skb, size.bytes, clues);
        let identity = Some(whole.describe(Detail::Headers, |it, _| whole.identity(&it.headers)));
        // SAFETY: `sch` is valid and locked for as long as the segments are taken.
        let segments = match unsafe { skb.split(self.sch) } {
            Ok(segments) => segments,
            Err(skb) => {
                self.queue.engine.regulator_mut().count(Outcome::Overflow, 1);
                self.drop_packet(skb, Outcome::Overflow, to_free);
                return Eventful { dropped: Some(Outcome::Overflow), ..Eventful::default() };
            }
        };
        self.queue.engine.regulator_mut().count_split();

        let [mut all, mut refused, mut evicted] = [Count::default(); 3];
        let mut last_drop = Some(Outcome::Overflow);
        for segment in segments {
            let Size { bytes, memory, .. } = segment.size();
            let size = Size::new(bytes, 1, memory);
            let ended = match first.filter(|it| all.packets <= it.segment) {
                Some(first) => {
                    self.carry_out(now, segment, size, first.for_segment(all.packets), to_free)
                }
                None => self.admit(now, segment, size, Clues { identity, ..clues }, to_free),
            };
            all.grow(bytes);
            let Some(ended) = ended else { continue };
            evicted = evicted.plus(ended.correction.dropped);
            if ended.dropped.is_some() {
                refused.grow(bytes);
                last_drop = ended.dropped;
            }
        }
        if refused.packets == all.packets {
            let correction = Correction { added: Count::default(), dropped: evicted };
            return Eventful { dropped: last_drop, correction };
        }
        // The parent will count one packet of the original length.
        let added = Count { packets: all.packets - 1, bytes: all.bytes.wrapping_sub(size.bytes) };
        Eventful { dropped: None, correction: Correction { added, dropped: refused.plus(evicted) } }
    }
}
