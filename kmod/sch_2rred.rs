// SPDX-License-Identifier: GPL-2.0

//! 2RegionRED: single signals for few flows, an adaptive rate for many.
//!
//! It reads no headers and keeps no state for flows. The law is in `aqm/src/laws/two_region`.

#![forbid(unsafe_code)]

qdisc::module_qdisc! {
    controller: aqm::laws::TwoRegion<qdisc::KernelHeap>,
    name: "sch_2rred",
    alias: "net-sch-2rred",
    description: "2RegionRED queue discipline",
}
