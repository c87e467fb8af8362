// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Leads from the number that a flow's packets come with to what is known of the flow, which spares
//! parsing them.

use crate::random::reduce;
use crate::Heap;
use aqm_proto::Refusal;
use core::mem::size_of_val;

/// A number may be in either of two places. With one, a tenth of 50 flows would keep ousting each other
/// from the smallest table.
const WAYS: usize = 2;

#[derive(Clone, Copy)]
pub(super) struct Alias {
    pub(super) number: u32,
    /// Part of the flow's tag, which tells whether the entry is still its own.
    pub(super) check: u16,
    pub(super) entry: u16,
}

impl Default for Alias {
    /// A free place.
    fn default() -> Self {
        Self { number: 0, check: 0, entry: u16::MAX }
    }
}

/// What a law without profiles made of the last packet with a number.
#[derive(Clone, Copy, Default)]
pub(crate) struct Memo {
    /// The low half of its flow's hash.
    pub(crate) hash: u32,
    /// As in its [`Ruling`](crate::laws::Ruling).
    pub(crate) memo: u16,
}

/// The slices share their indices, unless the second is empty.
pub(super) struct Aliases<H: Heap> {
    aliases: H::Slice<Alias>,
    memos: H::Slice<Memo>,
    /// Whether the next new number takes its second place.
    second: bool,
}

impl<H: Heap> Aliases<H> {
    pub(super) fn new(aliases: usize, memos: usize) -> Result<Self, Refusal> {
        let aliases = H::slice(aliases.max(memos), Alias::default())?;
        Ok(Self { aliases, memos: H::slice(memos, Memo::default())?, second: false })
    }

    pub(super) fn memos(&self) -> usize {
        self.memos.len()
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.aliases) + size_of_val(&*self.memos)
    }

    #[inline(always)]
    fn home(&self, number: u32) -> usize {
        reduce(number, self.aliases.len().wrapping_sub(WAYS - 1))
    }

    /// A number's place, and what is there.
    #[inline(always)]
    pub(super) fn find(&self, number: u32) -> Option<(usize, &Alias)> {
        (number != 0).then_some(())?;
        let at = |place| {
            Some((place, self.aliases.get(place).filter(|it: &&Alias| it.number == number)?))
        };
        at(self.home(number)).or_else(|| at(self.home(number).wrapping_add(1)))
    }

    #[inline(always)]
    pub(super) fn memo(&self, place: usize) -> Option<Memo> {
        self.memos.get(place).copied()
    }

    /// The number must not be 0.
    #[inline]
    pub(super) fn insert(&mut self, alias: Alias, memo: Memo) {
        let place = self.find(alias.number).map(|it| it.0).unwrap_or_else(|| {
            self.second = !self.second;
            self.home(alias.number).wrapping_add(self.second.into())
        });
        if let Some(old) = self.aliases.get_mut(place) {
            *old = alias;
        }
        if let Some(old) = self.memos.get_mut(place) {
            *old = memo;
        }
    }

    pub(super) fn clear(&mut self) {
        self.aliases.fill(Alias::default());
        self.memos.fill(Memo::default());
    }
}
