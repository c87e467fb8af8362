// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends the benchmark's packets, and times them.

use super::Case;
use crate::send::{ethernet_header, frame_socket, ipv4_header, tcp_header, udp_header};
use anyhow::Result;
use socket2::Socket;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

const FRAME: usize = 1000;
pub const BATCH: u32 = 2000;
/// A tenth more than the link of a standing queue takes.
const OVERLOAD_GAP: Duration = Duration::from_nanos(18_182);
const OVERLOAD_WARM_UP: u32 = 80_000;

pub struct Source {
    socket: Socket,
    case: Case,
    frame: Vec<u8>,
    /// The headers of each flow, with room for the sequence number.
    headers: Vec<[u8; 54]>,
    pub sent: u32,
}

impl Source {
    pub(super) fn new(case: Case) -> Result<Self> {
        let headers = |flow: u32| {
            // Each flow has an address of its own, anywhere in the large tables.
            let to = Ipv4Addr::from((11 << 24) + flow * 7919 % 100_000 * 16);
            let (protocol, transport) = if case.tcp {
                (6, tcp_header(1024, 0, 0x10))
            } else {
                (17, udp_header(1024, FRAME - 42))
            };
            let bytes =
                [ethernet_header(0x0800), ipv4_header(to, protocol, 0, FRAME - 34), transport]
                    .concat();
            std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
        };
        Ok(Self {
            socket: frame_socket("d0")?,
            case,
            frame: vec![0; FRAME],
            headers: (0..case.flows).map(headers).collect(),
            sent: 0,
        })
    }

    /// Gives up to a thousand flows an RTT to be measured.
    pub fn open_connections(&self) {
        for mut syn in self.headers.iter().copied().take(1000).filter(|_| self.case.tcp) {
            syn[47] = 0x02;
            let _ = self.socket.send(&syn);
        }
    }

    fn send(&mut self) {
        self.frame[..54].copy_from_slice(&self.headers[(self.sent % self.case.flows) as usize]);
        if self.case.tcp {
            let sequence = 1 + (self.sent / self.case.flows).wrapping_mul(FRAME as u32 - 54);
            self.frame[38..42].copy_from_slice(&sequence.to_be_bytes());
        }
        self.sent += 1;
        // Drops are counted afterwards, from the qdisc's statistics.
        let _ = self.socket.send(&self.frame);
    }

    /// The time for a batch sent back to back.
    pub fn flood(&mut self) -> Duration {
        let start = Instant::now();
        (0..BATCH).for_each(|_| self.send());
        start.elapsed()
    }

    pub fn warm_up_overload(&mut self) {
        let start = Instant::now();
        for packet in 0..OVERLOAD_WARM_UP {
            if packet % 16 == 0 {
                std::thread::sleep((OVERLOAD_GAP * packet).saturating_sub(start.elapsed()));
            }
            self.send();
        }
    }

    /// The busy time for a paced batch. The link's timer dequeues while this spins on the clock, and
    /// shows as a gap between two readings, as does a send.
    pub fn overload(&mut self) -> Duration {
        const SPIN: Duration = Duration::from_nanos(400);
        let start = Instant::now();
        let (mut last, mut busy) = (start, Duration::ZERO);
        for packet in 1..=BATCH {
            let due = start + OVERLOAD_GAP * packet;
            self.send();
            loop {
                let now = Instant::now();
                busy += Some(now - last).filter(|gap| *gap > SPIN).unwrap_or_default();
                last = now;
                if now >= due {
                    break;
                }
            }
        }
        busy
    }
}
