// SPDX-License-Identifier: GPL-2.0

//! The root's classes: one for each transmit queue, numbered from 1.
//!
//! Each callback is called only by the kernel, under RTNL, with a root whose `init` has succeeded.

use super::root::Root;
use crate::bindings::{self, gnet_dump, netlink_ext_ack, qdisc_walker, sk_buff, tcmsg};
use crate::bindings::{Qdisc, Qdisc_class_ops};
use crate::netlink;
use aqm_proto::refusal;
use core::ffi::{c_int, c_ulong};
use core::ptr::null_mut;

pub(super) fn operations() -> Qdisc_class_ops {
    Qdisc_class_ops {
        graft: Some(graft),
        leaf: Some(leaf),
        find: Some(find),
        walk: Some(walk),
        dump: Some(dump),
        dump_stats: Some(dump_stats),
        ..Qdisc_class_ops::default()
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn graft(
    _sch: *mut Qdisc,
    _class: c_ulong,
    _new: *mut Qdisc,
    _old: *mut *mut Qdisc,
    extack: *mut netlink_ext_ack,
) -> c_int {
    let refusal = refusal!(Invalid, "the queues of an _mq kind share one rate; change their root");
    // SAFETY: `extack` is null or valid.
    unsafe { netlink::answer(Err(refusal), extack) }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn leaf(sch: *mut Qdisc, class: c_ulong) -> *mut Qdisc {
    // SAFETY: The root is ours.
    let children = unsafe { Root::of(sch) }.children();
    children.get((class as usize).wrapping_sub(1)).copied().unwrap_or(null_mut())
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn find(sch: *mut Qdisc, id: u32) -> c_ulong {
    // SAFETY: The root is ours.
    Some(c_ulong::from(id as u16)).filter(|&it| !unsafe { leaf(sch, it) }.is_null()).unwrap_or(0)
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn walk(sch: *mut Qdisc, walker: *mut qdisc_walker) {
    // SAFETY: The root is ours, and is not borrowed while the walker calls back. `walker` is ours for the
    // length of the call.
    unsafe {
        for class in 1..=Root::of(sch).children().len() as c_ulong {
            if (*walker).stop != 0 || !bindings::aqm_walk(sch, class, walker) {
                break;
            }
        }
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn dump(
    _sch: *mut Qdisc,
    class: c_ulong,
    _message: *mut sk_buff,
    header: *mut tcmsg,
) -> c_int {
    // SAFETY: `header` is the header of the message under construction.
    unsafe { bindings::aqm_mq_name_class(header, class as u16) };
    0
}

/// # Safety
///
/// See the module's documentation. The class must exist.
unsafe extern "C" fn dump_stats(sch: *mut Qdisc, class: c_ulong, dump: *mut gnet_dump) -> c_int {
    // SAFETY: The class has a child, and `dump` is valid.
    unsafe { bindings::aqm_put_counters(dump, leaf(sch, class)) }
}
