// SPDX-License-Identifier: GPL-2.0 OR MIT

//! RED's spacing of signals by a count of packets, in the form that the paper's simulator has by
//! default: at a probability p, the gaps are uniform between 1/p and 2/p packets.

use aqm_fixed::Fix;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spacing {
    /// Packets since the last signal.
    count: u32,
    unspaced: Fix,
}

impl Spacing {
    /// The probability for the next packet, where RED's curve gives `probability`.
    pub(super) fn step(&mut self, probability: Fix) -> Fix {
        self.unspaced = probability.min(Fix::ONE);
        self.count = if probability > Fix::ZERO { self.count.saturating_add(1) } else { 0 };
        match probability * Fix::count(self.count.into()) {
            due if due < Fix::ONE => Fix::ZERO,
            due => probability / (Fix::int(2) - due).max(probability),
        }
    }

    /// A packet has been marked or dropped.
    pub(super) fn restart(&mut self) {
        self.count = 0;
    }

    /// What RED's curve gave last.
    pub(super) fn unspaced(&self) -> Fix {
        self.unspaced
    }
}
