// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The built-in traffic generator: one thread, with few system calls, since each is slow in a guest.

use super::datagrams::Datagrams;
use super::network::{receiver, sender, Network};
use super::pages::{log_normal, Completion, Page};
use super::senders::Sender;
use super::shell::inside;
use crate::scenario::{Generator, Job, Load};
use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{recv, MsgFlags};
use socket2::{Domain, Protocol, Socket, Type};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

const PORT: u16 = 4000;
/// The key under which the datagrams' sockets wake the generator.
const DATAGRAMS: u64 = 0;
const ON_OFF_TICK: Duration = Duration::from_millis(50);
const PARETO_SHAPE: f64 = 1.35;

pub struct Flow {
    pub group: usize,
    pub index: usize,
    pub received: u64,
    /// The port of the end that connected.
    pub port: u16,
    /// The sending socket's key.
    sending: Option<u64>,
    /// Bytes still to be written.
    owed: u64,
    began: Duration,
    on_until: Duration,
    stopped: bool,
    /// Whether it is in the middle of a transfer or an object.
    under_way: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Connect,
    Serve,
    Produce,
    Stop,
}

enum Role {
    Listener(usize),
    Sender(usize),
    Receiver(usize),
}

pub struct Traffic<'a> {
    job: &'a Job,
    network: &'a Network<'a>,
    start: Instant,
    random: fastrand::Rng,
    epoll: Epoll,
    sockets: HashMap<u64, (Socket, Role)>,
    next_key: u64,
    timers: BinaryHeap<Reverse<(Duration, usize, Timer)>>,
    by_address: HashMap<IpAddr, usize>,
    buffer: Vec<u8>,
    pub datagrams: Datagrams<'a>,
    pub flows: Vec<Flow>,
    /// By group.
    pages: HashMap<usize, Page>,
    /// Of transfers and of pages' objects.
    completions: Vec<Completion>,
    page_loads: Vec<Completion>,
}

