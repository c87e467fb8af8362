// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The loads that are not TCP: floods, QUIC-like and scalable flows, calls, pings, video and bursts.
//!
//! Each packet carries its number and the time at which it was sent. All hosts share one clock.

use super::network::{receiver, sender, Network};
use super::scalable::{Answer, Scalable};
use super::shell::{inside, sysctl};
use super::traffic::{set_tos, socket_in, Flow};
use super::window::Window;
use crate::scenario::{Ecn, Job, Load, Timed};
use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{recvmsg, sendmsg, setsockopt, sockopt};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags};
use nix::time::{clock_gettime, ClockId};
use socket2::{Protocol, Socket, Type};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

const PORT: u16 = 4000;
const FLOOD_TICK: Duration = Duration::from_millis(2);
const QUIC_TICK: Duration = Duration::from_millis(25);
/// A scalable sender wakes this often, and hands its host's fq the packets of the next two ticks,
/// each with its time. Its answers need no packets, since the way back has no queue.
const SCALABLE_TICK: Duration = Duration::from_millis(1);
const ECT_0: u32 = 2;
const ECT_1: u32 = 1;
const CE: u32 = 3;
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
    rtt: Duration,
    scalable: Option<Scalable>,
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

struct Received {
    length: usize,
    number: u64,
    /// How long ago it was sent when it reached its host.
    age: Duration,
    /// Only a scalable sender's receiver looks.
    marked: bool,
}

fn receive(socket: &Socket, buffer: &mut [u8]) -> Option<Received> {
    let mut control = nix::cmsg_space!(nix::sys::time::TimeSpec, u32);
    let mut slices = [IoSliceMut::new(buffer)];
    let flags = MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut slices, Some(&mut control), flags).ok()?;
    let (length, mut arrived, mut tos) = (message.bytes, None, 0);
    for control in message.cmsgs().ok()? {
        match control {
            ControlMessageOwned::ScmTimestampns(time) => arrived = Some(Duration::from(time)),
            ControlMessageOwned::Ipv4Tos(byte) => tos = byte.into(),
            ControlMessageOwned::Ipv6TClass(byte) => tos = byte as u32,
            _ => {}
        }
    }
    let stamp = u128::from_le_bytes(buffer[STAMP].try_into().ok()?);
    let age = arrived.unwrap_or_else(wall_clock).saturating_sub(Duration::from_nanos(stamp as u64));
    Some(Received { length, number: (stamp >> 64) as u64, age, marked: tos & CE == CE })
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
        let is_scalable = group.load == Load::Scalable;
        let ecn = if group.ecn == Ecn::Off { 0 } else { ECT_0 };
        set_tos(&near, ipv6, group.tos() | if is_scalable { ECT_1 } else { ecn })?;
        let far = (!is_ping).then(|| open(&receiver(flow.group), None)).transpose()?;
        if let Some(far) = &far {
            far.bind(&address.into())?;
            if is_scalable {
                let clock =
                    nix::libc::sock_txtime { clockid: nix::libc::CLOCK_MONOTONIC, flags: 0 };
                setsockopt(&near, sockopt::TxTime, &clock)?;
                if ipv6 { far.set_recv_tclass_v6(true) } else { far.set_recv_tos_v4(true) }?;
            } else if group.load == Load::Quic {
                // Behind NAT, the router has the address and usually keeps the port.
                let node = network.outer_node(&sender(flow.group));
                far.connect(&SocketAddr::new(network.node_address(&node), flow.port).into())?;
            }
        }
        let key = self.streams.len();
        for socket in far.iter().chain([&near]).filter(|_| !is_scalable) {
            self.epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, key as u64))?;
        }
        self.timers.push(Reverse((now, key)));
        let rtt = group.rtt_of(flow.index).get();
        self.streams.push(Stream {
            flow: number,
            load: group.load,
            near,
            far,
            base: if is_ping { rtt } else { Duration::ZERO },
            stop: group.stop.map_or(Duration::MAX, |stop| stop.get()),
            sent: 0,
            frames: 0,
            next_expected: 0,
            owed: 0.0,
            window: Window::new(now),
            rtt,
            scalable: is_scalable.then(|| Scalable::new(now, rtt)),
            probes: Vec::new(),
        });
        Ok(())
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.timers.peek().map(|next| next.0 .0)
    }

    /// The payload of a full packet.
    fn full_size(&self) -> usize {
        let setup = &self.job.setup;
        let tunnel = if setup.groups.iter().any(|it| it.tunnel.is_some()) { 24 } else { 0 };
        setup.mtu - tunnel - if setup.ipv6 { 48 } else { 28 }
    }

    /// Hands over the packets that a scalable sender will send before long.
    fn pace(&mut self, key: usize, start: Instant) -> Result<()> {
        let (full, stream) = (self.full_size(), &mut self.streams[key]);
        let Some(sender) = &mut stream.scalable else { return Ok(()) };
        let monotonic = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
        let (now, wall) = (start.elapsed(), wall_clock());
        let until = (now + 2 * SCALABLE_TICK).min(stream.stop);
        while let Some(at) = sender.departure(stream.sent, now, until) {
            let stamp = (u128::from(stream.sent) << 64) | (wall + (at - now)).as_nanos();
            self.buffer[STAMP].copy_from_slice(&stamp.to_le_bytes());
            let (data, time) =
                ([IoSlice::new(&self.buffer[..full])], (monotonic + (at - now)).as_nanos() as u64);
            let control = [ControlMessage::TxTime(&time)];
            let _ =
                sendmsg::<()>(stream.near.as_raw_fd(), &data, &control, MsgFlags::empty(), None);
            stream.sent += 1;
            stream.probes.push(Probe { sent: at, delay: None });
        }
        Ok(())
    }

    fn send(&mut self, key: usize, packets: u64, now: Duration) {
        let (full, stream, setup) = (self.full_size(), &mut self.streams[key], &self.job.setup);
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

    /// Sends what is due. Times count from `start`.
    pub fn tick(&mut self, flows: &mut [Flow], start: Instant, now: Duration) -> Result<()> {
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
                Load::Scalable => {
                    self.read(key, flows, now);
                    self.pace(key, start)?;
                    (0, SCALABLE_TICK)
                }
                _ => (stream.window.room(stream.sent, now), QUIC_TICK),
            };
            self.send(key, packets, now);
            self.timers.push(Reverse((due + pause, key)));
        }
        Ok(())
    }

    fn read(&mut self, key: usize, flows: &mut [Flow], now: Duration) {
        let stream = &mut self.streams[key];
        let socket = stream.far.as_ref().unwrap_or(&stream.near);
        while let Some(Received { length, number, age, marked }) = receive(socket, &mut self.buffer)
        {
            flows[stream.flow].received += length as u64;
            self.reordered += u64::from(number < stream.next_expected);
            stream.next_expected = stream.next_expected.max(number + 1);
            if let Some(probe) = stream.probes.get_mut(number as usize) {
                probe.delay = Some(age.saturating_sub(stream.base));
                if let Some(sender) = &mut stream.scalable {
                    let rtt = stream.rtt + age;
                    sender.answers.push_back(Answer { at: probe.sent + rtt, number, marked, rtt });
                }
            }
            if stream.load == Load::Quic {
                let _ = socket.send(&self.buffer[..STAMP.end]);
            }
        }
        if stream.load == Load::Quic {
            while let Some(Received { number, age: rtt, .. }) =
                receive(&stream.near, &mut self.buffer)
            {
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
