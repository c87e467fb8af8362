// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Shares the link between the classes.
//!
//! Time is counted in the bytes that the link has sent, so it needs neither a clock nor a rate. A
//! packet puts its class in debt for as long as it would take at the class's threshold. Of the classes
//! that owe nothing, the one of highest rank is served; if all owe, the one that owes least. Debts do
//! not add up, so a class is not punished for having used a link that nobody else wanted.
//!
//! Without a shaper the thresholds are weights, which the classes that wait scale to add up to 1. In a
//! pool, that decides which class is served, and what each one's share is.

use crate::classify::{Class, Scheme, WHOLE};
use aqm_fixed::Fix;

/// A class that had to wait makes up for so many of the longest packets.
const CREDIT: u64 = 8;
/// One that has been passed over for so many goes first, whatever its rank.
const PATIENCE: u64 = 256;
/// That of a class that is draining, because the scheme no longer has it.
const LEFT_OVER: u16 = WHOLE / 4;

#[derive(Clone, Copy, Default)]
struct Seat {
    /// When it will owe nothing.
    due: u64,
    threshold: u16,
    /// Its share of the link in a pool, in 65,536ths; 0 for all of it.
    part: u16,
    /// What is queued. That of the usual class is not kept.
    bytes: u32,
    /// Of late, while it had packets: the bytes that it sent, and that others did.
    served: u64,
    passed_over: u64,
}

/// While only the usual class has packets, it is not told of them.
#[derive(Default)]
pub(super) struct Arbiter {
    /// A bit for each other class that has packets, and for each that has had since it was last asked.
    waiting: u8,
    active: u8,
    by_weight: bool,
    /// In a pool, the class that is to be served.
    granted: Option<Class>,
    /// From the highest rank down.
    order: [Class; Class::COUNT],
    clock: u64,
    /// The usual class's bytes that the clock has counted.
    counted: u64,
    longest: u32,
    seats: [Seat; Class::COUNT],
}

impl Arbiter {
    pub(super) fn configure(&mut self, scheme: &Scheme, shapes: bool) {
        self.by_weight = !shapes;
        let terms = |class| scheme.classes().find(|it| it.0 == class).map(|it| it.2);
        // Ranks have no gaps, so those that are left over take the places above them.
        let mut spare = scheme.classes().count()..;
        for class in Class::all() {
            self.seats[class.index()].threshold = terms(class).map_or(LEFT_OVER, |it| it.threshold);
            let rank = terms(class).map(|it| it.rank.into()).or_else(|| spare.next());
            if let Some(place) = rank.and_then(|rank| self.order.iter_mut().rev().nth(rank)) {
                *place = class;
            }
        }
    }

    /// Whether any class but the usual one has packets.
    #[inline(always)]
    pub(super) fn is_needed(&self) -> bool {
        self.waiting != 0
    }

    /// A class's part of the `total` that is queued.
    #[inline(always)]
    pub(super) fn queued(&self, class: Class, total: u32) -> u32 {
        match class {
            Class::USUAL if !self.is_needed() => total,
            Class::USUAL => self.seats.iter().fold(total, |rest, it| rest.wrapping_sub(it.bytes)),
            _ => self.seats[class.index()].bytes,
        }
    }

    /// Counts what the usual class has sent on its own, of its `usual_bytes` so far.
    fn catch_up(&mut self, usual_bytes: u64) {
        let alone = usual_bytes.wrapping_sub(core::mem::replace(&mut self.counted, usual_bytes));
        self.clock = self.clock.wrapping_add(alone);
        let usual = &mut self.seats[Class::USUAL.index()];
        (usual.due, usual.served) = (self.clock, usual.served.saturating_add(alone));
    }

    /// How long ago a class's debt was paid. It is negative while there is one.
    fn lead(&self, class: Class) -> i64 {
        self.clock.wrapping_sub(self.seats[class.index()].due) as i64
    }

    /// Idle time earns no credit.
    fn rest(&mut self, class: Class) {
        if self.lead(class) > 0 {
            self.seats[class.index()].due = self.clock;
        }
    }

    /// Records that a packet joins a class other than the usual one.
    #[cold]
    pub(super) fn join(&mut self, class: Class, bytes: u32, usual_bytes: u64) {
        if !self.is_needed() {
            self.catch_up(usual_bytes);
        }
        if self.waiting & class.bit() == 0 {
            self.rest(class);
        }
        (self.waiting, self.active) = (self.waiting | class.bit(), self.active | class.bit());
        let seat = &mut self.seats[class.index()];
        seat.bytes = seat.bytes.wrapping_add(bytes);
    }

    /// Records that a packet has left a class, which may be left `empty`.
    pub(super) fn leave(&mut self, class: Class, bytes: u32, empty: bool) {
        if class != Class::USUAL {
            let seat = &mut self.seats[class.index()];
            seat.bytes = seat.bytes.wrapping_sub(bytes);
            self.waiting &= !if empty { class.bit() } else { 0 };
        }
    }

