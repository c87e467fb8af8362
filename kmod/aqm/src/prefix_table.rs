// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Longest-prefix match over a sorted array, and the upload that fills it.

use crate::Heap;
use aqm_proto::table::{mapped, Chunk, Prefix};
use aqm_proto::{refusal, Refusal};
use core::mem::size_of_val;
use core::ops::RangeInclusive;

/// Up to this many entries of a bucket are quicker to walk than to bisect.
const FEW: usize = 6;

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
        if (address ^ entry.address).leading_zeros() >= entry.length.into() {
            return Some((at, entry));
        }
        at = entry.parent as usize;
    }
}

#[inline]
fn is_ipv4(address: u128) -> bool {
    address >> 32 == mapped(0) >> 32
}

/// The bits of an address that a [`Scale`] looks at.
#[inline]
fn key(address: u128) -> u64 {
    if is_ipv4(address) {
        address as u64
    } else {
        (address >> 64) as u64
    }
}

/// Spreads one family's addresses over equal buckets, so that a search starts near its end.
#[derive(Clone, Copy, Default)]
struct Scale {
    lowest: u64,
    shift: u32,
}

impl Scale {
    #[inline]
    fn bucket(self, address: u128, buckets: usize) -> usize {
        (key(address).saturating_sub(self.lowest).wrapping_shr(self.shift) as usize)
            .min(buckets.wrapping_sub(1))
    }
}

/// A table of IPv4 and IPv6 prefixes.
pub struct PrefixTable<H: Heap> {
    entries: H::Slice<Entry>,
    /// For each bucket, where the entries of IPv6 and of IPv4 start; one more marks their ends.
    starts: H::Slice<[u32; 2]>,
    scales: [Scale; 2],
    /// The greatest length in IPv6 and in IPv4.
    longest: [u8; 2],
    value_limit: usize,
}

impl<H: Heap> PrefixTable<H> {
    fn with_room(prefixes: usize) -> Result<Self, Refusal> {
        Ok(Self {
            entries: H::slice(prefixes, Entry::default())?,
            starts: H::slice(prefixes.next_power_of_two().clamp(2, 1 << 16) + 1, [0; 2])?,
            scales: Default::default(),
            longest: [0; 2],
            value_limit: 0,
        })
    }

    fn build_index(&mut self) {
        let buckets = self.starts.len() - 1;
        let position =
            |address: u128| self.entries.partition_point(|entry| entry.address < address);
        let ipv4 = position(mapped(0))..position(mapped(u32::MAX) + 1);
        for (family, range) in [ipv4.end..self.entries.len(), ipv4].into_iter().enumerate() {
            let entries = self.entries.get(range.clone()).unwrap_or_default();
            let [lowest, highest] =
                [entries.first(), entries.last()].map(|it| it.map_or(0, |it| key(it.address)));
            let bits = u64::BITS - (highest - lowest).leading_zeros();
            let scale = Scale { lowest, shift: bits.saturating_sub(buckets.ilog2()) };
            for (bucket, start) in self.starts.iter_mut().enumerate() {
                let before =
                    entries.partition_point(|it| scale.bucket(it.address, buckets) < bucket);
                start[family] = (range.start + before) as u32;
            }
            self.scales[family] = scale;
        }
        // IPv6 addresses below the mapped ones fall in the first bucket too.
        self.starts[0][0] = 0;
    }

    /// The length and value of the longest prefix that contains `address`.
    #[inline(always)]
    pub fn find(&self, address: u128) -> Option<(u8, u32)> {
        let entry =
            if is_ipv4(address) { self.find_ipv4(address) } else { self.find_ipv6(address) };
        entry.map(|entry| (entry.length, entry.value))
    }

    /// How many entries are `not_after` the address, which is of this `family`; may be `None` for 0.
    #[inline(always)]
    fn rank(
        &self,
        family: usize,
        address: u128,
        not_after: impl Fn(&Entry) -> bool,
    ) -> Option<usize> {
        let bucket = self.scales[family].bucket(address, self.starts.len().wrapping_sub(1));
        let [start, end] =
            self.starts.get(bucket..)?.first_chunk()?.map(|start| start[family] as usize);
        if end.wrapping_sub(start) > FEW {
            return Some(
                start.wrapping_add(self.entries.get(start..end)?.partition_point(not_after)),
            );
        }
        let mut at = end;
        while !not_after(self.entries.get(at.wrapping_sub(1))?) {
            at = at.wrapping_sub(1);
        }
        Some(at)
    }

    #[inline(always)]
    fn find_ipv6(&self, address: u128) -> Option<&Entry> {
        let at = self.rank(0, address, |entry| entry.address <= address)?;
        containing(&self.entries, at, address).map(|(_, entry)| entry)
    }

    /// The same in 64 bits, which hold every address up to the last mapped one.
    #[inline(always)]
    fn find_ipv4(&self, address: u128) -> Option<&Entry> {
        let mut at = self.rank(1, address, |entry| entry.address as u64 <= address as u64)?;
        loop {
            // ::/0 contains the mapped addresses, but is not meant for IPv4.
            let entry = self.entries.get(at.wrapping_sub(1)).filter(|entry| entry.length >= 96)?;
            let differences = (address ^ entry.address) as u64;
            if differences.wrapping_shr(128u32.wrapping_sub(entry.length.into())) == 0 {
                return Some(entry);
            }
            at = entry.parent as usize;
        }
    }

    /// Whether `length` is at least that of any prefix in the family of `address`.
    #[inline]
    pub(crate) fn is_longest(&self, length: u8, address: u128) -> bool {
        length >= self.longest[usize::from(is_ipv4(address))]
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
        size_of_val(&*self.entries) + size_of_val(&*self.starts)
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
        let longest = &mut self.table.longest[usize::from(is_ipv4(address))];
        *longest = length.max(*longest);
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
            Partial {
                token: chunk.token,
                filled: 0,
                table: PrefixTable::with_room(chunk.total as usize)?,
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
        let mut table = self.partial.take().ok_or(Self::OUT_OF_TURN)?.table;
        table.build_index();
        Ok(table)
    }

    /// The token of the table that was handed over last.
    pub fn committed(&self) -> Option<u64> {
        self.committed
    }
}
