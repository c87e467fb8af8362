// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The way out of an engine.

use super::{Engine, FifoId, Note, Outcome, Packets, Regulator, Retouch, Route, Size};
use crate::laws::Controller;
use crate::units::Stamp;
use crate::{Frames, Nanos};
use core::borrow::BorrowMut;

impl<C: Controller, Q: Packets, R: BorrowMut<Regulator<C>>> Engine<C, Q, R> {
    /// The FIFO to serve next, unless the queue is empty. Asking again gives the same answer.
    #[inline(always)]
    #[allow(clippy::should_implement_trait)]
    pub fn next(&mut self) -> Option<FifoId> {
        self.in_turn().map(|fifo| self.lanes.solvent(fifo))
    }

    /// The same, but that a flow in debt is not passed over.
    #[inline(always)]
    pub(crate) fn in_turn(&self) -> Option<FifoId> {
        let ledger = &self.regulator().ledger;
        (!ledger.is_empty()).then(|| self.lanes.next(C::TWO_LANES && ledger.is_seconds_turn()))
    }

    /// A FIFO's packets.
    #[inline(always)]
    pub fn packets(&mut self, fifo: FifoId) -> &mut Q {
        self.lanes.packets(fifo)
    }

    /// The same, with less work.
    #[inline(always)]
    pub fn packets_on(&mut self, route: Route) -> &mut Q {
        self.lanes.packets_of(route.fifo, route.service().class())
    }

    /// Tells it the time at which a packet leaves. Without a shaper it otherwise knows only that of
    /// the last arrival.
    #[inline]
    pub fn set_time(&mut self, now: Nanos) {
        self.clock = Stamp::of(now);
    }

    /// Whether that must be done for every packet. If not, every few milliseconds is enough.
    #[inline]
    pub fn needs_time(&self) -> bool {
        self.regulator().retoucher.has_threshold()
    }

    /// Charges the shaper for a packet that leaves.
    #[inline]
    pub fn charge(&mut self, now: Nanos, size: Size, frames: Frames) {
        self.set_time(now);
        self.regulator_mut().shaper.charge(now, size.bytes, size.segments, frames);
    }

    /// The way out of the [`Engine::next`] FIFO.
    #[inline(always)]
    pub fn way_out(&self, fifo: FifoId) -> Route {
        Route::new(fifo, self.lanes.service_of(fifo), self.needs_care())
    }

    /// The [`Engine::next`] FIFO, if a short step finds it and its way out is [`Route::plain`].
    #[inline(always)]
    pub fn next_plain(&self) -> Option<FifoId> {
        if self.needs_care() {
            return None;
        }
        let fifo = self.in_turn()?;
        if self.lanes.is_ready(fifo) {
            Some(fifo)
        } else {
            None
        }
    }

    #[inline(always)]
    fn needs_care(&self) -> bool {
        !self.lanes.is_uncontested() || self.regulator().retoucher.is_on()
    }

    /// Records that the head of that FIFO has left for the link.
    #[inline(always)]
    pub fn sent(&mut self, route: Route, size: Size, note: Note) -> Option<Retouch> {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        let (fifo, service, wait) =
            (route.fifo, route.service(), self.clock.since(Stamp(note.arrived)));
        if C::TWO_LANES && it.ledger.has_second() && !fifo.is_express() {
            it.take_turn(fifo.lane::<C>(), size.bytes);
        }
        it.drained(fifo.lane::<C>(), size);
        let (class, is_scalable) = (service.class(), service.is_scalable() && it.link.ecn);
        self.lanes.sent((fifo, class), (size, wait), |pace| match is_scalable {
            // Its marks keep its wait far under the law's target, which must not raise the others'.
            true => pace.set_wait(wait),
            false => it.law.waited(class, pace, wait.get()),
        });
        if route.is_plain() {
            return None;
        } else if !self.lanes.is_uncontested() {
            self.lanes.arbitrate(class, size.bytes, it.shaper.on_line(size.bytes, size.segments));
        }
        let blamed = is_scalable && self.lanes.exceeds_share(fifo, size, wait.get(), &it.link);
        it.retoucher.after(wait, blamed)
    }

    /// Records that the packet that was last [`Engine::sent`] from a FIFO has got its [`Retouch`]'s mark.
    #[cold]
    pub fn marked(&mut self, fifo: FifoId) {
        self.regulator_mut().count(Outcome::Marked, 1);
        self.lanes.marked(fifo);
    }

    /// Records when a packet with a [`Note::token`] has left.
    #[cold]
    pub fn departed(&mut self, now: Nanos, token: u16) {
        self.regulator.borrow_mut().law.departed(now, token, self.lanes.profiles());
    }
}
