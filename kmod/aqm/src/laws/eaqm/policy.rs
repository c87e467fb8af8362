// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The options that every aggregate follows.

use super::map::RateMap;
use crate::units::from_decimal;
use crate::Nanos;
use aqm_fixed::Fix;
use aqm_proto::eaqm_edge::{COMPETE, HOLD, SLOPE, SPARE, TARGET, TRACE, TRIM, WEIGHT};
use aqm_proto::Settings;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Policy {
    pub(super) hold: Nanos,
    pub(super) trim: bool,
    pub(super) compete: bool,
    pub(super) trace: bool,
    pub(super) spare: bool,
    pub(super) map: RateMap,
    /// In seconds.
    pub(super) target: Fix,
    pub(super) weight: Fix,
    /// Equation 2's constant, or 0 for equation 6.
    pub(super) slope: Fix,
}

impl Policy {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            hold: Nanos::micros(settings.value(&HOLD)),
            trim: settings.flag(&TRIM) && !settings.flag(&SLOPE),
            compete: settings.flag(&COMPETE),
            trace: settings.flag(&TRACE),
            spare: settings.flag(&SPARE),
            map: RateMap::new(settings),
            target: Nanos::micros(settings.value(&TARGET)).seconds(),
            weight: from_decimal(settings.value(&WEIGHT)),
            slope: from_decimal(settings.value(&SLOPE)),
        }
    }
}
