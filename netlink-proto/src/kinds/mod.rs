// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The declarations. Shared attributes are 1-11, 40-63 and 128-191, those of the flow table 12-19
//! and 96-127, and a kind's own 20-39 and 192-255. Tables and feedback have 64-95.

use crate::{Kind, DECIMAL_ONE};

pub mod eaqm_edge;
pub mod fifa;
pub mod green;
pub mod purple;
pub mod rtt;
pub mod shared;
pub mod two_region;

/// The kind of each module.
pub const KINDS: [&Kind; 5] =
    [&green::KIND, &fifa::KIND, &purple::KIND, &two_region::KIND, &eaqm_edge::KIND];

/// The roots that run one of those on each transmit queue.
pub const MQ_KINDS: &[&Kind] = &[&green::MQ_KIND, &fifa::MQ_KIND];

/// Every kind.
pub fn all_kinds() -> impl Iterator<Item = &'static Kind> + Clone {
    KINDS.into_iter().chain(MQ_KINDS.iter().copied())
}

const MS: u64 = 1_000;
const SECOND: u64 = 1_000_000;
const ONE: u64 = DECIMAL_ONE;
const MILLI: u64 = DECIMAL_ONE / 1000;
const KBIT: u64 = 125;
const TBIT: u64 = 125_000_000_000;
const MAX_PACKETS: u64 = 1_000_000;
