// SPDX-License-Identifier: GPL-2.0

//! The packets of one qdisc, kept in step with its [`Engine`] and with the kernel's counters.

use crate::bindings::{self, aqm_list, aqm_note, aqm_popped, qdisc_watchdog, sk_buff, Qdisc};
use crate::candidate::{Clues, Offered};
use crate::correction::{Correction, Count};
use crate::parents::Parents;
use crate::skb::Skb;
use aqm::engine::{Decision, Engine, FifoId, Note, Packets, Size};
use aqm::laws::Controller;
use aqm::{Frames, Nanos, Outcome};
use core::ffi::CStr;
use core::mem::{offset_of, MaybeUninit};
use core::ptr::null_mut;

/// The monotonic clock, which the watchdog also uses.
#[inline]
pub(crate) fn now() -> Nanos {
    // SAFETY: `ktime_get` may be called in any context outside NMI.
    Nanos(unsafe { bindings::ktime_get() } as u64)
}

/// One FIFO's packets.
///
/// # Invariants
///
/// We own the packets on the list. The engine moves a list that has packets, but never duplicates it.
#[derive(Clone, Copy, Default)]
pub(crate) struct List(aqm_list);

// SAFETY: A packet may be handed to another CPU, and the qdisc's lock serialises access to a list.
unsafe impl Send for List {}

impl List {
    /// # Safety
    ///
    /// The list must belong to `sch`, which must be valid and locked.
    #[inline(always)]
    unsafe fn push(&mut self, sch: *mut Qdisc, mut skb: Skb, size: Size, note: Note) {
        // The shim counts no more segments than this holds.
        let (memory, segments) = (size.memory, size.segments as u16);
        skb.set_note(aqm_note { arrived: note.arrived, memory, segments, token: note.token });
        // SAFETY: The caller vouches for `sch`, and the list takes over our reference.
        unsafe { bindings::aqm_push(sch, &mut self.0, skb.into_raw()) };
    }
}

impl Packets for List {
    fn append(&mut self, other: &mut Self) {
        // SAFETY: Both lists are ours, and the call leaves each packet on one of them.
        unsafe { bindings::aqm_append(&mut self.0, &mut other.0) };
    }
}

impl aqm_popped {
    /// The packet, with its size and note as they were when it was queued.
    ///
    /// # Safety
    ///
    /// It must have just come from a [`List`].
    #[inline(always)]
    unsafe fn open(self) -> Option<(Skb, Size, Note)> {
        // SAFETY: The list has passed us its reference.
        let skb = unsafe { Skb::from_raw(self.skb) }?;
        let aqm_note { arrived, memory, segments, token } = skb.note();
        Some((
            skb,
            Size::new(self.bytes as u32, segments.into(), memory),
            Note::new(arrived, token),
        ))
    }
}

/// What the qdisc's lock protects.
#[repr(C)]
pub(crate) struct Queue<C: Controller> {
    pub(crate) parents: Parents,
    pub(crate) engine: Engine<C, List>,
}

impl<C: Controller> Queue<C> {
    /// What the operator should know of settings that are accepted.
    pub(crate) fn warning(&self) -> Option<&'static CStr> {
        let shapes = self.engine.regulator().departure_time().is_some();
        (shapes && self.parents.take_turns).then_some(
            c"with bandwidth under hfsc, qfq, drr or ets, other classes wait for this one; shape in the parent and give capacity",
        )
    }
}

/// The start of a qdisc's private area. No reference to the whole of it is ever made.
#[repr(C)]
pub(crate) struct Core<C: Controller> {
    pub(crate) queue: MaybeUninit<Queue<C>>,
    /// Shared with the timer code.
    pub(crate) watchdog: MaybeUninit<qdisc_watchdog>,
}

/// A [`Queue`] with exclusive access to its qdisc.
///
/// # Invariants
///
/// `sch` is the ready qdisc that `queue` belongs to, and its lock is held or nothing else can reach
/// it. Its private area starts with a [`Core`].
pub(crate) struct Locked<'a, C: Controller> {
    pub(crate) sch: *mut Qdisc,
    pub(crate) queue: &'a mut Queue<C>,
}

