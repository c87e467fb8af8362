// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends the benchmark's packets, and times them.

use super::leaf::Case;
use crate::send::{ethernet_header, frame_socket, ipv4_header, tcp_header, udp_header};
use crate::send::{virtio_header, ECT_0, VIRTIO_HEADER};
use anyhow::Result;
use socket2::Socket;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

const OVERLOAD_WARM_UP: u32 = 80_000;
/// What stands in the queue, in the cases of GSO packets.
const STANDING: Duration = Duration::from_millis(3);

pub struct Source {
    socket: Socket,
    case: Case,
    frame: Vec<u8>,
    /// Where the frame starts in that.
    start: usize,
    payload: u32,
    /// The headers of each flow, with room for the sequence number.
    headers: Vec<[u8; 54]>,
    /// The time from one packet to the next, unless they go back to back.
    pub gap: Duration,
    due: Instant,
    pub sent: u32,
}

/// Has the socket take virtio's header, which describes a GSO packet, before each frame.
#[allow(unsafe_code)]
fn expect_virtio_header(socket: &Socket) -> Result<()> {
    const PACKET_VNET_HDR: i32 = 15;
    let on: i32 = 1;
    // SAFETY: The call reads the four bytes of `on`.
    let result = unsafe {
        nix::libc::setsockopt(
            socket.as_raw_fd(),
            nix::libc::SOL_PACKET,
            PACKET_VNET_HDR,
            (&raw const on).cast(),
            4,
        )
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

impl Source {
    pub(super) fn new(case: Case) -> Result<Self> {
        let (is_gso, header) = (case.segments > 1, if case.tcp { 54 } else { 42 });
        let segment = if is_gso { 1500 } else { 1000 };
        let payload = (segment - header) * case.segments as usize;
        let headers = |flow: u32| {
            // Each flow has an address of its own, anywhere in the large tables.
            let to = Ipv4Addr::from((11 << 24) + flow * 7919 % 100_000 * 16);
            let (protocol, transport) = if case.tcp {
                (6, tcp_header(1024, 0, 0x10))
            } else {
                (17, udp_header(1024, payload))
            };
            // Nothing would make up for a drop from a queue that only stands.
            let ecn = if case.hashed { ECT_0 } else { 0 };
            let ip = ipv4_header(to, protocol, ecn, transport.len() + payload);
            let bytes = [ethernet_header(0x0800), ip, transport].concat();
            std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
        };
        let mut frame = if is_gso { virtio_header(case.tcp, segment - header) } else { Vec::new() };
        frame.resize(frame.len() + header + payload, 0);
        // An overload is a tenth more than the link takes, and an empty link a tenth less.
        let load = match case.standing {
            true if case.is_overloaded() => 1.1,
            true => 1.0,
            false => 0.9,
        };
        let bits = f64::from(case.segments) * segment as f64 * 8.0;
        Ok(Self {
            socket: frame_socket("d0")?,
            case,
            frame,
            start: if is_gso { VIRTIO_HEADER } else { 0 },
            payload: payload as u32,
            headers: (0..case.flows).map(headers).collect(),
            gap: Duration::from_secs_f64(bits / f64::from(case.mbit) / 1e6 / load),
            due: Instant::now(),
            sent: 0,
        })
    }

    /// Gives up to a thousand flows an RTT to be measured.
    pub fn open_connections(&self) -> Result<()> {
        for mut syn in self.headers.iter().copied().take(1000).filter(|_| self.case.tcp) {
            syn[47] = 0x02;
            let _ = self.socket.send(&syn);
        }
        if self.case.segments > 1 {
            expect_virtio_header(&self.socket)?;
        }
        Ok(())
    }

    fn send(&mut self) {
        let frame = &mut self.frame[self.start..];
        frame[..54].copy_from_slice(&self.headers[(self.sent % self.case.flows) as usize]);
        if self.case.tcp {
            let sequence = (self.sent / self.case.flows).wrapping_mul(self.payload).wrapping_add(1);
            frame[38..42].copy_from_slice(&sequence.to_be_bytes());
        }
        self.sent += 1;
        // Drops are counted afterwards, from the qdisc's statistics.
        let _ = self.socket.send(&self.frame);
    }

    pub fn warm_up(&mut self) {
        self.due = Instant::now();
        if self.case.is_overloaded() {
            for packet in 0..OVERLOAD_WARM_UP {
                if packet % 16 == 0 {
                    std::thread::sleep(self.due.saturating_duration_since(Instant::now()));
                }
                self.due += self.gap;
                self.send();
            }
        } else if self.case.standing {
            self.due -= STANDING;
        }
        self.batch();
        self.batch();
    }

    /// The nanoseconds that a packet of the next batch takes.
    pub fn batch(&mut self) -> f64 {
        let packets = if self.case.segments > 1 { self.case.mbit / 25 } else { 2000 };
        let busy = match (self.case.standing, self.case.segments) {
            (true, _) => self.paced(packets),
            (false, 1) => self.flood(packets),
            (false, _) => (0..packets).map(|_| self.after_a_pause()).sum(),
        };
        busy.as_nanos() as f64 / f64::from(packets)
    }

    fn flood(&mut self, packets: u32) -> Duration {
        let start = Instant::now();
        (0..packets).for_each(|_| self.send());
        start.elapsed()
    }

    fn after_a_pause(&mut self) -> Duration {
        std::thread::sleep(self.gap);
        self.flood(1)
    }

    /// The link's timer dequeues while this spins on the clock, and shows as a gap between two
    /// readings, as does a send.
    fn paced(&mut self, packets: u32) -> Duration {
        const SPIN: Duration = Duration::from_nanos(400);
        let (mut last, mut busy) = (Instant::now(), Duration::ZERO);
        for _ in 0..packets {
            self.due += self.gap;
            self.send();
            // At the link's own pace, each send would meet its timer at one and the same phase.
            let phase = if self.case.hashed { self.sent * 61 % 100 } else { 0 };
            let next = self.due + self.gap * phase / 100;
            loop {
                let now = Instant::now();
                busy += Some(now - last).filter(|gap| *gap > SPIN).unwrap_or_default();
                last = now;
                if now >= next {
                    break;
                }
            }
        }
        busy
    }
}
