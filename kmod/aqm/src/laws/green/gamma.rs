// SPDX-License-Identifier: GPL-2.0 OR MIT

//! γ, the correction to the fair share.

use crate::laws::steering::Pressure;
use crate::units::milli;
use crate::Nanos;
use aqm_fixed::Fix;

/// A link that is used less than this is quiet.
const QUIET: Fix = milli(250);

/// What a window saw.
pub(super) struct Window {
    pub(super) utilisation: Fix,
    pub(super) overflowed: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Gamma {
    log2: Fix,
    quiet: bool,
}

impl Gamma {
    pub(super) fn log2(&self) -> Fix {
        self.log2
    }

    /// The published rule, once a window. `steered` leaves raising γ to [`Gamma::steer`].
    pub(super) fn close_window(&mut self, window: &Window, steered: bool) {
        self.quiet = window.utilisation < QUIET;
        if window.overflowed {
            self.log2 += milli(950).log2();
        } else if !steered && window.utilisation < milli(980) {
            // The rule divides by zero on an idle link. Nearly idle, as when flows start, one step
            // would take a minute of overflows to undo.
            let utilisation = window.utilisation.max(QUIET);
            self.log2 += ((Fix::ONE + utilisation) / (Fix::int(2) * utilisation)).log2();
        } else if self.quiet {
            // Drift back to the plain fair share.
            self.log2 = if self.log2 > Fix::ZERO {
                self.log2 * milli(500)
            } else {
                (self.log2 + Fix::ONE).min(Fix::ZERO)
            };
        }
    }

    /// Follows the queueing delay. The probability goes as 1/γ².
    pub(super) fn steer(&mut self, pressure: Pressure, elapsed: Nanos) {
        let doublings = pressure.doublings(elapsed);
        if doublings > Fix::ZERO || !self.quiet {
            self.log2 -= doublings * milli(500);
        }
    }

    /// Keeps γ between 2 to the `least` and `most`.
    pub(super) fn bound(&mut self, least: i32, most: u64) {
        self.log2 = self.log2.within(Fix::int(least), Fix::log2_of(most));
    }
}
