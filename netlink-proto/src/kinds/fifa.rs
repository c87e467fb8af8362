// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `fifa`.

use super::{rtt, MAX_PACKETS, MILLI, MS, ONE, SECOND};
use crate::Kind;
use crate::Unit::{Choice, Count, Decimal, Time};

/// The kind.
pub const KIND: Kind = Kind {
    name: "fifa",
    summary: "RED, PI or REM, with each flow's probability scaled by its round trip",
    option_groups: &[rtt::OPTIONS, OPTIONS],
    stat_groups: &[rtt::STATS, STATS],
    entries: Some(("flows", rtt::flow::STATS)),
};

/// The same on each transmit queue, with one rate for all.
pub const MQ_KIND: Kind =
    Kind { name: "fifa_mq", summary: "fifa on each transmit queue, with one rate for all", ..KIND };

options! {
    20 BASE "base": Choice(&["red", "pi", "rem"]), 0..=2, default 1, paper 0, "the AQM that gives the base probability";
    21 ALPHA "alpha": Decimal, 0..=4 * ONE, default ONE, paper auto, "exponent for RTTs below the average; with beta 0 too, the base runs plain";
    22 BETA "beta": Decimal, 0..=4 * ONE, default ONE, paper { 1400 * MILLI }, "exponent for RTTs above the average";
    23 TARGET "target": Time, MS / 10..=SECOND, default auto, paper auto, "queueing delay that the base steers toward; follows the conditions unless given";
    24 RED_MIN "min": Count, 1..=MAX_PACKETS, default auto, paper auto, "base red: the average queue, in packets, at which signals start";
    25 RED_MAX "max": Count, 2..=3 * MAX_PACKETS, default auto, paper auto, "base red: the average queue at which the probability reaches max-p";
    26 RED_MAX_P "max-p": Decimal, 1000..=ONE, default auto, paper { 100 * MILLI }, "base red: the probability at max; adapts unless given";
    27 RED_WEIGHT "weight": Decimal, 1..=ONE, default auto, paper auto, "base red: a packet's weight in the average queue";
    28 AVPKT "avpkt": Count, 64..=65535, default 1500, paper 1000, "bytes in what the base counts as a packet";
}

stats! { STATS:
    20 PROBABILITY "probability": Decimal, "the base probability";
    21 R_AVERAGE "r_average": Time, "the moving average of packets' RTTs";
    22 R_FORMULA "r_formula": Time, "the steadied average that flows are compared with";
}