impl<'a, C: Controller> Locked<'a, C> {
    /// # Safety
    ///
    /// The type's invariants must hold for `'a`.
    #[inline]
    pub(crate) unsafe fn new(sch: *mut Qdisc, queue: &'a mut Queue<C>) -> Self {
        Self { sch, queue }
    }

    /// A copy to give to a slow path, which leaves the fast path's own in registers.
    #[inline]
    pub(crate) fn reborrow(&mut self) -> Locked<'_, C> {
        Locked { sch: self.sch, queue: self.queue }
    }

    fn watchdog(&self) -> *mut qdisc_watchdog {
        let offset = bindings::AQM_PRIVATE_OFFSET as usize + offset_of!(Core<C>, watchdog);
        self.sch.wrapping_byte_add(offset).cast()
    }

    #[inline]
    pub(crate) fn held(&self) -> u32 {
        // SAFETY: `sch` is valid and locked by the type's invariants.
        unsafe { bindings::aqm_held(self.sch) }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, skb: Skb, decision: &Decision, size: Size) {
        let (_, list, note) = self.queue.engine.commit(decision, size);
        // SAFETY: The list belongs to `sch`, which is locked.
        unsafe { list.push(self.sch, skb, size, note) };
    }

    /// Queues a packet that needs no judging, or gives it back.
    #[inline(always)]
    pub(crate) fn pass(
        &mut self,
        now: Nanos,
        mut skb: Skb,
        size: Size,
        clues: Clues,
    ) -> Result<(), Skb> {
        if !self.queue.engine.may_pass(now, size) {
            return Err(skb);
        }
        let mut flow = self.queue.engine.recall(clues.alias);
        if flow.is_none() {
            (skb, flow) = self.reborrow().find(skb, size.bytes, clues.alias, clues.identity);
        }
        let passed = flow.and_then(|flow| self.queue.engine.pass(now, flow, size));
        let Some((_, list, note)) = passed else { return Err(skb) };
        // SAFETY: The list belongs to `sch`, which is locked.
        unsafe { list.push(self.sch, skb, size, note) };
        Ok(())
    }

    /// It takes everything by value, which lets the fast path keep its own in registers.
    #[inline(never)]
    fn find(
        self,
        skb: Skb,
        length: u32,
        alias: u32,
        identity: Option<u32>,
    ) -> (Skb, Option<FifoId>) {
        let flow = self.queue.engine.find(&Offered::new(&skb, length, Clues { alias, identity }));
        (skb, flow)
    }

    /// Takes out the head of `fifo` to be dropped, and counts it in `dropped`.
    pub(crate) fn evict(
        &mut self,
        fifo: FifoId,
        outcome: Outcome,
        dropped: &mut Count,
    ) -> Option<Skb> {
        let engine = &mut self.queue.engine;
        let (skb, size, _) =
            // SAFETY: The list belongs to `sch`, which is locked.
            unsafe { bindings::aqm_pop(self.sch, &mut engine.packets(fifo).0).open() }?;
        engine.evicted(fifo, size, outcome);
        dropped.grow(size.bytes);
        Some(skb)
    }

    /// Takes out the next packet. The time is given if the shaper must be charged.
    #[inline(always)]
    fn send(&mut self, shaped: Option<Nanos>) -> Option<Skb> {
        let engine = &mut self.queue.engine;
        let fifo = engine.next()?;
        let (skb, size, note) =
            // SAFETY: The list belongs to `sch`, which is locked.
            unsafe { bindings::aqm_pop_to_send(self.sch, &mut engine.packets(fifo).0).open() }?;
        if let Some(now) = shaped {
            let mut frames = Frames::default();
            if engine.regulator().is_framed() {
                // SAFETY: The packet is valid.
                let found = unsafe { bindings::aqm_skb_frames(skb.as_raw()) };
                frames = Frames { header: found.header, segment: found.segment };
            }
            engine.charge(now, size, frames);
        }
        engine.sent(fifo, size, note);
        if C::ROUNDS && note.token != 0 {
            engine.departed(now(), note.token);
        }
        Some(skb)
    }

    /// Returns null if the queue is empty, or the shaper says wait.
    #[inline(always)]
    pub(crate) fn dequeue(&mut self) -> *mut sk_buff {
        match self.queue.engine.regulator().departure_time() {
            _ if self.queue.engine.regulator().is_empty() => null_mut(),
            Some(due) => self.reborrow().dequeue_shaped(due),
            None => self.send(None).map_or(null_mut(), Skb::into_raw),
        }
    }

    /// Whether the shaper lets a packet leave. If not, the kernel will ask again when it does.
    #[inline]
    fn is_due(&self, now: Nanos, due: Nanos) -> bool {
        if now < due {
            // SAFETY: `sch` is locked and its watchdog initialised by the type's invariants.
            unsafe { bindings::aqm_throttle(self.sch, self.watchdog(), due.0) };
        }
        now >= due
    }

    #[inline(never)]
    fn dequeue_shaped(mut self, due: Nanos) -> *mut sk_buff {
        let now = now();
        if !self.is_due(now, due) {
            return null_mut();
        }
        self.send(Some(now)).map_or(null_mut(), Skb::into_raw)
    }

    /// The packet that `dequeue` would return now. A parent that takes turns is shown it even
    /// while the shaper holds it back: that one copes with an empty `dequeue`, and sends nothing
    /// else on the strength of the answer.
    pub(crate) fn peek(&mut self) -> *mut sk_buff {
        // SAFETY: `sch` is locked.
        let held = unsafe { bindings::aqm_peek_held(self.sch) };
        let Some(fifo) = self.queue.engine.next().filter(|_| held.is_null()) else {
            return held;
        };
        match self.queue.engine.regulator().departure_time() {
            Some(due) if !self.queue.parents.take_turns && !self.is_due(now(), due) => null_mut(),
            _ => self.queue.engine.packets(fifo).0.head,
        }
    }

    /// Has the kernel ask for a packet again, in case a change has moved the time at which one is due.
    pub(crate) fn rearm(&mut self) {
        let regulator = self.queue.engine.regulator();
        if !regulator.is_empty() {
            let due = regulator.departure_time().unwrap_or_default().max(now());
            // SAFETY: `watchdog` is initialised by the type's invariants.
            unsafe { bindings::qdisc_watchdog_schedule_range_ns(self.watchdog(), due.0, 0) };
        }
    }

    /// Drops packets until the limits hold. Under a parent that cannot be told, the excess drains.
    ///
    /// # Safety
    ///
    /// The caller must hold RTNL, which frees them on release.
    pub(crate) unsafe fn shrink(&mut self) -> Correction {
        let mut dropped = Count::default();
        while !self.queue.parents.deaf && self.queue.engine.regulator().is_over_limit(self.held()) {
            // SAFETY: `sch` is locked.
            let held = unsafe { bindings::aqm_pop_held(self.sch) };
            let skb = if held.skb.is_null() {
                let fifo = self.queue.engine.fullest();
                let Some(skb) =
                    fifo.and_then(|fifo| self.evict(fifo, Outcome::Overflow, &mut dropped))
                else {
                    break;
                };
                skb.into_raw()
            } else {
                dropped.grow(held.bytes as u32);
                self.queue.engine.regulator_mut().count(Outcome::Overflow, 1);
                held.skb
            };
            // SAFETY: The packet is ours and on no list, and the caller holds RTNL.
            unsafe { bindings::aqm_drop_later(self.sch, skb) };
        }
        Correction { added: Count::default(), dropped }
    }

    /// Stops the timer and frees every packet. The kernel then zeroes its own counters.
    ///
    /// # Safety
    ///
    /// The caller must hold RTNL.
    pub(crate) unsafe fn reset(&mut self) {
        // SAFETY: `watchdog` is initialised, and its callback does not take the lock that we hold.
        unsafe { bindings::qdisc_watchdog_cancel(self.watchdog()) };
        // SAFETY: The list is ours, and the caller holds RTNL.
        self.queue.engine.reset(|list| unsafe { bindings::aqm_purge(&mut list.0) });
    }
}
