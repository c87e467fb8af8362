// SPDX-License-Identifier: GPL-2.0

//! The packets of one qdisc, kept in step with its [`Engine`] and with the kernel's counters.

use crate::bindings::{self, qdisc_watchdog, Qdisc};
use crate::correction::{Correction, Count};
use crate::list::{popped, List};
use crate::parents::Parents;
use crate::skb::Skb;
use aqm::engine::{Decision, Engine, FifoId, Size};
use aqm::laws::Controller;
use aqm::{Nanos, Outcome};
use core::ffi::{c_int, c_ulong, CStr};
use core::mem::{offset_of, MaybeUninit};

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

    pub(crate) fn watchdog(&self) -> *mut qdisc_watchdog {
        let offset = bindings::AQM_PRIVATE_OFFSET as usize + offset_of!(Core<C>, watchdog);
        self.sch.wrapping_byte_add(offset).cast()
    }

    #[inline]
    pub(crate) fn held(&self) -> u32 {
        // SAFETY: `sch` is valid and locked by the type's invariants.
        unsafe { bindings::aqm_held(self.sch) }
    }

    /// Its packets as the kernel counts them, with those that are held.
    pub(crate) fn count(&self) -> u32 {
        // SAFETY: `sch` is valid and locked by the type's invariants.
        unsafe { bindings::aqm_count(self.sch) }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, skb: Skb, decision: &Decision, size: Size) -> c_int {
        let (_, list, note) = self.queue.engine.commit(decision, size);
        // SAFETY: The list belongs to `sch`, which is locked.
        unsafe { list.push(self.sch, skb, size, note) }
    }

    /// Takes out the head of `fifo` to be dropped, and counts it in `dropped`.
    pub(crate) fn evict(
        &mut self,
        fifo: FifoId,
        outcome: Outcome,
        dropped: &mut Count,
    ) -> Option<Skb> {
        let engine = &mut self.queue.engine;
        let (skb, size) =
            // SAFETY: The list belongs to `sch`, which is locked.
            unsafe { popped(bindings::aqm_pop(self.sch, &mut engine.packets(fifo).0)) }?;
        engine.evicted(fifo, size, outcome);
        dropped.grow(size.bytes);
        Some(skb)
    }

    /// Follows a change.
    pub(crate) fn set_bypass(&mut self, has_filters: bool) {
        // SAFETY: `sch` is locked.
        unsafe {
            bindings::aqm_allow_bypass(self.sch, !has_filters && self.queue.engine.may_be_skipped())
        };
    }

    /// Has the kernel ask for a packet again, in case a change has moved the time at which one is due.
    pub(crate) fn rearm(&mut self, due: Option<Nanos>) {
        let regulator = self.queue.engine.regulator();
        if !regulator.is_empty() {
            let due = due.or(regulator.departure_time()).unwrap_or_default().max(now());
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
