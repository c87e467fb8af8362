// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Asks the RTT sources in turn.

use super::passive::Handshakes;
use super::rtt::{Rtt, Source};
use crate::packet::Packet;
use crate::prefix_table::PrefixTable;
use crate::Heap;
use aqm_proto::{refusal, rtt as option, Refusal, Settings};

/// Where RTTs may come from. All classes share it.
pub struct Sources<H: Heap> {
    /// A bit for each [`Source`] that is on.
    enabled: u8,
    label_max: Rtt,
    pub(crate) table: Option<PrefixTable<H>>,
    pub(super) handshakes: Handshakes<H>,
}

impl<H: Heap> Sources<H> {
    pub(crate) fn new() -> Result<Self, Refusal> {
        Ok(Self {
            enabled: 0,
            label_max: Rtt::default(),
            table: None,
            handshakes: Handshakes::new()?,
        })
    }

    pub(crate) fn check(settings: &Settings) -> Result<(), Refusal> {
        if settings.value(&option::SOURCE) == Source::Label as u64
            && !settings.flag(&option::LABELS)
        {
            return Err(refusal!(Invalid, "rtt-source label contradicts nolabels"));
        }
        Ok(())
    }

    pub(crate) fn configure(&mut self, settings: &Settings) {
        let labels = u8::from(!settings.flag(&option::LABELS)) << Source::Label as u8;
        self.enabled = match settings.value(&option::SOURCE) {
            0 => !labels,
            only => 1 << only,
        };
        self.label_max = Rtt::from_micros(settings.value(&option::LABEL_MAX));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.handshakes.bytes() + self.table.as_ref().map_or(0, PrefixTable::bytes)
    }

    #[inline]
    pub(super) fn uses(&self, source: Source) -> bool {
        (self.enabled >> source as u8) & 1 != 0
    }

    #[inline(always)]
    pub(super) fn resolve(&self, packet: &Packet<'_>, passive: Rtt) -> (Rtt, Source) {
        if self.uses(Source::Socket) && packet.socket_rtt != 0 {
            return (Rtt::from_micros(packet.socket_rtt.into()), Source::Socket);
        }
        if self.uses(Source::Label) && packet.headers.options.len() >= 8 {
            if let Some(label) = packet.headers.label() {
                return (Rtt(label).min(self.label_max), Source::Label);
            }
        }
        if let Some(table) = self.table.as_ref().filter(|_| self.uses(Source::Table)) {
            // Either end can be the distant one. The more specific prefix wins, then the destination.
            let mut found = table.find(packet.headers.destination);
            if !found.is_some_and(|(length, _)| table.is_longest(length, packet.headers.source)) {
                let source = table.find(packet.headers.source);
                if source.map(|it| it.0) > found.map(|it| it.0) {
                    found = source;
                }
            }
            if let Some((_, micros)) = found.filter(|_| packet.headers.version != 0) {
                return (Rtt::from_micros(micros.into()), Source::Table);
            }
        }
        (passive, if passive.get().is_some() { Source::Passive } else { Source::Unknown })
    }
}
