// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device with two transmit queues, the second of which stops for a while.

use crate::send::open_tap_with;
use anyhow::Result;
use nix::libc::IFF_MULTI_QUEUE;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

/// Stop the queue while the reader is behind, and drop nothing. Older kernels ignore it.
const IFF_BACKPRESSURE: i32 = 0x80;

fn drain(mut queue: File, pauses: impl Fn() -> bool) -> Result<()> {
    let mut frame = vec![0; 1 << 16];
    loop {
        match pauses() {
            true => std::thread::sleep(Duration::from_millis(10)),
            false => _ = queue.read(&mut frame)?,
        }
    }
}

/// Makes the tap `device`, and reads its second queue only while there is no file named `flag`.
pub fn run(device: &str, flag: &Path) -> Result<()> {
    crate::guest::require_guest()?;
    let open = || open_tap_with(device, IFF_MULTI_QUEUE | IFF_BACKPRESSURE);
    let (first, second) = (open()?, open()?);
    std::thread::spawn(|| drain(first, || false));
    drain(second, || flag.exists())
}
