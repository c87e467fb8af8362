// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The words of cake and fq_codel that are no option of ours, and what becomes of each.

use aqm_proto::Unit;

/// fq_codel's name for `memlimit`.
pub(super) const MEMORY_LIMIT: &str = "memory_limit";
pub(super) const AUTORATE: &str = "autorate-ingress";
pub(super) const AUTORATE_HELP: &str = "a line whose rate varies is for \"aqmtc autorate\"";

/// The most `flows` that fq_codel takes.
pub(super) const MOST_FLOWS: u64 = 65536;

/// An option that does nothing, unless the kind has one of its name.
pub(super) struct Idle {
    pub(super) name: &'static str,
    pub(super) unit: Unit,
    pub(super) reason: &'static str,
}

pub(super) const RTT: &str = "rtt";

pub(super) const IDLE: [Idle; 4] = [
    Idle { name: RTT, unit: Unit::Time, reason: "round trips are measured" },
    Idle { name: "interval", unit: Unit::Time, reason: "the kind's law times its own signals" },
    Idle { name: "quantum", unit: Unit::Size, reason: "a turn follows from the packets' size" },
    Idle { name: "drop_batch", unit: Unit::Count, reason: "at a limit, as few packets go as must" },
];

/// cake's names for values of [`RTT`], with their microseconds.
pub(super) const RTT_NAMES: [(&str, u64); 8] = [
    ("datacentre", 100),
    ("lan", 1_000),
    ("metro", 10_000),
    ("regional", 30_000),
    ("internet", 100_000),
    ("oceanic", 300_000),
    ("satellite", 1_000_000),
    ("interplanetary", 3_600_000_000),
];

/// These turn off what only some kinds have, and so hold for the others already.
pub(super) const ALREADY_SO: [&str; 3] = ["besteffort", "nonat", "no-ack-filter"];
