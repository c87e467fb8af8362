// SPDX-License-Identifier: GPL-2.0

//! Memory for types that a kernel's stack is too small to build, or that cannot be copied.

use crate::bindings::{self, Qdisc};
use aqm::pool::{Pool, Tally};
use aqm_proto::{refusal, Refusal};
use core::mem::{align_of, size_of};
use core::slice;

/// # Safety
///
/// A value whose bytes are all 0 must be valid, and need no drop.
pub(super) unsafe trait Blank {}

// SAFETY: It is made of atomic integers.
unsafe impl Blank for Pool {}
// SAFETY: So is this.
unsafe impl Blank for Tally {}
// SAFETY: A pointer may be null.
unsafe impl Blank for *mut Qdisc {}

/// An owned slice. It is itself valid, and empty, if all its bytes are 0.
///
/// # Invariants
///
/// `start` is null, or has `length` values from `aqm_allocate_zeroed`.
pub(super) struct Zeroed<T: Blank> {
    start: *mut T,
    length: usize,
}

impl<T: Blank> Zeroed<T> {
    /// It may sleep.
    pub(super) fn new(length: usize) -> Result<Self, Refusal> {
        const { assert!(align_of::<T>() <= 4096, "memory is aligned to a page at most") };
        if length == 0 {
            return Ok(Self { start: core::ptr::null_mut(), length });
        }
        // SAFETY: Any size may be asked for.
        let start = unsafe { bindings::aqm_allocate_zeroed(size_of::<T>().saturating_mul(length)) };
        match start.is_null() {
            true => Err(refusal!(NoMemory, "not enough memory for what the queues share")),
            false => Ok(Self { start: start.cast(), length }),
        }
    }

    pub(super) fn get(&self) -> &[T] {
        // SAFETY: The values live as long as `self`.
        unsafe { self.unbounded() }
    }

    pub(super) fn get_mut(&mut self) -> &mut [T] {
        match self.start.is_null() {
            true => &mut [],
            // SAFETY: The values are valid by the type's invariants, and `self` is borrowed.
            false => unsafe { slice::from_raw_parts_mut(self.start, self.length) },
        }
    }

    /// # Safety
    ///
    /// The result must not be used once `self` has been dropped, or beside [`Zeroed::get_mut`].
    pub(super) unsafe fn unbounded<'a>(&self) -> &'a [T] {
        match self.start.is_null() {
            true => &[],
            // SAFETY: The values are valid by the type's invariants, and the caller bounds their use.
            false => unsafe { slice::from_raw_parts(self.start, self.length) },
        }
    }
}

impl<T: Blank> Drop for Zeroed<T> {
    fn drop(&mut self) {
        // SAFETY: The memory is ours or null.
        unsafe { bindings::aqm_free(self.start.cast()) };
    }
}
