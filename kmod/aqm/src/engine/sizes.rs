// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The size of the flow table. It follows from the settings, because memory is allocated only while
//! configuring.

use super::Current;
use crate::flows::Shape;
use crate::laws::Controller;
use crate::link::given_rate;
use aqm_proto::rtt::{self, hosts};
use aqm_proto::{shared, Settings};

/// Up to 20 Mbit/s, and at an unknown rate, the table is as small as it gets: within 128 KiB.
const SLOW: u64 = 2_500_000;
const FEWEST_FLOWS: usize = 512;
/// Beyond that, a flow of 20 kbit/s has an entry.
const RATE_PER_FLOW: u64 = 2500;
/// For the express lane alone, a flow needs an entry only while it has packets waiting or is heavy.
const MOST_FOR_EXPRESS: usize = 4096;
/// A table shrinks only once it is more than this many times too large, so that a rate that a daemon keeps
/// tuning does not resize it again and again.
const SLACK: usize = 4;
/// Each of several transmit queues has room for this many times its even part of the flows.
const UNEVEN: usize = 4;
const FLOWS_PER_HOST: usize = 3;

pub(crate) fn has_express<C: Controller>(settings: &Settings) -> bool {
    settings.get(&shared::EXPRESS).map_or(C::READS_HEADERS, |on| on != 0)
}

/// The entries that the operator has asked for, or else those that suit the rate.
pub(crate) fn flows(settings: &Settings) -> usize {
    let for_rate = match given_rate(settings).filter(|rate| rate.0 > SLOW) {
        None => FEWEST_FLOWS as u64,
        Some(rate) => (rate.0 / RATE_PER_FLOW).next_power_of_two().min(rtt::FLOWS.max),
    };
    settings.get(&rtt::FLOWS).unwrap_or(for_rate) as usize
}

/// For a law that keeps profiles, in so many entries.
pub(crate) fn with_profiles(settings: &Settings, flows: usize) -> Shape {
    let hosts = match hosts::mode(settings) {
        hosts::DUAL_SOURCE | hosts::DUAL_DESTINATION => flows / FLOWS_PER_HOST,
        // Each flow may have a distant host to itself.
        hosts::TRIPLE => flows + flows / FLOWS_PER_HOST,
        _ => 0,
    };
    Shape { flows, profiles: true, hosts, memos: 0 }
}

pub(super) fn shape<C: Controller>(settings: &Settings, current: Option<&Current>) -> Shape {
    let is_derived = |settings: &Settings| settings.get(&rtt::FLOWS).is_none();
    let wanted = if C::PROFILES { flows(settings) } else { flows(settings).min(MOST_FOR_EXPRESS) };
    let wanted = match current.filter(|it| it.queues > UNEVEN && is_derived(settings)) {
        Some(it) => (wanted * UNEVEN / it.queues).next_power_of_two().max(FEWEST_FLOWS),
        None => wanted,
    };
    let present = current.filter(|it| is_derived(settings) && is_derived(&it.settings));
    let present = present.map(|it| it.shape.flows.max(it.shape.memos));
    let present = present.filter(|it| (wanted..=SLACK * wanted).contains(it));
    match present.unwrap_or(wanted) {
        flows if C::PROFILES => with_profiles(settings, flows),
        flows => Shape {
            flows: if C::ROUNDS || has_express::<C>(settings) { flows } else { 0 },
            memos: if C::READS_HEADERS { flows } else { 0 },
            ..Shape::default()
        },
    }
}
