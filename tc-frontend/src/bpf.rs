// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The `bpf(2)` commands that label packets, and that find programs on a device.

#![allow(unsafe_code)]

use nix::libc;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

const PROG_LOAD: u32 = 5;
const PROG_ATTACH: u32 = 8;
const PROG_DETACH: u32 = 9;
const PROG_GET_FD_BY_ID: u32 = 13;
const OBJ_GET_INFO_BY_FD: u32 = 15;
const PROG_QUERY: u32 = 16;

const PROG_TYPE_SOCK_OPS: u32 = 13;
const CGROUP_SOCK_OPS: u32 = 3;
const TCX_INGRESS: u32 = 46;
const ALLOW_MULTI: u32 = 2;
/// Where `struct bpf_prog_info` has the name.
const INFO_NAME: std::ops::Range<usize> = 64..80;
/// The most programs of one type on a cgroup or a device.
const MOST_PROGRAMS: usize = 64;

/// A `union bpf_attr`, filled from the front.
#[derive(Default)]
struct Attributes(Vec<u8>);

impl Attributes {
    fn words(mut self, words: &[u32]) -> Self {
        self.0.extend(words.iter().flat_map(|word| word.to_ne_bytes()));
        self
    }

    fn pointer<T>(mut self, pointer: *const T) -> Self {
        self.0.extend((pointer as usize as u64).to_ne_bytes());
        self
    }

    /// # Safety
    ///
    /// Each pointer must be valid for what `command` does with it.
    unsafe fn call(mut self, command: u32) -> io::Result<i32> {
        // Some commands write results to fields beyond those that we set.
        self.0.resize(128, 0);
        // SAFETY: The buffer is writable for its length, and the caller answers for the pointers.
        match unsafe { libc::syscall(libc::SYS_bpf, command, self.0.as_mut_ptr(), self.0.len()) } {
            ..0 => Err(io::Error::last_os_error()),
            result => Ok(result as i32),
        }
    }
}

fn number(descriptor: &impl AsRawFd) -> u32 {
    descriptor.as_raw_fd() as u32
}

pub(crate) fn load(name: &str, instructions: &[u8]) -> io::Result<OwnedFd> {
    let mut attributes = Attributes::default()
        .words(&[PROG_TYPE_SOCK_OPS, (instructions.len() / 8) as u32])
        .pointer(instructions.as_ptr())
        .pointer(c"Dual MIT/GPL".as_ptr())
        .words(&[0; 6]);
    attributes.0.extend(name.bytes().take(15));
    // SAFETY: The kernel only reads the instructions and the licence, and returns a new descriptor.
    unsafe { Ok(OwnedFd::from_raw_fd(attributes.call(PROG_LOAD)?)) }
}

fn link(command: u32, cgroup: &File, program: &OwnedFd, flags: u32) -> io::Result<()> {
    let attributes =
        Attributes::default().words(&[number(cgroup), number(program), CGROUP_SOCK_OPS, flags]);
    // SAFETY: There are no pointers.
    unsafe { attributes.call(command) }.map(drop)
}

/// Attaches a program beside any others. It stays until it is detached.
pub(crate) fn attach(cgroup: &File, program: &OwnedFd) -> io::Result<()> {
    link(PROG_ATTACH, cgroup, program, ALLOW_MULTI)
}

pub(crate) fn detach(cgroup: &File, program: &OwnedFd) -> io::Result<()> {
    link(PROG_DETACH, cgroup, program, 0)
}

/// The identifiers of the programs on a hook.
fn query(target: u32, hook: u32) -> io::Result<Vec<u32>> {
    let mut ids = [0u32; MOST_PROGRAMS];
    let query = Attributes::default().words(&[target, hook, 0, 0]);
    // SAFETY: `ids` has room for the count that is given.
    unsafe { query.pointer(ids.as_mut_ptr()).words(&[MOST_PROGRAMS as u32]).call(PROG_QUERY) }?;
    Ok(ids.into_iter().filter(|&id| id != 0).collect())
}

/// Those that see a device's packets before any tc filter does. Linux has had that hook since 6.6.
pub(crate) fn before_filters(device: u32) -> io::Result<Vec<u32>> {
    match query(device, TCX_INGRESS) {
        Err(error)
            if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOSYS | libc::ENOENT)) =>
        {
            Ok(Vec::new())
        }
        outcome => outcome,
    }
}

/// The cgroup's sockops programs that have this name.
pub(crate) fn attached(cgroup: &File, name: &str) -> io::Result<Vec<OwnedFd>> {
    let mut found = Vec::new();
    for id in query(number(cgroup), CGROUP_SOCK_OPS)? {
        let mut info = [0u8; INFO_NAME.end];
        // SAFETY: The first call has no pointers and returns a new descriptor. The second writes at
        // most the given length to `info`.
        let program = unsafe {
            let program =
                OwnedFd::from_raw_fd(Attributes::default().words(&[id]).call(PROG_GET_FD_BY_ID)?);
            let request = Attributes::default().words(&[number(&program), info.len() as u32]);
            request.pointer(info.as_mut_ptr()).call(OBJ_GET_INFO_BY_FD)?;
            program
        };
        if info[INFO_NAME].split(|&byte| byte == 0).next() == Some(name.as_bytes()) {
            found.push(program);
        }
    }
    Ok(found)
}
