// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `green`.

use super::{rtt, MILLI, MS, ONE, SECOND};
use crate::Kind;
use crate::Unit::{Count, Decimal, Flag, Time};

/// The kind.
pub const KIND: Kind = Kind {
    name: "green",
    summary: "equal shares for long and short round trips, from TCP's throughput equation",
    option_groups: &[rtt::OPTIONS, OPTIONS],
    stat_groups: &[rtt::STATS, STATS],
    entries: Some(("flows", rtt::flow::STATS)),
};

/// The same on each transmit queue, with one rate for all.
pub const MQ_KIND: Kind = Kind {
    name: "green_mq",
    summary: "green on each transmit queue, with one rate for all",
    ..KIND
};

options! {
    20 TARGET "target": Time, 0..=SECOND, default auto, paper 0, "queueing delay to steer toward; follows the conditions unless given; 0 steers by overflow and utilisation alone";
    21 WINDOW "window": Time, 100 * MS..=60 * SECOND, default SECOND, paper SECOND, "how often flows are counted and utilisation is judged";
    22 MATHIS "c": Decimal, ONE / 10..=10 * ONE, default { 1310 * MILLI }, paper { 1310 * MILLI }, "the constant of the throughput equation";
    23 TWO_QUEUES "twoqueue": Flag, 0..=1, default 0, paper 0, "keep flows without an RTT in a second queue, served in proportion to their number";
}

stats! { STATS:
    20 PROBABILITY "probability": Decimal, "the signal probability of an average flow";
    21 GAMMA "gamma": Decimal, "the correction to the fair share";
    22 FLOW_COUNT "active_flows": Count, "flows that sent data in the last window";
    23 UTILISATION "utilisation": Decimal, "the link's use in the last window";
    24 MEAN_RTT "mean_rtt": Time, "the RTT of an average flow";
    25 SECOND_FLOWS "second_queue_flows": Count, "flows in the second queue";
}
