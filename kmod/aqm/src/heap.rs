// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Memory for tables.

use aqm_proto::Refusal;
use core::ops::DerefMut;

/// Where tables come from. It is used only while configuring.
pub trait Heap: 'static {
    /// An owned slice.
    type Slice<T: Copy + Send>: DerefMut<Target = [T]> + Send;

    /// Allocates `length` copies of `value`.
    fn slice<T: Copy + Send>(length: usize, value: T) -> Result<Self::Slice<T>, Refusal>;
}
