// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Five control laws, and everything around them that does not need a kernel.
//!
//! An [`engine::Engine`] is all of a qdisc but the packets themselves: the flow table, the lanes,
//! the limits and the shaper, around one of the [`laws`]. Nothing on the packet path allocates,
//! panics or loops without a bound.
//!
//! [`Law`], [`Discipline`] and [`Scheduler`] are the interface of earlier releases, and wrap the same
//! engine.

#![no_std]
#![forbid(unsafe_code)]

mod classify;
mod compat;
pub mod engine;
pub mod flows;
mod heap;
mod lanes;
pub mod laws;
mod link;
pub mod packet;
mod per_class;
#[doc(hidden)]
pub mod pool;
pub mod prefix_table;
mod random;
mod units;

pub use compat::{eaqm, fifa, green, purple, two_region};
pub use compat::{Arrival, Booking, Change, Discipline, Law, Line, Offer, Origin, Place};
pub use compat::{Released, Scheduler, Standalone, Vacancy};
pub use engine::{Admission, Backlog, Lane, Outcome};
pub use heap::Heap;
pub use laws::Verdict;
pub use link::{Frames, Link};
pub use random::{Random, Seed};
pub use units::{Nanos, Rate};
