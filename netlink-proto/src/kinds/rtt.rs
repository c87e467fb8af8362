// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What `green` and `fifa` share: the RTT sources, the flow table and the classes.

use super::{MS, ONE, SECOND};
use crate::Unit::{Choice, Count, Decimal, Flag, Rate, Size, Time};

/// The shortest RTT that is believed, in microseconds.
pub const MIN_RTT: u64 = 100;
/// The longest RTT that is believed, in microseconds.
pub const MAX_RTT: u64 = 6 * SECOND;

/// The first six bytes of a label: the TCP option's kind, length and experiment identifier
/// (RFC 6994). The RTT follows in 16 bits, in network order and units of [`MIN_RTT`].
pub const LABEL_PREFIX: [u8; 6] = [254, 8, 0xa9, 0x4d, 0x52, 0x54];

options! {
    12 SOURCE "rtt-source": Choice(&["auto", "socket", "label", "table", "passive"]), 0..=4, default 0, paper 0, "where RTTs come from; auto takes the first of the others that knows";
    13 LABELS "labels": Flag, 0..=1, default 1, paper 1, "let auto believe senders' labels";
    14 LABEL_MAX "label-max": Time, MS..=MAX_RTT, default SECOND, paper SECOND, "longer labels count as this";
    15 FLOWS "flows": Count, 16..=32768, default auto, paper 768, "entries in the flow table; follows from the rate unless given";
    16 TRIM "trim": Decimal, 0..=8 * ONE, default auto, paper 0, "scale a flow's probability by (its rate / the mean rate) to this power; 0 trusts the RTT alone";
    17 ROUNDS "rounds": Flag, 0..=1, default auto, paper 0, "give each flow a queue of its own, and serve them in turn; on unless trim is 0 or twoqueue is given";
    18 HOSTS "hosts": Choice(&["flows", "dual-srchost", "dual-dsthost", "triple-isolate", "srchost", "dsthost", "hosts", "flowblind"]), 0..=7, default auto, paper auto, "who gets equal shares, as in cake; flows unless given, or triple-isolate with nat";
    19 NAT "nat": Flag, 0..=1, default 0, paper 0, "tell hosts apart by their addresses behind this router's NAT";
    96 DIFFSERV "diffserv": Choice(&["besteffort", "diffserv3", "diffserv4", "diffserv8", "precedence"]), 0..=4, default 1, paper 0, "the classes that a packet's DSCP chooses from, as in cake; needs rounds";
    97 FWMARK "fwmark": Count, 0..=u32::MAX as u64, default 0, paper 0, "the bits of the firewall mark that hold a class's number";
    98 ACK_FILTER "ack-filter": Choice(&["disabled", "enabled", "aggressive"]), 0..=2, default 0, paper 0, "drop a waiting TCP ACK that two later ones make needless, or one if aggressive; needs rounds";
    99 CE_THRESHOLD "ce_threshold": Time, 0..=60 * SECOND, default auto, paper auto, "also mark every ECN-capable packet that has waited longer than this; off unless given";
    100 CE_SELECTOR "ce_threshold_selector": Count, 0..=255, default auto, paper auto, "keep ce_threshold to packets whose DSCP and ECN byte, under MASK, is VALUE";
    101 CE_MASK "ce_threshold_mask": Count, 0..=255, default auto, paper auto, "the MASK of ce_threshold_selector";
}

stats! { STATS:
    12 FROM_SOCKET "rtt_socket": Count, "packets whose RTT came from a local socket";
    13 FROM_LABEL "rtt_label": Count, "packets whose RTT came from a label";
    14 FROM_TABLE "rtt_table": Count, "packets whose RTT came from the table";
    15 FROM_PASSIVE "rtt_passive": Count, "packets whose RTT was measured here";
    16 UNKNOWN "rtt_unknown": Count, "packets with no RTT, treated as average";
    17 PREFIXES "rtt_prefixes": Count, "prefixes in the RTT table";
    18 UNTRACKED "untracked": Count, "data packets whose flow had no entry of its own; if this is a large part of all, raise flows";
    19 TARGET_DELAY "target_delay": Time, "the queueing delay that is steered toward now";
    96 ACK_DROPS "ack_drops": Count, "ACKs that the ACK filter dropped";
}

