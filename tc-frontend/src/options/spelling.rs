// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The words that are not simply an option's name: cake's spellings, and its names for links.
//!
//! The parser, the help, the manual, the completions and `show` all read these tables.

use super::same;
use aqm_proto::rtt::{hosts, ACK_FILTER, DIFFSERV, HOSTS};
use aqm_proto::shared::{FRAMING, INGRESS, SPLIT_GSO};
use aqm_proto::{Opt, Unit};

/// Values that are written as one bare word, in and out.
const BARE_WORDS: &[(&str, &Opt, u64)] = &[
    ("egress", &INGRESS, 0),
    ("no-split-gso", &SPLIT_GSO, 0),
    ("noatm", &FRAMING, NOATM),
    ("atm", &FRAMING, ATM),
    ("ptm", &FRAMING, PTM),
    ("dual-srchost", &HOSTS, hosts::DUAL_SOURCE),
    ("dual-dsthost", &HOSTS, hosts::DUAL_DESTINATION),
    ("triple-isolate", &HOSTS, hosts::TRIPLE),
    ("srchost", &HOSTS, hosts::SOURCE),
    ("dsthost", &HOSTS, hosts::DESTINATION),
    (FLOWBLIND, &HOSTS, hosts::BLIND),
    ("besteffort", &DIFFSERV, 0),
    ("diffserv3", &DIFFSERV, 1),
    ("diffserv4", &DIFFSERV, 2),
    ("diffserv8", &DIFFSERV, 3),
    ("precedence", &DIFFSERV, 4),
    ("no-ack-filter", &ACK_FILTER, 0),
    ("ack-filter", &ACK_FILTER, 1),
    ("ack-filter-aggressive", &ACK_FILTER, 2),
];

/// Bare words that are read but not written, because they are also the names of options.
const READ_ONLY: &[(&str, &Opt, u64)] =
    &[("flows", &HOSTS, hosts::FLOWS), ("hosts", &HOSTS, hosts::PAIRS), ("diffserv", &DIFFSERV, 2)];

/// To a kind with one FIFO, this is `noexpress`.
pub(super) const FLOWBLIND: &str = "flowblind";

/// Stands for `bandwidth auto`.
pub(super) const UNLIMITED: &str = "unlimited";

const NOATM: u64 = 0;
const ATM: u64 = 1;
const PTM: u64 = 2;
const FROM_FRAME: u64 = 0;
const FROM_IP: u64 = 1;

/// What a link's name does to the overhead that the earlier words of its command have given.
#[derive(Clone, Copy)]
pub(super) enum Overhead {
    Add(i64),
    Set(i64),
}

/// A name for a link's framing. What it leaves as `None` stays as it is.
pub(super) struct Link {
    pub(super) name: &'static str,
    pub(super) overhead: Overhead,
    pub(super) mpu: Option<u64>,
    pub(super) framing: Option<u64>,
    pub(super) from: u64,
    pub(super) help: &'static str,
}

macro_rules! links {
    ($($name:literal $how:ident $bytes:literal, $mpu:expr, $framing:expr, $from:expr, $help:literal;)*) => {
        pub(super) const LINKS: &[Link] = &[$(Link {
            name: $name,
            overhead: Overhead::$how($bytes),
            mpu: $mpu,
            framing: $framing,
            from: $from,
            help: $help,
        }),*];
    };
}

links! {
    "ethernet"        Add 38, Some(84), None,        FROM_IP,    "Ethernet, with its preamble and gap";
    "ether-vlan"      Add 4,  None,     None,        FROM_IP,    "a VLAN tag on another link; may be repeated";
    "docsis"          Add 18, Some(64), Some(NOATM), FROM_IP,    "cable";
    "pppoe-ptm"       Add 30, None,     Some(PTM),   FROM_IP,    "VDSL2 with PPPoE";
    "bridged-ptm"     Add 22, None,     Some(PTM),   FROM_IP,    "VDSL2 without PPPoE";
    "pppoa-vcmux"     Add 10, None,     Some(ATM),   FROM_IP,    "ADSL with PPPoA and VC-Mux";
    "pppoa-llc"       Add 14, None,     Some(ATM),   FROM_IP,    "ADSL with PPPoA and LLC";
    "pppoe-vcmux"     Add 32, None,     Some(ATM),   FROM_IP,    "ADSL with PPPoE and VC-Mux";
    "pppoe-llcsnap"   Add 40, None,     Some(ATM),   FROM_IP,    "ADSL with PPPoE and LLC/SNAP";
    "bridged-vcmux"   Add 24, None,     Some(ATM),   FROM_IP,    "bridged ADSL with VC-Mux";
    "bridged-llcsnap" Add 32, None,     Some(ATM),   FROM_IP,    "bridged ADSL with LLC/SNAP";
    "ipoa-vcmux"      Add 8,  None,     Some(ATM),   FROM_IP,    "routed ADSL with VC-Mux";
    "ipoa-llcsnap"    Add 16, None,     Some(ATM),   FROM_IP,    "routed ADSL with LLC/SNAP";
    "conservative"    Set 48, None,     Some(ATM),   FROM_IP,    "enough for a link that you do not know";
    "raw"             Set 0,  None,     Some(NOATM), FROM_FRAME, "the lengths that the device reports";
}

/// The one word that gives an option this value, if there is one.
pub(super) fn bare_word(option: &Opt, value: u64) -> Option<String> {
    let listed = BARE_WORDS.iter().find(|it| same(it.1, option) && it.2 == value);
    match (listed, option.unit, value) {
        (Some((word, ..)), ..) => Some((*word).into()),
        (_, Unit::Flag, 0) => Some(format!("no{}", option.name)),
        (_, Unit::Flag, _) => Some(option.name.into()),
        _ => None,
    }
}

/// Each bare word of an option, with its value.
pub(super) fn bare_words(option: &Opt) -> impl Iterator<Item = (String, u64)> + '_ {
    let values = match option.unit {
        Unit::Flag => 2,
        Unit::Choice(names) => names.len() as u64,
        _ => 0,
    };
    let read = READ_ONLY.iter().filter(|it| same(it.1, option)).map(|it| (it.0.into(), it.2));
    (0..values).filter_map(|value| Some((bare_word(option, value)?, value))).chain(read)
}
