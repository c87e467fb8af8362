// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counts the flows that compete for the link, and finds their mean rate.
//!
//! The mean is the rate of the flow to which an average byte belongs, which many small flows do not
//! dilute.

use crate::Nanos;
use aqm_fixed::Fix;

/// More flows count once they have lasted for so many epochs. A page's objects do not, and a download
/// that was cut to its share among them would leave the link idle afterwards.
const LASTING: usize = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Census {
    /// Over recent reports: their bytes, and those times log₂ of their flows' volumes.
    bytes: u64,
    logs: u64,
    epoch: u16,
    /// The reports in this epoch, and in the one before.
    flows: [u32; 2],
    /// The least RTT that was noted in each.
    rtts: [Option<Nanos>; 2],
    /// The more of both, at the end of each of the latest epochs.
    counts: [u16; LASTING],
}

impl Census {
    /// Lets older reports fade.
    pub(super) fn advance(&mut self, epoch: u16) {
        let ended = epoch.wrapping_sub(core::mem::replace(&mut self.epoch, epoch)).min(63);
        (self.bytes, self.logs) = (self.bytes >> ended, self.logs >> ended);
        if ended != 0 {
            let flows = if ended == 1 { self.flows[0].max(self.flows[1]) } else { 0 };
            if let Some(count) = self.counts.get_mut(usize::from(epoch) % LASTING) {
                *count = flows.min(u16::MAX.into()) as u16;
            }
            self.flows = [0, if ended == 1 { self.flows[0] } else { 0 }];
            self.rtts = [None, self.rtts[0].filter(|_| ended == 1)];
        }
    }

    /// Takes the report of a flow that sent `bytes` in its last epoch.
    pub(super) fn report(&mut self, log_volume: Fix, bytes: u32) {
        self.bytes = self.bytes.saturating_add(bytes.into());
        self.logs = self.logs.saturating_add(log_volume.scale(bytes.into()));
        self.flows[0] = self.flows[0].saturating_add(1);
    }

    /// log₂ of the mean volume, if any flow has reported of late.
    pub(super) fn log_mean(&self) -> Option<Fix> {
        (self.bytes != 0).then(|| Fix::ratio(self.logs, self.bytes))
    }

    pub(super) fn note_rtt(&mut self, rtt: Nanos) {
        self.rtts[0] = Some(self.rtts[0].map_or(rtt, |least| least.min(rtt)));
    }

    pub(super) fn least_rtt(&self) -> Option<Nanos> {
        self.rtts.into_iter().flatten().min()
    }

    pub(super) fn flows(&self) -> u32 {
        self.counts.into_iter().min().unwrap_or(0).into()
    }
}
