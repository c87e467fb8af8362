// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What one class's law learns of the flows in all queues. A flow adds to it once in an epoch.

use super::cells::{Closed, Tally};
use super::{Board, Pool};
use crate::classify::Class;
use crate::flows::hosts;
use crate::Rate;
use aqm_fixed::Fix;

/// One class's view of a pool.
#[derive(Clone, Copy)]
pub struct Commons {
    board: &'static Board,
    hosts: &'static [Tally],
    /// That of the whole link, which sets the unit of volumes.
    pub(crate) rate: Rate,
    pub(crate) key: [u64; 2],
}

/// The mean of the values that were reported in the last epoch, by their weights.
fn mean(tally: &Tally, epoch: u16, value: Fix, weight: u64) -> Option<Fix> {
    // One more than its bits, so that 0 stands for none.
    let close = |it: Closed| match it.sums {
        [weights, values, _] if weights != 0 && it.epochs_ago == 1 => {
            (Fix::ratio(values, weights).to_bits() as u64).wrapping_add(1)
        }
        _ => 0,
    };
    let result = tally.report(tally.subject(), (0, epoch), [weight, value.scale(weight), 0], close);
    result?.checked_sub(1).map(|bits| Fix::from_bits(bits as i64))
}

/// Two logarithms under 16 fit one result.
fn pack(logs: [Fix; 2]) -> u64 {
    let [low, high] = logs.map(|it| it.to_bits() as u64 >> 4);
    low | (high << 32)
}

fn unpack(result: u64) -> [Fix; 2] {
    [result as u32, (result >> 32) as u32].map(|it| Fix::from_bits(i64::from(it) << 4))
}

impl Commons {
    pub(super) fn new(
        pool: &'static Pool,
        class: Class,
        hosts: &'static [Tally],
        rate: Rate,
    ) -> Self {
        Self { board: pool.board(class), hosts, rate, key: pool.key.each_ref().map(|it| it.get()) }
    }

    /// Takes the report of a flow that has sent so many `bytes`, and returns log₂ of the mean volume.
    pub(crate) fn log_mean(&self, epoch: u16, log_volume: Fix, bytes: u32) -> Option<Fix> {
        mean(&self.board.volumes, epoch, log_volume, bytes.into())
    }

    /// Takes a flow's `volume` and log₂ of its host's flows, and returns that of the usual host.
    pub(crate) fn usual_host(&self, epoch: u16, log_flows: Fix, volume: u64) -> Option<Fix> {
        mean(&self.board.hosts, epoch, log_flows, volume)
    }

    /// Takes the `volume` of a host's flow, and returns log₂ of the host's flows: as it counts in this
    /// epoch, and as it will in the next.
    pub(crate) fn log_flows(&self, tag: u32, epoch: u16, volume: u64) -> Option<[Fix; 2]> {
        let ways = self.hosts.get(hosts::ways(tag, self.hosts.len())?)?;
        let (tally, found) = (ways.iter().map(|it| (it, it.subject())))
            .filter(|(_, it)| it.tag() == tag || hosts::is_idle(it.tag(), it.age(epoch)))
            .min_by_key(|(_, it)| it.tag() != tag)?;
        let close = |it: Closed| match hosts::is_idle(tag, it.epochs_ago) {
            true => 0,
            false => pack(hosts::next_counts(unpack(it.result), it.sums)),
        };
        tally.report(found, (tag, epoch), hosts::powers(volume), close).map(unpack)
    }
}
