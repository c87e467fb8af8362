// SPDX-License-Identifier: GPL-2.0

//! The packets of one FIFO, linked through their own `next` fields.

use crate::bindings::{self, aqm_list, aqm_note, sk_buff, Qdisc};
use crate::skb::Skb;
use aqm::engine::{Note, Packets, Size};
use aqm::packet::Ack;
use core::ffi::c_int;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::slice;

/// One FIFO's packets.
///
/// # Invariants
///
/// We own the packets on the list. The engine moves a list that has packets, but never duplicates it.
#[derive(Clone, Copy, Default)]
pub(crate) struct List(pub(crate) aqm_list);

// SAFETY: A packet may be handed to another CPU, and the qdisc's lock serialises access to a list.
unsafe impl Send for List {}

/// A packet's size and note, as they were when it was queued.
///
/// # Safety
///
/// It must be valid, and be on a [`List`] or have just left one.
#[inline(always)]
unsafe fn as_queued(skb: NonNull<sk_buff>) -> (Size, Note) {
    // SAFETY: Both lie in the packet's control block, and are aligned. Any bytes are valid there.
    let (bytes, aqm_note { arrived, memory, segments, token }) = unsafe {
        let at = |offset| skb.byte_add(offset as usize);
        (at(bindings::AQM_LENGTH_OFFSET).cast().read(), at(bindings::AQM_NOTE_OFFSET).cast().read())
    };
    (Size::new(bytes, segments.into(), memory), Note::new(arrived, token))
}

impl List {
    /// Returns the status with which `enqueue` may end.
    ///
    /// # Safety
    ///
    /// The list must belong to `sch`, which must be valid and locked.
    #[inline(always)]
    pub(crate) unsafe fn push(
        &mut self,
        sch: *mut Qdisc,
        mut skb: Skb,
        size: Size,
        note: Note,
    ) -> c_int {
        // The shim counts no more segments than this holds.
        let (memory, segments) = (size.memory, size.segments as u16);
        skb.set_note(aqm_note { arrived: note.arrived, memory, segments, token: note.token });
        // SAFETY: The caller vouches for `sch`, and the list takes over our reference.
        unsafe { bindings::aqm_push(sch, &mut self.0, skb.into_raw()) }
    }

    /// The size and the note of the packet at its head.
    #[inline(always)]
    pub(crate) fn peek(&self) -> Option<(Size, Note)> {
        // SAFETY: The packet is valid, and has been queued.
        NonNull::new(self.0.head).map(|skb| unsafe { as_queued(skb) })
    }

    /// Its packets from the head on, each as an ACK if it is one and its headers are linear.
    pub(crate) fn acks(&self) -> Acks<'_> {
        Acks(self.0.head, PhantomData)
    }
}

/// # Invariants
///
/// The pointer is null, or to a packet on a list that is borrowed for `'a`.
#[derive(Clone)]
pub(crate) struct Acks<'a>(*const sk_buff, PhantomData<&'a List>);

impl<'a> Iterator for Acks<'a> {
    type Item = Option<Ack<'a>>;

    #[inline(never)]
    fn next(&mut self) -> Option<Self::Item> {
        let (skb, mut view) = (Some(self.0).filter(|it| !it.is_null())?, MaybeUninit::uninit());
        // SAFETY: The packet is valid, and has a device. The call writes every field of `view`, with
        // a range within the linear part, which nothing writes while the packet waits.
        unsafe {
            self.0 = bindings::aqm_skb_next(skb);
            bindings::aqm_skb_view(skb, view.as_mut_ptr());
            let view = view.assume_init();
            let bytes = slice::from_raw_parts(view.data, view.linear as usize);
            Some(Ack::parse(view.ethertype, bytes, view.length))
        }
    }
}

impl Packets for List {
    fn append(&mut self, other: &mut Self) {
        // SAFETY: Both lists are ours, and the call leaves each packet on one of them.
        unsafe { bindings::aqm_append(&mut self.0, &mut other.0) };
    }
}

/// A packet with its size, unless it is null.
///
/// # Safety
///
/// It must have just left a [`List`].
pub(crate) unsafe fn popped(skb: *mut sk_buff) -> Option<(Skb, Size)> {
    // SAFETY: The list has passed us its reference.
    unsafe { Some((Skb::from_raw(skb)?, as_queued(NonNull::new(skb)?).0)) }
}
