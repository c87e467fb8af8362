// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Size tables, tc's `stab`: what the kernel counts a packet of each length as.
//!
//! The kernel removes a qdisc's table on any change that does not bring it again, and it reports only
//! the parameters, not the entries. So the entries are computed here, to the values that tc gives them.

use super::query::{nested, words};
use anyhow::{ensure, Result};
use aqm_proto::attribute::Fields;
use netlink_packet_core::{DefaultNla, Emitable};

const TCA_STAB_BASE: u16 = 1;
const TCA_STAB_DATA: u16 = 2;
const ATM_PAYLOAD: u64 = 48;
const ATM_CELL: u64 = 53;

/// The parameters of a size table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SizeTable {
    /// Bytes added to each packet before it is looked up.
    pub overhead: i32,
    /// [`Self::ETHERNET`], [`Self::ATM`], or 0 if none was named.
    pub link_layer: u32,
    /// The least size.
    pub mpu: u32,
    /// The largest size that has an entry.
    pub mtu: u32,
    /// The number of entries.
    pub slots: u32,
    /// A slot covers 2 to this power of lengths.
    cell_log: u8,
    /// An entry counts in units of 2 to this power.
    size_log: u8,
    /// Added to a length to find its slot.
    cell_align: i16,
}

impl SizeTable {
    /// The link layer that pads nothing.
    pub const ETHERNET: u32 = 1;
    /// The link layer that sends whole cells.
    pub const ATM: u32 = 2;
    /// The most entries that are sent; an attribute holds 64 KiB.
    pub const MOST_SLOTS: u32 = 32_000;

    /// The table with these public fields, with defaults for those that are 0, and the rest derived.
    pub(crate) fn completed(self) -> Self {
        let Self { overhead, link_layer, mpu, mtu, slots, .. } = self;
        let mut table = Self { overhead, link_layer, mpu, ..Self::default() };
        if link_layer != Self::ATM && mpu == 0 {
            return table;
        }
        table.mtu = if mtu == 0 { 2047 } else { mtu };
        table.slots = if slots == 0 { 512 } else { slots };
        table.cell_align = -1;
        while u64::from(table.mtu) >> table.cell_log >= table.slots.into() {
            table.cell_log += 1;
        }
        while table.entry(table.slots - 1) > u16::MAX.into() {
            table.size_log += 1;
        }
        table
    }

    /// What the longest packet of a slot takes on the link.
    fn entry(&self, slot: u32) -> u64 {
        let length = ((u64::from(slot) + 1) << self.cell_log).max(self.mpu.into());
        let sent = match self.link_layer {
            Self::ATM => length.div_ceil(ATM_PAYLOAD) * ATM_CELL,
            _ => length,
        };
        sent >> self.size_log
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(nested(bytes, &[TCA_STAB_BASE])?);
        let [cell_log, size_log] = fields.take()?;
        let cell_align = i16::from_ne_bytes(fields.take()?);
        let overhead = i32::from_ne_bytes(fields.take()?);
        let [link_layer, mpu, mtu, slots] = words(&mut fields)?;
        Some(Self { overhead, link_layer, mpu, mtu, slots, cell_log, size_log, cell_align })
    }

    /// The payload of `TCA_STAB`.
    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        ensure!(
            self.slots == 0 || self.slots <= Self::MOST_SLOTS && *self == self.completed(),
            "a change would remove the qdisc's size table, which tc did not make or which has more than {} slots",
            Self::MOST_SLOTS
        );
        let mut base = vec![self.cell_log, self.size_log];
        base.extend(self.cell_align.to_ne_bytes());
        base.extend(self.overhead.to_ne_bytes());
        base.extend(
            [self.link_layer, self.mpu, self.mtu, self.slots].map(u32::to_ne_bytes).concat(),
        );
        let mut attributes = vec![DefaultNla::new(TCA_STAB_BASE, base)];
        if self.slots != 0 {
            let entries = (0..self.slots).flat_map(|slot| (self.entry(slot) as u16).to_ne_bytes());
            attributes.push(DefaultNla::new(TCA_STAB_DATA, entries.collect()));
        }
        let mut bytes = vec![0; attributes.as_slice().buffer_len()];
        attributes.as_slice().emit(&mut bytes);
        Ok(bytes)
    }
}
