// SPDX-License-Identifier: GPL-2.0

//! The instance on one transmit queue. It is a plain one, but that a pool says when it may send.

use crate::adapter;
use crate::bindings::{self, sk_buff, Qdisc, Qdisc_ops};
use crate::instance::{apart, Instance};
use crate::list::List;
use crate::queue::now;
use aqm::engine::{Current, Plan};
use aqm::laws::Controller;
use aqm::pool::{Member, Pool, Tally};
use aqm_proto::Refusal;
use core::ffi::{c_int, CStr};
use core::mem::{align_of, size_of, MaybeUninit};
use core::ptr::{addr_of, addr_of_mut};

/// What follows a plain instance in the private area. The kernel allocates it zeroed.
#[repr(C)]
struct Annex<C: Controller> {
    /// Whether `member` is initialised, and whether it is in use. The qdisc's lock protects all three.
    has_member: bool,
    is_pooled: bool,
    member: MaybeUninit<Member>,
    /// The change that the root is making. RTNL protects it.
    plan: MaybeUninit<Plan<'static, C, List>>,
}

/// # Invariants
///
/// `sch` is valid, and has the [`operations`] for `C`.
pub(super) struct Child<C: Controller> {
    sch: *mut Qdisc,
    annex: *mut Annex<C>,
}

/// They have no `change`: only the root makes one.
pub(super) fn operations<C: Controller>() -> Qdisc_ops {
    const { assert!(align_of::<Annex<C>>() <= 8 && Instance::<C>::PRIVATE_SIZE % 8 == 0) };
    Qdisc_ops {
        priv_size: (Instance::<C>::PRIVATE_SIZE + size_of::<Annex<C>>()) as c_int,
        dequeue: Some(dequeue::<C>),
        reset: Some(reset::<C>),
        change: None,
        ..adapter::operations::<C>()
    }
}

/// # Safety
///
/// The kernel must call it for a ready child, with the lock held.
unsafe extern "C" fn dequeue<C: Controller>(sch: *mut Qdisc) -> *mut sk_buff {
    // SAFETY: The lock is held, and the member does not overlap the queue.
    unsafe {
        match Child::<C>::new(sch).member() {
            Some(member) => Instance::<C>::new(sch).assume_locked().dequeue_pooled(member),
            None => adapter::dequeue::<C>(sch),
        }
    }
}

/// # Safety
///
/// As for a plain instance's.
unsafe extern "C" fn reset<C: Controller>(sch: *mut Qdisc) {
    // SAFETY: The kernel has exclusive access to the qdisc.
    unsafe {
        adapter::reset::<C>(sch);
        Child::<C>::new(sch).member().into_iter().for_each(Member::reset);
    }
}

impl<C: Controller> Child<C> {
    /// # Safety
    ///
    /// The type's invariants must hold for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn new(sch: *mut Qdisc) -> Self {
        let offset = bindings::AQM_PRIVATE_OFFSET as usize + Instance::<C>::PRIVATE_SIZE;
        Self { sch, annex: sch.wrapping_byte_add(offset).cast() }
    }

    pub(super) fn instance(&self) -> Instance<C> {
        // SAFETY: The private area starts as a plain instance's does.
        unsafe { Instance::new(self.sch) }
    }

    /// Its member, if that is in use.
    ///
    /// # Safety
    ///
    /// The caller must hold the lock for `'a`, and no other reference to the member.
    #[inline(always)]
    unsafe fn member<'a>(&self) -> Option<&'a mut Member> {
        // SAFETY: `annex` is valid, and a member that is in use is initialised.
        unsafe {
            addr_of!((*self.annex).is_pooled).read().then(|| (*self.annex).member.assume_init_mut())
        }
    }

    /// Gives it the root's handle, by which a packet's priority names a class, and the pool.
    ///
    /// # Safety
    ///
    /// It must be ready, and reachable by the caller alone. `pool` must last until [`Child::orphan`].
    #[inline(never)]
    pub(super) unsafe fn adopt(&self, handle: u32, pool: Option<&'static Pool>) {
        // SAFETY: The caller has exclusive access.
        unsafe {
            self.instance().assume_locked().queue.engine.set_handle(handle);
            if let Some(pool) = pool {
                (*self.annex).member.write(Member::new(pool));
                (*self.annex).has_member = true;
            }
        }
    }

    /// Makes it let go of all that is the root's.
    ///
    /// # Safety
    ///
    /// It must be ready, and the caller must hold RTNL but not its lock.
    pub(super) unsafe fn orphan(&self) {
        let instance = self.instance();
        // SAFETY: `with_lock` provides exclusive access.
        unsafe {
            instance.with_lock(|| {
                ((*self.annex).has_member, (*self.annex).is_pooled) = (false, false);
                Member::leave(&mut instance.assume_locked().queue.engine);
            });
        }
    }

    /// Begins a change, with a blank plan.
    ///
    /// # Safety
    ///
    /// The caller must hold RTNL until it has called [`Child::discard`].
    #[inline(never)]
    pub(super) unsafe fn begin(&self) {
        // SAFETY: RTNL makes the access exclusive.
        unsafe { (*self.annex).plan.write(Plan::default()) };
    }

    /// # Safety
    ///
    /// A change must have begun, and the caller must have no other reference to the plan during `'a`.
    pub(super) unsafe fn plan<'a, 'p>(&self) -> &'a mut Plan<'p, C, List> {
        // SAFETY: The plan is initialised. It borrows nothing for longer than the change lasts.
        unsafe { &mut *addr_of_mut!((*self.annex).plan).cast() }
    }

    /// # Safety
    ///
    /// It must be ready, a change must have begun, and `payload` must outlast that.
    pub(super) unsafe fn prepare(&self, current: &Current, payload: &[u8]) -> Result<(), Refusal> {
        // SAFETY: The caller holds RTNL, which protects the plan and the upload.
        apart(|| unsafe { self.plan().prepare(Some(current), self.instance().upload(), payload) })
    }

    /// Puts the plan in force, and returns a warning.
    ///
    /// # Safety
    ///
    /// [`Child::prepare`] must have succeeded, and the caller must not hold the lock. `hosts` must last
    /// until the next call, or until [`Child::orphan`].
    #[inline(never)]
    pub(super) unsafe fn apply(&self, hosts: &'static [Tally]) -> Option<&'static CStr> {
        let (instance, annex) = (self.instance(), self.annex);
        // SAFETY: The caller holds RTNL, and `with_lock` provides exclusive access.
        unsafe {
            instance.apply(self.plan(), |engine| {
                let member = (*annex).has_member.then(|| (*annex).member.assume_init_mut());
                (*annex).is_pooled = member.is_some_and(|it| it.follow(engine, hosts));
                (*annex).is_pooled.then(now)
            })
        }
    }

    /// Ends a change, and frees what the plan holds.
    ///
    /// # Safety
    ///
    /// A change must have begun, and the caller must not hold the lock.
    pub(super) unsafe fn discard(&self) {
        // SAFETY: The plan is initialised, and is not used again before the next `begin`.
        unsafe { (*self.annex).plan.assume_init_drop() };
    }
}
