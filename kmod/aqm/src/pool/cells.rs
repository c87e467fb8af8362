// SPDX-License-Identifier: GPL-2.0 OR MIT

//! All the ways in which CPUs touch a pool. None waits for another CPU, or tries twice.
//!
//! No cell guards other memory, so every access is relaxed. `tests/loom.rs` compiles this file with
//! loom's atomics.

use super::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

/// A place on a clock.
#[derive(Default)]
pub(super) struct Mark(AtomicU64);

impl Mark {
    #[inline]
    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(super) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Moves it up to `least`, unless another CPU moves it meanwhile.
    #[inline]
    pub(super) fn raise(&self, least: u64) {
        let old = self.get();
        if old < least {
            _ = self.0.compare_exchange(old, least, Relaxed, Relaxed);
        }
    }

    /// Raises it, takes a stretch of this `length` that nobody else gets, and returns its start.
    #[inline]
    pub(super) fn take(&self, least: u64, length: u64) -> u64 {
        self.raise(least);
        self.0.fetch_add(length, Relaxed)
    }
}

/// Sums what flows report of one subject in an epoch, and keeps a result from the epochs before.
/// It is blank if all its bytes are 0.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Tally {
    /// The subject's tag, above the 16 bits of the latest epoch.
    stamp: AtomicU64,
    result: AtomicU64,
    /// Of even and of odd epochs, so that those of an epoch that has ended are at rest when they are read.
    sums: [[AtomicU64; 3]; 2],
}

/// What a [`Tally`] had when its subject's epoch was found to be over.
pub(super) struct Closed {
    pub(super) epochs_ago: u16,
    pub(super) sums: [u64; 3],
    pub(super) result: u64,
}

/// The subject of a [`Tally`] at some time.
#[derive(Clone, Copy)]
pub(super) struct Subject(u64);

impl Subject {
    pub(super) fn tag(self) -> u32 {
        (self.0 >> 16) as u32
    }

    /// How long before `epoch` it was last reported. Another CPU's clock may be an epoch ahead.
    pub(super) fn age(self, epoch: u16) -> u16 {
        Some(epoch.wrapping_sub(self.0 as u16)).filter(|&it| it != u16::MAX).unwrap_or(0)
    }
}

impl Tally {
    pub(super) fn subject(&self) -> Subject {
        Subject(self.stamp.load(Relaxed))
    }

    fn sums_of(&self, subject: Subject) -> &[AtomicU64; 3] {
        &self.sums[subject.0 as usize % 2]
    }

    /// Adds a `report` on the subject with this `tag`, and returns the result. It takes the place of
    /// the subject that was `found` here, unless a third has just done so.
    ///
    /// The first report of an epoch has `close` make the new result. A new subject's is 0.
    pub(super) fn report(
        &self,
        found: Subject,
        (tag, epoch): (u32, u16),
        report: [u64; 3],
        close: impl FnOnce(Closed) -> u64,
    ) -> Option<u64> {
        let (mut subject, epochs_ago) = (found, found.age(epoch));
        if found.tag() != tag || epochs_ago != 0 {
            subject = Subject((u64::from(tag) << 16) | u64::from(epoch));
            match self.stamp.compare_exchange(found.0, subject.0, Relaxed, Relaxed) {
                Ok(_) => {
                    let sums = self.sums_of(found).each_ref().map(|it| it.swap(0, Relaxed));
                    let closed = Closed { epochs_ago, sums, result: self.result.load(Relaxed) };
                    self.result.store(if found.tag() == tag { close(closed) } else { 0 }, Relaxed);
                }
                Err(other) => subject = Some(Subject(other)).filter(|it| it.tag() == tag)?,
            }
        }
        for (sum, more) in self.sums_of(subject).iter().zip(report).filter(|it| it.1 != 0) {
            sum.fetch_add(more, Relaxed);
        }
        Some(self.result.load(Relaxed))
    }
}
