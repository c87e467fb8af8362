// SPDX-License-Identifier: GPL-2.0

//! Registers a kind of qdisc for as long as its module is loaded.

use crate::bindings::{self, Qdisc_class_ops, Qdisc_ops};
use crate::{adapter, classes};
use aqm::Law;
use core::marker::PhantomData;
use core::ptr::{addr_of, addr_of_mut};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

struct Tables {
    qdisc: Qdisc_ops,
    class: Qdisc_class_ops,
}

/// The registration of the law `L` as a kind of qdisc.
///
/// # Invariants
///
/// The qdisc table is registered. The kernel links it into a list, so it is writable and stays put.
pub struct Registration<L> {
    tables: KBox<Opaque<Tables>>,
    law: PhantomData<fn() -> L>,
}

// SAFETY: The tables are touched only by `drop`, and unregistering may be done from any thread.
unsafe impl<L> Send for Registration<L> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<L> Sync for Registration<L> {}

impl<L: Law> Registration<L> {
    /// Registers the kind on behalf of `module`.
    pub fn new(module: &'static ThisModule) -> Result<Self> {
        // Each qdisc holds a reference to the owner, so none outlives the registration.
        let qdisc = Qdisc_ops { owner: module.as_ptr().cast(), ..adapter::operations::<L>() };
        let tables = KBox::new(
            Opaque::new(Tables { qdisc, class: classes::operations::<L>() }),
            GFP_KERNEL,
        )?;
        let raw = tables.get();
        // SAFETY: `raw` is valid and not yet shared, and the box keeps its address until `drop`.
        to_result(unsafe {
            if L::KIND.entries.is_some() {
                (*raw).qdisc.cl_ops = addr_of!((*raw).class);
            }
            bindings::register_qdisc(addr_of_mut!((*raw).qdisc))
        })?;
        // INVARIANT: It has just been registered.
        Ok(Self { tables, law: PhantomData })
    }
}

impl<L> Drop for Registration<L> {
    fn drop(&mut self) {
        // SAFETY: The table is registered by the type's invariants.
        unsafe { bindings::unregister_qdisc(addr_of_mut!((*self.tables.get()).qdisc)) };
    }
}
