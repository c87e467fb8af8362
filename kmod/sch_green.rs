// SPDX-License-Identifier: GPL-2.0

//! GREEN: equal shares for long and short round trips.
//!
//! Each flow is signalled with the probability that TCP's throughput equation gives for its RTT and
//! a fair share of the link. The law is in `aqm/src/laws/green`.

#![forbid(unsafe_code)]

qdisc::module_qdisc! {
    controller: aqm::laws::Green<qdisc::KernelHeap>,
    name: "sch_green",
    alias: "net-sch-green",
    mq: &qdisc::proto::green::MQ_KIND,
    aliases: ["net-sch-green_mq", "sch_green_mq"],
    description: "GREEN queue discipline",
}
