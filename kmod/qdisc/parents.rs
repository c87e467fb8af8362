// SPDX-License-Identifier: GPL-2.0

//! What the qdiscs above this one can bear.

use crate::bindings::{self, Qdisc};
use core::slice;

/// More than the kernel lets a tree have.
const DEEPEST: usize = 16;

/// What follows from the kinds of a qdisc's ancestors, which never change.
#[derive(Clone, Copy, Default)]
pub(crate) struct Parents {
    /// The one that schedules us serves its classes in turn, and waits for one that has packets but
    /// gives none. It logs an empty `peek` as a fault.
    pub(crate) take_turns: bool,
    /// One counts our packets, and cannot be told that their number has changed: taprio.
    pub(crate) deaf: bool,
    /// One counts each flow's packets, and cannot be told of one that is dropped later: sfb.
    pub(crate) count_flows: bool,
    /// The parent has a parent, which is told that its class is empty whenever a correction leaves the
    /// count between them at 0. During `enqueue` that count lacks the arriving packet.
    pub(crate) are_nested: bool,
}

impl Parents {
    /// Whether a packet may be dropped during `enqueue`, of so many that they have `counted`.
    pub(crate) fn bear_late_drop(self, counted: u32) -> bool {
        !self.deaf && !self.count_flows && (!self.are_nested || counted > 1)
    }

    /// # Safety
    ///
    /// `sch` must be valid, and the caller must hold RTNL.
    pub(crate) unsafe fn of(mut sch: *const Qdisc) -> Self {
        let (mut parents, mut peeks) = (Self::default(), true);
        for depth in 0..DEEPEST {
            // SAFETY: `sch` is valid, and RTNL keeps its ancestors and their operations alive.
            let kind = unsafe {
                sch = bindings::aqm_parent(sch);
                if sch.is_null() {
                    break;
                }
                let mut length = 0;
                slice::from_raw_parts(bindings::aqm_kind(sch, &mut length), length as usize)
            };
            let is = |name: &[u8]| kind.iter().eq(name);
            parents.take_turns |= peeks && (is(b"hfsc") || is(b"qfq") || is(b"drr") || is(b"ets"));
            parents.are_nested = depth > 0;
            parents.deaf |= is(b"taprio");
            parents.count_flows |= is(b"sfb");
            // These hand a `peek` down as it came.
            peeks &= is(b"prio") || is(b"multiq") || is(b"red") || is(b"sfb");
        }
        parents
    }
}
