// SPDX-License-Identifier: GPL-2.0

//! Carries out the ACK filter.

use crate::bindings;
use crate::candidate::Offered;
use crate::fate::{Eventful, ToFree};
use crate::list::popped;
use crate::queue::Locked;
use aqm::engine::{Candidate, Detail, FifoId};
use aqm::laws::Controller;

impl<C: Controller> Locked<'_, C> {
    /// The FIFO in which a packet that is about to be queued may make an ACK needless.
    pub(crate) fn fifo_to_thin(&mut self, packet: &Offered<'_>) -> Option<FifoId> {
        self.queue.engine.ack_filter()?;
        self.queue.parents.bear_late_drop(self.count()).then_some(())?;
        packet.describe(Detail::Headers, |it, _| it.headers.is_bare_tcp()).then_some(())?;
        self.queue.engine.find(packet)
    }

    /// Drops an ACK from a FIFO, if the filter finds one. That is never the last packet there.
    pub(crate) fn thin(&mut self, fifo: FifoId, to_free: ToFree) -> Option<Eventful> {
        let engine = &mut self.queue.engine;
        let (filter, list) = (engine.ack_filter()?, engine.packets(fifo));
        let place = filter.victim(list.acks())? as u32;
        // SAFETY: The list belongs to `sch`, which is locked.
        let (skb, size) = unsafe { popped(bindings::aqm_pop_at(self.sch, &mut list.0, place)) }?;
        engine.thinned(fifo, size);
        // SAFETY: `sch` is locked, and the kernel's list takes over our reference.
        unsafe {
            bindings::aqm_drop(self.sch, skb.into_raw(), to_free.as_raw(), bindings::AQM_NEEDLESS)
        };
        let mut ended = Eventful::default();
        ended.correction.dropped.grow(size.bytes);
        Some(ended)
    }
}
