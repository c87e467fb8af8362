// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a router's card receives: full frames of many flows, as a tap device takes them.

use crate::send::{ethernet_header, ipv4_header, tcp_header, udp_header, ECT_0, VIRTIO_HEADER};
use std::net::{Ipv4Addr, Ipv6Addr};

/// The length of a segment's frame.
pub const FRAME: usize = 1514;
const IP_START: usize = VIRTIO_HEADER + 14;
const TCP: u8 = 6;
const UDP: u8 = 17;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

#[derive(Clone, Copy)]
pub struct Traffic {
    pub tcp: bool,
    pub ipv6: bool,
    pub flows: u32,
    /// In each packet, as GRO would have joined them.
    pub segments: usize,
}

impl Traffic {
    fn transport_start(self) -> usize {
        IP_START + if self.ipv6 { 40 } else { 20 }
    }

    fn payload_start(self) -> usize {
        self.transport_start() + if self.tcp { 20 } else { 8 }
    }

    /// That of a segment.
    fn payload(self) -> usize {
        FRAME + VIRTIO_HEADER - self.payload_start()
    }

    /// The bytes that each segment repeats.
    pub fn overhead(self) -> usize {
        FRAME - self.payload()
    }

    /// All before the payload. Packets take marks, since nothing would make up for a drop.
    fn headers(self, flow: u32, payload: usize, flags: u8) -> Vec<u8> {
        let port = 1024 + (flow / 16 % 60_000) as u16;
        let (protocol, transport, checksum_at, gso_type) = match (self.tcp, self.ipv6) {
            (true, ipv6) => (TCP, tcp_header(port, 0, flags), 16, if ipv6 { 4 } else { 1 }),
            (false, _) => (UDP, udp_header(port, payload), 6, 5),
        };
        let (host, length) = (1 + (flow % 16) as u16, transport.len() + payload);
        let ip = if self.ipv6 {
            let [from, to] = [(0xfd09, 1), (0xfd0b, host)]
                .map(|(net, host)| Ipv6Addr::new(net, 0, 0, 0, 0, 0, 0, host).octets());
            let [high, low] = (length as u16).to_be_bytes();
            [&[0x60, ECT_0 << 4, 0, 0, high, low, protocol, 64][..], &from, &to].concat()
        } else {
            ipv4_header(Ipv4Addr::from((11 << 24) + u32::from(host)), protocol, ECT_0, length)
        };
        // The checksum is left to the device.
        let [end, start] =
            [self.payload_start(), self.transport_start()].map(|it| it - VIRTIO_HEADER);
        let sizes = [end, self.payload(), start, checksum_at].map(|it| (it as u16).to_ne_bytes());
        let virtio = [1, if payload > self.payload() { gso_type } else { 0 }];
        let ethernet = ethernet_header(if self.ipv6 { 0x86dd } else { 0x0800 });
        [&virtio[..], &sizes.concat(), &ethernet, &ip, &transport].concat()
    }

    /// The first packets of up to a thousand connections.
    pub fn openings(self) -> impl Iterator<Item = Vec<u8>> {
        (0..if self.tcp { self.flows.min(1000) } else { 0 }).map(move |it| self.headers(it, 0, SYN))
    }

    /// A small packet of another flow.
    pub fn query(self) -> Vec<u8> {
        let mut frame = Self { tcp: false, ..self }.headers(self.flows, 100, 0);
        frame.resize(frame.len() + 100, 0);
        frame
    }
}

/// Goes round the flows.
pub struct Frames {
    traffic: Traffic,
    headers: Vec<Vec<u8>>,
    frame: Vec<u8>,
    pub count: usize,
}

impl Frames {
    pub fn new(traffic: Traffic) -> Self {
        let payload = traffic.payload() * traffic.segments;
        let headers = (0..traffic.flows).map(|it| traffic.headers(it, payload, ACK)).collect();
        Self { traffic, headers, frame: vec![0; traffic.payload_start() + payload], count: 0 }
    }

    pub fn next(&mut self) -> &[u8] {
        let (lap, flow) = (self.count / self.headers.len(), self.count % self.headers.len());
        self.count += 1;
        self.frame[..self.traffic.payload_start()].copy_from_slice(&self.headers[flow]);
        if self.traffic.tcp {
            let sequence = 1 + lap * self.traffic.payload() * self.traffic.segments;
            self.frame[self.traffic.transport_start() + 4..][..4]
                .copy_from_slice(&(sequence as u32).to_be_bytes());
        }
        &self.frame
    }
}
