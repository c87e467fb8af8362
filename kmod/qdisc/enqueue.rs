// SPDX-License-Identifier: GPL-2.0

//! Takes an arriving packet to the engine, by the shortest way that is open to it.

use crate::bindings::{self, aqm_arrival, Qdisc};
use crate::candidate::{Clues, Offered};
use crate::fate::{Cut, Eventful, ToFree};
use crate::instance::Instance;
use crate::queue::{now, Locked};
use crate::skb::Skb;
use aqm::engine::{Route, Size};
use aqm::laws::Controller;
use aqm::{Admission, Outcome};
use core::ffi::c_int;

impl aqm_arrival {
    /// That of a single packet.
    #[inline(always)]
    fn size(self) -> Size {
        Size::new(self.sizes as u32, 1, (self.sizes >> 32) as u32)
    }

    #[inline(always)]
    fn clues(self) -> Clues {
        Clues { alias: self.rest as u32, ..Clues::default() }
    }

    /// Unless it is unusual, the packets that the kernel keeps because the device was busy.
    #[inline(always)]
    fn held(self) -> u32 {
        (self.rest >> 32) as u32
    }

    /// Whether it is a GSO packet, or very many are held.
    #[inline(always)]
    fn is_unusual(self) -> bool {
        self.held() > u16::MAX.into()
    }
}

/// # Safety
///
/// The kernel must have called it for a ready qdisc that runs `C`, with the lock held.
#[inline(always)]
pub(crate) unsafe fn enqueue<C: Controller>(skb: Skb, sch: *mut Qdisc, to_free: ToFree) -> c_int {
    let arrive =
        if C::READS_HEADERS { bindings::aqm_arrive_with_alias } else { bindings::aqm_arrive };
    // SAFETY: The caller meets all requirements, and no borrow of the queue outlives its statement.
    unsafe {
        let (instance, arrival) = (Instance::<C>::new(sch), arrive(sch, skb.as_raw()));
        let is_filtered = |it: Locked<'_, C>| {
            instance.filters().exist() || it.queue.engine.ack_filter().is_some()
        };
        if arrival.is_unusual() || C::PROFILES && is_filtered(instance.assume_locked()) {
            return enqueue_unusual::<C>(skb, sch, to_free, arrival);
        }
        match instance.assume_locked().take_at_once(skb, arrival) {
            Ok(status) => status,
            Err((skb, true)) => enqueue_single::<C, true>(skb, sch, to_free, arrival),
            Err((skb, false)) => enqueue_single::<C, false>(skb, sch, to_free, arrival),
        }
    }
}

/// Goes on with a single packet, whose time the engine knows.
///
/// # Safety
///
/// As for [`enqueue`].
#[inline(never)]
unsafe fn enqueue_single<C: Controller, const MAY_PASS: bool>(
    skb: Skb,
    sch: *mut Qdisc,
    to_free: ToFree,
    arrival: aqm_arrival,
) -> c_int {
    // SAFETY: The caller meets the requirements, and the borrow of the queue ends before `conclude`.
    unsafe {
        let instance = Instance::<C>::new(sch);
        let (locked, size, clues) = (instance.assume_locked(), arrival.size(), arrival.clues());
        let ended = match MAY_PASS {
            true => locked.find_and_pass(skb, size, clues, to_free),
            false => locked.judge_inline(skb, size, clues, arrival.held(), to_free),
        };
        conclude(ended, sch)
    }
}

/// # Safety
///
/// As for [`enqueue`].
#[inline(never)]
unsafe fn enqueue_unusual<C: Controller>(
    mut skb: Skb,
    sch: *mut Qdisc,
    to_free: ToFree,
    arrival: aqm_arrival,
) -> c_int {
    // SAFETY: The caller meets the requirements. The queue is borrowed only after the filters have
    // run, and not during `conclude`.
    unsafe {
        let (instance, mut clues) = (Instance::<C>::new(sch), arrival.clues());
        if C::PROFILES && instance.filters().exist() {
            (skb, clues.classid) = match instance.filters().run(skb, to_free) {
                Ok(placed) => placed,
                Err(status) => return status,
            };
            // They may have changed what it is made of, and it knows nothing of what they choose.
            let fresh = bindings::aqm_arrive_with_alias(sch, skb.as_raw()).clues();
            clues.alias = if clues.classid == 0 { fresh.alias } else { 0 };
        }
        conclude(instance.assume_locked().take_any(skb, clues, to_free), sch)
    }
}

/// Tells the ancestors how `enqueue` has ended, and returns its status.
///
/// # Safety
///
/// `sch` must be valid and locked, and its queue no longer in use.
#[inline(always)]
unsafe fn conclude(enqueued: Option<Eventful>, sch: *mut Qdisc) -> c_int {
    let Some(Eventful { dropped, correction }) = enqueued else {
        return bindings::AQM_XMIT_SUCCESS as c_int;
    };
    // SAFETY: The caller meets the requirements.
    unsafe { correction.report(sch) };
    (match dropped {
        None => bindings::AQM_XMIT_SUCCESS,
        Some(Outcome::Overflow) => bindings::AQM_XMIT_DROP,
        // As from RED: a local sender slows down at once, and treats the packet as sent and lost.
        Some(_) => bindings::AQM_XMIT_CN,
    }) as c_int
}

