// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counts flows by linear counting (Whang, Vander-Zanden and Taylor 1990) in a bitmap of 8 KiB.
//!
//! The standard error is under 0.6% up to 100,000 flows, and the count saturates near 500,000.

use crate::random::reduce;
use crate::Heap;
use aqm_fixed::Fix;
use aqm_proto::Refusal;
use core::mem::size_of_val;

const WORDS: usize = 1024;
/// The low 16 bits of a word name the window that it belongs to, so no sweep has to clear it.
const BITS_PER_WORD: usize = 48;
const BITS: u64 = (WORDS * BITS_PER_WORD) as u64;

/// The number of distinct flows in a window.
pub struct FlowCount<H: Heap> {
    words: H::Slice<u64>,
    window: u16,
    ones: u32,
}

impl<H: Heap> FlowCount<H> {
    /// A count of 0.
    pub fn new() -> Result<Self, Refusal> {
        Ok(Self { words: H::slice(WORDS, 0)?, window: 0, ones: 0 })
    }

    /// Notes a packet of the flow with this hash, and says whether the flow looks new.
    #[inline]
    pub fn insert(&mut self, hash: u64) -> bool {
        let Some(word) = self.words.get_mut(hash as usize % WORDS) else { return false };
        if *word as u16 != self.window {
            *word = self.window.into();
        }
        let bit = (1 << 63) >> reduce((hash >> 32) as u32, BITS_PER_WORD);
        let new = *word & bit == 0;
        if new {
            *word |= bit;
            self.ones = self.ones.wrapping_add(1);
        }
        new
    }

    /// The flows seen so far in this window.
    pub fn estimate(&self) -> u64 {
        let zeros = BITS.saturating_sub(self.ones.into());
        let load = (Fix::log2_of(BITS) - Fix::log2_of(zeros)) * Fix::LN_2;
        load.scale_rounded(BITS)
    }

    /// Begins a new window.
    pub fn restart(&mut self) {
        self.window = self.window.wrapping_add(1);
        self.ones = 0;
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.words)
    }
}
