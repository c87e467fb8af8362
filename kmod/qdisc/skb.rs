// SPDX-License-Identifier: GPL-2.0

//! An owned `struct sk_buff`.

use crate::bindings::{self, Qdisc};
use crate::instance::apart;
use aqm::engine::Size;
use aqm::packet::{parse_flow, DsField, Headers, Inner, Unparsed, LONGEST_HEADERS};
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::slice;

/// Room for headers that are not in a packet's linear part.
pub(crate) type Scratch = MaybeUninit<[u8; LONGEST_HEADERS]>;

/// A packet that is on no list. It must be queued, dropped or consumed: there is no destructor,
/// because the right way to free a packet depends on the context.
///
/// # Invariants
///
/// The pointer is to a valid `sk_buff` with a device and a `qdisc_skb_cb`, and we hold a reference
/// to it.
#[must_use]
pub(crate) struct Skb(NonNull<bindings::sk_buff>);

impl Skb {
    /// # Safety
    ///
    /// `raw` must be null, or meet the type's invariants and pass its reference to the result.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: *mut bindings::sk_buff) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    #[inline]
    pub(crate) fn into_raw(self) -> *mut bindings::sk_buff {
        self.0.as_ptr()
    }

    #[inline]
    pub(crate) fn as_raw(&self) -> *const bindings::sk_buff {
        self.0.as_ptr()
    }

    #[inline]
    pub(crate) fn size(&self) -> Size {
        // SAFETY: The packet is valid by the type's invariants.
        let size = unsafe { bindings::aqm_skb_size(self.0.as_ptr()) };
        Size::new(size.bytes, size.segments, size.memory)
    }

