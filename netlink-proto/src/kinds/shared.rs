// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What all five kinds have.

use super::{KBIT, MAX_PACKETS, MS, TBIT};
use crate::Unit::{Choice, Count, Flag, Rate, Size, Time};

options! {
    1 PRESET "preset": Choice(&["default", "paper"]), 0..=1, default 0, paper 1, "our defaults, or the published law and constants";
    2 BANDWIDTH "bandwidth": Rate, KBIT..=TBIT, default auto, paper auto, "shape to this rate";
    3 CAPACITY "capacity": Rate, KBIT..=TBIT, default auto, paper auto, "do not shape: a parent or the device drains at this rate; with neither, it is learned";
    4 OVERHEAD "overhead": Count, 0..=256, default 0, paper 0, "bytes of framing that the shaper adds to each packet";
    5 MPU "mpu": Count, 0..=256, default 0, paper 0, "the fewest bytes that the shaper charges for a packet";
    6 LIMIT "limit": Count, 1..=MAX_PACKETS, default auto, paper auto, "hard limit in packets, each GSO segment counted; unless given, enough for short packets to fill the default maxbytes";
    7 MAX_BYTES "maxbytes": Size, 64..=1 << 30, default auto, paper auto, "hard limit in bytes; unless given, limit full frames, or without limit 250 ms at the rate";
    8 ECN "ecn": Flag, 0..=1, default 1, paper auto, "mark ECN-capable packets instead of dropping them";
    9 GUARD "guard": Flag, 0..=1, default 1, paper 0, "drop, ECN or not, when senders ignore the signals";
    10 EXPRESS "express": Flag, 0..=1, default auto, paper 0, "let light flows skip the queue; on unless the kind is 2rred";
    11 INGRESS "ingress": Flag, 0..=1, default 0, paper 0, "charge the shaper for dropped packets too, which have already crossed the line";
    40 SPLIT_GSO "split-gso": Flag, 0..=1, default auto, paper auto, "split every GSO packet, or none; unless given, only where it matters";
    41 FRAMING "framing": Choice(&["noatm", "atm", "ptm"]), 0..=2, default 0, paper 0, "charge for ATM's cells of 53 bytes, or PTM's 65 bytes for every 64";
    42 UNDERHEAD "underhead": Count, 1..=64, default auto, paper auto, "a negative overhead";
    43 OVERHEAD_FROM "overhead-from": Choice(&["frame", "ip"]), 0..=1, default 0, paper 0, "add the overhead to the device's frame, or to the IP packet as cake does";
    44 MEMORY_LIMIT "memlimit": Size, 1 << 14..=1 << 32, default auto, paper auto, "hard limit on the memory that queued packets hold; four times maxbytes, and at least 4 MiB, unless given";
    45 WASH "wash": Flag, 0..=1, default 0, paper 0, "clear each packet's DSCP as it leaves, and keep its ECN bits";
    46 TIMER_GAP "timer-gap": Time, 0..=5 * MS, default auto, paper 0, "the least time between two of the shaper's timer interrupts; 130 us unless given, and less above 8 Gbit/s";
}

stats! { STATS:
    1 DRAIN_RATE "drain_rate": Rate, "the rate in use, given or learned; 0 until it is known";
    2 QUEUE_DELAY "queue_delay": Time, "the backlog at that rate";
    3 ECN_MARKS "ecn_marks": Count, "packets marked";
    4 EARLY_DROPS "early_drops": Count, "packets that the control law dropped";
    5 GUARD_DROPS "guard_drops": Count, "packets that the overload guard dropped";
    6 TAIL_DROPS "tail_drops": Count, "packets dropped at a hard limit";
    7 GSO_SPLITS "gso_splits": Count, "GSO packets split into segments";
    8 MEMORY "memory": Size, "the size of this instance and its tables, without packets";
    9 EXPRESS_PACKETS "express_packets": Count, "packets that took the express lane";
    10 QUEUED_MEMORY "queued_memory": Size, "the memory that queued packets hold";
}
