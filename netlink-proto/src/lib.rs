// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each qdisc's options and statistics, declared once, and their form on the wire.
//!
//! The kernel validates and dumps by these declarations, and `aqmtc` parses and prints by them.
//! Attribute numbers and names are a public interface: add to them, never change them.

#![no_std]
#![forbid(unsafe_code)]

pub mod attribute;
#[macro_use]
mod declare;
pub mod feedback;
mod kinds;
mod record;
mod request;
mod settings;
pub mod table;

pub use declare::{Kind, Opt, Preset, Stat, Unit, DECIMAL_ONE};
pub use kinds::{
    all_kinds, eaqm_edge, fifa, green, purple, rtt, shared, two_region, KINDS, MQ_KINDS,
};
pub use record::Record;
pub use request::Request;
pub use settings::Settings;

/// Why a request was refused. The text is static and ends in a NUL, as netlink's extack needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// What sort of error this is.
    pub cause: Cause,
    message: &'static str,
}

/// The sorts of [`Refusal`], which become error numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// `EINVAL`: the request is wrong.
    Invalid,
    /// `ENOMEM`.
    NoMemory,
    /// `ESTALE`: the request refers to a table that the qdisc does not hold.
    Stale,
}

impl Refusal {
    /// Use [`refusal!`], which adds the NUL.
    #[doc(hidden)]
    pub const fn new(cause: Cause, message: &'static str) -> Self {
        assert!(matches!(message.as_bytes().last(), Some(0)));
        Self { cause, message }
    }

    /// The text with its closing NUL.
    pub const fn with_nul(&self) -> &'static [u8] {
        self.message.as_bytes()
    }
}

impl core::fmt::Display for Refusal {
    #[inline]
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str(self.message.trim_end_matches('\0'))
    }
}

/// Makes a [`Refusal`] from the name of a [`Cause`] and pieces of text.
#[macro_export]
macro_rules! refusal {
    ($cause:ident, $($text:expr),+ $(,)?) => {{
        const REFUSAL: $crate::Refusal =
            $crate::Refusal::new($crate::Cause::$cause, concat!($($text,)+ "\0"));
        REFUSAL
    }};
}
