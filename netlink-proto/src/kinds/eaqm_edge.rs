// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `eaqm_edge`.

use super::{MILLI, MS, ONE, SECOND};
use crate::Kind;
use crate::Unit::{Choice, Count, Decimal, Flag, Time};

/// The kind.
pub const KIND: Kind = Kind {
    name: "eaqm_edge",
    summary: "controls a distant drop-tail bottleneck from the edge, fed by `aqmtc eaqm agent`",
    option_groups: &[OPTIONS],
    stat_groups: &[STATS],
    entries: Some(("aggregates", aggregate::STATS)),
};

/// The most aggregates of one qdisc.
pub const MAX_AGGREGATES: usize = 4096;
/// The agents' UDP port unless another is given.
pub const DEFAULT_PORT: u16 = 7479;
const PORT: u64 = DEFAULT_PORT as u64;

options! {
    20 TARGET "target": Time, MS / 10..=10 * SECOND, default { 15 * MS }, paper { 15 * MS }, "the core's queueing delay when each flow sends flow-pps";
    21 FLOW_PPS "flow-pps": Decimal, ONE..=1_000_000 * ONE, default { 100 * ONE }, paper 66_666_666_667, "a flow's packets per second at target; the paper's beta is 1 / (target × flow-pps²)";
    22 STEEPNESS "steepness": Decimal, ONE / 4..=4 * ONE, default { 3 * ONE }, paper { ONE / 2 }, "a flow's rate falls as the delay to this power";
    23 WEIGHT "weight": Decimal, MILLI..=ONE, default { 10 * MILLI }, paper { 10 * MILLI }, "a probe's weight in the averages of RTT and delay";
    24 TRIM "trim": Flag, 0..=1, default 1, paper 0, "correct the probability by the latest delay and by the rate that flows really reach";
    25 HOLD "hold": Time, 200 * MS..=60 * SECOND, default { 2 * SECOND }, paper { 2 * SECOND }, "how long feedback may stay away before dropping fades";
    26 PROBE_PORT "probe-port": Count, 1..=65535, default PORT, paper PORT, "this host's UDP packets from or to this port are never dropped early";
    27 SLOPE "slope": Decimal, 0..=1000 * ONE, default 0, paper 0, "unless 0, the probability is simply this times the average delay in seconds";
    28 COMPETE "compete": Flag, 0..=1, default 1, paper 0, "with trim, stop signalling while other traffic keeps the core's queue long";
    29 TRACE "trace": Flag, 0..=1, default 1, paper 0, "with trim, have the agent count the bottlenecks on the path, and allow for them";
    30 SPARE "spare": Flag, 0..=1, default 1, paper 0, "never signal light flows, or TCP packets without data";
    31 JITTER "jitter": Flag, 0..=1, default 1, paper 0, "have the agent learn how much delay is jitter, and leave that out";
}

stats! { STATS:
    20 AGGREGATES "aggregate_count": Count, "aggregates that the agent has set up";
    21 PREFIXES "prefixes": Count, "prefixes that belong to them";
    22 UNCLASSIFIED "unclassified": Count, "packets of no aggregate";
    23 PROBES "probes": Count, "probes and replies passed";
}

/// The statistics of one aggregate.
pub mod aggregate {
    use super::{Choice, Count, Decimal, Time};

    stats! { STATS:
        1 PEER_HIGH "peer_high": Count, "the upper 64 bits of the egress's address, IPv4 mapped";
        2 PEER_LOW "peer_low": Count, "the lower 64 bits";
        3 PEER_PORT "port": Count, "the egress's port";
        4 STATE "state": Choice(&["live", "peer-silent", "agent-silent", "agent-stopped"]), "whether feedback arrives, and if not, who is silent";
        5 RTT "rtt": Time, "the average round trip between the edges";
        6 QUEUE_DELAY "queue_delay": Time, "the average queueing delay on the way out";
        7 PROBABILITY "probability": Decimal, "the signal probability in force";
        8 CORRECTION "correction": Decimal, "the factor that trim has learned";
        9 FEEDBACK_AGE "feedback_age": Time, "the time since the last answered probe";
        10 PACKETS "packets": Count, "packets classified";
        11 BYTES "bytes": Count, "their bytes";
        12 DROPS "drops": Count, "packets dropped";
        13 MARKS "marks": Count, "packets marked";
        14 LOST_PROBES "lost_probes": Count, "probes lost on the way out";
        15 MODE "mode": Choice(&["controlling", "competing", "testing"]), "whether it holds the core's queue short, or leaves its flows to compete";
        16 FLOW_RATE "flow_pps": Count, "the packets per second of a typical flow, as trim measures them";
        17 BOTTLENECKS "bottlenecks": Decimal, "the path's queueing delay over that of its longest queue";
        18 DISTANCE "distance": Time, "the average round trip without the queue on the way out";
    }
}
