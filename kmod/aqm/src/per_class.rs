// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One value for each class of traffic.

use crate::classify::Class;
use crate::Heap;
use aqm_proto::Refusal;
use core::mem::size_of_val;

/// That of the usual class lies in place, where most packets reach it at no cost.
pub(crate) struct PerClass<H: Heap, T: Copy + Send> {
    pub(crate) usual: T,
    others: H::Slice<T>,
}

impl<H: Heap, T: Copy + Send> PerClass<H, T> {
    /// Unless there can be `several` classes, the usual one stands for all.
    #[inline(always)]
    pub(crate) fn new(value: T, several: bool) -> Result<Self, Refusal> {
        let others = H::slice(if several { Class::COUNT - 1 } else { 0 }, value)?;
        Ok(Self { usual: value, others })
    }

    #[inline(always)]
    pub(crate) fn get(&self, class: Class) -> &T {
        let other = class.index().checked_sub(1).and_then(|index| self.others.get(index));
        other.unwrap_or(&self.usual)
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, class: Class) -> &mut T {
        let other = class.index().checked_sub(1).and_then(|index| self.others.get_mut(index));
        other.unwrap_or(&mut self.usual)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Class, &T)> {
        Class::all().zip([&self.usual].into_iter().chain(self.others.iter()))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (Class, &mut T)> {
        Class::all().zip([&mut self.usual].into_iter().chain(self.others.iter_mut()))
    }

    /// What it holds on the heap.
    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.others)
    }
}
