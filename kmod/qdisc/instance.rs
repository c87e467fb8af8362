// SPDX-License-Identifier: GPL-2.0

//! A qdisc's private area, and who may touch which part of it.

use crate::bindings::{self, aqm_filters, Qdisc};
use crate::filters::Filters;
use crate::list::List;
use crate::parents::Parents;
use crate::queue::{now, Core, Locked, Queue};
use aqm::engine::{Engine, Plan, Site};
use aqm::laws::Controller;
use aqm::prefix_table::Upload;
use aqm::{Nanos, Seed};
use aqm_proto::Refusal;
use core::ffi::CStr;
use core::mem::{align_of, size_of, MaybeUninit};
use core::ptr::{addr_of, addr_of_mut};

/// The kernel allocates this zeroed. No reference to the whole of it is ever made.
#[repr(C)]
struct Private<C: Controller> {
    core: Core<C>,
    /// Shared with the classifiers' code.
    filters: aqm_filters,
    /// Protected by RTNL.
    upload: MaybeUninit<Upload<C::Heap>>,
    /// Whether `core` and `upload` are initialised. Written only while nothing else sees the qdisc.
    ready: bool,
}

/// A qdisc that runs `C`.
///
/// # Invariants
///
/// `sch` is valid and was allocated for [`Instance::PRIVATE_SIZE`], and `private` is in that area.
pub(crate) struct Instance<C: Controller> {
    sch: *mut Qdisc,
    private: *mut Private<C>,
}

impl<C: Controller> Instance<C> {
    pub(crate) const PRIVATE_SIZE: usize = {
        // The kernel promises no alignment beyond its allocator's 8 bytes.
        assert!(align_of::<Private<C>>() <= 8 && bindings::AQM_PRIVATE_OFFSET % 8 == 0);
        size_of::<Private<C>>()
    };

    /// # Safety
    ///
    /// `sch` must be a qdisc of the operations registered for `C`, and outlive the result.
    #[inline]
    pub(crate) unsafe fn new(sch: *mut Qdisc) -> Self {
        Self { sch, private: sch.wrapping_byte_add(bindings::AQM_PRIVATE_OFFSET as usize).cast() }
    }

    /// False before `init` succeeds: the kernel may still call `reset` and `destroy`.
    pub(crate) fn is_ready(&self) -> bool {
        // SAFETY: `private` is valid, zero is `false`, and no write can be concurrent.
        unsafe { addr_of!((*self.private).ready).read() }
    }

    /// Makes the instance ready, but for its first change.
    ///
    /// # Safety
    ///
    /// Only `init` may call this, once.
    #[inline(never)]
    pub(crate) unsafe fn initialise(&self, payload: &[u8], seed: &Seed) -> Result<(), Refusal> {
        const { assert!(size_of::<Site<C, List>>() == size_of::<Engine<C, List>>()) };
        // SAFETY: Nothing else can reach the qdisc during `init`, which runs under RTNL, and the
        // area never moves. A `Site` has an `Engine`'s layout, is valid with any contents, and
        // is one once it has been filled.
        unsafe {
            let queue = addr_of_mut!((*self.private).core.queue).cast::<Queue<C>>();
            let site = addr_of_mut!((*queue).engine).cast::<Site<C, List>>();
            (*site).fill(payload, seed, now())?;
            addr_of_mut!((*queue).parents).write(Parents::of(self.sch));
            addr_of_mut!((*queue).timed).write(0);
            (*queue).engine.set_handle(bindings::aqm_handle(self.sch));
            (*self.private).upload.write(Upload::default());
            let watchdog = addr_of_mut!((*self.private).core.watchdog);
            bindings::qdisc_watchdog_init(watchdog.cast(), self.sch);
            (*self.private).ready = true;
        }
        // SAFETY: This is `init`. If the call fails, the kernel calls `destroy`.
        C::PROFILES.then(|| unsafe { self.filters().open() }).unwrap_or(Ok(()))
    }

