// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A flow's RTT in two bytes, and where it came from.

use crate::Nanos;
use aqm_proto::rtt::{MAX_RTT, MIN_RTT};

/// A round trip without this queue, in the units of a label: 100 µs. 0 means unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rtt(pub(super) u16);

impl Rtt {
    /// The nearest RTT in the range that is believed.
    #[inline]
    pub fn from_micros(micros: u64) -> Self {
        Self(((micros.clamp(MIN_RTT, MAX_RTT) + MIN_RTT / 2) / MIN_RTT) as u16)
    }

    /// The duration, if it is known.
    #[inline]
    pub fn get(self) -> Option<Nanos> {
        (self.0 != 0).then_some(Nanos(u64::from(self.0) * MIN_RTT * 1000))
    }
}

/// Where an RTT came from. The numbers are those of the `rtt-source` option, where 0 is `auto`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Source {
    #[default]
    Unknown,
    Socket,
    Label,
    Table,
    Passive,
}
