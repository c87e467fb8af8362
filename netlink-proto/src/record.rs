// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A set of integer attributes.

use crate::attribute::{integer, join, Attributes};
use crate::Stat;
use core::mem::replace;

/// Options and statistics have attribute numbers below this.
const NUMBERS: usize = 256;
/// A record holds this many of them at once. Each costs a kernel's stack some 40 bytes.
const CAPACITY: usize = 56;
const INTEGER_SIZE: usize = 12;

/// Integer values by attribute number: a qdisc's options, or its statistics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// A bit for each number.
    present: [u64; NUMBERS / 64],
    /// In the order of their numbers, followed by zeros.
    values: [u64; CAPACITY],
}

impl Default for Record {
    fn default() -> Self {
        Self { present: [0; NUMBERS / 64], values: [0; CAPACITY] }
    }
}

impl Record {
    /// The most bytes that [`Record::encode`] writes.
    pub const ENCODED_SIZE: usize = CAPACITY * INTEGER_SIZE;

    /// Writes each value as a 64-bit attribute, and returns the bytes written.
    pub fn encode<'a>(&self, buffer: &'a mut [u8; Self::ENCODED_SIZE]) -> &'a [u8] {
        let mut length = 0;
        for (to, (attribute, value)) in buffer.chunks_exact_mut(INTEGER_SIZE).zip(self.iter()) {
            let size = (INTEGER_SIZE as u16).to_ne_bytes();
            to.copy_from_slice(&join::<INTEGER_SIZE>(&[
                &size,
                &attribute.to_ne_bytes(),
                &value.to_ne_bytes(),
            ]));
            length += INTEGER_SIZE;
        }
        &buffer[..length]
    }

    /// Reads what a kernel sent, skipping whatever only a later release understands.
    pub fn decode(bytes: &[u8]) -> Self {
        let mut record = Self::default();
        for (attribute, payload) in Attributes(bytes).flatten() {
            record.set(attribute, integer(payload).ok());
        }
        record
    }

    /// Where an attribute's value is or would be, and whether it has one.
    fn find(&self, attribute: u16) -> Option<(usize, bool)> {
        let (index, bit) = (usize::from(attribute / 64), 1 << (attribute % 64));
        let (word, earlier) = (self.present.get(index)?, self.present.get(..index)?);
        let before =
            earlier.iter().fold((word & (bit - 1)).count_ones(), |sum, it| sum + it.count_ones());
        Some((before as usize, word & bit != 0))
    }

    /// The value of an attribute.
    pub fn get(&self, attribute: u16) -> Option<u64> {
        let (index, _) = self.find(attribute).filter(|it| it.1)?;
        self.values.get(index).copied()
    }

    /// Sets or clears an attribute. One for which there is no room is left out.
    pub fn set(&mut self, attribute: u16, value: Option<u64>) {
        let is_full = self.present.iter().map(|it| it.count_ones()).sum::<u32>() == CAPACITY as u32;
        let Some((index, present)) = self.find(attribute) else { return };
        let rest = self.values.iter_mut().skip(index);
        match (present, value) {
            (true, Some(value)) => return rest.take(1).for_each(|it| *it = value),
            (true, None) => rest.rev().fold(0, |next, it| replace(it, next)),
            (false, Some(value)) if !is_full => rest.fold(value, |last, it| replace(it, last)),
            (false, _) => return,
        };
        self.present[usize::from(attribute) % NUMBERS / 64] ^= 1 << (attribute % 64);
    }

    /// Sets a statistic.
    pub fn put(&mut self, stat: &Stat, value: u64) {
        self.set(stat.attribute, Some(value));
    }

    /// The attributes that have a value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (u16, u64)> + '_ {
        (0..NUMBERS as u16).filter_map(|attribute| Some((attribute, self.get(attribute)?)))
    }
}
