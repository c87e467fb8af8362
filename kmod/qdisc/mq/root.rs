// SPDX-License-Identifier: GPL-2.0

//! The root's private area, and the changes that it makes to all its children.

use super::child::Child;
use super::zeroed::Zeroed;
use crate::adapter::seed;
use crate::bindings::{self, Qdisc, Qdisc_ops};
use crate::instance::{apart, Instance};
use crate::list::List;
use crate::queue::now;
use aqm::engine::{Current, Engine};
use aqm::laws::Controller;
use aqm::pool::{Pool, Tally};
use aqm::Rate;
use aqm_proto::{refusal, Refusal};
use core::ffi::CStr;
use core::mem::align_of;

/// The table of hosts shrinks only once it is more than this many times too large.
const SLACK: usize = 4;

/// RTNL protects it. The kernel allocates it zeroed, which is a root without children.
///
/// # Invariants
///
/// Each child that is not null is ready, and the root holds a reference to it. Only after a failed
/// `init` is any null. Children use `pool` and `hosts` only under their own locks, and are made to let go
/// of them before they are freed.
pub(super) struct Root {
    children: Zeroed<*mut Qdisc>,
    pool: Zeroed<Pool>,
    hosts: Zeroed<Tally>,
    /// 0 unless it shapes.
    rate: Rate,
}

impl Root {
    /// # Safety
    ///
    /// `sch` must be such a root and outlive `'a`. The caller must hold RTNL, and no other reference.
    pub(super) unsafe fn of<'a>(sch: *mut Qdisc) -> &'a mut Self {
        const { assert!(align_of::<Self>() <= 8) };
        // SAFETY: The area is as large as `Self`, and valid from the start.
        unsafe { &mut *sch.wrapping_byte_add(bindings::AQM_PRIVATE_OFFSET as usize).cast() }
    }

    /// One for each transmit queue that the device can have.
    pub(super) fn children(&self) -> &[*mut Qdisc] {
        self.children.get()
    }

    pub(super) fn shapes(&self) -> bool {
        self.rate.0 != 0
    }

    /// Makes the children, with their defaults.
    ///
    /// # Safety
    ///
    /// Only `init` may call this, once, with the `operations` of a child that runs `C`.
    pub(super) unsafe fn populate<C: Controller>(
        &mut self,
        sch: *mut Qdisc,
        operations: *const Qdisc_ops,
    ) -> Result<(), Refusal> {
        // SAFETY: `sch` is valid, and nothing else can reach it.
        let queues = unsafe { bindings::aqm_mq_claim(sch) } as usize;
        if queues == 0 {
            return Err(refusal!(Invalid, "an _mq kind can only be added as a device's root"));
        }
        self.children = Zeroed::new(queues)?;
        // One queue has nothing to share.
        self.pool = Zeroed::new(usize::from(queues > 1))?;
        self.pool.get().iter().for_each(|it| it.seed(&seed()));
        for (queue, child) in (0..).zip(self.children.get_mut()) {
            // SAFETY: The device has this queue, and the operations outlive any qdisc of the module.
            *child = unsafe { bindings::aqm_mq_create(sch, operations, queue) };
            if child.is_null() {
                return Err(refusal!(NoMemory, "not enough memory for an instance on each queue"));
            }
            // SAFETY: The child is ready and new, and `release` makes it let go of the pool.
            unsafe {
                Child::<C>::new(*child)
                    .adopt(bindings::aqm_handle(sch), self.pool.unbounded().first())
            };
        }
        Ok(())
    }

    /// Reads each child's engine under its lock.
    ///
    /// # Safety
    ///
    /// The children must run `C`, and `init` must have succeeded.
    pub(super) unsafe fn read_each<C: Controller>(&self, mut read: impl FnMut(&Engine<C, List>)) {
        for &child in self.children() {
            // SAFETY: The child is ready, and we hold RTNL but not its lock.
            unsafe { Instance::<C>::new(child).read(|it| apart(|| read(it))) };
        }
    }

    /// Changes all children or none: whatever can fail is done for each before any is touched.
    ///
    /// # Safety
    ///
    /// The root must be that of `sch`, and have all its children, which run `C`.
    #[inline(never)]
    pub(super) unsafe fn change<C: Controller>(
        &mut self,
        sch: *mut Qdisc,
        payload: &[u8],
    ) -> Result<Option<&'static CStr>, Refusal> {
        // SAFETY: The children are ready and run `C`, and we hold RTNL but none of their locks. Each
        // has a plan from `prepare` until `discard`, which comes before `payload` ends. The old table
        // of hosts is freed only when every child has been given the new one.
        unsafe {
            let children = || self.children.get().iter().map(|&it| Child::<C>::new(it));
            let Some(first) = children().next() else { return Ok(None) };
            let mut current = Current::default();
            first.instance().read(|it| apart(|| current = it.current()));
            current.spread_over(bindings::aqm_mq_queues_in_use(sch) as usize);

            children().for_each(|it| it.begin());
            let prepared =
                children().try_for_each(|it| it.prepare(&current, payload)).and_then(|()| {
                    let wanted =
                        if self.pool.get().is_empty() { 0 } else { first.plan().pooled_hosts() };
                    let stays = (wanted..=SLACK * wanted).contains(&self.hosts.get().len());
                    (!stays).then(|| Zeroed::new(wanted)).transpose()
                });
            let result = prepared.map(|hosts| {
                let _old = hosts.map(|new| core::mem::replace(&mut self.hosts, new));
                let rate = first.plan().bandwidth();
                if let Some((pool, rate)) = self.pool.get().first().zip(rate) {
                    pool.change_rate(now(), self.rate, rate);
                }
                self.rate = rate.unwrap_or_default();
                children().fold(None, |_, it| it.apply(self.hosts.unbounded()))
            });
            children().for_each(|it| it.discard());
            result
        }
    }

    /// Gives up the children, which may outlive the root, and frees the rest.
    ///
    /// # Safety
    ///
    /// Only `destroy` may call this, once. The children must run `C`.
    pub(super) unsafe fn release<C: Controller>(&mut self) {
        // SAFETY: We hold a reference to each child, and RTNL but not its lock. Afterwards none uses
        // the root's memory, and nor does the kernel.
        unsafe {
            for &child in self.children().iter().filter(|it| !it.is_null()) {
                Child::<C>::new(child).orphan();
                bindings::qdisc_put(child);
            }
            core::ptr::drop_in_place(self);
        }
    }
}
