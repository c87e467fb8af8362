// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Stands for an agent that has a BPF program on a device's ingress.

use anyhow::Result;
use nix::errno::Errno;
use nix::libc;

const PROG_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Hook {
    Tcx,
    Xdp,
}

/// # Safety
///
/// The `attributes` must hold valid pointers where the command expects any.
#[allow(unsafe_code)]
unsafe fn bpf(command: u32, attributes: &[u64]) -> Result<u64> {
    // SAFETY: The kernel reads the attributes for their size, and the caller answers for the pointers.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    };
    Ok(Errno::result(result)? as u64)
}

/// The program stays until this is killed.
#[allow(unsafe_code)]
pub fn run(hook: Hook, device: &str) -> Result<()> {
    crate::guest::require_guest()?;
    let (kind, place, verdict): (u64, u64, u64) = match hook {
        Hook::Tcx => (3, 46, 0),
        Hook::Xdp => (6, 37, 2),
    };
    // All is little-endian. The program loads the verdict, and exits.
    let code: [u64; 2] = [(verdict << 32) | 0xb7, 0x95];
    let index = u64::from(aqmtc::netlink::device_index(device)?);
    // SAFETY: The code has the two instructions that are claimed, and the licence is a string.
    unsafe {
        let program =
            bpf(PROG_LOAD, &[(2 << 32) | kind, code.as_ptr() as u64, c"GPL".as_ptr() as u64])?;
        bpf(LINK_CREATE, &[(index << 32) | program, place])?;
    }
    loop {
        std::thread::park();
    }
}
