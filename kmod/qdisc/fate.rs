// SPDX-License-Identifier: GPL-2.0

//! Carries out the decision on an arriving packet: queues, marks, splits or drops it.

use crate::bindings::{self, sk_buff};
use crate::candidate::{Clues, Offered};
use crate::correction::{Correction, Count};
use crate::queue::Locked;
use crate::skb::Skb;
use aqm::engine::{Candidate, Decision, Detail, FifoId, Size};
use aqm::laws::Controller;
use aqm::{Admission, Outcome};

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

/// How a GSO packet is split.
#[derive(Clone, Copy)]
pub(crate) enum Cut {
    /// Into pieces of so many segments, which have yet to be judged.
    Pieces(u32),
    /// Into single segments. Those up to the one that the decision names have been judged.
    Judged(Decision),
}

/// How `enqueue` ended, unless the packet was simply queued.
#[derive(Default)]
pub(crate) struct Eventful {
    /// Why the packet was dropped, if nothing of it was queued.
    pub(crate) dropped: Option<Outcome>,
    pub(crate) correction: Correction,
}

impl<C: Controller> Locked<'_, C> {
    #[inline(always)]
    pub(crate) fn carry_out(
        &mut self,
        skb: Skb,
        size: Size,
        decision: Decision,
        to_free: ToFree,
    ) -> Option<Eventful> {
        if decision.admission != Admission::Queue {
            return Some(self.reborrow().signal(skb, size, decision, to_free));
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
        let fifo = fifo.filter(|_| self.queue.parents.bear_late_drop(self.count()));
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
                self.queue.engine.now(),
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
            None => _ = self.push(skb, &decision, size),
        }
        ended
    }

    /// Queues a GSO packet's parts. A piece may come back once, to be cut into single segments.
    #[inline(never)]
    pub(crate) fn split(
        mut self,
        skb: Skb,
        (size, clues): (Size, Clues),
        cut: Cut,
        to_free: ToFree,
    ) -> Eventful {
        let whole = Offered::new(&skb, size.bytes, clues);
        let identity = Some(whole.describe(Detail::Headers, |it, _| whole.identity(&it.headers)));
        let each = if let Cut::Pieces(each) = cut { each } else { 1 };
        // SAFETY: `sch` is valid and locked for as long as the segments are taken.
        let segments = match unsafe { skb.split(self.sch, each) } {
            Ok(segments) => segments,
            Err(skb) => {
                self.queue.engine.regulator_mut().count(Outcome::Overflow, 1);
                self.drop_packet(skb, Outcome::Overflow, to_free);
                return Eventful { dropped: Some(Outcome::Overflow), ..Eventful::default() };
            }
        };
        self.queue.engine.regulator_mut().count_split();

        let [mut all, mut refused, mut evicted, mut added] = [Count::default(); 4];
        let mut last_drop = Some(Outcome::Overflow);
        for segment in segments {
            let Size { bytes, segments, memory, .. } = segment.size();
            let size = Size::new(bytes, segments.min(each), memory);
            let ended = match cut {
                Cut::Judged(first) if all.packets <= first.segment => {
                    self.carry_out(segment, size, first.for_segment(all.packets), to_free)
                }
                _ => self.admit(segment, size, Clues { identity, ..clues }, to_free),
            };
            all.grow(bytes);
            let Some(ended) = ended else { continue };
            evicted = evicted.plus(ended.correction.dropped);
            added = added.plus(ended.correction.added);
            if ended.dropped.is_some() {
                refused.grow(bytes);
                last_drop = ended.dropped;
            }
        }
        let mut is_lost = refused.packets == all.packets;
        if !is_lost && self.queue.parents.are_nested && self.count() == 1 {
            // A lone survivor's length cannot be corrected without a count of 0.
            let fifo = self.queue.engine.fullest();
            if let Some(skb) = fifo.and_then(|it| self.evict(it, Outcome::Overflow, &mut evicted)) {
                self.drop_packet(skb, Outcome::Overflow, to_free);
            }
            is_lost = true;
        }
        if is_lost {
            // The ancestors hear only of packets that they have counted.
            let dropped = refused.plus(evicted).minus(all.plus(added));
            let correction = Correction { added: Count::default(), dropped };
            return Eventful { dropped: last_drop, correction };
        }
        // The parent will count one packet of the original length.
        let more = Count { packets: all.packets - 1, bytes: all.bytes.wrapping_sub(size.bytes) };
        let added = added.plus(more);
        Eventful { dropped: None, correction: Correction { added, dropped: refused.plus(evicted) } }
    }
}
