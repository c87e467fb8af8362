// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `2rred`.

use super::{MAX_PACKETS, MS, ONE, SECOND};
use crate::Kind;
use crate::Unit::{Choice, Count, Decimal, Time};

/// The kind.
pub const KIND: Kind = Kind {
    name: "2rred",
    summary: "single signals for few flows and an adaptive rate for many, with no per-flow state",
    option_groups: &[OPTIONS],
    stat_groups: &[STATS],
    entries: None,
};

const MAX: u64 = 2000 * MAX_PACKETS;

options! {
    20 RTT "rtt": Time, MS..=2 * SECOND, default { 100 * MS }, paper { 100 * MS }, "the round trip that the thresholds and timers assume";
    21 AVPKT "avpkt": Count, 64..=65535, default 1500, paper 1500, "bytes in what the thresholds count as a packet";
    22 N_BMIN "nbmin": Count, 1..=10000, default 10, paper 10, "the fewest flows that should fill the link; sets bmin";
    23 BMIN "bmin": Count, 1..=MAX, default auto, paper auto, "the persistent queue, in packets, at which single signals start";
    24 BFLAT "bflat": Count, 2..=MAX + 1, default auto, paper auto, "where the adaptive rate takes over";
    25 BTARGET "btarget": Count, 3..=MAX + 2, default auto, paper auto, "what the adaptive rate steers toward";
    26 BMAX "bmax": Count, 4..=MAX + 3, default auto, paper auto, "where the rate starts to rise from 10% to 100%";
    27 ESTIMATOR "estimator": Choice(&["absmin", "ewma", "ewma-prime"]), 0..=2, default 0, paper 0, "how the persistent queue is estimated";
    28 WEIGHT "weight": Decimal, 1..=ONE, default auto, paper auto, "a packet's weight in the two EWMA estimators";
}

stats! { STATS:
    20 PROBABILITY "probability": Decimal, "the evenly spaced signal rate";
    21 PERSISTENT "persistent_queue": Count, "the estimated queue, in packets";
    22 REGION "region": Choice(&["quiet", "low", "high", "overload"]), "the region that it is in";
    23 WINDOW "window": Decimal, "the inferred window reduction of a flow, in packets";
    24 LOW_SIGNALS "low_signals": Count, "single signals given in the low region";
}
