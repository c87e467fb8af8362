// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the commands that run until they are stopped have in common.

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::time::TimeValLike;
use nix::time::{clock_gettime, ClockId};
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};

/// Nanoseconds.
pub(crate) fn read_clock(clock: ClockId) -> i64 {
    clock_gettime(clock).map_or(0, |time| time.num_nanoseconds())
}

/// The monotonic clock, in nanoseconds.
pub(crate) fn now() -> u64 {
    read_clock(ClockId::CLOCK_MONOTONIC) as u64
}

pub(crate) fn log(name: &str, message: std::fmt::Arguments<'_>) {
    // A closed log must not stop the work.
    let _ = writeln!(std::io::stderr(), "{name}: {message}");
}

/// SIGTERM, SIGINT and SIGHUP, which no longer end the process by themselves.
pub(crate) struct Signals(SignalFd);

impl Signals {
    pub(crate) fn catch() -> Result<Self> {
        let mask = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
        mask.thread_block()?;
        Ok(Self(SignalFd::with_flags(&mask, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?))
    }

    /// Sleeps until [`now`] reaches `wake`, a socket has something to read, or a signal comes.
    pub(crate) fn wait<'a>(
        &'a self,
        sockets: impl IntoIterator<Item = BorrowedFd<'a>>,
        wake: u64,
    ) -> Result<Option<Signal>> {
        let timeout = PollTimeout::try_from(wake.saturating_sub(now()).div_ceil(1_000_000))
            .unwrap_or(PollTimeout::MAX);
        let all = [self.0.as_fd()].into_iter().chain(sockets);
        let mut watched: Vec<PollFd<'_>> =
            all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut watched, timeout) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        if watched[0].any() != Some(true) {
            return Ok(None);
        }
        Ok(self.0.read_signal()?.map(|it| Signal::try_from(it.ssi_signo as i32)).transpose()?)
    }
}
