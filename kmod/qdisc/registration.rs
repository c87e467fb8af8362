// SPDX-License-Identifier: GPL-2.0

//! Registers a kind of qdisc for as long as its module is loaded.

use crate::bindings::{self, Qdisc_class_ops, Qdisc_ops};
use crate::{adapter, classes, mq};
use aqm::laws::Controller;
use aqm_proto::Kind;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{addr_of, addr_of_mut};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

struct Tables {
    qdisc: Qdisc_ops,
    class: Qdisc_class_ops,
}

/// The registration of the law `C` as a kind of qdisc.
///
/// # Invariants
///
/// The qdisc table is registered. The kernel links it into a list, so it is writable and stays put.
pub struct Registration<C> {
    tables: KBox<Opaque<Tables>>,
    law: PhantomData<fn() -> C>,
}

// SAFETY: The tables are touched only by `drop`, and unregistering may be done from any thread.
unsafe impl<C> Send for Registration<C> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<C> Sync for Registration<C> {}

impl<C: Controller> Registration<C> {
    /// Registers the kind on behalf of `module`.
    pub fn new(module: &'static ThisModule) -> Result<Self> {
        // Each qdisc holds a reference to the owner, so none outlives the registration.
        let qdisc = Qdisc_ops { owner: module.as_ptr().cast(), ..adapter::operations::<C>() };
        let tables = KBox::new(
            Opaque::new(Tables { qdisc, class: classes::operations::<C>() }),
            GFP_KERNEL,
        )?;
        let raw = tables.get();
        // SAFETY: `raw` is valid and not yet shared, and the box keeps its address until `drop`.
        to_result(unsafe {
            if C::KIND.entries.is_some() {
                (*raw).qdisc.cl_ops = addr_of!((*raw).class);
            }
            bindings::register_qdisc(addr_of_mut!((*raw).qdisc))
        })?;
        // INVARIANT: It has just been registered.
        Ok(Self { tables, law: PhantomData })
    }
}

impl<C> Drop for Registration<C> {
    fn drop(&mut self) {
        // SAFETY: The table is registered by the type's invariants.
        unsafe { bindings::unregister_qdisc(addr_of_mut!((*self.tables.get()).qdisc)) };
        // SAFETY: The module is going or has failed to load, so none of its qdiscs is left.
        unsafe { bindings::aqm_release_conntrack() };
    }
}

/// The registration of a root that runs a law on each transmit queue.
///
/// # Invariants
///
/// The tables are filled in and stay put, and the root's is registered.
pub struct MqRegistration(KBox<Opaque<MaybeUninit<mq::Tables>>>);

// SAFETY: As for `Registration`.
unsafe impl Send for MqRegistration {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl Sync for MqRegistration {}

impl MqRegistration {
    /// Registers this `kind` of root on behalf of `module`.
    #[inline(never)]
    pub fn new<C: Controller>(module: &'static ThisModule, kind: &Kind) -> Result<Self> {
        let tables = KBox::new(Opaque::new(MaybeUninit::uninit()), GFP_KERNEL)?;
        let raw = tables.get().cast::<mq::Tables>();
        // SAFETY: `raw` is valid and not yet shared, and the box keeps its address until `drop`. Each
        // root and each child holds a reference to the owner.
        to_result(unsafe {
            mq::Tables::write::<C>(raw, kind, module.as_ptr().cast());
            bindings::register_qdisc(addr_of_mut!((*raw).root))
        })?;
        // INVARIANT: It has just been registered.
        Ok(Self(tables))
    }
}

impl Drop for MqRegistration {
    fn drop(&mut self) {
        let raw = self.0.get().cast::<mq::Tables>();
        // SAFETY: The table is registered by the type's invariants.
        unsafe { bindings::unregister_qdisc(addr_of_mut!((*raw).root)) };
    }
}
