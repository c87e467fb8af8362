// SPDX-License-Identifier: GPL-2.0

//! The packets of one qdisc, kept in step with its [`Discipline`] and with the kernel's counters.

use crate::bindings::{self, qdisc_skb_head, qdisc_watchdog, sk_buff, Qdisc};
use crate::instance::Instance;
use crate::skb::{Scratch, Size, Skb};
use aqm::packet::Packet;
use aqm::{Admission, Backlog, Discipline, Lane, Law, Nanos, Outcome};
use core::mem::zeroed;
use core::ptr::null_mut;

/// The monotonic clock, which the watchdog also uses.
#[inline]
pub(crate) fn now() -> Nanos {
    // SAFETY: `ktime_get` may be called in any context outside NMI.
    Nanos(unsafe { bindings::ktime_get() } as u64)
}

/// What the qdisc's lock protects.
#[repr(C)]
pub(crate) struct Queue<L> {
    lanes: [qdisc_skb_head; 2],
    pub(crate) discipline: Discipline<L>,
}

impl<L> Queue<L> {
    pub(crate) fn new(discipline: Discipline<L>) -> Self {
        // SAFETY: All zeros is an empty list. Its lock is never used.
        Self { lanes: unsafe { zeroed() }, discipline }
    }
}

/// What ancestors must be told with `qdisc_tree_reduce_backlog`, once the [`Locked`] is gone.
#[derive(Clone, Copy, Default)]
#[must_use]
pub(crate) struct Correction {
    /// Packets and bytes that they have not counted.
    pub(crate) added: Size,
    /// Packets and bytes that were dropped, among those or from the queue.
    pub(crate) dropped: Size,
}

/// A [`Queue`] with exclusive access to its qdisc.
///
/// # Invariants
///
/// `sch` is the ready qdisc that `queue` belongs to, and its lock is held or nothing else can reach it.
pub(crate) struct Locked<'a, L> {
    sch: *mut Qdisc,
    pub(crate) queue: &'a mut Queue<L>,
}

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
}

/// How `enqueue` ended.
pub(crate) enum Enqueued {
    Queued,
    /// The packet was split, and at least one segment was queued.
    Split(Correction),
    Dropped(Outcome),
}

impl<'a, L: Law> Locked<'a, L> {
    /// # Safety
    ///
    /// The type's invariants must hold for `'a`.
    #[inline]
    pub(crate) unsafe fn new(sch: *mut Qdisc, queue: &'a mut Queue<L>) -> Self {
        Self { sch, queue }
    }

