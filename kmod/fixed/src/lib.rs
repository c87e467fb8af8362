// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Fixed-point maths for code that may use neither floating point nor 128-bit division.
//!
//! No function here panics: a result that does not fit saturates. Each states its error bound, in
//! which one *ulp* is 2⁻³², and `tests/bounds.rs` holds it to that bound over its whole range.

#![no_std]
#![forbid(unsafe_code)]

mod ewma;
mod fix;
mod log;
mod probability;
mod root;
mod wide;

pub use ewma::Ewma;
pub use fix::Fix;
pub use probability::Probability;
pub use root::cubic_root;
pub use wide::mul_div;
