// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Longest-prefix match over a sorted array, and the upload that fills it.

use crate::Heap;
use aqm_proto::table::{mapped, Chunk, Prefix};
use aqm_proto::{refusal, Refusal};
use core::mem::size_of_val;
use core::ops::RangeInclusive;

#[derive(Clone, Copy, Default)]
struct Entry {
    address: u128,
    value: u32,
    /// One more than the index of the nearest prefix that contains this one; 0 if none does.
    parent: u32,
    length: u8,
}

/// The bits that a prefix of `length` leaves open.
#[inline]
fn host_bits(length: u8) -> u128 {
    u128::MAX.checked_shr(length.into()).unwrap_or(0)
}

/// Follows parents from position `at` to the first prefix that contains `address`, and returns its
/// position, counted from 1. Each parent is shorter than its child, so this takes at most 129 steps.
#[inline]
fn containing(entries: &[Entry], mut at: usize, address: u128) -> Option<(usize, &Entry)> {
    loop {
        let entry = entries.get(at.checked_sub(1)?)?;
        if address ^ entry.address <= host_bits(entry.length) {
            return Some((at, entry));
        }
        at = entry.parent as usize;
    }
}

/// A table of IPv4 and IPv6 prefixes.
pub struct PrefixTable<H: Heap> {
    entries: H::Slice<Entry>,
    value_limit: usize,
}

impl<H: Heap> PrefixTable<H> {
    /// The length and value of the longest prefix that contains `address`.
    #[inline]
    pub fn find(&self, address: u128) -> Option<(u8, u32)> {
        let before = self.entries.partition_point(|entry| entry.address <= address);
        let (_, entry) = containing(&self.entries, before, address)?;
        // ::/0 contains the mapped addresses, but is not meant for IPv4.
        let ipv4 = address >> 32 == mapped(0) >> 32;
        (!ipv4 || entry.length >= 96).then_some((entry.length, entry.value))
    }

    /// The number of prefixes.
    pub fn prefixes(&self) -> usize {
        self.entries.len()
    }

    /// One more than the largest value.
    pub fn value_limit(&self) -> usize {
        self.value_limit
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.entries)
    }
}

struct Partial<H: Heap> {
    token: u64,
    filled: usize,
    table: PrefixTable<H>,
}

impl<H: Heap> Partial<H> {
    fn push(&mut self, prefix: Prefix) -> Result<(), Refusal> {
        let Prefix { address, length, value } = prefix;
        if length > 128 || address & host_bits(length) != 0 {
            return Err(refusal!(Invalid, "a prefix is too long, or has host bits set"));
        }
        let earlier = self.table.entries.get(..self.filled).unwrap_or_default();
        if earlier.last().is_some_and(|last| (last.address, last.length) >= (address, length)) {
            return Err(refusal!(Invalid, "prefixes must be sorted and distinct"));
        }
        let parent = containing(earlier, self.filled, address).map_or(0, |(at, _)| at as u32);
        let slot = self.table.entries.get_mut(self.filled);
        *slot.ok_or(refusal!(Invalid, "more prefixes than the table's total"))? =
            Entry { address, value, parent, length };
        self.filled += 1;
        self.table.value_limit = self.table.value_limit.max(value as usize + 1);
        Ok(())
    }
}

/// A table on its way in. The packet path never sees it.
pub struct Upload<H: Heap> {
    partial: Option<Partial<H>>,
    committed: Option<u64>,
}

impl<H: Heap> Default for Upload<H> {
    fn default() -> Self {
        Self { partial: None, committed: None }
    }
}

impl<H: Heap> Upload<H> {
    const OUT_OF_TURN: Refusal =
        refusal!(Stale, "the table is incomplete, or another upload has overtaken it");

    /// Adds a chunk. A chunk that begins a table, or is faulty, discards the unfinished one.
    pub fn append(
        &mut self,
        chunk: &Chunk<'_>,
        values: RangeInclusive<u32>,
    ) -> Result<(), Refusal> {
        let offset = chunk.offset as usize;
        let mut partial = if offset == 0 {
            self.partial = None;
            let entries = H::slice(chunk.total as usize, Entry::default())?;
            Partial {
                token: chunk.token,
                filled: 0,
                table: PrefixTable { entries, value_limit: 0 },
            }
        } else {
            self.partial
                .take_if(|partial| (partial.token, partial.filled) == (chunk.token, offset))
                .ok_or(Self::OUT_OF_TURN)?
        };
        for prefix in chunk.prefixes() {
            if !values.contains(&prefix.value) {
                return Err(refusal!(Invalid, "a value in the table is out of range"));
            }
            partial.push(prefix)?;
        }
        self.partial = Some(partial);
        Ok(())
    }

    /// The table named `token`, if all of it has arrived.
    pub fn finished(&self, token: u64) -> Result<&PrefixTable<H>, Refusal> {
        let partial = self.partial.as_ref();
        let whole = partial.filter(|it| it.token == token && it.filled == it.table.prefixes());
        whole.map(|partial| &partial.table).ok_or(Self::OUT_OF_TURN)
    }

    /// Hands over the finished table named `token`.
    pub fn commit(&mut self, token: u64) -> Result<PrefixTable<H>, Refusal> {
        self.finished(token)?;
        self.committed = Some(token);
        self.partial.take().map(|partial| partial.table).ok_or(Self::OUT_OF_TURN)
    }

    /// The token of the table that was handed over last.
    pub fn committed(&self) -> Option<u64> {
        self.committed
    }
}
