// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One shaped rate for several engines, each of which serves a transmit queue under its own lock.
//!
//! The engines share a [`Pool`], and each has a [`Member`] that says when it may send. A member buys
//! link time from the pool in instalments, and touches the pool only then. `turns` has the rule.
//! `commons` is what the laws must know of other queues' flows, to even out rates and hosts.

mod cells;
mod commons;
mod member;
mod totals;
mod turns;

pub use cells::Tally;
pub use commons::Commons;
pub use member::{Member, Step};
pub use totals::{add_class, add_stats};
pub(crate) use turns::FLOW;

use crate::classify::Class;
use crate::{Nanos, Rate, Seed};
use aqm_fixed::mul_div;
use cells::{Closed, Mark};
use core::sync::atomic::AtomicU64;

/// What all queues know of one class. Times are the monotonic clock's.
#[derive(Default)]
#[repr(C, align(64))]
struct Board {
    /// The class's virtual time: the link time that a flow has had, if it always had packets.
    progress: Mark,
    /// The link time that passes for each unit of that, in 256ths. It is about the number of flows.
    crowd: Mark,
    /// When the class will be back within its threshold.
    due: Mark,
    /// The latest time for which a queue with packets of the class has set its timer.
    wanted: Mark,
    /// That of a queue that is behind, until it has had its turn.
    behind: Mark,
    /// The flows' mean rate, and the usual host's number of flows.
    volumes: Tally,
    hosts: Tally,
}

/// What the engines of one device share. It has no lock, and is blank if all its bytes are 0.
#[derive(Default)]
#[repr(C)]
pub struct Pool {
    /// When the link will have sent all that has been paid for.
    free: Mark,
    /// As a board's, for any class.
    wanted: Mark,
    key: [Mark; 2],
    boards: [Board; Class::COUNT],
    /// The flows in all queues, under `preset paper`.
    flows: Tally,
}

impl Pool {
    /// Gives it the secret by which all its members name hosts, before any has joined.
    pub fn seed(&self, seed: &Seed) {
        self.key.iter().zip(seed).for_each(|(key, &word)| key.set(word));
    }

    /// Follows a change of the rate: what is left of the last packets goes at the `new` one.
    pub fn change_rate(&self, now: Nanos, old: Rate, new: Rate) {
        let debts = self.boards.iter().flat_map(|it| [&it.due, &it.wanted, &it.behind]);
        for mark in debts.chain([&self.free, &self.wanted]) {
            if let Some(left) = mark.get().checked_sub(now.0) {
                mark.set(now.0.saturating_add(mul_div(left, old.0, new.0)));
            }
        }
    }

    /// Takes a queue's count of its `flows`, once in an epoch, and returns the last epoch's sum.
    fn count_flows(&self, epoch: u16, flows: u32) -> u64 {
        let close = |it: Closed| if it.epochs_ago == 1 { it.sums[0] } else { 0 };
        self.flows
            .report(self.flows.subject(), (0, epoch), [flows.into(), 0, 0], close)
            .unwrap_or(0)
    }

    #[inline]
    fn board(&self, class: Class) -> &Board {
        &self.boards[class.index()]
    }
}
