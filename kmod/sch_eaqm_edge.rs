// SPDX-License-Identifier: GPL-2.0

//! EAQM's ingress edge: controls a drop-tail bottleneck elsewhere on the path.
//!
//! `aqmtc eaqm agent` measures the path and feeds the results in. The law is in `aqm/src/laws/eaqm`.

#![forbid(unsafe_code)]

qdisc::module_qdisc! {
    controller: aqm::laws::Edge<qdisc::KernelHeap>,
    name: "sch_eaqm_edge",
    alias: "net-sch-eaqm_edge",
    description: "EAQM ingress edge queue discipline",
}
