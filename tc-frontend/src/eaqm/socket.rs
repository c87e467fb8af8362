// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A UDP socket for both IP versions, with the kernel's timestamps on the monotonic clock.

use super::wire::LONGEST;
use crate::daemon::{now, read_clock};
use crate::prefix;
use anyhow::{ensure, Context, Result};
use nix::libc;
use nix::sys::socket::{
    bind, recvmsg, sendmsg, setsockopt, socket, sockopt, AddressFamily, ControlMessage,
    ControlMessageOwned, MsgFlags, SockFlag, SockType, SockaddrStorage, TimestampingFlag,
    Timestamps,
};
use nix::sys::time::{TimeSpec, TimeValLike};
use nix::time::ClockId;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

/// The kernel stamps packets with the real-time clock, which can be set at any moment.
pub(super) fn to_monotonic(stamp: TimeSpec) -> u64 {
    const OLDEST: i64 = 10_000_000_000;
    // The order of the two readings makes the result err a little on the late side.
    let (real, now) = (read_clock(ClockId::CLOCK_REALTIME), now());
    let age = real - stamp.num_nanoseconds();
    now.saturating_sub(if (0..OLDEST).contains(&age) { age as u64 } else { 0 })
}

pub(super) fn ip_of(address: libc::in_addr) -> IpAddr {
    address.s_addr.to_ne_bytes().into()
}

pub(super) struct Datagram {
    pub(super) bytes: Vec<u8>,
    pub(super) from: Option<SocketAddr>,
    /// The address of ours that it was sent to.
    pub(super) to: Option<IpAddr>,
    pub(super) at: u64,
}

pub(super) struct ProbeSocket {
    socket: UdpSocket,
    ipv6: bool,
    sources: Vec<IpAddr>,
}

impl AsFd for ProbeSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl ProbeSocket {
    /// `sources` are the addresses that probes leave from, where the route is not to choose.
    pub(super) fn bind(port: u16, sources: &[IpAddr]) -> Result<Self> {
        let sources: Vec<IpAddr> = sources.iter().map(IpAddr::to_canonical).collect();
        for (index, source) in sources.iter().enumerate() {
            ensure!(
                sources[..index].iter().all(|it| it.is_ipv4() != source.is_ipv4()),
                "give one --source for each IP version"
            );
            ensure!(!source.is_multicast(), "{source} cannot be a source");
            UdpSocket::bind((*source, 0))
                .with_context(|| format!("the source {source} is not an address of this host"))?;
        }
        let open = |family| {
            socket(
                family,
                SockType::Datagram,
                SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC,
                None,
            )
        };
        let (socket, any) = match open(AddressFamily::Inet6) {
            Ok(socket) => (socket, IpAddr::from(Ipv6Addr::UNSPECIFIED)),
            Err(_) => (open(AddressFamily::Inet)?, IpAddr::from(Ipv4Addr::UNSPECIFIED)),
        };
        if any.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6V6Only, &false)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        }
        // A probe is stamped before the qdisc, so that it counts the queue that the data meets there.
        let stamps = libc::SOF_TIMESTAMPING_SOFTWARE
            | libc::SOF_TIMESTAMPING_RX_SOFTWARE
            | libc::SOF_TIMESTAMPING_TX_SCHED
            | libc::SOF_TIMESTAMPING_OPT_TSONLY;
        setsockopt(&socket, sockopt::Timestamping, &TimestampingFlag::from_bits_retain(stamps))
            .context("cannot turn on kernel timestamps")?;
        // Room for a round of probes to thousands of peers. Without privilege the default must do.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &(8 << 20));
        let _ = setsockopt(&socket, sockopt::SndBufForce, &(8 << 20));
        bind(socket.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(any, port))).with_context(
            || format!("cannot listen on UDP port {port} (--port chooses another)"),
        )?;
        Ok(Self { socket: socket.into(), ipv6: any.is_ipv6(), sources })
    }

    /// Sends a probe, and returns when it entered the qdisc.
    pub(super) fn probe(&self, bytes: &[u8], to: SocketAddr) -> io::Result<u64> {
        let source =
            self.sources.iter().find(|it| it.is_ipv4() == to.ip().to_canonical().is_ipv4());
        self.send(bytes, source.copied(), to)
    }

    /// Answers from the address that was asked: a NAT or a stateful firewall passes nothing else.
    pub(super) fn answer(&self, bytes: &[u8], asked: &Datagram) {
        let Some(to) = asked.from else { return };
        // Some addresses can receive but not send. An answer that cannot be sent shows as silence.
        let _ = self.send(bytes, asked.to, to).or_else(|_| self.send(bytes, None, to));
    }

    fn send(&self, bytes: &[u8], from: Option<IpAddr>, mut to: SocketAddr) -> io::Result<u64> {
        if let (IpAddr::V4(address), true) = (to.ip(), self.ipv6) {
            to.set_ip(address.to_ipv6_mapped().into());
        }
        let (info4, info6);
        let source = match from {
            Some(IpAddr::V4(address)) if !self.ipv6 => {
                let address = libc::in_addr { s_addr: u32::from(address).to_be() };
                info4 =
                    libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
                Some(ControlMessage::Ipv4PacketInfo(&info4))
            }
            Some(address) => {
                let ipi6_addr = libc::in6_addr { s6_addr: prefix::bits(address).to_be_bytes() };
                info6 = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 };
                Some(ControlMessage::Ipv6PacketInfo(&info6))
            }
            None => None,
        };
        let (before, to) = (now(), SockaddrStorage::from(to));
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(bytes)],
            source.as_slice(),
            MsgFlags::empty(),
            Some(&to),
        )?;
        // A packet that waits for its neighbour's address is stamped later; that stamp is dropped.
        Ok(self.take_send_stamps().filter(|&at| at >= before).unwrap_or(before))
    }

    /// Empties the queue of transmit timestamps, and returns the first.
    pub(super) fn take_send_stamps(&self) -> Option<u64> {
        std::iter::from_fn(|| self.read(MsgFlags::MSG_ERRQUEUE)).map(|stamp| stamp.at).min()
    }

    pub(super) fn receive(&self) -> Option<Datagram> {
        self.read(MsgFlags::empty())
    }

    fn read(&self, flags: MsgFlags) -> Option<Datagram> {
        // One byte more, so that an oversized packet does not pass for its own beginning.
        let mut bytes = vec![0; LONGEST + 1];
        let mut control = nix::cmsg_space!(Timestamps, libc::in6_pktinfo, [u8; 128]);
        let mut buffers = [IoSliceMut::new(&mut bytes)];
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut buffers,
            Some(&mut control),
            flags,
        )
        .ok()?;
        let (mut stamp, mut to) = (None, None);
        for control in message.cmsgs().into_iter().flatten() {
            match control {
                ControlMessageOwned::ScmTimestampsns(stamps) => stamp = Some(stamps.system),
                ControlMessageOwned::Ipv4PacketInfo(info) => to = Some(ip_of(info.ipi_spec_dst)),
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    to = Some(info.ipi6_addr.s6_addr.into())
                }
                _ => {}
            }
        }
        let from = message.address.and_then(|address| {
            let ipv4 = address.as_sockaddr_in().map(|it| SocketAddr::V4((*it).into()));
            ipv4.or(address.as_sockaddr_in6().map(|it| SocketAddr::V6((*it).into())))
        });
        let length = message.bytes;
        bytes.truncate(length);
        Some(Datagram { bytes, from, to, at: stamp.map_or_else(now, to_monotonic) })
    }
}
