// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The way out of an engine.

use super::{Engine, FifoId, Lane, Note, Outcome, Packets, Regulator, Retouch, Route, Size};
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
        self.lanes.packets_of(route)
    }

    /// Whether the shaper, if there is one, lets a packet leave at the [`Engine::now`].
    #[inline(always)]
    pub fn is_due(&self) -> bool {
        self.regulator().shaper.next() <= self.clock.now
    }

    /// If not, the time for which to set a timer, unless one is set already.
    pub fn set_alarm(&mut self) -> Nanos {
        self.regulator.borrow_mut().shaper.set_alarm(self.clock.now)
    }

    /// Tells it the time at which a packet leaves. It otherwise knows only that of the last arrival.
    #[inline]
    pub fn set_time(&mut self, now: Nanos) {
        self.clock.set(now);
    }

    /// Whether that must be done for every packet. If not, every few milliseconds is enough.
    #[inline]
    pub fn needs_time(&self) -> bool {
        self.regulator().retoucher.has_threshold()
    }

    /// Charges the shaper for a packet that leaves.
    #[inline]
    pub fn charge(&mut self, size: Size, frames: Frames) {
        self.regulator.borrow_mut().shaper.charge(
            self.clock.now,
            size.bytes,
            size.segments,
            frames,
        );
    }

    /// The way out of the [`Engine::next`] FIFO.
    #[inline(always)]
    pub fn way_out(&self, fifo: FifoId) -> Route {
        Route::new(fifo, self.lanes.service_of(fifo), !self.lanes.is_orderly())
    }

    /// Gives `send` the way out of the [`Engine::next`] FIFO, if a short step finds it and it is plain.
    /// The queue must not be empty. The compiler makes a copy of `send` for each sort of FIFO.
    #[inline(always)]
    pub fn send_plain<T>(&mut self, send: impl Fn(&mut Self, Route) -> Option<T>) -> Option<T> {
        if !self.lanes.is_orderly() {
            None
        } else if self.lanes.has_express_packet() {
            send(self, Route::plain(FifoId::EXPRESS))
        } else if let Some(head) = self.lanes.head() {
            self.lanes.is_ready(head).then_some(())?;
            send(self, Route::of_flow(head))
        } else {
            send(self, Route::plain(FifoId::MAIN))
        }
    }

    /// Records that the head of that FIFO leaves for the link.
    #[inline(always)]
    pub fn sent(&mut self, route: Route, size: Size, note: Note) -> Option<Retouch> {
        let (fifo, service) = (route.fifo, route.service());
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        if C::TWO_LANES && it.ledger.has_second() && !fifo.is_express() {
            it.take_turn(fifo.lane::<C>(), size.bytes);
        }
        self.leave(route, fifo.lane::<C>(), size, note);
        let (it, wait) = (self.regulator.borrow(), self.clock.stamp.since(Stamp(note.arrived)));
        if !self.lanes.is_uncontested() {
            self.lanes.arbitrate(
                service.class(),
                size.bytes,
                it.shaper.on_line(size.bytes, size.segments),
            );
        }
        let blamed = service.is_scalable()
            && it.link.ecn
            && self.lanes.exceeds_share(fifo, size, wait.get(), &it.link);
        it.retoucher.after(wait, blamed)
    }

    /// The same for a plain route, with less work. Returns the FIFO's packets.
    #[inline(always)]
    pub fn sent_plain(&mut self, route: Route, size: Size, note: Note) -> &mut Q {
        self.leave(route, Lane::Main, size, note)
    }

    #[inline(always)]
    fn leave(&mut self, route: Route, lane: Lane, size: Size, note: Note) -> &mut Q {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        let (service, wait) = (route.service(), self.clock.stamp.since(Stamp(note.arrived)));
        if it.drained(lane, size) {
            self.clock.expire();
        }
        self.lanes.sent(route, (size, wait), |pace| match service.is_scalable() && it.link.ecn {
            // Its marks keep its wait far under the law's target, which must not raise the others'.
            true => pace.set_wait(wait),
            false => it.law.waited(service.class(), pace, wait.get()),
        })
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
