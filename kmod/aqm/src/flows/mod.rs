// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The flow table, and what GREEN and FIFA learn about each flow in it.
//!
//! Both laws signal with the probability of an average flow times a weight that depends on the
//! flow's RTT. The table keeps that weight, so logarithms and prefix searches are paid once in an
//! epoch rather than for each packet.

mod aliases;
mod census;
mod count;
pub(crate) mod hosts;
pub(crate) mod passive;
mod rtt;
mod sources;
mod standing;
mod state;
mod story;
mod swing;
mod table;
mod target;
mod weigher;
mod weight;

pub(crate) use aliases::Memo;
pub use count::FlowCount;
pub use rtt::Rtt;
pub(crate) use state::{epoch_of, EPOCH};
pub use state::{Flow, Pace, Profile};
pub(crate) use table::{Entry, Shape, Table, Tenure};
pub(crate) use weight::Average;
#[doc(hidden)]
pub use {sources::Sources, weigher::Weigher};

pub use crate::compat::FlowTable;

use crate::Nanos;
use aqm_proto::rtt::{MAX_RTT, MIN_RTT};
use core::ops::RangeInclusive;

/// The RTTs, in microseconds, that a table may hold.
pub(crate) const TABLE_VALUES: RangeInclusive<u32> = MIN_RTT as u32..=MAX_RTT as u32;

/// The RTT of a flow while none is known.
pub(crate) const USUAL_RTT: Nanos = Nanos::millis(100);
