// SPDX-License-Identifier: GPL-2.0

//! The tc filters that are attached to a qdisc.

use crate::bindings::{self, aqm_filters, tcf_block, Qdisc};
use crate::fate::ToFree;
use crate::skb::Skb;
use aqm_proto::{refusal, Refusal};
use core::ffi::c_int;
use core::ptr::addr_of;

/// No reference to them is ever made, because the kernel writes the list at any time.
///
/// # Invariants
///
/// `filters` is in the private area of `sch`, which outlives this. It is all zero until
/// [`Filters::open`].
#[derive(Clone, Copy)]
pub(crate) struct Filters {
    sch: *mut Qdisc,
    filters: *mut aqm_filters,
}

impl Filters {
    /// # Safety
    ///
    /// The type's invariants must hold.
    #[inline]
    pub(crate) unsafe fn new(sch: *mut Qdisc, filters: *mut aqm_filters) -> Self {
        Self { sch, filters }
    }

    /// Makes the block that holds them.
    ///
    /// # Safety
    ///
    /// Only `init` may call this, once.
    pub(crate) unsafe fn open(self) -> Result<(), Refusal> {
        // SAFETY: Both pointers are valid, and the area stays put until `close`.
        match unsafe { bindings::aqm_filters_init(self.sch, self.filters) } {
            0 => Ok(()),
            _ => Err(refusal!(NoMemory, "not enough memory for the qdisc's filters")),
        }
    }

    /// Frees the block, if there is one, and all filters.
    ///
    /// # Safety
    ///
    /// Only `destroy` may call this, once.
    pub(crate) unsafe fn close(self) {
        // SAFETY: The block is null or ours, and `destroy` runs under RTNL.
        unsafe { bindings::aqm_filters_exit(self.filters) };
    }

    pub(crate) fn block(self) -> *mut tcf_block {
        // SAFETY: `filters` is valid, and only `init` writes this field.
        unsafe { addr_of!((*self.filters).block).read() }
    }

    /// Whether there are any. It may change at any time.
    #[inline(always)]
    pub(crate) fn exist(self) -> bool {
        // SAFETY: `filters` is valid. This is `READ_ONCE`, and the pointer is not followed.
        !unsafe { addr_of!((*self.filters).list).read_volatile() }.is_null()
    }

    /// Gives back a packet with the class identifier that they chose, or 0. If they drop it or take
    /// it, the error is what `enqueue` must return.
    ///
    /// # Safety
    ///
    /// Only `enqueue` may call this.
    pub(crate) unsafe fn run(self, skb: Skb, to_free: ToFree) -> Result<(Skb, u32), c_int> {
        let (raw, mut result) = (skb.into_raw(), 0);
        // SAFETY: The qdisc is locked, with bottom halves off. The call takes over our reference to
        // the packet, unless it says that it has not.
        let kept = unsafe {
            let ours =
                bindings::aqm_filter(self.sch, self.filters, raw, to_free.as_raw(), &mut result);
            ours.then(|| Skb::from_raw(raw)).flatten()
        };
        kept.map(|skb| (skb, result)).ok_or(result as c_int)
    }
}