    /// Forgets all packets.
    pub(super) fn clear(&mut self) {
        self.waiting = 0;
        self.seats.iter_mut().for_each(|it| it.bytes = 0);
    }

    pub(super) fn set_pooled(&mut self, pooled: bool) {
        self.granted = pooled.then(|| self.granted.unwrap_or_default());
    }

    pub(super) fn is_pooled(&self) -> bool {
        self.granted.is_some()
    }

    #[inline]
    pub(super) fn grant(&mut self, class: Class) {
        self.granted = Some(class);
    }

    pub(super) fn set_share(&mut self, class: Class, share: Fix) {
        self.seats[class.index()].part = share.scale(1 << 16).try_into().unwrap_or(0);
    }

    #[inline]
    pub(super) fn threshold(&self, class: Class) -> u16 {
        self.seats[class.index()].threshold
    }

    /// A bit for each class that has packets.
    #[inline]
    pub(super) fn waiting(&self, usual_waits: bool) -> u8 {
        self.waiting | if usual_waits { Class::USUAL.bit() } else { 0 }
    }

    /// The highest in rank among the classes with these bits.
    #[inline]
    pub(super) fn highest(&self, bits: u8) -> Option<Class> {
        match bits & bits.wrapping_sub(1) {
            0 => Class::among(bits).next(),
            _ => self.order.into_iter().find(|class| bits & class.bit() != 0),
        }
    }

    fn contenders(&self, usual_waits: bool) -> impl Iterator<Item = Class> {
        let waiting = self.waiting(usual_waits);
        self.order.into_iter().filter(move |class| waiting & class.bit() != 0)
    }

    /// The class to serve next.
    pub(super) fn choose(&self, usual_waits: bool) -> Class {
        if let Some(class) = self.granted.filter(|it| self.waiting(usual_waits) & it.bit() != 0) {
            return class;
        }
        let (mut best, mut best_lead) = (Class::USUAL, i64::MIN);
        for class in self.contenders(usual_waits) {
            let lead = self.lead(class);
            if lead > (PATIENCE * u64::from(self.longest)) as i64 {
                return class;
            } else if best_lead < 0 && lead > best_lead {
                (best, best_lead) = (class, lead);
            }
        }
        best
    }

    /// Records that a class has sent a packet that took so many `bytes` of the line. It must still
    /// count as waiting. The usual class has now sent `usual_bytes`.
    pub(super) fn charge(&mut self, class: Class, bytes: u32, usual_waits: bool, usual_bytes: u64) {
        (self.longest, self.counted) = (self.longest.max(bytes), usual_bytes);
        let (bytes, mut weights) = (u64::from(bytes), 0);
        for other in self.contenders(usual_waits) {
            let seat = &mut self.seats[other.index()];
            let count = if other == class { &mut seat.served } else { &mut seat.passed_over };
            *count = count.saturating_add(bytes);
            weights += u64::from(seat.threshold);
        }
        let whole = if self.by_weight { weights } else { WHOLE.into() };
        let cost = bytes * whole / u64::from(self.seats[class.index()].threshold.max(1));
        let (lead, most) = (self.lead(class), (CREDIT * u64::from(self.longest)) as i64);
        let debt = (cost as i64 - lead.clamp(0, most)).max(lead.saturating_neg());
        self.seats[class.index()].due = self.clock.wrapping_add_signed(debt);
        self.clock = self.clock.wrapping_add(bytes);
        if !usual_waits {
            self.rest(Class::USUAL);
        }
    }

    /// The part of the link that a class has had of late while it had packets, unless that is all.
    #[inline(always)]
    pub(super) fn share(&self, class: Class) -> Option<Fix> {
        let Seat { served, passed_over, part, .. } = self.seats[class.index()];
        if self.granted.is_some() {
            return (part != 0).then(|| Fix::from_bits(i64::from(part) << 16));
        }
        (passed_over != 0).then(|| {
            Fix::ratio(served, served.saturating_add(passed_over)).max(Fix::ratio(1, PATIENCE))
        })
    }

    /// Lets the past fade, about 20 times a second. Returns a bit for each class that has had
    /// packets, or whose share may have changed.
    pub(super) fn age(&mut self, usual_bytes: u64, frame: u32) -> u8 {
        if !self.is_needed() {
            self.catch_up(usual_bytes);
        }
        self.longest = (self.longest - self.longest / 8).max(frame);
        let mut active = core::mem::replace(&mut self.active, self.waiting);
        for (class, seat) in Class::all().zip(&mut self.seats) {
            active |= if seat.passed_over != 0 { class.bit() } else { 0 };
            seat.served -= seat.served.div_ceil(8);
            seat.passed_over -= seat.passed_over.div_ceil(8);
        }
        active
    }
}
