// SPDX-License-Identifier: GPL-2.0

//! A root with an instance on each transmit queue, all of which share one rate.
//!
//! The root sees no packet. It owns the [`aqm::pool::Pool`], and a reference to each instance. It has
//! the kernel's `mq` for its model, but its children cannot be replaced or changed one by one.
//!
//! Each callback here is called only by the kernel, under RTNL, with a root of the operations that
//! were registered for `C`. Only `destroy` can follow a failed `init`.

mod child;
mod classes;
mod root;
mod zeroed;

use crate::bindings::{self, gnet_dump, netlink_ext_ack, nlattr, sk_buff};
use crate::bindings::{Qdisc, Qdisc_class_ops, Qdisc_ops};
use crate::instance::apart;
use crate::netlink::{self, Stats};
use crate::queue::now;
use crate::{adapter, classes as entries};
use aqm::laws::Controller;
use aqm::pool::{add_class, add_stats};
use aqm_proto::rtt::class;
use aqm_proto::{Kind, Record};
use core::ffi::c_int;
use core::mem::{offset_of, size_of};
use core::ptr::{addr_of, addr_of_mut};
use root::Root;

/// The operations of the root, and those of its children, which are not registered.
#[repr(C)]
pub(crate) struct Tables {
    pub(crate) root: Qdisc_ops,
    root_classes: Qdisc_class_ops,
    child: Qdisc_ops,
    child_classes: Qdisc_class_ops,
}

impl Tables {
    /// Fills them in for this `kind` of root.
    ///
    /// # Safety
    ///
    /// `tables` must be valid for writes, and stay where it is from now on.
    #[inline(never)]
    pub(crate) unsafe fn write<C: Controller>(
        tables: *mut Self,
        kind: &Kind,
        owner: *mut bindings::module,
    ) {
        const { assert!(offset_of!(Self, root) == 0, "`init` finds the tables by their first") };
        // SAFETY: The caller vouches for the place.
        unsafe {
            addr_of_mut!((*tables).root_classes).write(classes::operations());
            addr_of_mut!((*tables).child_classes).write(entries::operations::<C>());
            let cl_ops = addr_of!((*tables).child_classes);
            addr_of_mut!((*tables).child).write(Qdisc_ops {
                cl_ops,
                owner,
                ..child::operations::<C>()
            });
            addr_of_mut!((*tables).root).write(Qdisc_ops {
                id: adapter::id(kind),
                priv_size: size_of::<Root>() as c_int,
                cl_ops: addr_of!((*tables).root_classes),
                owner,
                init: Some(init::<C>),
                attach: Some(attach),
                change: Some(change::<C>),
                change_real_num_tx: Some(bindings::mq_change_real_num_tx),
                destroy: Some(destroy::<C>),
                dump: Some(dump::<C>),
                dump_stats: Some(dump_stats::<C>),
                ..Qdisc_ops::default()
            });
        }
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn init<C: Controller>(
    sch: *mut Qdisc,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> c_int {
    // SAFETY: This is `init`, the root's operations are the start of its `Tables`, and the other
    // arguments are null or valid.
    unsafe {
        let (root, tables) = (Root::of(sch), bindings::aqm_operations(sch).cast::<Tables>());
        let made = root.populate::<C>(sch, addr_of!((*tables).child));
        netlink::answer(
            made.and_then(|()| root.change::<C>(sch, netlink::payload(options))),
            extack,
        )
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn attach(sch: *mut Qdisc) {
    // SAFETY: The root is ours, each child is for its own queue, and the device is not sending.
    unsafe { Root::of(sch).children().iter().for_each(|&child| bindings::aqm_mq_attach(child)) };
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn change<C: Controller>(
    sch: *mut Qdisc,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> c_int {
    // SAFETY: The root is ours and has its children, and the other arguments are null or valid.
    unsafe { netlink::answer(Root::of(sch).change::<C>(sch, netlink::payload(options)), extack) }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn destroy<C: Controller>(sch: *mut Qdisc) {
    // SAFETY: The root is ours, and this is `destroy`.
    unsafe { Root::of(sch).release::<C>() };
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn dump<C: Controller>(sch: *mut Qdisc, message: *mut sk_buff) -> c_int {
    // SAFETY: The root is ours, its children run `C` and are ready, and we hold no lock but RTNL.
    unsafe {
        let children = Root::of(sch).children();
        bindings::aqm_mq_sum(sch, children.as_ptr(), children.len() as u32);
        children.first().map_or(-1, |&first| adapter::dump::<C>(first, message))
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn dump_stats<C: Controller>(sch: *mut Qdisc, dump: *mut gnet_dump) -> c_int {
    // SAFETY: The root is ours, its children run `C` and are ready, and we hold no lock but RTNL.
    let done = unsafe {
        let root = Root::of(sch);
        let stats = apart(|| {
            let mut total = Record::default();
            root.read_each::<C>(|it| {
                add_stats(C::KIND, &mut total, &it.stats(now()), root.shapes())
            });
            Stats::put(dump, &total)
        });
        stats.and_then(|mut stats| {
            for index in 0.. {
                let mut total = Record::default();
                root.read_each::<C>(|it| {
                    it.class(index).iter().for_each(|it| add_class(&mut total, it))
                });
                if total.get(class::NUMBER.attribute).is_none() {
                    break;
                }
                stats.nest(class::NESTED, &total)?;
            }
            Some(())
        })
    };
    done.map_or(-1, |()| 0)
}
