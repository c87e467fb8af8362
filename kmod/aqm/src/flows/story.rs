// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What is kept of a flow for the operator alone.

use crate::packet::Headers;
use aqm_proto::rtt::flow;
use aqm_proto::Record;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Story {
    /// The halves of the source and of the destination. A `u128` would cost each flow its padding.
    addresses: [u64; 4],
    /// Up to the end of the last epoch.
    pub(super) bytes: u64,
    ports: u32,
    drops: u32,
    marks: u32,
    protocol: u8,
    version: u8,
}

impl Story {
    pub(super) fn begin(&mut self, headers: &Headers<'_>) {
        (self.ports, self.protocol, self.version) =
            (headers.ports, headers.protocol, headers.version);
        self.set_hosts([headers.source, headers.destination]);
    }

    pub(super) fn set_hosts(&mut self, [source, destination]: [u128; 2]) {
        self.addresses = [source >> 64, source, destination >> 64, destination].map(|it| it as u64);
    }

    /// Counts a packet that was `marked`, or else dropped.
    pub(crate) fn count(&mut self, marked: bool) {
        let count = if marked { &mut self.marks } else { &mut self.drops };
        *count = count.wrapping_add(1);
    }

    /// `recent` is the bytes of the present epoch.
    pub(super) fn stats(&self, recent: u32, record: &mut Record) {
        use flow::{DESTINATION_HIGH, DESTINATION_LOW, SOURCE_HIGH, SOURCE_LOW};
        record.put(&flow::SOURCE_PORT, (self.ports >> 16).into());
        record.put(&flow::DESTINATION_PORT, (self.ports & 0xffff).into());
        record.put(&flow::PROTOCOL, self.protocol.into());
        record.put(&flow::BYTES, self.bytes.wrapping_add(recent.into()));
        record.put(&flow::DROPS, self.drops.into());
        record.put(&flow::MARKS, self.marks.into());
        let halves = [&SOURCE_HIGH, &SOURCE_LOW, &DESTINATION_HIGH, &DESTINATION_LOW];
        for (stat, half) in halves.into_iter().zip(self.addresses).filter(|_| self.version != 0) {
            record.put(stat, half);
        }
    }
}