    #[inline(always)]
    pub(crate) fn filters(&self) -> Filters {
        // SAFETY: `private` is valid, in the area of `sch`, and was allocated zeroed.
        unsafe { Filters::new(self.sch, addr_of_mut!((*self.private).filters)) }
    }

    /// # Safety
    ///
    /// Only `destroy` may call this, on a ready instance.
    pub(crate) unsafe fn finalise(&self) {
        // SAFETY: The fields are initialised, nothing else can reach the qdisc during `destroy`, and
        // `destroy` runs under RTNL in a context that may sleep.
        unsafe {
            self.filters().close();
            self.assume_locked().reset();
            (*self.private).ready = false;
            (*self.private).core.queue.assume_init_drop();
            (*self.private).upload.assume_init_drop();
        }
    }

    /// # Safety
    ///
    /// The instance must be ready. The caller must hold the qdisc's lock, or be its only user, and
    /// have no other [`Locked`] for it.
    #[inline]
    pub(crate) unsafe fn assume_locked(&self) -> Locked<'_, C> {
        // SAFETY: `queue` and `watchdog` are initialised, and the caller has exclusive access.
        unsafe { Locked::new(self.sch, (*self.private).core.queue.assume_init_mut()) }
    }

    /// Runs `action` under the qdisc's lock. It must not sleep.
    ///
    /// # Safety
    ///
    /// The instance must be ready, and the caller must hold RTNL but not the qdisc's lock.
    pub(crate) unsafe fn with_lock<T>(&self, action: impl FnOnce() -> T) -> T {
        // SAFETY: `sch` is valid, and RTNL keeps its root, whose lock this is, from changing.
        unsafe { bindings::aqm_lock(self.sch) };
        let result = action();
        // SAFETY: We took that lock above.
        unsafe { bindings::aqm_unlock(self.sch) };
        result
    }

    /// Puts a plan in force, and returns a warning. `follow` runs under the same lock, and may say when the
    /// next packet is due, if the shaper does not know.
    ///
    /// # Safety
    ///
    /// As for [`Instance::with_lock`].
    pub(crate) unsafe fn apply(
        &self,
        plan: &mut Plan<'_, C, List>,
        follow: impl FnOnce(&mut Engine<C, List>) -> Option<Nanos>,
    ) -> Option<&'static CStr> {
        // SAFETY: The caller meets `with_lock`'s requirements, and it provides those of the rest. The
        // queue is no longer borrowed when the ancestors are told.
        unsafe {
            let frame = bindings::aqm_frame_size(self.sch);
            self.with_lock(|| {
                let (correction, warning) = {
                    let mut locked = self.assume_locked();
                    locked.queue.engine.apply(plan, frame, now());
                    let due = follow(&mut locked.queue.engine);
                    locked.set_bypass(self.filters().exist());
                    locked.rearm(due);
                    (locked.shrink(), locked.queue.warning())
                };
                correction.report(self.sch);
                warning
            })
        }
    }

    /// Reads the engine under the lock, which the kernel does not take for dumps.
    ///
    /// # Safety
    ///
    /// As for [`Instance::with_lock`].
    pub(crate) unsafe fn read<T>(&self, read: impl FnOnce(&Engine<C, List>) -> T) -> T {
        // SAFETY: The caller meets `with_lock`'s requirements, and it provides `assume_locked`'s.
        unsafe { self.with_lock(|| read(&self.assume_locked().queue.engine)) }
    }

    /// # Safety
    ///
    /// The instance must be ready, and the caller must hold RTNL and no other reference to it.
    pub(crate) unsafe fn upload(&mut self) -> &mut Upload<C::Heap> {
        // SAFETY: `upload` is initialised, and RTNL makes the access exclusive.
        unsafe { (*self.private).upload.assume_init_mut() }
    }
}

/// Runs `action` in a stack frame of its own.
#[inline(never)]
pub(crate) fn apart<T>(action: impl FnOnce() -> T) -> T {
    action()
}
