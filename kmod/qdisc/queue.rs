// SPDX-License-Identifier: GPL-2.0

//! The packets of one qdisc, kept in step with its [`Engine`] and with the kernel's counters.

use crate::bindings::{self, qdisc_watchdog, sk_buff, Qdisc};
use crate::candidate::{Clues, Offered};
use crate::correction::{Correction, Count};
use crate::list::List;
use crate::parents::Parents;
use crate::skb::Skb;
use aqm::engine::{Decision, Engine, FifoId, Route, Size};
use aqm::laws::Controller;
use aqm::{Frames, Nanos, Outcome};
use core::ffi::{c_ulong, CStr};
use core::mem::{offset_of, MaybeUninit};
use core::ptr::{addr_of, null_mut};

/// The monotonic clock, which the watchdog also uses.
#[inline]
pub(crate) fn now() -> Nanos {
    // SAFETY: `ktime_get` may be called in any context outside NMI.
    Nanos(unsafe { bindings::ktime_get() } as u64)
}

/// What the qdisc's lock protects.
#[repr(C)]
pub(crate) struct Queue<C: Controller> {
    pub(crate) parents: Parents,
    /// The kernel's tick in which the engine was last told the time of a departure.
    pub(crate) timed: c_ulong,
    pub(crate) engine: Engine<C, List>,
}

impl<C: Controller> Queue<C> {
    /// What the operator should know of settings that are accepted.
    pub(crate) fn warning(&self) -> Option<&'static CStr> {
        let shapes = self.engine.regulator().departure_time().is_some();
        if self.engine.lacks_rounds() {
            return Some(c"classes and ack-filter need rounds, and stay off without");
        }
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

    /// Queues a packet that needs no judging, or gives it back. No filter may have placed it.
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
            (skb, flow) = match clues.identity {
                None => self.reborrow().find(skb, size.bytes, clues.alias),
                Some(_) => self.find_by(skb, size.bytes, clues),
            };
        }
        match flow.and_then(|flow| self.queue.engine.way_in(flow)) {
            Some(route) if route.is_plain() => self.pass_by(now, skb, size, route),
            Some(route) => self.reborrow().pass_with_care(
                now,
                skb,
                (size.bytes, size.segments),
                size.memory,
                route,
            ),
            None => Err(skb),
        }
    }

    #[inline(always)]
    fn pass_by(&mut self, now: Nanos, skb: Skb, size: Size, route: Route) -> Result<(), Skb> {
        let Some((_, list, note)) = self.queue.engine.pass(now, route, size) else {
            return Err(skb);
        };
        // SAFETY: The list belongs to `sch`, which is locked.
        unsafe { list.push(self.sch, skb, size, note) };
        Ok(())
    }

    /// As [`Locked::find`], it takes everything by value.
    #[cold]
    #[inline(never)]
    fn pass_with_care(
        mut self,
        now: Nanos,
        skb: Skb,
        (bytes, segments): (u32, u32),
        memory: u32,
        route: Route,
    ) -> Result<(), Skb> {
        self.pass_by(now, skb, Size::new(bytes, segments, memory), route)
    }

    /// It takes everything by value, which lets the fast path keep its own in registers.
    #[inline(never)]
    fn find(mut self, skb: Skb, length: u32, alias: u32) -> (Skb, Option<FifoId>) {
        self.find_by(skb, length, Clues { alias, ..Clues::default() })
    }

    #[inline(always)]
    fn find_by(&mut self, skb: Skb, length: u32, clues: Clues) -> (Skb, Option<FifoId>) {
        let flow = self.queue.engine.find(&Offered::new(&skb, length, clues));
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
        match self.queue.engine.next_plain() {
            Some(fifo) => self.send_by(Route::plain(fifo), shaped),
            None => self.reborrow().send_with_care(shaped),
        }
    }

    #[cold]
    #[inline(never)]
    fn send_with_care(mut self, shaped: Option<Nanos>) -> Option<Skb> {
        let fifo = self.queue.engine.next()?;
        self.send_by(self.queue.engine.way_out(fifo), shaped)
    }

    #[inline(always)]
    fn send_by(&mut self, route: Route, shaped: Option<Nanos>) -> Option<Skb> {
        let (engine, fifo) = (&mut self.queue.engine, route.fifo);
        let (mut skb, size, note) =
            // SAFETY: The list belongs to `sch`, which is locked.
            unsafe { bindings::aqm_pop_to_send(self.sch, &mut engine.packets_on(route).0).open() }?;
        if let Some(now) = shaped {
            let mut frames = Frames::default();
            if engine.regulator().is_framed() {
                // SAFETY: The packet is valid.
                let found = unsafe { bindings::aqm_skb_frames(skb.as_raw()) };
                frames = Frames { header: found.header, segment: found.segment };
            }
            engine.charge(now, size, frames);
        }
        if let Some(retouch) = engine.sent(route, size, note) {
            if skb.rewrite(|old| retouch.apply(old)).is_some_and(|old| retouch.marks(old)) {
                engine.marked(fifo);
            }
        }
        if C::ROUNDS && note.token != 0 {
            engine.departed(now(), note.token);
        }
        Some(skb)
    }

    /// Without a shaper, the time of the last arrival stands for that of a departure. Lest the waits
    /// of a burst go unseen, the clock is read once in each of the kernel's ticks too.
    #[inline(always)]
    fn keep_time(&mut self) {
        // SAFETY: This is `READ_ONCE`, of a variable that is always there.
        let tick = C::PROFILES.then(|| unsafe { addr_of!(bindings::jiffies).read_volatile() });
        if let Some(tick) = tick.filter(|&it| it != self.queue.timed) {
            self.reborrow().read_clock(tick);
        }
    }

    #[cold]
    #[inline(never)]
    fn read_clock(self, tick: c_ulong) {
        self.queue.engine.set_time(now());
        self.queue.timed = tick.wrapping_sub(self.queue.engine.needs_time().into());
    }

    /// Returns null if the queue is empty, or the shaper says wait.
    #[inline(always)]
    pub(crate) fn dequeue(&mut self) -> *mut sk_buff {
        match self.queue.engine.regulator().departure_time() {
            _ if self.queue.engine.regulator().is_empty() => null_mut(),
            Some(due) => self.reborrow().dequeue_shaped(due),
            None => self.reborrow().dequeue_unshaped(),
        }
    }

    /// Out of line, so that a call that finds nothing to send saves no registers.
    #[inline(never)]
    fn dequeue_unshaped(mut self) -> *mut sk_buff {
        self.keep_time();
        self.send(None).map_or(null_mut(), Skb::into_raw)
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