    /// A copy to give to a slow path, which leaves the fast path's own in registers.
    #[inline]
    fn reborrow(&mut self) -> Locked<'_, L> {
        Locked { sch: self.sch, queue: self.queue }
    }

    fn watchdog(&self) -> *mut qdisc_watchdog {
        // SAFETY: `sch` runs `L` by the type's invariants.
        unsafe { Instance::<L>::new(self.sch) }.watchdog()
    }

    #[inline]
    fn held(&self) -> u32 {
        // SAFETY: `sch` is valid and locked by the type's invariants.
        unsafe { bindings::aqm_held(self.sch) }
    }

    #[inline]
    fn push(&mut self, skb: Skb, size: Size) {
        let lane = self.queue.discipline.pushed(size.bytes, size.segments);
        // SAFETY: The list belongs to `sch`, which is locked, and takes over our reference.
        unsafe {
            bindings::aqm_push(
                self.sch,
                &mut self.queue.lanes[lane as usize],
                skb.into_raw(),
                size.segments,
            )
        };
    }

    #[inline(always)]
    fn send(&mut self, lane: Lane) -> bindings::aqm_popped {
        // SAFETY: The list belongs to `sch`, which is locked.
        let popped =
            unsafe { bindings::aqm_pop_to_send(self.sch, &mut self.queue.lanes[lane as usize]) };
        self.queue.discipline.sent(lane, popped.size.bytes, popped.size.segments);
        popped
    }

    fn drop_packet(&mut self, skb: Skb, outcome: Outcome, to_free: ToFree) {
        // SAFETY: `sch` is locked, and the kernel's list takes over our reference.
        unsafe {
            bindings::aqm_drop(self.sch, skb.into_raw(), to_free.0, outcome == Outcome::Overflow)
        };
    }

    #[inline(always)]
    pub(crate) fn enqueue(&mut self, skb: Skb, to_free: ToFree) -> Enqueued {
        let now = now();
        // SAFETY: `sch` is locked, and the packet is valid.
        let bindings::aqm_arrival { size, held } =
            unsafe { bindings::aqm_arrive(self.sch, skb.as_raw()) };
        if size.segments > 1 {
            return self.reborrow().enqueue_gso(now, skb, size, to_free);
        }
        let admission = self.judge(now, &skb, size, held as u32);
        self.carry_out(now, skb, size, admission, to_free)
    }

    #[inline(always)]
    fn judge(&mut self, now: Nanos, skb: &Skb, size: Size, held: u32) -> Admission {
        let ahead = Backlog { packets: held, ..Backlog::default() };
        let (mut scratch, mut packet) = (Scratch::uninit(), Packet::default());
        skb.describe(size.bytes, L::READS_HEADERS, &mut scratch, &mut packet);
        self.queue.discipline.admit(now, &packet, ahead)
    }

    #[inline(always)]
    fn carry_out(
        &mut self,
        now: Nanos,
        skb: Skb,
        size: Size,
        admission: Admission,
        to_free: ToFree,
    ) -> Enqueued {
        if admission != Admission::Queue {
            return self.reborrow().signal(now, skb, size, admission, to_free);
        }
        self.push(skb, size);
        Enqueued::Queued
    }

    #[cold]
    fn signal(
        mut self,
        now: Nanos,
        mut skb: Skb,
        size: Size,
        admission: Admission,
        to_free: ToFree,
    ) -> Enqueued {
        let outcome = match admission {
            Admission::Drop(outcome) => outcome,
            _ if skb.mark() => Outcome::Marked,
            _ => Outcome::Early,
        };
        let (mut scratch, mut packet) = (Scratch::uninit(), Packet::default());
        skb.describe(size.bytes, L::READS_HEADERS, &mut scratch, &mut packet);
        self.queue.discipline.settle(now, &packet, outcome);
        if outcome == Outcome::Marked {
            self.push(skb, size);
            return Enqueued::Queued;
        }
        self.drop_packet(skb, outcome, to_free);
        Enqueued::Dropped(outcome)
    }

    /// Judges a GSO packet segment by segment, as if offloads were off, and splits it only if one
    /// of them is to be marked or dropped, or it is too long a burst for the link.
    #[inline(never)]
    fn enqueue_gso(mut self, now: Nanos, skb: Skb, size: Size, to_free: ToFree) -> Enqueued {
        let (mut passed, mut first_signal) = (0, None);
        if !self.queue.discipline.must_split(size.bytes) {
            let (mut scratch, mut packet) = (Scratch::uninit(), Packet::default());
            skb.describe(size.bytes, L::READS_HEADERS, &mut scratch, &mut packet);
            match self.queue.discipline.admit_segments(now, packet, size.segments, self.held()) {
                Some((index, admission)) => (passed, first_signal) = (index, Some(admission)),
                None => {
                    self.push(skb, size);
                    return Enqueued::Queued;
                }
            }
        }
        let segments = match skb.split() {
            Ok(segments) => segments,
            Err(skb) => {
                self.queue.discipline.count(Outcome::Overflow, 1);
                self.drop_packet(skb, Outcome::Overflow, to_free);
                return Enqueued::Dropped(Outcome::Overflow);
            }
        };
        self.queue.discipline.count_split();

        let (mut all, mut dropped, mut last_drop) =
            (Size::default(), Size::default(), Outcome::Overflow);
        for segment in segments {
            let size = Size { segments: 1, ..segment.size() };
            let admission = match all.segments < passed {
                true => Admission::Queue,
                false => first_signal
                    .take()
                    .unwrap_or_else(|| self.judge(now, &segment, size, self.held())),
            };
            all.grow(size.bytes);
            if let Enqueued::Dropped(outcome) =
                self.carry_out(now, segment, size, admission, to_free)
            {
                dropped.grow(size.bytes);
                last_drop = outcome;
            }
        }
        if dropped.segments == all.segments {
            return Enqueued::Dropped(last_drop);
        }
        // The parent will count one packet of the original length.
        let added = Size { segments: all.segments - 1, bytes: all.bytes.wrapping_sub(size.bytes) };
        Enqueued::Split(Correction { added, dropped })
    }

    /// Returns null if the queue is empty, or the shaper says wait.
    #[inline(always)]
    pub(crate) fn dequeue(&mut self) -> *mut sk_buff {
        let Some(lane) = self.queue.discipline.next_lane() else { return null_mut() };
        match self.queue.discipline.departure_time() {
            Some(due) => self.reborrow().dequeue_shaped(lane, due),
            None => self.send(lane).skb,
        }
    }

    #[inline(never)]
    fn dequeue_shaped(mut self, lane: Lane, due: Nanos) -> *mut sk_buff {
        let now = now();
        if now < due {
            // SAFETY: `sch` is locked and its watchdog initialised by the type's invariants.
            unsafe { bindings::aqm_throttle(self.sch, self.watchdog(), due.0) };
            return null_mut();
        }
        let bindings::aqm_popped { skb, size } = self.send(lane);
        self.queue.discipline.charge(now, size.bytes, size.segments);
        skb
    }

    /// The next packet, even if the shaper holds it back: hfsc and qfq take an empty answer from a
    /// backlogged child for a fault, whereas every parent copes with an empty `dequeue`.
    pub(crate) fn peek(&self) -> *mut sk_buff {
        let lane = self.queue.discipline.next_lane().unwrap_or_default();
        // SAFETY: The list belongs to `sch`, which is locked.
        unsafe { bindings::aqm_peek(self.sch, &self.queue.lanes[lane as usize]) }
    }

    /// Has the kernel ask for a packet again, in case a change has moved the time at which one is due.
    pub(crate) fn rearm(&mut self) {
        if self.queue.discipline.next_lane().is_some() {
            let due = self.queue.discipline.departure_time().unwrap_or_default().max(now());
            // SAFETY: `watchdog` is initialised by the type's invariants.
            unsafe { bindings::qdisc_watchdog_schedule_range_ns(self.watchdog(), due.0, 0) };
        }
    }

    /// Drops the oldest packets until the limits hold.
    ///
    /// # Safety
    ///
    /// The caller must hold RTNL, which frees them on release.
    pub(crate) unsafe fn shrink(&mut self) -> Correction {
        let mut dropped = Size::default();
        while self.queue.discipline.is_over_limit(self.held()) {
            // SAFETY: `sch` is locked.
            let mut popped = unsafe { bindings::aqm_pop_held(self.sch) };
            if popped.skb.is_null() {
                let Some(lane) = self.queue.discipline.next_lane() else { break };
                let list = &mut self.queue.lanes[lane as usize];
                // SAFETY: The list belongs to `sch`, which is locked.
                popped = unsafe { bindings::aqm_pop(self.sch, list) };
                self.queue.discipline.removed(lane, popped.size.bytes, popped.size.segments);
            }
            if popped.skb.is_null() {
                break;
            }
            dropped.grow(popped.size.bytes);
            self.queue.discipline.count(Outcome::Overflow, 1);
            // SAFETY: The packet is ours and on no list, and the caller holds RTNL.
            unsafe { bindings::aqm_drop_later(self.sch, popped.skb) };
        }
        Correction { added: Size::default(), dropped }
    }

    /// Stops the timer and frees every packet. The kernel then zeroes its own counters.
    ///
    /// # Safety
    ///
    /// The caller must hold RTNL.
    pub(crate) unsafe fn reset(&mut self) {
        // SAFETY: `watchdog` is initialised, and its callback does not take the lock that we hold.
        unsafe { bindings::qdisc_watchdog_cancel(self.watchdog()) };
        for lane in &mut self.queue.lanes {
            // SAFETY: The list is ours, and the caller holds RTNL.
            unsafe { bindings::aqm_purge(lane) };
        }
        self.queue.discipline.reset();
    }
}

impl Size {
    /// Counts one more packet. Sums wrap, as the kernel's do.
    fn grow(&mut self, bytes: u32) {
        self.segments = self.segments.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(bytes);
    }
}

impl Correction {
    /// # Safety
    ///
    /// `sch` must be valid and locked, and no [`Locked`] may be alive: a parent may call back.
    pub(crate) unsafe fn report(self, sch: *mut Qdisc) {
        let Self { added, dropped } = self;
        // Two calls, because only a positive count is also added to the ancestors' drops.
        for (packets, bytes) in [
            (added.segments.wrapping_neg(), added.bytes.wrapping_neg()),
            (dropped.segments, dropped.bytes),
        ] {
            if (packets, bytes) != (0, 0) {
                // SAFETY: `sch` is valid and locked, and its own counters are up to date.
                unsafe { bindings::qdisc_tree_reduce_backlog(sch, packets as i32, bytes as i32) };
            }
        }
    }
}