impl<C: Controller> Locked<'_, C> {
    /// Queues a single packet without judging it, or gives it back, and says whether
    /// it may yet pass.
    #[inline(always)]
    fn take_at_once(mut self, skb: Skb, arrival: aqm_arrival) -> Result<c_int, (Skb, bool)> {
        let (engine, size, held) = (&mut self.queue.engine, arrival.size(), arrival.held());
        if let Some(decision) = (held == 0).then(|| engine.offer_unseen()).flatten() {
            return Ok(self.push(skb, &decision, size));
        }
        engine.arrive(now);
        let offered = Offered::new(&skb, size.bytes, arrival.clues());
        if let Some(decision) = engine.offer_briefly(&offered, size, held) {
            return Ok(self.push(skb, &decision, size));
        } else if !engine.may_pass(size, held) {
            return Err((skb, false));
        }
        match engine.recall(arrival.clues().alias).and_then(|flow| engine.way_in(flow)) {
            Some(route) if route.is_plain() => {
                self.pass(skb, size, route).map_err(|skb| (skb, false))
            }
            _ => Err((skb, true)),
        }
    }

    /// A GSO packet is judged as if offloads were off. It is split only if a segment is to be marked
    /// or dropped, if it is too long a burst for the link, or for a size table to see each segment.
    #[inline(always)]
    fn take_any(mut self, skb: Skb, clues: Clues, to_free: ToFree) -> Option<Eventful> {
        self.queue.engine.catch_up(now());
        let (sch, size) = (self.sch, skb.size());
        // SAFETY: `sch` is valid, and the packet path runs with bottom halves off.
        let has_table = || unsafe { bindings::aqm_has_size_table(sch) };
        if self.may_split(size) && (self.queue.engine.must_split(size.bytes) || has_table()) {
            let each = if has_table() { 1 } else { self.queue.engine.piece(size) };
            return Some(self.split(skb, (size, clues), Cut::Pieces(each), to_free));
        }
        let thinned = self.fifo_to_thin(&Offered::new(&skb, size.bytes, clues));
        let ended = self.admit(skb, size, clues, to_free);
        ended.or_else(|| self.thin(thinned?, to_free))
    }

    fn may_split(&self, size: Size) -> bool {
        size.segments > 1 && self.queue.engine.regulator().may_split() && !self.queue.parents.deaf
    }

    #[inline(never)]
    pub(crate) fn admit(
        &mut self,
        skb: Skb,
        size: Size,
        clues: Clues,
        to_free: ToFree,
    ) -> Option<Eventful> {
        let (held, offered) = (self.held(), Offered::new(&skb, size.bytes, clues));
        let engine = &mut self.queue.engine;
        if let Some(decision) =
            (size.segments == 1).then(|| engine.offer_briefly(&offered, size, held)).flatten()
        {
            self.push(skb, &decision, size);
            return None;
        }
        match clues.classid == 0 && engine.may_pass(size, held) {
            true => self.reborrow().find_and_pass(skb, size, clues, to_free),
            false => self.reborrow().judge(skb, size, clues, to_free),
        }
    }

    #[inline(always)]
    fn find_and_pass(
        mut self,
        mut skb: Skb,
        size: Size,
        clues: Clues,
        to_free: ToFree,
    ) -> Option<Eventful> {
        let engine = &mut self.queue.engine;
        let flow = engine.recall(clues.alias).or_else(
            #[inline(always)]
            || engine.find_or_open(&Offered::new(&skb, size.bytes, clues), size),
        );
        skb = match flow.and_then(|flow| engine.way_in(flow)) {
            Some(route) if route.is_plain() => self.pass(skb, size, route).err()?,
            Some(route) => self.reborrow().pass_with_care(skb, size, route).err()?,
            None => skb,
        };
        self.judge(skb, size, clues, to_free)
    }

    /// Queues a packet that needs no judging, or gives it back.
    #[inline(always)]
    fn pass(&mut self, skb: Skb, size: Size, route: Route) -> Result<c_int, Skb> {
        let Some((_, list, note)) = self.queue.engine.pass(route, size) else { return Err(skb) };
        // SAFETY: The list belongs to `sch`, which is locked.
        Ok(unsafe { list.push(self.sch, skb, size, note) })
    }

    #[cold]
    #[inline(never)]
    fn pass_with_care(mut self, skb: Skb, size: Size, route: Route) -> Result<c_int, Skb> {
        self.pass(skb, size, route)
    }

    #[inline(never)]
    fn judge(self, skb: Skb, size: Size, clues: Clues, to_free: ToFree) -> Option<Eventful> {
        let held = self.held();
        self.judge_inline(skb, size, clues, held, to_free)
    }

    #[inline(always)]
    fn judge_inline(
        mut self,
        skb: Skb,
        size: Size,
        clues: Clues,
        held: u32,
        to_free: ToFree,
    ) -> Option<Eventful> {
        let decision = self.queue.engine.judge(&Offered::new(&skb, size.bytes, clues), size, held);
        if decision.admission != Admission::Queue && self.may_split(size) {
            return Some(self.split(skb, (size, clues), Cut::Judged(decision), to_free));
        }
        self.carry_out(skb, size, decision, to_free)
    }
}
