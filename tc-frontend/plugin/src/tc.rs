// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What tc offers a plugin, and expects of it. iproute2 installs no header for this.

use aqm_proto::Kind;
use aqmtc::netlink::Attribute;
use aqmtc::qdisc::show::Style;
use serde_json::{Map, Value};
use std::ffi::{c_char, c_int, c_void, CStr, CString};
use std::mem::transmute;
use std::{ptr, slice};

const TCA_OPTIONS: u16 = 2;
/// tc's request has 64 KiB of room.
const REQUEST_SIZE: usize = 60 << 10;

type Parse = unsafe extern "C" fn(
    *const QdiscUtil,
    c_int,
    *const *const c_char,
    *mut c_void,
    *const c_char,
) -> c_int;
type Print = unsafe extern "C" fn(*const QdiscUtil, *mut c_void, *const c_void) -> c_int;

/// `struct qdisc_util`, with our own field after it.
#[repr(C)]
pub(crate) struct QdiscUtil {
    next: *mut c_void,
    id: *const c_char,
    parse_options: Parse,
    print_options: Print,
    print_stats: Print,
    /// The callbacks for classes and blocks, and room for any that a later tc adds.
    unused: [usize; 12],
    pub(crate) kind: &'static Kind,
}

impl QdiscUtil {
    pub(crate) const fn new(
        id: &'static CStr,
        kind: &'static Kind,
        parse_options: Parse,
        print_options: Print,
        print_stats: Print,
    ) -> Self {
        Self {
            next: ptr::null_mut(),
            id: id.as_ptr(),
            parse_options,
            print_options,
            print_stats,
            unused: [0; 12],
            kind,
        }
    }
}

// Nothing of tc's own is linked to: OpenWrt's exports only a few names, and would not load us.
extern "C" {
    fn dlsym(library: *mut c_void, name: *const c_char) -> *const c_void;
    fn fputs(text: *const c_char, file: *mut c_void) -> c_int;
}

/// The address of something in tc, if it exports that.
fn exported(name: &CStr) -> Option<*const c_void> {
    // SAFETY: A null library means the program.
    Some(unsafe { dlsym(ptr::null_mut(), name.as_ptr()) }).filter(|it| !it.is_null())
}

/// An attribute as it is sent.
fn encode(kind: u16, payload: &[u8]) -> Vec<u8> {
    let header = [4 + payload.len() as u16, kind].map(u16::to_ne_bytes).concat();
    let mut bytes = [&header, payload].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Fails if there is no room for them.
///
/// # Safety
///
/// `request` must be the message that tc is building.
pub(crate) unsafe fn add_options(request: *mut c_void, attributes: &[Attribute]) -> c_int {
    // SAFETY: A message starts with its length.
    let start = unsafe { *request.cast::<u32>() }.next_multiple_of(4) as usize;
    let size: usize = attributes.iter().map(|it| 4 + it.1.len().next_multiple_of(4)).sum();
    if start + 4 + size > REQUEST_SIZE {
        eprintln!("The options do not fit tc's request; use aqmtc.");
        return -1;
    }
    let options: Vec<u8> = attributes.iter().flat_map(|(kind, it)| encode(*kind, it)).collect();
    let options = encode(TCA_OPTIONS, &options);
    // SAFETY: The message has room up to the size, which is not passed.
    unsafe {
        request.cast::<u8>().add(start).copy_from_nonoverlapping(options.as_ptr(), options.len());
        *request.cast::<u32>() = (start + options.len()) as u32;
    }
    0
}

/// # Safety
///
/// `attribute` must be null, or a `struct rtattr` that outlives `'a`.
pub(crate) unsafe fn payload<'a>(attribute: *const c_void) -> &'a [u8] {
    if attribute.is_null() {
        return &[];
    }
    // SAFETY: An attribute starts with its length, which includes its header of 4 bytes.
    unsafe {
        slice::from_raw_parts(
            attribute.cast::<u8>().add(4),
            usize::from(*attribute.cast::<u16>()).saturating_sub(4),
        )
    }
}

/// Whether one of tc's flags is set: by its `variable`, or else by an abbreviation of the `option` on the
/// command line.
fn flag(variable: &CStr, option: &str) -> bool {
    if let Some(address) = exported(variable) {
        // SAFETY: tc keeps each flag in an int, which it set before calling us.
        return unsafe { *address.cast::<c_int>() } != 0;
    }
    let line = std::fs::read("/proc/self/cmdline").unwrap_or_default();
    let mut given = line.split(|&byte| byte == 0).filter_map(|word| word.strip_prefix(b"-"));
    given.any(|word| {
        !word.is_empty() && option.as_bytes().starts_with(word.strip_prefix(b"-").unwrap_or(word))
    })
}

fn c(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

/// Has tc's own writer add the members, which keeps its layout. Says whether there is one.
fn write_members(json: &Map<String, Value>) -> bool {
    type Find = unsafe extern "C" fn() -> *mut c_void;
    type Name = unsafe extern "C" fn(*mut c_void, *const c_char);
    type Format = unsafe extern "C" fn(*mut c_void, *const c_char, ...);
    let [Some(find), Some(name), Some(format)] =
        [c"get_json_writer", c"jsonw_name", c"jsonw_printf"].map(exported)
    else {
        return false;
    };
    // SAFETY: These are the types of tc's functions. Each string outlives its call, and the format
    // takes one string.
    unsafe {
        let writer = transmute::<*const c_void, Find>(find)();
        for (key, value) in json.iter().filter(|_| !writer.is_null()) {
            transmute::<*const c_void, Name>(name)(writer, c(key).as_ptr());
            let value = c(&value.to_string());
            transmute::<*const c_void, Format>(format)(writer, c"%s".as_ptr(), value.as_ptr());
        }
        !writer.is_null()
    }
}

/// Prints `lines`, or under `-j` adds the members of `json` to the object that tc has open. `follows`
/// says whether that has members of tc's already.
///
/// # Safety
///
/// `file` must be tc's output.
pub(crate) unsafe fn print(
    file: *mut c_void,
    lines: &[String],
    json: &Map<String, Value>,
    follows: bool,
) {
    let text = if write_members(json) {
        return;
    } else if flag(c"json", "json") {
        let members = json.iter().map(|(key, value)| format!(",{}:{value}", Value::from(&**key)));
        members.collect::<String>().chars().skip((!follows).into()).collect()
    } else {
        let (oneline, iec) = (flag(c"oneline", "oneline"), flag(c"use_iec", "iec"));
        Style { oneline, iec, ..Style::default() }.join(lines)
    };
    // SAFETY: The string outlives the call.
    unsafe { fputs(c(&text).as_ptr(), file) };
}
