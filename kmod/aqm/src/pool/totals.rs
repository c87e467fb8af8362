// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The statistics of several engines as those of one.
//!
//! Counts and sizes add up. Of a figure that describes a law's state, the greatest stands for all.

use aqm_proto::rtt::{class, PREFIXES};
use aqm_proto::shared::{DRAIN_RATE, QUEUE_DELAY};
use aqm_proto::{Kind, Record, Stat, Unit};

fn add(total: &mut Record, part: &Record, stat: &Stat, adds_up: bool) {
    if let Some(value) = part.get(stat.attribute) {
        let old = total.get(stat.attribute).unwrap_or(0);
        total.put(stat, if adds_up { old.wrapping_add(value) } else { old.max(value) });
    }
}

fn is_amount(stat: &Stat) -> bool {
    matches!(stat.unit, Unit::Count | Unit::Size)
}

/// Adds an engine's statistics. The engines of a pool have one link; others have one each.
pub fn add_stats(kind: &Kind, total: &mut Record, part: &Record, is_pooled: bool) {
    for stat in kind.stats() {
        let adds_up = match stat.attribute {
            it if it == DRAIN_RATE.attribute => !is_pooled,
            it if it == QUEUE_DELAY.attribute => is_pooled,
            it => it != PREFIXES.attribute && is_amount(stat),
        };
        add(total, part, stat, adds_up);
    }
}

/// Adds those of one of its classes.
pub fn add_class(total: &mut Record, part: &Record) {
    for stat in class::ALL {
        let is = |other: &Stat| stat.attribute == other.attribute;
        add(total, part, stat, is_amount(stat) && !is(&class::NUMBER) || is(&class::TOTAL_WAIT));
    }
}
