// SPDX-License-Identifier: GPL-2.0

//! Stands in for Rust for Linux's `kernel` crate where a kernel does not offer it.
//!
//! It has just the items that `kmod/qdisc` uses, under the same paths, and reaches the kernel only
//! through `glue.c`.

#![no_std]

pub mod alloc;
pub mod error;
pub mod module;

pub use module::{Module, ThisModule};

/// The names that need no import of their own.
pub mod prelude {
    pub use crate::alloc::{flags::GFP_KERNEL, KBox};
    pub use crate::error::Result;
    pub use crate::{module, ThisModule};
}

/// Types for sharing memory with C.
pub mod types {
    use core::cell::UnsafeCell;
    use core::marker::PhantomPinned;
    use core::mem::MaybeUninit;

    /// A value that C may change at any time. It is never dropped.
    pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

    impl<T> Opaque<T> {
        /// Wraps `value`.
        pub const fn new(value: T) -> Self {
            Self(UnsafeCell::new(MaybeUninit::new(value)), PhantomPinned)
        }

        /// The value's address.
        pub const fn get(&self) -> *mut T {
            self.0.get().cast()
        }
    }
}

extern "C" {
    fn standin_report_panic(file: *const u8, length: u32, line: u32);
}

/// Ends in an oops, as a panic does under Rust for Linux. The message is left out, which keeps
/// `core`'s formatting code out of the module.
#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    let (file, line) = info.location().map_or(("?", 0), |place| (place.file(), place.line()));
    // SAFETY: `file` is readable for its length, and the instructions only trap. They stand here
    // and not in C so that objtool sees the end of this function, also in an object by itself.
    unsafe {
        standin_report_panic(file.as_ptr(), file.len() as u32, line);
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!("ud2", options(noreturn, nostack));
        #[cfg(any(target_arch = "aarch64", target_arch = "arm"))]
        core::arch::asm!("udf #0", options(noreturn, nostack));
    }
}
