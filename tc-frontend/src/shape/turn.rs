// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes the commands for one device take turns.
//!
//! A turn is an abstract Unix socket. Its name belongs to the network namespace and goes with the
//! process, so it needs no folder to write in, and a kill leaves nothing.

use crate::warn;
use anyhow::{bail, Context, Result};
use nix::sys::socket::{
    self, sockopt, AddressFamily, SockFlag, SockType, UnixAddr, UnixCredentials,
};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(10);

/// The turn lasts as long as this.
#[must_use]
pub(super) struct Turn {
    _socket: Option<UnixListener>,
}

fn holder(name: &str) -> nix::Result<UnixCredentials> {
    let caller =
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_NONBLOCK, None)?;
    socket::connect(caller.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
    socket::getsockopt(&caller, sockopt::PeerCredentials)
}

impl Turn {
    /// Waits until no other command works on `device`.
    pub(super) fn take(device: &str) -> Result<Self> {
        let (name, start) = (format!("aqmtc-shape/{}", super::ifb_name(device)), Instant::now());
        let address = SocketAddr::from_abstract_name(&name)?;
        while start.elapsed() < PATIENCE {
            match UnixListener::bind_addr(&address) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => std::thread::sleep(PAUSE),
                bound => return Ok(Self { _socket: Some(bound.context("cannot take a turn")?) }),
            }
        }
        let waited = format!("has kept the turn for {device} for {} s", PATIENCE.as_secs());
        match holder(&name) {
            Ok(it) if [0, UnixCredentials::new().uid()].contains(&it.uid()) => {
                bail!("process {} {waited}; end it, and try again", it.pid())
            }
            // Anybody can take such a name, and that must not keep a line unshaped.
            _ => warn(format_args!("another user {waited}, so this command goes ahead without")),
        }
        Ok(Self { _socket: None })
    }
}
