// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The half of a reconfiguration that may fail and may sleep.

use super::{sizes, Packets};
use crate::flows::{Shape, Table};
use crate::laws::Controller;
use crate::prefix_table::{PrefixTable, Upload};
use crate::{Heap, Rate};
use aqm_proto::feedback::Batch;
use aqm_proto::shared::BANDWIDTH;
use aqm_proto::table::Chunk;
use aqm_proto::{refusal, Refusal, Request, Settings};
use core::mem::size_of;

/// What a running engine has, as far as a [`Plan`] depends on it.
#[derive(Default)]
pub struct Current {
    pub(super) settings: Settings,
    pub(super) shape: Shape,
    pub(super) queues: usize,
}

impl Current {
    /// Says that the link's flows are spread over so many engines.
    #[doc(hidden)]
    pub fn spread_over(&mut self, queues: usize) {
        self.queues = queues;
    }
}

/// A validated request with everything allocated, so that applying it cannot fail.
///
/// Afterwards it holds what was replaced, and should be dropped outside the qdisc's lock.
pub struct Plan<'a, C: Controller, Q: Copy + Send> {
    pub(crate) settings: Settings,
    pub(super) prefixes: Option<PrefixTable<C::Heap>>,
    pub(super) rows: Option<<C::Heap as Heap>::Slice<C::Row>>,
    pub(super) flows: Option<Table<C::Heap, Q>>,
    pub(super) feedback: Option<Batch<'a>>,
}

impl<C: Controller, Q: Packets> Default for Plan<'_, C, Q> {
    #[inline(always)]
    fn default() -> Self {
        let settings = Settings::default();
        Self { settings, prefixes: None, rows: None, flows: None, feedback: None }
    }
}

impl<'a, C: Controller, Q: Packets> Plan<'a, C, Q> {
    const HAS_ROWS: bool = size_of::<C::Row>() != 0;

    /// Validates a `TCA_OPTIONS` payload against what is `current`, if the engine exists yet.
    pub fn new(
        current: Option<&Current>,
        upload: &mut Upload<C::Heap>,
        payload: &'a [u8],
    ) -> Result<Self, Refusal> {
        let mut plan = Self::default();
        plan.prepare(current, upload, payload).map(|()| plan)
    }

    /// As [`Plan::new`], on a default one. A kernel's stack has no room for copies of it, so each
    /// step works in place, in a frame of its own.
    #[doc(hidden)]
    pub fn prepare(
        &mut self,
        current: Option<&Current>,
        upload: &mut Upload<C::Heap>,
        payload: &'a [u8],
    ) -> Result<(), Refusal> {
        self.prepare_with(current.map(|it| &it.settings), upload, payload, |plan| {
            let shape = sizes::shape::<C>(&plan.settings, current);
            if shape != current.map_or(Shape::default(), |it| it.shape) {
                plan.flows = Some(Table::new(shape)?);
            }
            Ok(())
        })
    }

    /// The rate that it shapes to.
    #[doc(hidden)]
    pub fn bandwidth(&self) -> Option<Rate> {
        self.settings.get(&BANDWIDTH).map(Rate)
    }

    /// The hosts that a pool of such engines needs room for.
    #[doc(hidden)]
    pub fn pooled_hosts(&self) -> usize {
        let hosts = |_| sizes::with_profiles(&self.settings, sizes::flows(&self.settings)).hosts;
        self.bandwidth().map_or(0, hosts)
    }

    /// `allocate` makes the flow table, once the settings are known and before `upload` changes.
    #[inline(never)]
    pub(crate) fn prepare_with(
        &mut self,
        current: Option<&Settings>,
        upload: &mut Upload<C::Heap>,
        payload: &'a [u8],
        allocate: impl FnOnce(&mut Self) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let (chunk, commit, aggregates) = self.parse(current, payload)?;
        C::check(&self.settings, current)?;
        allocate(self)?;
        if self.feedback.is_some() && !Self::HAS_ROWS {
            return Err(refusal!(Invalid, "this kind takes no feedback"));
        }
        if self.feedback.is_some_and(|batch| commit.or(upload.committed()) != Some(batch.token)) {
            return Err(refusal!(Stale, "the feedback is for another table of aggregates"));
        }
        if chunk.is_some() || commit.is_some() {
            let values = C::TABLE_VALUES.ok_or(refusal!(Invalid, "this kind takes no table"))?;
            if let Some(chunk) = chunk {
                upload.append(&chunk, values)?;
            }
            if let Some(token) = commit {
                self.commit(upload, token, aggregates)?;
            }
        }
        Ok(())
    }

    /// Returns the request's chunk, commit and count of aggregates.
    #[inline(never)]
    fn parse(
        &mut self,
        current: Option<&Settings>,
        payload: &'a [u8],
    ) -> Result<(Option<Chunk<'a>>, Option<u64>, usize), Refusal> {
        let request = Request::parse(C::KIND, current.unwrap_or(&self.settings), payload)?;
        (self.settings, self.feedback) = (request.settings, request.feedback);
        Ok((request.chunk, request.commit, request.aggregates))
    }

    #[inline(never)]
    fn commit(
        &mut self,
        upload: &mut Upload<C::Heap>,
        token: u64,
        aggregates: usize,
    ) -> Result<(), Refusal> {
        if Self::HAS_ROWS {
            let count = upload.finished(token)?.value_limit().max(aggregates);
            self.rows = Some(C::Heap::slice(count, C::Row::default())?);
        }
        self.prefixes = Some(upload.commit(token)?);
        Ok(())
    }
}
