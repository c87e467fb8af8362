// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The loads that are not TCP: floods, QUIC-like flows, calls, pings, video and bursts.
//!
//! Each packet carries its number and the time at which it was sent. All hosts share one clock.

use super::network::{receiver, sender, Network};
use super::shell::{inside, sysctl};
use super::traffic::{socket_in, Flow};
use super::window::Window;
use crate::scenario::{Ecn, Job, Load, Timed};
use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{recvmsg, setsockopt, sockopt, ControlMessageOwned, MsgFlags};
use socket2::{Protocol, Socket, Type};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::IoSliceMut;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

const PORT: u16 = 4000;
const FLOOD_TICK: Duration = Duration::from_millis(2);
const QUIC_TICK: Duration = Duration::from_millis(25);
/// The number and the time follow the room for an ICMP header.
const STAMP: Range<usize> = 8..24;
const PING_SIZE: usize = 64;
const VIDEO_SIZE: usize = 1200;
const FRAMES_PER_SECOND: u32 = 30;
const FRAMES_PER_KEY: u64 = 60;

/// One packet of a load that is [`Timed`].
#[derive(Clone, Copy)]
pub struct Probe {
    pub sent: Duration,
    /// What the queues added, if it arrived.
    pub delay: Option<Duration>,
}

pub struct Stream {
    /// Its index among the flows.
    pub flow: usize,
    pub load: Load,
    near: Socket,
    /// A ping is answered by the kernel.
    far: Option<Socket>,
    /// What its packets take without queues.
    base: Duration,
    stop: Duration,
    sent: u64,
    frames: u64,
    next_expected: u64,
    owed: f64,
    window: Window,
    pub probes: Vec<Probe>,
}

impl Stream {
    /// Adds to the packets that it owes, and takes the whole ones.
    fn owe(&mut self, packets: f64) -> u64 {
        let owed = self.owed + packets;
        self.owed = owed.fract();
        owed as u64
    }

    /// Its timed packets that were sent in a span of time.
    pub fn probes_in(&self, span: &Range<Duration>) -> Vec<Probe> {
        self.probes.iter().filter(|probe| span.contains(&probe.sent)).copied().collect()
    }
}

pub struct Datagrams<'a> {
    job: &'a Job,
    pub epoll: Epoll,
    timers: BinaryHeap<Reverse<(Duration, usize)>>,
    random: fastrand::Rng,
    buffer: Vec<u8>,
    pub streams: Vec<Stream>,
    /// Packets that arrived after a later one of their flow.
    pub reordered: u64,
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A packet's length and number, and how long ago it was sent when it reached its host.
fn receive(socket: &Socket, buffer: &mut [u8]) -> Option<(usize, u64, Duration)> {
    let mut control = nix::cmsg_space!(nix::sys::time::TimeSpec);
    let mut slices = [IoSliceMut::new(buffer)];
    let flags = MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut slices, Some(&mut control), flags).ok()?;
    let arrived = message.cmsgs().ok()?.find_map(|it| match it {
        ControlMessageOwned::ScmTimestampns(time) => Some(Duration::from(time)),
        _ => None,
    });
    let length = message.bytes;
    let stamp = u128::from_le_bytes(buffer[STAMP].try_into().ok()?);
    let age = arrived.unwrap_or_else(wall_clock).saturating_sub(Duration::from_nanos(stamp as u64));
    Some((length, (stamp >> 64) as u64, age))
}

impl<'a> Datagrams<'a> {
    pub fn new(job: &'a Job) -> Result<Self> {
        Ok(Self {
            job,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            timers: BinaryHeap::new(),
            random: fastrand::Rng::with_seed(job.seed),
            buffer: vec![0; 1 << 16],
            streams: Vec::new(),
            reordered: 0,
        })
    }

