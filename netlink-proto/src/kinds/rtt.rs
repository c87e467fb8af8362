// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What `green` and `fifa` share: the RTT sources and the flow table.

use super::{MS, ONE, SECOND};
use crate::Unit::{Choice, Count, Decimal, Flag, Rate, Time};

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
    18 HOSTS "hosts": Choice(&["flows", "dual-srchost", "dual-dsthost"]), 0..=2, default 0, paper 0, "share the link equally between flows, or first between sending or receiving hosts";
    19 NAT "nat": Flag, 0..=1, default 0, paper 0, "tell hosts apart by their addresses behind this router's NAT";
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
}

/// The statistics of one flow.
pub mod flow {
    use super::{Choice, Count, Decimal, Rate, Time};

    stats! { STATS:
        1 SOURCE_PORT "sport": Count, "source port";
        2 DESTINATION_PORT "dport": Count, "destination port";
        3 RTT "rtt": Time, "its RTT without this queue";
        4 SOURCE "rtt_source": Choice(&["unknown", "socket", "label", "table", "passive"]), "where that came from";
        5 RATE "rate": Rate, "its recent arrival rate";
        6 WEIGHT "weight": Decimal, "its probability relative to an average flow's";
    }
}