/// The values of [`HOSTS`].
pub mod hosts {
    /// Flows share the link equally.
    pub const FLOWS: u64 = 0;
    /// Sending hosts do, and then each one's flows.
    pub const DUAL_SOURCE: u64 = 1;
    /// Receiving hosts do, and then each one's flows.
    pub const DUAL_DESTINATION: u64 = 2;
    /// A flow's share follows from the busier of its two hosts.
    pub const TRIPLE: u64 = 3;
    /// All that a host sends is one flow.
    pub const SOURCE: u64 = 4;
    /// All that a host receives is one flow.
    pub const DESTINATION: u64 = 5;
    /// All that one host sends to another is one flow.
    pub const PAIRS: u64 = 6;
    /// Each class is one flow.
    pub const BLIND: u64 = 7;

    /// The one in force.
    pub fn mode(settings: &crate::Settings) -> u64 {
        settings.get(&super::HOSTS).unwrap_or(if settings.flag(&super::NAT) {
            TRIPLE
        } else {
            FLOWS
        })
    }
}

/// The statistics of one flow.
pub mod flow {
    use super::{Choice, Count, Decimal, Rate, Size, Time};

    stats! { STATS:
        1 SOURCE_PORT "sport": Count, "source port";
        2 DESTINATION_PORT "dport": Count, "destination port";
        3 RTT "rtt": Time, "its RTT without this queue";
        4 SOURCE "rtt_source": Choice(&["unknown", "socket", "label", "table", "passive"]), "where that came from";
        5 RATE "rate": Rate, "its recent arrival rate";
        6 WEIGHT "weight": Decimal, "its probability relative to an average flow's";
        7 PROTOCOL "protocol": Count, "IP's number for its transport protocol";
        8 CLASS "class": Count, "its class's number";
        9 BYTES "sent_bytes": Size, "what has been queued of it";
        10 DROPS "dropped_packets": Count, "its packets that were dropped";
        11 MARKS "marked_packets": Count, "those that were marked";
        12 WAIT "wait": Time, "how long the last packet to leave its queue had waited";
        13 BACKLOG "queued_bytes": Size, "what waits in its queue";
        14 SOURCE_HIGH "src_high": Count, "the upper half of its source address, IPv4 mapped";
        15 SOURCE_LOW "src_low": Count, "the lower half";
        16 DESTINATION_HIGH "dst_high": Count, "the upper half of its destination address";
        17 DESTINATION_LOW "dst_low": Count, "the lower half";
    }
}

/// The statistics of one class.
pub mod class {
    use super::{Choice, Count, Decimal, Size, Time};

    /// Among a qdisc's statistics, each attribute of this type holds those of a class.
    pub const NESTED: u16 = 127;

    /// The values of [`NAME`].
    pub const NAMES: &[&str] = &[
        "best-effort",
        "bulk",
        "video",
        "voice",
        "background",
        "transactions",
        "shell",
        "control",
        "cs1",
        "cs2",
        "cs3",
        "cs4",
        "cs5",
        "cs6",
        "cs7",
    ];

    stats! { STATS:
        1 NUMBER "class": Count, "the number by which fwmark and a packet's priority choose it";
        2 NAME "name": Choice(NAMES), "what it is for";
        3 THRESHOLD "threshold": Decimal, "the part of the link up to which it has priority";
        4 BYTES "sent_bytes": Size, "bytes that the class has sent";
        5 PACKETS "sent_packets": Count, "packets that the class has sent";
        6 DROPS "dropped_packets": Count, "packets of the class that were dropped";
        7 MARKS "marked_packets": Count, "packets of the class that were marked";
        8 BACKLOG "queued_bytes": Size, "what waits in the class";
        9 MEAN_WAIT "mean_wait": Time, "the mean of its packets' waits, over its last 2 to 4 s of traffic";
        10 PEAK_WAIT "peak_wait": Time, "the longest of those waits";
        11 TOTAL_WAIT "total_wait": Time, "the sum of all its packets' waits";
    }

    /// All of them.
    pub const ALL: &[crate::Stat] = STATS;
}
