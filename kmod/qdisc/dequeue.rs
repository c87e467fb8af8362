// SPDX-License-Identifier: GPL-2.0

//! Sends the packet that the engine names, when the shaper allows.

use crate::bindings::{self, sk_buff};
use crate::list::List;
use crate::queue::{now, Locked};
use crate::skb::Skb;
use aqm::engine::{Engine, Size};
use aqm::laws::Controller;
use aqm::pool::{Member, Step};
use aqm::Frames;
use core::ptr::{addr_of, null_mut, NonNull};

/// The kernel's count of its ticks.
#[inline(always)]
fn tick() -> core::ffi::c_ulong {
    // SAFETY: This is `READ_ONCE`, of a variable that is always there.
    unsafe { addr_of!(bindings::jiffies).read_volatile() }
}

/// Charges the shaper for a packet.
///
/// # Safety
///
/// The packet must be valid.
#[inline(always)]
unsafe fn charge<C: Controller>(engine: &mut Engine<C, List>, skb: *const sk_buff, size: Size) {
    let mut frames = Frames::default();
    if engine.regulator().is_framed() {
        // SAFETY: The caller vouches for it.
        let found = unsafe { bindings::aqm_skb_frames(skb) };
        frames = Frames { header: found.header, segment: found.segment };
    }
    engine.charge(size, frames);
}

/// Each step here ends in a call to the next, so that none has to save registers for it.
impl<C: Controller> Locked<'_, C> {
    /// Returns null if the queue is empty, or the shaper says wait.
    ///
    /// The time of the last arrival stands for that of a departure. Lest the waits of a burst go
    /// unseen, the clock is read once in each of the kernel's ticks too.
    #[inline(always)]
    pub(crate) fn dequeue(self) -> *mut sk_buff {
        let engine = &self.queue.engine;
        if engine.regulator().is_empty() {
            null_mut()
        } else if engine.regulator().departure_time().is_some() && !engine.is_due() {
            self.send_if_due()
        } else if tick() != self.queue.timed {
            self.send_timed()
        } else {
            self.send_now()
        }
    }

    /// The same where a pool says when to send.
    #[inline(always)]
    pub(crate) fn dequeue_pooled(self, member: &mut Member) -> *mut sk_buff {
        match member.recall(&self.queue.engine) {
            Some(Step::Send) if tick() != self.queue.timed => self.send_timed(),
            Some(Step::Send) => self.send_next::<true>(),
            Some(Step::Rest) => null_mut(),
            step => self.ask(member, step.is_some()),
        }
    }

    /// Asks the pool, unless it `waits` and its timer still runs.
    #[inline(never)]
    fn ask(self, member: &mut Member, waits: bool) -> *mut sk_buff {
        // SAFETY: The watchdog is initialised by the type's invariants.
        if waits && unsafe { bindings::aqm_is_throttled(self.watchdog()) } {
            return null_mut();
        }
        self.ask_now(member)
    }

    #[inline(never)]
    fn ask_now(mut self, member: &mut Member) -> *mut sk_buff {
        self.read_clock();
        match member.ask(&mut self.queue.engine) {
            Step::Send => return self.send_next::<true>(),
            // SAFETY: The watchdog is initialised by the type's invariants, and `sch` is locked.
            Step::Wait(alarm) => unsafe {
                bindings::aqm_throttle(self.sch, self.watchdog(), alarm.0)
            },
            _ => {}
        }
        null_mut()
    }

    #[inline(always)]
    fn send_now(self) -> *mut sk_buff {
        match self.queue.engine.regulator().departure_time() {
            Some(_) => self.send_next::<true>(),
            None => self.send_next::<false>(),
        }
    }

    #[inline(never)]
    fn send_next<const SHAPES: bool>(self) -> *mut sk_buff {
        let sch = self.sch;
        let sent = self.queue.engine.send_plain(
            #[inline(always)]
            |engine, route| {
                let list = engine.packets_on(route);
                let (head, (size, note)) =
                    (list.0.head, list.peek().filter(|it| !C::ROUNDS || it.1.token == 0)?);
                if SHAPES {
                    // SAFETY: The packet is valid.
                    unsafe { charge(engine, head, size) };
                }
                Some(NonNull::from(engine.sent_plain(route, size, note)))
            },
        );
        match sent {
            // SAFETY: The list has a packet, and belongs to `sch`, which is locked. The engine has not
            // been used since it gave the list.
            Some(mut list) => unsafe { bindings::aqm_pop_to_send(sch, &mut list.as_mut().0) },
            None => self.send_with_care(),
        }
    }

    #[cold]
    #[inline(never)]
    fn send_with_care(self) -> *mut sk_buff {
        let engine = &mut self.queue.engine;
        let Some(fifo) = engine.next() else { return null_mut() };
        let (route, list) = (engine.way_out(fifo), engine.packets(fifo));
        let Some((size, note)) = list.peek() else { return null_mut() };
        // SAFETY: The list belongs to `sch`, which is locked, and has a packet, whose reference we get.
        let mut skb = unsafe {
            Skb::from_raw(bindings::aqm_pop_to_send(self.sch, &mut list.0)).unwrap_unchecked()
        };
        if engine.regulator().departure_time().is_some() {
            // SAFETY: The packet is valid.
            unsafe { charge(engine, skb.as_raw(), size) };
        }
        let retouch = engine.sent(route, size, note);
        if retouch
            .is_some_and(|it| skb.rewrite(|old| it.apply(old)).is_some_and(|old| it.marks(old)))
        {
            engine.marked(fifo);
        }
        if C::ROUNDS && note.token != 0 {
            engine.departed(now(), note.token);
        }
        skb.into_raw()
    }

    #[inline(never)]
    fn send_timed(mut self) -> *mut sk_buff {
        self.read_clock();
        self.send_now()
    }

    #[inline(always)]
    fn read_clock(&mut self) {
        self.queue.engine.set_time(now());
        self.queue.timed = tick().wrapping_sub(self.queue.engine.needs_time().into());
    }

    #[inline(never)]
    fn send_if_due(mut self) -> *mut sk_buff {
        if self.has_fallen_due() {
            self.send_now()
        } else {
            null_mut()
        }
    }

    /// Whether a packet that the shaper held back may leave by now. If not, the kernel will ask again.
    /// While the timer runs, only an arrival moves the time on.
    #[inline(always)]
    fn has_fallen_due(&mut self) -> bool {
        // SAFETY: The watchdog is initialised by the type's invariants.
        if unsafe { bindings::aqm_is_throttled(self.watchdog()) } {
            return false;
        }
        self.read_clock();
        if !self.queue.engine.is_due() {
            let alarm = self.queue.engine.set_alarm();
            // SAFETY: As above, and `sch` is locked.
            unsafe { bindings::aqm_throttle(self.sch, self.watchdog(), alarm.0) };
        }
        self.queue.engine.is_due()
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
        match self.queue.parents.take_turns || self.queue.engine.is_due() || self.has_fallen_due() {
            true => self.queue.engine.packets(fifo).0.head,
            false => null_mut(),
        }
    }
}
