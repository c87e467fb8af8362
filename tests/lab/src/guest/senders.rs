// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a TCP sender knows of its own flow's delay and loss.

use anyhow::Result;
use socket2::Socket;
use std::os::fd::AsRawFd;
use std::time::Duration;

/// Where the fields lie in the kernel's `struct tcp_info`, in words of 32 bits.
const RTT: usize = 17;
const RETRANSMITTED: usize = 25;
const DATA_SEGMENTS: usize = 39;

#[derive(Clone, Copy, Default)]
pub struct Sender {
    /// The smoothed round trip.
    pub rtt: Duration,
    pub segments: u32,
    pub retransmitted: u32,
}

impl Sender {
    #[allow(unsafe_code)]
    pub fn of(socket: &Socket) -> Result<Self> {
        use nix::libc::{getsockopt, IPPROTO_TCP, TCP_INFO};
        let mut words = [0u32; DATA_SEGMENTS + 1];
        let (mut length, place) = (size_of_val(&words) as u32, words.as_mut_ptr().cast());
        // SAFETY: The call writes `length` bytes at most, for which `words` has room.
        let result =
            unsafe { getsockopt(socket.as_raw_fd(), IPPROTO_TCP, TCP_INFO, place, &mut length) };
        nix::errno::Errno::result(result)?;
        Ok(Self {
            rtt: Duration::from_micros(words[RTT].into()),
            segments: words[DATA_SEGMENTS],
            retransmitted: words[RETRANSMITTED],
        })
    }
}

/// One sender's readings over the measured time.
#[derive(Clone, Default)]
pub struct Readings(pub Vec<Sender>);

impl Readings {
    /// The mean of what its round trip exceeded `base` by.
    pub fn delay_ms(&self, base: Duration) -> Option<f64> {
        let timed = self.0.iter().filter(|it| !it.rtt.is_zero());
        let delays = timed.map(|it| it.rtt.saturating_sub(base).as_secs_f64() * 1e3);
        crate::metrics::mean(&delays.collect::<Vec<_>>())
    }

    /// The part of its segments that were sent again.
    pub fn loss_percent(&self) -> Option<f64> {
        let (first, last) = self.0.first().zip(self.0.last())?;
        let sent = last.segments.wrapping_sub(first.segments);
        let again = last.retransmitted.wrapping_sub(first.retransmitted);
        (sent != 0).then(|| 100.0 * f64::from(again) / f64::from(sent))
    }
}