/// Wakes the reader only when this much waits. TCP then acknowledges as it does for a prompt reader.
#[allow(unsafe_code)]
fn set_low_water(socket: &Socket, bytes: i32) -> Result<()> {
    use nix::libc::{setsockopt, SOL_SOCKET, SO_RCVLOWAT};
    // SAFETY: The call reads the four bytes of `bytes`.
    let result = unsafe {
        setsockopt(socket.as_raw_fd(), SOL_SOCKET, SO_RCVLOWAT, (&raw const bytes).cast(), 4)
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// A non-blocking socket in a node.
pub fn socket_in(node: &str, ipv6: bool, kind: Type, protocol: Option<Protocol>) -> Result<Socket> {
    let domain = if ipv6 { Domain::IPV6 } else { Domain::IPV4 };
    let socket = inside(node, || Ok(Socket::new(domain, kind.nonblocking(), protocol)?))?;
    if ipv6 {
        socket.set_freebind_v6(true)?;
    }
    Ok(socket)
}

/// Sets the DSCP and the ECN bits of what a socket sends.
pub fn set_tos(socket: &Socket, ipv6: bool, tos: u32) -> Result<()> {
    Ok(if ipv6 { socket.set_tclass_v6(tos) } else { socket.set_tos_v4(tos) }?)
}

impl<'a> Traffic<'a> {
    /// Schedules every flow that iperf3 does not carry. Times count from `start`.
    pub fn new(job: &'a Job, network: &'a Network<'a>, start: Instant) -> Result<Self> {
        let mut it = Self {
            job,
            network,
            start,
            random: fastrand::Rng::with_seed(job.seed),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            sockets: HashMap::new(),
            next_key: 0,
            timers: BinaryHeap::new(),
            by_address: HashMap::new(),
            buffer: vec![0; 4 << 20],
            datagrams: Datagrams::new(job)?,
            flows: Vec::new(),
            pages: HashMap::new(),
            completions: Vec::new(),
            page_loads: Vec::new(),
        };
        it.epoll.add(&it.datagrams.epoll.0, EpollEvent::new(EpollFlags::EPOLLIN, DATAGRAMS))?;
        for (number, group) in job.setup.groups.iter().enumerate() {
            if group.load == Load::Bulk && job.setup.generator == Generator::Iperf3 {
                continue;
            }
            let listener = it.socket(number, group.download.is_some())?;
            let any = if job.setup.ipv6 {
                IpAddr::from(Ipv6Addr::UNSPECIFIED)
            } else {
                Ipv4Addr::UNSPECIFIED.into()
            };
            listener.bind(&SocketAddr::new(any, PORT).into())?;
            listener.listen(4096)?;
            it.watch(listener, Role::Listener(number))?;
            for index in 0..group.count.0 {
                let (flow, mut began) = (it.flows.len(), group.start.at(it.random.f64()).get());
                if let Load::Pages { interval, .. } = group.load {
                    let page = Page::new(began, group.count.0, interval.get());
                    began = it.pages.entry(number).or_insert(page).began;
                }
                it.by_address.insert(network.flow_address(number, index), flow);
                it.flows.push(Flow {
                    group: number,
                    index,
                    received: 0,
                    port: 0,
                    sending: None,
                    owed: 0,
                    began,
                    on_until: began,
                    stopped: false,
                    under_way: false,
                });
                it.timers.push(Reverse((began, flow, Timer::Connect)));
                it.timers.extend(group.stop.map(|stop| Reverse((stop.get(), flow, Timer::Stop))));
            }
        }
        Ok(it)
    }

    /// One at a group's sending host, which has the group's DSCP, or else at its receiving host.
    fn socket(&self, group: usize, sends: bool) -> Result<Socket> {
        let (setup, node) = (&self.job.setup, if sends { sender(group) } else { receiver(group) });
        let socket = socket_in(&node, setup.ipv6, Type::STREAM, None)?;
        set_tos(&socket, setup.ipv6, if sends { setup.groups[group].tos() } else { 0 })?;
        Ok(socket)
    }

    fn watch(&mut self, socket: Socket, role: Role) -> Result<u64> {
        self.next_key += 1;
        let flags = match role {
            Role::Sender(_) => EpollFlags::EPOLLOUT | EpollFlags::EPOLLET,
            _ => EpollFlags::EPOLLIN,
        };
        self.epoll.add(&socket, EpollEvent::new(flags, self.next_key))?;
        self.sockets.insert(self.next_key, (socket, role));
        Ok(self.next_key)
    }

    fn add_receiver(&mut self, socket: Socket, flow: usize) -> Result<()> {
        set_low_water(&socket, ((64 << 20) / self.flows.len()).min(1 << 20) as i32)?;
        self.watch(socket, Role::Receiver(flow)).map(drop)
    }

    fn pareto(&mut self, mean: Duration) -> Duration {
        let scale = (PARETO_SHAPE - 1.0) / PARETO_SHAPE;
        mean.mul_f64((scale / (1.0 - self.random.f64()).powf(1.0 / PARETO_SHAPE)).min(1000.0))
    }

    fn connect(&mut self, number: usize, now: Duration) -> Result<()> {
        let Flow { group: index, .. } = self.flows[number];
        let group = &self.job.setup.groups[index];
        let far = SocketAddr::new(self.network.flow_address(index, self.flows[number].index), PORT);
        if !group.load.is_tcp() {
            return self.datagrams.start(self.network, number, &mut self.flows[number], now);
        }
        let socket = self.socket(index, group.download.is_none())?;
        // A connection that is merely under way is reported as an error; a real one shows as no traffic.
        if group.download.is_some() {
            // NAT would change a port that two flows share, and the sender tells them apart by it.
            socket.bind(&SocketAddr::new(far.ip(), PORT + 1 + number as u16).into())?;
            let _ = socket
                .connect(&SocketAddr::new(self.network.node_address(&sender(index)), PORT).into());
        } else {
            let _ = socket.connect(&far.into());
        }
        self.flows[number].port =
            socket.local_addr()?.as_socket().map_or(0, |address| address.port());
        self.flows[number].began = now;
        self.flows[number].under_way = group.load.is_finite();
        if group.download.is_some() {
            return self.add_receiver(socket, number);
        }
        match group.load {
            Load::Bulk => self.flows[number].owed = u64::MAX,
            Load::Transfers { median, sigma, .. } => {
                self.flows[number].owed = log_normal(&mut self.random, median.0, sigma);
            }
            Load::Pages { median, sigma, .. } => {
                self.flows[number].owed =
                    self.pages[&index].size(self.job.seed, number, median.0, sigma);
            }
            _ => self.timers.push(Reverse((now, number, Timer::Produce))),
        }
        self.flows[number].sending = Some(self.watch(socket, Role::Sender(number))?);
        Ok(())
    }

    fn fire(&mut self, number: usize, timer: Timer, due: Duration) -> Result<()> {
        let bytes = |rate: u64, time: Duration| (rate as f64 * time.as_secs_f64()) as u64;
        match (timer, self.job.setup.groups[self.flows[number].group].load) {
            _ if self.flows[number].stopped => {}
            (Timer::Connect, _) => self.connect(number, due)?,
            (Timer::Serve, _) => self.flows[number].owed = u64::MAX,
            (Timer::Produce, Load::OnOff { rate, on, off }) => {
                let mut next = due + ON_OFF_TICK;
                if due < self.flows[number].on_until {
                    self.flows[number].owed += bytes(rate.0, ON_OFF_TICK);
                } else {
                    next = due + self.pareto(off.get());
                    self.flows[number].on_until = next + self.pareto(on.get());
                }
                self.timers.push(Reverse((next, number, timer)));
            }
            (Timer::Produce, _) => {}
            (Timer::Stop, _) => {
                self.flows[number].stopped = true;
                if let Some((socket, _)) =
                    self.flows[number].sending.and_then(|key| self.sockets.remove(&key))
                {
                    socket.set_linger(Some(Duration::ZERO))?;
                }
            }
        }
        self.write(number);
        Ok(())
    }

    fn write(&mut self, number: usize) {
        let flow = &mut self.flows[number];
        let Some((key, (socket, _))) =
            flow.sending.and_then(|key| Some((key, self.sockets.get(&key)?)))
        else {
            return;
        };
        let load = self.job.setup.groups[flow.group].load;
        while flow.owed != 0 {
            let wanted = flow.owed.min(self.buffer.len() as u64) as usize;
            let Ok(written) = socket.send(&self.buffer[..wanted]) else { return };
            flow.owed -= written as u64;
        }
        if load.is_finite() {
            self.sockets.remove(&key);
        }
    }

    fn read(&mut self, key: u64, number: usize) {
        let ended = loop {
            let Some((socket, _)) = self.sockets.get(&key) else { return };
            match recv(
                socket.as_raw_fd(),
                &mut self.buffer,
                MsgFlags::MSG_TRUNC | MsgFlags::MSG_DONTWAIT,
            ) {
                Ok(0) => break true,
                Ok(bytes) => self.flows[number].received += bytes as u64,
                Err(nix::errno::Errno::EAGAIN) => return,
                Err(_) => break false,
            }
        };
        self.sockets.remove(&key);
        self.finish(number, ended);
    }

    /// Schedules what follows a connection that has `ended` in order, or has been reset.
    fn finish(&mut self, number: usize, ended: bool) {
        let Flow { group, index, began, .. } = self.flows[number];
        let now = self.start.elapsed();
        if !std::mem::take(&mut self.flows[number].under_way) {
            return;
        }
        self.completions.extend(ended.then_some((began, now.saturating_sub(began))));
        if let Load::Transfers { pause, .. } = self.job.setup.groups[group].load {
            let pause = pause.get().mul_f64(-(1.0 - self.random.f64()).ln());
            self.timers.push(Reverse((now + pause, number, Timer::Connect)));
        }
        let Some(page) = self.pages.get_mut(&group) else { return };
        if let Some(load) = page.finish_object(now) {
            self.page_loads.extend(ended.then_some(load));
            let objects = (number - index..).take(page.missing);
            self.timers.extend(objects.map(|flow| Reverse((page.began, flow, Timer::Connect))));
        }
    }

    /// The objects of pages that are still loading.
    pub fn loading(&self) -> impl Iterator<Item = (usize, Duration)> + '_ {
        let flows = self.flows.iter().filter(|it| it.under_way && !it.stopped);
        flows.filter(|it| self.pages.contains_key(&it.group)).map(|it| (it.group, it.began))
    }

    /// Those of transfers and objects, and those of whole pages. What is still loading counts with
    /// its time so far, or a stall would improve the figures.
    pub fn completions(&self) -> [Vec<Completion>; 2] {
        let so_far = |began: Duration| (began, self.start.elapsed().saturating_sub(began));
        let objects = self.loading().map(|(_, began)| so_far(began));
        let pages = self.loading().collect::<HashMap<_, _>>().into_values().map(so_far);
        [
            self.completions.iter().copied().chain(objects).collect(),
            self.page_loads.iter().copied().chain(pages).collect(),
        ]
    }

    /// The group, index and sender of each bulk flow.
    pub fn senders(&self) -> impl Iterator<Item = Result<(usize, usize, Sender)>> + '_ {
        let bulk =
            self.flows.iter().filter(|it| self.job.setup.groups[it.group].load == Load::Bulk);
        bulk.filter_map(|flow| {
            let (socket, _) = self.sockets.get(&flow.sending?)?;
            Some(Sender::of(socket).map(|sender| (flow.group, flow.index, sender)))
        })
    }

    fn accept(&mut self, key: u64, group: usize) -> Result<()> {
        while let Ok((socket, peer)) = self.sockets[&key].0.accept() {
            socket.set_nonblocking(true)?;
            let think = self.job.setup.groups[group].download;
            let far = if think.is_some() { peer } else { socket.local_addr()? };
            let Some(far) = far.as_socket() else { continue };
            // NAT hides a flow's address, but usually keeps its port.
            let by_port =
                || self.flows.iter().position(|it| (it.group, it.port) == (group, far.port()));
            let Some(number) = self.by_address.get(&far.ip()).copied().or_else(by_port) else {
                continue;
            };
            if let Some(think) = think {
                self.flows[number].sending = Some(self.watch(socket, Role::Sender(number))?);
                self.timers.push(Reverse((
                    self.start.elapsed() + think.get(),
                    number,
                    Timer::Serve,
                )));
            } else {
                self.add_receiver(socket, number)?;
            }
        }
        Ok(())
    }

    /// Reads whatever has arrived, so that each flow's `received` is up to date.
    pub fn drain(&mut self) {
        let receiver = |(key, (_, role)): (&u64, &(Socket, Role))| {
            if let Role::Receiver(flow) = role {
                Some((*key, *flow))
            } else {
                None
            }
        };
        for (key, flow) in self.sockets.iter().filter_map(receiver).collect::<Vec<_>>() {
            self.read(key, flow);
        }
        self.datagrams.drain(&mut self.flows, self.start.elapsed());
    }

    /// Keeps the traffic going until `deadline`.
    pub fn run_until(&mut self, deadline: Duration) -> Result<()> {
        let mut events = [EpollEvent::empty(); 64];
        loop {
            let now = self.start.elapsed();
            while let Some(Reverse((due, flow, timer))) =
                self.timers.peek().copied().filter(|next| next.0 .0 <= now)
            {
                self.timers.pop();
                self.fire(flow, timer, due)?;
            }
            self.datagrams.tick(&mut self.flows, self.start, now)?;
            if now >= deadline {
                return Ok(());
            }
            let wake = self.timers.peek().map_or(deadline, |next| next.0 .0.min(deadline));
            let wake = wake.min(self.datagrams.next_due().unwrap_or(wake));
            let timeout =
                EpollTimeout::try_from(wake.saturating_sub(now).as_micros().div_ceil(1000))
                    .unwrap_or(EpollTimeout::MAX);
            let count = self
                .epoll
                .wait(&mut events, timeout)
                .or_else(|errno| (errno == nix::errno::Errno::EINTR).then_some(0).ok_or(errno))?;
            for key in events[..count].iter().map(EpollEvent::data) {
                match self.sockets.get(&key) {
                    Some(&(_, Role::Listener(group))) => self.accept(key, group)?,
                    Some(&(_, Role::Sender(flow))) => self.write(flow),
                    Some(&(_, Role::Receiver(flow))) => self.read(key, flow),
                    None if key == DATAGRAMS => {
                        self.datagrams.drain(&mut self.flows, self.start.elapsed())
                    }
                    None => {}
                }
            }
        }
    }
}
