// SPDX-License-Identifier: GPL-2.0

//! Attributes in and out, and error messages.

use crate::bindings::{self, gnet_dump, netlink_ext_ack, nlattr, sk_buff};
use aqm_proto::{Cause, Record, Refusal};
use core::ffi::{c_int, CStr};
use core::slice;
use kernel::error::code::{EINVAL, ENOMEM};

/// The payload of `options`, which is empty if that is null.
///
/// # Safety
///
/// `options` must be null, or a validated attribute that outlives `'a`.
pub(crate) unsafe fn payload<'a>(options: *const nlattr) -> &'a [u8] {
    if options.is_null() {
        return &[];
    }
    let mut length = 0;
    // SAFETY: The kernel has checked that the attribute's length lies within its message.
    unsafe { slice::from_raw_parts(bindings::aqm_attribute(options, &mut length), length as usize) }
}

/// Turns a result into an error number, and its text or warning into the extended acknowledgement.
///
/// # Safety
///
/// `extack` must be null or valid.
pub(crate) unsafe fn answer(
    result: Result<Option<&'static CStr>, Refusal>,
    extack: *mut netlink_ext_ack,
) -> c_int {
    let refusal = match result {
        Ok(None) => return 0,
        Ok(Some(warning)) => {
            // SAFETY: The message is static and ends in a NUL.
            unsafe {
                bindings::aqm_set_message(extack, warning.to_bytes_with_nul().as_ptr().cast())
            };
            return 0;
        }
        Err(refusal) => refusal,
    };
    // SAFETY: The message is static and ends in a NUL.
    unsafe { bindings::aqm_set_message(extack, refusal.with_nul().as_ptr()) };
    match refusal.cause {
        Cause::Invalid => EINVAL.to_errno(),
        Cause::NoMemory => ENOMEM.to_errno(),
        Cause::Stale => -(bindings::AQM_ESTALE as c_int),
    }
}

/// Appends `TCA_OPTIONS` to a message.
///
/// # Safety
///
/// `message` must be a netlink message under construction.
pub(crate) unsafe fn put_options(message: *mut sk_buff, options: &Record) -> c_int {
    let mut buffer = [0; Record::ENCODED_SIZE];
    let bytes = options.encode(&mut buffer);
    // SAFETY: `message` is valid, and `bytes` is readable for its length.
    unsafe {
        bindings::nla_put(
            message,
            bindings::AQM_TCA_OPTIONS as c_int,
            bytes.len() as c_int,
            bytes.as_ptr().cast(),
        )
    }
}

/// A kind's own statistics, as they lie at the end of a dump.
///
/// # Invariants
///
/// The dump is the one that the kernel passed to the running callback, and the attribute its last.
pub(crate) struct Stats(*mut gnet_dump, *mut nlattr);

impl Stats {
    /// Adds them, unless there is no room.
    ///
    /// # Safety
    ///
    /// `dump` must be the one that the kernel passed to the running callback, with no spinlock held.
    /// Nothing else may be added to it while the result lives.
    #[inline(never)]
    pub(crate) unsafe fn put(dump: *mut gnet_dump, stats: &Record) -> Option<Self> {
        let mut buffer = [0; Record::ENCODED_SIZE];
        let length = stats.encode(&mut buffer).len();
        // SAFETY: `dump` is valid, and the call copies `length` bytes, which `buffer` has.
        let attribute =
            unsafe { bindings::aqm_put_stats(dump, buffer.as_mut_ptr(), length as u32) };
        (!attribute.is_null()).then_some(Self(dump, attribute))
    }

    /// Nests a record among them, unless there is no room.
    #[inline(never)]
    pub(crate) fn nest(&mut self, attribute: u16, record: &Record) -> Option<()> {
        let mut buffer = [0; Record::ENCODED_SIZE];
        let bytes = record.encode(&mut buffer);
        // SAFETY: The type's invariants hold, and `bytes` is readable for its length.
        let error = unsafe {
            bindings::aqm_extend_stats(
                self.0,
                self.1,
                attribute,
                bytes.as_ptr(),
                bytes.len() as u32,
            )
        };
        (error == 0).then_some(())
    }
}
