// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The released form of a [`Plan`].

use super::{FlowTable, Law, Released};
use crate::engine::Plan;
use crate::prefix_table::Upload;
use aqm_proto::{Refusal, Settings};

/// A validated request with everything allocated, so that applying it cannot fail.
///
/// Afterwards it holds what was replaced, and should be dropped outside the qdisc's lock.
pub struct Change<'a, L: Law> {
    pub(super) plan: Plan<'a, Released<L>, ()>,
    pub(super) flows: Option<FlowTable<L::Heap>>,
}

impl<L: Law> Default for Change<'_, L> {
    fn default() -> Self {
        Self { plan: Plan::default(), flows: None }
    }
}

impl<'a, L: Law> Change<'a, L> {
    /// Validates a `TCA_OPTIONS` payload against the `current` settings, if there are any yet.
    pub fn new(
        current: Option<&Settings>,
        upload: &mut Upload<L::Heap>,
        payload: &'a [u8],
    ) -> Result<Self, Refusal> {
        let mut change = Self::default();
        change.prepare(current, upload, payload).map(|()| change)
    }

    /// As [`Change::new`], on a default one.
    pub fn prepare(
        &mut self,
        current: Option<&Settings>,
        upload: &mut Upload<L::Heap>,
        payload: &'a [u8],
    ) -> Result<(), Refusal> {
        self.plan.prepare_with(current, upload, payload, |plan| {
            // A new law allocates its own flow table.
            let shape = FlowTable::<L::Heap>::shape;
            if L::ROUNDS && current.is_some_and(|old| shape(old) != shape(&plan.settings)) {
                self.flows = Some(FlowTable::new(&plan.settings)?);
            }
            Ok(())
        })
    }

    /// The settings that it will put in force.
    pub fn settings(&self) -> &Settings {
        &self.plan.settings
    }
}