    /// Starts the flow that has this `number`.
    pub fn start(
        &mut self,
        network: &Network<'_>,
        number: usize,
        flow: &mut Flow,
        now: Duration,
    ) -> Result<()> {
        let (group, ipv6) = (&self.job.setup.groups[flow.group], self.job.setup.ipv6);
        let address = SocketAddr::new(network.flow_address(flow.group, flow.index), PORT);
        let is_ping = matches!(group.load, Load::Ping { .. });
        let open = |node: &str, protocol: Option<Protocol>| -> Result<Socket> {
            let socket = socket_in(node, ipv6, Type::DGRAM, protocol)?;
            setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
            setsockopt(&socket, sockopt::SndBufForce, &(16 << 20))?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            Ok(socket)
        };
        inside(&sender(flow.group), || sysctl("net/ipv4/ping_group_range", "0 0"))?;
        let icmp = if ipv6 { Protocol::ICMPV6 } else { Protocol::ICMPV4 };
        let near = open(&sender(flow.group), is_ping.then_some(icmp))?;
        near.connect(&address.into())?;
        flow.port = near.local_addr()?.as_socket().map_or(0, |address| address.port());
        const ECT_0: u32 = 2;
        match (group.ecn, ipv6) {
            (Ecn::Off, _) => {}
            (_, true) => near.set_tclass_v6(ECT_0)?,
            (_, false) => near.set_tos_v4(ECT_0)?,
        }
        let far = (!is_ping).then(|| open(&receiver(flow.group), None)).transpose()?;
        if let Some(far) = &far {
            far.bind(&address.into())?;
            if group.load == Load::Quic {
                // Behind NAT, the router has the address and usually keeps the port.
                let node = network.outer_node(&sender(flow.group));
                far.connect(&SocketAddr::new(network.node_address(&node), flow.port).into())?;
            }
        }
        let key = self.streams.len();
        for socket in far.iter().chain([&near]) {
            self.epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, key as u64))?;
        }
        self.timers.push(Reverse((now, key)));
        self.streams.push(Stream {
            flow: number,
            load: group.load,
            near,
            far,
            base: if is_ping { group.rtt_of(flow.index).get() } else { Duration::ZERO },
            stop: group.stop.map_or(Duration::MAX, |stop| stop.get()),
            sent: 0,
            frames: 0,
            next_expected: 0,
            owed: 0.0,
            window: Window::new(now),
            probes: Vec::new(),
        });
        Ok(())
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.timers.peek().map(|next| next.0 .0)
    }

    fn send(&mut self, key: usize, packets: u64, now: Duration) {
        let (stream, setup) = (&mut self.streams[key], &self.job.setup);
        let tunnel = if setup.groups.iter().any(|it| it.tunnel.is_some()) { 24 } else { 0 };
        let full = setup.mtu - tunnel - if setup.ipv6 { 48 } else { 28 };
        let size = match stream.load {
            Load::Ping { .. } => PING_SIZE,
            Load::Call { size, .. } => size.0.max(STAMP.end),
            Load::Bursts { size, .. } => size.0.max(STAMP.end),
            Load::Video { .. } => VIDEO_SIZE.min(full),
            _ => full,
        };
        for _ in (0..packets).filter(|_| now < stream.stop) {
            let stamp = (u128::from(stream.sent) << 64) | wall_clock().as_nanos();
            // An echo request, for a ping.
            self.buffer[..2].copy_from_slice(&[if setup.ipv6 { 128 } else { 8 }, 0]);
            self.buffer[STAMP].copy_from_slice(&stamp.to_le_bytes());
            // A qdisc on the sender may report a drop.
            let _ = stream.near.send(&self.buffer[..size]);
            stream.sent += 1;
            stream.probes.extend(stream.load.timed().map(|_| Probe { sent: now, delay: None }));
        }
    }

    /// Sends what is due.
    pub fn tick(&mut self, now: Duration) {
        while let Some(Reverse((due, key))) =
            self.timers.peek().copied().filter(|it| it.0 .0 <= now)
        {
            self.timers.pop();
            let stream = &mut self.streams[key];
            let (packets, pause) = match stream.load {
                Load::Ping { interval } => (1, interval.get().mul_f64(0.5 + self.random.f64())),
                Load::Call { interval, .. } => (1, interval.get()),
                Load::Udp { rate, .. } => {
                    // The rate is that of whole frames.
                    let frame = (self.job.setup.mtu + 14) as f64;
                    (stream.owe(rate.0 as f64 * FLOOD_TICK.as_secs_f64() / frame), FLOOD_TICK)
                }
                Load::Bursts { packets, interval, .. } => (packets.0 as u64, interval.get()),
                Load::Video { rate, key } => {
                    // The rate is that of the payload, key frames included.
                    let pause = Duration::from_secs(1) / FRAMES_PER_SECOND;
                    let (key, frames) = (key.0 as f64, FRAMES_PER_KEY as f64);
                    let mean = rate.0 as f64 * pause.as_secs_f64() / VIDEO_SIZE as f64;
                    let size = if stream.frames % FRAMES_PER_KEY == 0 { key } else { 1.0 };
                    stream.frames += 1;
                    (stream.owe(mean * size * frames / (frames - 1.0 + key)), pause)
                }
                _ => (stream.window.room(stream.sent, now), QUIC_TICK),
            };
            self.send(key, packets, now);
            self.timers.push(Reverse((due + pause, key)));
        }
    }

    fn read(&mut self, key: usize, flows: &mut [Flow], now: Duration) {
        let stream = &mut self.streams[key];
        let socket = stream.far.as_ref().unwrap_or(&stream.near);
        while let Some((length, number, age)) = receive(socket, &mut self.buffer) {
            flows[stream.flow].received += length as u64;
            self.reordered += u64::from(number < stream.next_expected);
            stream.next_expected = stream.next_expected.max(number + 1);
            if let Some(probe) = stream.probes.get_mut(number as usize) {
                probe.delay = Some(age.saturating_sub(stream.base));
            }
            if stream.load == Load::Quic {
                let _ = socket.send(&self.buffer[..STAMP.end]);
            }
        }
        if stream.load == Load::Quic {
            while let Some((_, number, rtt)) = receive(&stream.near, &mut self.buffer) {
                stream.window.acknowledge(number, stream.sent, rtt, now);
            }
            let packets = stream.window.room(stream.sent, now);
            self.send(key, packets, now);
        }
    }

    /// Reads what has arrived.
    pub fn drain(&mut self, flows: &mut [Flow], now: Duration) {
        let mut events = [EpollEvent::empty(); 256];
        let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        events[..count].iter().for_each(|event| self.read(event.data() as usize, flows, now));
    }

    /// The packets of one kind of load that were sent in a span of time.
    pub fn probes(&self, kind: Timed, span: &Range<Duration>) -> Vec<Probe> {
        let streams = self.streams.iter().filter(|stream| stream.load.timed() == Some(kind));
        streams.flat_map(|stream| stream.probes_in(span)).collect()
    }
}
