// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a class has sent and lost, and how long its packets have waited.

use crate::engine::Size;
use crate::units::{tally, Lapse, Ticker};
use crate::Nanos;
use aqm_proto::rtt::class;
use aqm_proto::Record;

/// The mean and the peak cover the present period, and the last one that had packets.
const PERIOD: Nanos = Nanos::millis(2000);

#[derive(Clone, Copy, Default)]
struct Sums {
    packets: u64,
    /// In the units of [`Lapse`].
    waits: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Account {
    pub(super) bytes: u64,
    sums: Sums,
    /// In the present period and in the last.
    peaks: [Lapse; 2],
    /// At the start of each.
    starts: [Sums; 2],
    period: Ticker,
    pub(super) drops: u64,
    pub(super) marks: u64,
}

impl Account {
    #[inline(always)]
    pub(super) fn sent(&mut self, size: Size, wait: Lapse) {
        tally(&mut self.bytes, size.bytes.into());
        tally(&mut self.sums.packets, size.segments.into());
        tally(&mut self.sums.waits, u64::from(wait.0) * u64::from(size.segments));
        if wait > self.peaks[0] {
            self.peaks[0] = wait;
        }
    }

    /// Ends the period, if that is due.
    pub(super) fn poll(&mut self, now: Nanos) {
        if self.period.is_due(now) && self.sums.packets != self.starts[0].packets {
            self.period.restart(now, PERIOD);
            self.starts = [self.sums, self.starts[0]];
            self.peaks = [Lapse::default(), self.peaks[0]];
        }
    }

    pub(super) fn stats(&self, record: &mut Record) {
        let (Sums { packets, waits }, start) = (self.sums, self.starts[1]);
        let mean = waits.wrapping_sub(start.waits).checked_div(packets.wrapping_sub(start.packets));
        record.put(&class::BYTES, self.bytes);
        record.put(&class::PACKETS, packets);
        record.put(&class::DROPS, self.drops);
        record.put(&class::MARKS, self.marks);
        record.put(&class::MEAN_WAIT, Lapse::micros_of(mean.unwrap_or(0)));
        record.put(&class::PEAK_WAIT, self.peaks[0].max(self.peaks[1]).get().as_micros());
        record.put(&class::TOTAL_WAIT, Lapse::micros_of(waits));
    }
}
