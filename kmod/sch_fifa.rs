// SPDX-License-Identifier: GPL-2.0

//! FIFA: RED, PI or REM without the bias against long round trips.
//!
//! The base AQM's probability is scaled by how a flow's RTT compares with the average. The law is in
//! `aqm/src/laws/fifa`.

#![forbid(unsafe_code)]

qdisc::module_qdisc! {
    controller: aqm::laws::Fifa<qdisc::KernelHeap>,
    name: "sch_fifa",
    alias: "net-sch-fifa",
    mq: &qdisc::proto::fifa::MQ_KIND,
    aliases: ["net-sch-fifa_mq", "sch_fifa_mq"],
    description: "FIFA queue discipline",
}
