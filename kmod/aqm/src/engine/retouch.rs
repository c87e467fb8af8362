// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What is written into a packet as it leaves: a mark for its measured wait, and `wash`.

use crate::packet::DsField;
use crate::units::Lapse;
use crate::Nanos;
use aqm_proto::{rtt, shared, Settings};

/// A scalable flow is marked beyond this wait, unless other flows have caused that.
const STEP: Nanos = Nanos::millis(1);
const ECT_1: u8 = 1;

/// The rules, as the operator has set them.
#[derive(Clone, Copy, Default)]
pub(super) struct Retoucher {
    /// Whether any packet but a scalable flow's can need anything.
    on: bool,
    threshold: Option<Lapse>,
    /// The value and the mask that choose packets for the threshold.
    selector: [u8; 2],
    wash: bool,
}

impl Retoucher {
    pub(super) fn new(settings: &Settings) -> Self {
        let threshold = settings.get(&rtt::CE_THRESHOLD).map(|it| Lapse::of(Nanos::micros(it)));
        let wash = settings.flag(&shared::WASH);
        let selector = [&rtt::CE_SELECTOR, &rtt::CE_MASK].map(|it| settings.value(it) as u8);
        Self { on: wash || threshold.is_some(), threshold, selector, wash }
    }

    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        self.on
    }

    pub(super) fn has_threshold(&self) -> bool {
        self.threshold.is_some()
    }

    /// For a packet after this `wait`. It is `blamed` if it is of a scalable flow that sends too much.
    #[inline(always)]
    pub(super) fn after(&self, wait: Lapse, blamed: bool) -> Option<Retouch> {
        let steps = blamed && wait > Lapse::of(STEP);
        let selector = self.threshold.filter(|&it| wait > it).map(|_| self.selector);
        (steps || self.wash || selector.is_some()).then_some(Retouch {
            steps,
            selector,
            wash: self.wash,
        })
    }
}

/// What a departing packet may need written into its IP header.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Retouch {
    steps: bool,
    selector: Option<[u8; 2]>,
    wash: bool,
}

impl Retouch {
    /// Whether a packet with this [`DsField::value`] is to be marked.
    #[inline]
    pub fn marks(self, value: u8) -> bool {
        let selected = self.selector.is_some_and(|[wanted, mask]| value & mask == wanted);
        match value & DsField::CE {
            0 | DsField::CE => false,
            ecn => selected || self.steps && ecn == ECT_1,
        }
    }

    /// What that value becomes.
    #[inline]
    pub fn apply(self, value: u8) -> u8 {
        let kept = if self.wash { value & DsField::CE } else { value };
        kept | if self.marks(value) { DsField::CE } else { 0 }
    }
}
