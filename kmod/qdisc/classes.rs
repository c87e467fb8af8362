// SPDX-License-Identifier: GPL-2.0

//! Lists a law's flows or aggregates as classes, as fq_codel does its flows: there can be more of
//! them than fit one message. They take no filters and no children, but the qdisc itself may take filters.
//!
//! Each callback is called only by the kernel, under RTNL, with a ready qdisc that runs `C`.

use crate::bindings::{self, gnet_dump, netlink_ext_ack, qdisc_walker, sk_buff, tcf_block, tcmsg};
use crate::bindings::{Qdisc, Qdisc_class_ops};
use crate::instance::Instance;
use crate::netlink::Stats;
use crate::queue::now;
use aqm::laws::Controller;
use aqm_proto::Record;
use core::ffi::{c_int, c_ulong};
use core::ptr::null_mut;

pub(crate) fn operations<C: Controller>() -> Qdisc_class_ops {
    Qdisc_class_ops {
        leaf: Some(leaf),
        find: Some(find),
        walk: Some(walk::<C>),
        dump: Some(dump),
        dump_stats: Some(dump_stats::<C>),
        tcf_block: if C::PROFILES { Some(block::<C>) } else { None },
        bind_tcf: Some(bind),
        unbind_tcf: Some(unbind),
        ..Qdisc_class_ops::default()
    }
}

extern "C" fn leaf(_sch: *mut Qdisc, _class: c_ulong) -> *mut Qdisc {
    null_mut()
}

extern "C" fn find(_sch: *mut Qdisc, _id: u32) -> c_ulong {
    0
}

extern "C" fn bind(_sch: *mut Qdisc, _parent: c_ulong, _id: u32) -> c_ulong {
    0
}

extern "C" fn unbind(_sch: *mut Qdisc, _class: c_ulong) {}

/// # Safety
///
/// See the module's documentation, but filters that need no RTNL ask without it.
unsafe extern "C" fn block<C: Controller>(
    sch: *mut Qdisc,
    class: c_ulong,
    _extack: *mut netlink_ext_ack,
) -> *mut tcf_block {
    match class {
        // SAFETY: The qdisc is ours and ready.
        0 => unsafe { Instance::<C>::new(sch).filters().block() },
        _ => null_mut(),
    }
}

/// Class numbers start at 1.
///
/// # Safety
///
/// See the module's documentation.
unsafe fn entry<C: Controller>(sch: *mut Qdisc, class: c_ulong) -> Option<Record> {
    let index = (class as usize).checked_sub(1)?;
    // SAFETY: The qdisc is ours and ready, and the kernel holds RTNL but not its lock.
    unsafe { Instance::<C>::new(sch).read(|it| it.entry(now(), index)) }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn walk<C: Controller>(sch: *mut Qdisc, walker: *mut qdisc_walker) {
    // SAFETY: The qdisc is ours and ready, the kernel holds RTNL but not its lock, and `walker` is
    // ours for the length of the call.
    unsafe {
        let count = Instance::<C>::new(sch).read(|it| it.entry_count());
        for class in 1..=count as c_ulong {
            // Empty places count too, so that a dump in several messages resumes in the right place.
            if (*walker).stop != 0 {
                break;
            } else if (*walker).count < (*walker).skip || entry::<C>(sch, class).is_none() {
                (*walker).count = (*walker).count.wrapping_add(1);
            } else {
                bindings::aqm_walk(sch, class, walker);
            }
        }
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn dump(
    sch: *mut Qdisc,
    class: c_ulong,
    _message: *mut sk_buff,
    header: *mut tcmsg,
) -> c_int {
    // SAFETY: `sch` is valid, and `header` is the header of the message under construction.
    unsafe { bindings::aqm_name_class(sch, header, class as u16) };
    0
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn dump_stats<C: Controller>(
    sch: *mut Qdisc,
    class: c_ulong,
    dump: *mut gnet_dump,
) -> c_int {
    // SAFETY: The kernel meets the requirements of both, and `entry` has released the lock.
    unsafe { entry::<C>(sch, class).map_or(0, |it| Stats::put(dump, &it).map_or(-1, |_| 0)) }
}
