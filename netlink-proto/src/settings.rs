// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The options that the operator has named.

use crate::{shared, Opt, Preset, Record};

/// The options that the operator has named. The others follow the preset, or are derived.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings(Record);

impl Settings {
    /// The preset in force.
    pub fn preset(&self) -> Preset {
        match self.named(&shared::PRESET) {
            Some(1) => Preset::Paper,
            _ => Preset::Default,
        }
    }

    /// The option's value, if the operator named it.
    pub fn named(&self, option: &Opt) -> Option<u64> {
        self.0.get(option.attribute)
    }

    /// The option's value or default; `None` if it is left to be derived.
    pub fn get(&self, option: &Opt) -> Option<u64> {
        self.named(option).or(option.defaults[self.preset() as usize])
    }

    /// The value of an option that has a default under both presets.
    pub fn value(&self, option: &Opt) -> u64 {
        self.get(option).unwrap_or(option.min)
    }

    /// Whether a flag is on.
    pub fn flag(&self, option: &Opt) -> bool {
        self.value(option) != 0
    }

    /// Names a value, brought within the option's range.
    pub fn set(&mut self, option: &Opt, value: u64) {
        self.0.set(option.attribute, Some(value.max(option.min).min(option.max)));
    }

    /// Returns an option to its default.
    pub fn clear(&mut self, option: &Opt) {
        self.0.set(option.attribute, None);
    }
}
