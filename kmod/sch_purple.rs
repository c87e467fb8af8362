// SPDX-License-Identifier: GPL-2.0

//! PURPLE: predicts the signal rate that fits the load to the link.
//!
//! It reads the end-to-end rate of congestion signals from ECN, and adds only what other routers do
//! not. The law is in `aqm/src/laws/purple`.

#![forbid(unsafe_code)]

qdisc::module_qdisc! {
    controller: aqm::laws::Purple<qdisc::KernelHeap>,
    name: "sch_purple",
    alias: "net-sch-purple",
    description: "PURPLE queue discipline",
}