    #[inline(always)]
    pub(crate) fn view<'a>(
        &self,
        view: &'a mut MaybeUninit<bindings::aqm_view>,
    ) -> &'a bindings::aqm_view {
        // SAFETY: The packet is valid and has a device, and the call writes every field of `view`.
        unsafe {
            bindings::aqm_skb_view(self.0.as_ptr(), view.as_mut_ptr());
            view.assume_init_ref()
        }
    }

    /// The bytes that `view`, which is fresh and of this packet, shows.
    #[inline(always)]
    pub(crate) fn linear(&self, view: &bindings::aqm_view) -> &[u8] {
        // SAFETY: `aqm_skb_view` gives a range within the linear part. Only `&mut self` methods move
        // or write it, and other holders of a clone may not write to the part that we can see.
        unsafe { slice::from_raw_parts(view.data, view.linear as usize) }
    }

    /// The linear part, from where the kernel takes the network header to be.
    #[inline(always)]
    pub(crate) fn network_header(&self) -> &[u8] {
        // SAFETY: The packet is valid. The call gives a range as `aqm_skb_view` does; see `linear`.
        unsafe {
            let bytes = bindings::aqm_skb_network_header(self.0.as_ptr());
            slice::from_raw_parts(bytes.data, bytes.length)
        }
    }

    /// A copy of the first bytes that `view` shows, wherever they lie.
    #[cold]
    pub(crate) fn copy<'a>(&self, view: &bindings::aqm_view, scratch: &'a mut Scratch) -> &'a [u8] {
        let length = (view.length as usize).min(LONGEST_HEADERS);
        let copy = &mut scratch.write([0; LONGEST_HEADERS])[..length];
        // SAFETY: The packet is valid, and `copy` has room for `length` bytes.
        let error = unsafe {
            bindings::skb_copy_bits(
                self.0.as_ptr(),
                view.offset as i32,
                copy.as_mut_ptr().cast(),
                length as i32,
            )
        };
        if error == 0 {
            copy
        } else {
            &[]
        }
    }

    /// The headers of any packet. Those that are not in the linear part are copied.
    #[cold]
    pub(crate) fn headers<'a>(
        &'a self,
        view: &bindings::aqm_view,
        scratch: &'a mut Scratch,
    ) -> (Headers<'a>, Inner) {
        let mut inner = Inner::default();
        let mut parse = |bytes| parse_flow(view.ethertype, bytes, view.length, &mut inner);
        let parsed = match parse(self.linear(view)) {
            Err(Unparsed::Truncated) if view.linear < view.length => {
                parse(self.copy(view, scratch))
            }
            parsed => parsed,
        };
        (parsed.unwrap_or_default(), inner)
    }

    /// Stores what the packet carries while it is queued.
    #[inline(always)]
    pub(crate) fn set_note(&mut self, note: bindings::aqm_note) {
        // SAFETY: The shim checks that the note lies within the qdisc's part of the control block,
        // which is ours. That part is aligned to 8 bytes.
        unsafe { self.0.byte_add(bindings::AQM_NOTE_OFFSET as usize).cast().write(note) };
    }

    /// What `read` finds in the linear part, or else in a copy. It gets the view's ethertype too.
    pub(crate) fn read<T>(
        &self,
        view: &bindings::aqm_view,
        read: impl Fn(u16, &[u8]) -> Result<T, Unparsed>,
    ) -> Option<T> {
        match read(view.ethertype, self.linear(view)) {
            Err(Unparsed::Truncated) if view.linear < view.length => {
                apart(|| read(view.ethertype, self.copy(view, &mut Scratch::uninit())).ok())
            }
            found => found.ok(),
        }
    }

    /// Changes the DSCP and the ECN bits. Returns what they were, unless the packet is not IP or
    /// cannot be written.
    pub(crate) fn rewrite(&mut self, change: impl FnOnce(u8) -> u8) -> Option<u8> {
        let mut view = MaybeUninit::uninit();
        let view = self.view(&mut view);
        let field = self.read(view, DsField::find)?;
        let (offset, new) = (view.offset + u32::from(field.ip_offset), change(field.value));
        let is_done = new == field.value
            // SAFETY: The packet is valid, and `&mut self` shows that nothing borrows the bytes that
            // the call may move. It checks that the header lies within the packet.
            || unsafe { bindings::aqm_skb_set_ds_field(self.0.as_ptr(), offset, field.ipv6, new) };
        is_done.then_some(field.value)
    }

    /// Sets CE, and says whether the packet now has it.
    pub(crate) fn mark(&mut self) -> bool {
        let is_capable = |value| value & DsField::CE != 0;
        self.rewrite(|old| if is_capable(old) { old | DsField::CE } else { old })
            .is_some_and(is_capable)
    }

    /// Replaces a GSO packet by pieces of at most so many segments `each`, or gives it back.
    ///
    /// # Safety
    ///
    /// `sch` must stay valid and locked for as long as the result lives.
    pub(crate) unsafe fn split(self, sch: *const Qdisc, each: u32) -> Result<Segments, Self> {
        // SAFETY: The packet is valid, and nothing borrows it.
        let first = unsafe { bindings::aqm_skb_segment(self.0.as_ptr(), each) };
        if first.is_null() {
            return Err(self);
        }
        // SAFETY: We give up our reference. Where the first segment is the packet itself, as with a
        // fraglist, segmentation has taken another.
        unsafe { bindings::aqm_skb_consume(self.into_raw()) };
        Ok(Segments(first, sch))
    }
}

/// The segments of a GSO packet, singly or in pieces.
///
/// # Invariants
///
/// The first pointer is null, or the head of a list of valid packets that we own. The second is to
/// the locked qdisc that they go to.
#[must_use]
pub(crate) struct Segments(*mut bindings::sk_buff, *const Qdisc);

impl Iterator for Segments {
    type Item = Skb;

    fn next(&mut self) -> Option<Skb> {
        let first = NonNull::new(self.0)?;
        // SAFETY: `first` is valid and ours, and the qdisc locked, by the type's invariants.
        self.0 = unsafe { bindings::aqm_skb_unlink_segment(self.1, first.as_ptr()) };
        // INVARIANT: It is now on no list, and has the device and control block of the original.
        Some(Skb(first))
    }
}
