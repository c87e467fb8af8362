// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A socket for probes, with the kernel's timestamps on the monotonic clock.

use super::wire::LONGEST;
use crate::daemon::{now, read_clock};
use crate::prefix;
use anyhow::{ensure, Context, Result};
use nix::libc;
use nix::sys::socket::{
    bind, recvmsg, sendmsg, setsockopt, socket, sockopt, AddressFamily, ControlMessage,
    ControlMessageOwned, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrStorage,
    TimestampingFlag, Timestamps,
};
use nix::sys::time::{TimeSpec, TimeValLike};
use nix::time::ClockId;
use std::cell::RefCell;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

/// ICMP's origin, type and code for "hop limit exceeded in transit".
const EXPIRED: [(u8, u8, u8); 2] =
    [(libc::SO_EE_ORIGIN_ICMP, 11, 0), (libc::SO_EE_ORIGIN_ICMP6, 3, 0)];
/// Errors that are read in one go, and kept, so that a flood of them cannot stop the probing.
const MOST_ERRORS: usize = 64;

/// The kernel stamps packets with the real-time clock, which can be set at any moment.
fn to_monotonic(stamp: TimeSpec) -> u64 {
    const OLDEST: i64 = 10_000_000_000;
    // The order of the two readings makes the result err a little on the late side.
    let (real, now) = (read_clock(ClockId::CLOCK_REALTIME), now());
    let age = real - stamp.num_nanoseconds();
    now.saturating_sub(if (0..OLDEST).contains(&age) { age as u64 } else { 0 })
}

fn ip_of(address: libc::in_addr) -> IpAddr {
    address.s_addr.to_ne_bytes().into()
}

pub(crate) struct Datagram {
    pub(crate) bytes: Vec<u8>,
    pub(crate) from: Option<SocketAddr>,
    /// The address of ours that it was sent to.
    to: Option<IpAddr>,
    pub(crate) at: u64,
    /// In the queue of errors: what happened, and who says so.
    error: Option<(libc::sock_extended_err, Option<IpAddr>)>,
}

/// A router's word that a packet's hop limit ran out.
pub(super) struct Expiry {
    /// Where the packet was going.
    pub(super) to: SocketAddr,
    /// As much of its payload as the router has quoted, which may be nothing.
    pub(super) quoted: Vec<u8>,
    pub(super) router: IpAddr,
    pub(super) at: u64,
}

pub(crate) struct ProbeSocket {
    /// It may be a raw one, which takes the same calls.
    socket: UdpSocket,
    ipv6: bool,
    sources: Vec<IpAddr>,
    expiries: RefCell<Vec<Expiry>>,
}

fn open(
    family: AddressFamily,
    kind: SockType,
    protocol: Option<SockProtocol>,
) -> Result<UdpSocket> {
    let socket = socket(family, kind, SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC, protocol)?;
    // A probe is stamped before the qdisc, so that it counts the queue that the data meets there.
    let stamps = libc::SOF_TIMESTAMPING_SOFTWARE
        | libc::SOF_TIMESTAMPING_RX_SOFTWARE
        | libc::SOF_TIMESTAMPING_TX_SCHED
        | libc::SOF_TIMESTAMPING_OPT_TSONLY;
    setsockopt(&socket, sockopt::Timestamping, &TimestampingFlag::from_bits_retain(stamps))
        .context("cannot turn on kernel timestamps")?;
    Ok(socket.into())
}

impl AsFd for ProbeSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl ProbeSocket {
    /// UDP, for both IP versions. `sources` are the addresses that probes leave from, where the route
    /// is not to choose.
    pub(crate) fn bind(port: u16, sources: &[IpAddr]) -> Result<Self> {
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
        let open = |family| open(family, SockType::Datagram, None);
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
        // Room for a round of probes to thousands of peers. Without privilege the default must do.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &(8 << 20));
        let _ = setsockopt(&socket, sockopt::SndBufForce, &(8 << 20));
        bind(socket.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(any, port))).with_context(
            || format!("cannot listen on UDP port {port} (--port chooses another)"),
        )?;
        Ok(Self { socket, ipv6: any.is_ipv6(), sources, expiries: RefCell::default() })
    }

    /// Raw ICMP, for one IP version. What it receives over IPv4 begins with the IP header.
    pub(crate) fn icmp(ipv6: bool) -> Result<Self> {
        let socket = match ipv6 {
            false => open(AddressFamily::Inet, SockType::Raw, Some(SockProtocol::Icmp))?,
            true => open(AddressFamily::Inet6, SockType::Raw, Some(SockProtocol::IcmpV6))?,
        };
        Ok(Self { socket, ipv6, sources: Vec::new(), expiries: RefCell::default() })
    }

    /// From now on it uses no other device, whatever the routes say.
    pub(crate) fn keep_to(&self, device: &str) -> nix::Result<()> {
        setsockopt(&self.socket, sockopt::BindToDevice, &device.into())
    }

    /// From now on it has [`Self::expiries`].
    pub(super) fn hear_routers(&self) -> nix::Result<()> {
        if self.ipv6 {
            setsockopt(&self.socket, sockopt::Ipv6RecvErr, &true)?;
        }
        setsockopt(&self.socket, sockopt::Ipv4RecvErr, &true)
    }

    /// Sends a probe, and returns when it entered the qdisc.
    pub(crate) fn probe(&self, bytes: &[u8], to: SocketAddr) -> io::Result<u64> {
        self.send(bytes, self.source_for(to), to, None)
    }

    /// Sends a packet with a hop limit. It has a probe's addresses and ports, and so takes its path.
    pub(super) fn scout(&self, bytes: &[u8], to: SocketAddr, hops: u8) -> io::Result<u64> {
        self.send(bytes, self.source_for(to), to, Some(hops.into()))
    }

    fn source_for(&self, to: SocketAddr) -> Option<IpAddr> {
        self.sources.iter().copied().find(|it| it.is_ipv4() == to.ip().to_canonical().is_ipv4())
    }

    /// Answers from the address that was asked: a NAT or a stateful firewall passes nothing else.
    pub(super) fn answer(&self, bytes: &[u8], asked: &Datagram) {
        let Some(to) = asked.from else { return };
        // Some addresses can receive but not send. An answer that cannot be sent shows as silence.
        let _ = self.send(bytes, asked.to, to, None).or_else(|_| self.send(bytes, None, to, None));
    }

    fn send(
        &self,
        bytes: &[u8],
        from: Option<IpAddr>,
        mut to: SocketAddr,
        hops: Option<libc::c_int>,
    ) -> io::Result<u64> {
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
        let limit = hops.as_ref().map(match to.ip().to_canonical() {
            IpAddr::V4(_) => ControlMessage::Ipv4Ttl,
            IpAddr::V6(_) => ControlMessage::Ipv6HopLimit,
        });
        let controls: Vec<ControlMessage<'_>> = source.into_iter().chain(limit).collect();
        let (before, to) = (now(), SockaddrStorage::from(to));
        let send = || {
            sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(bytes)],
                &controls,
                MsgFlags::empty(),
                Some(&to),
            )
        };
        // An ICMP error about any earlier packet fails the next call, once.
        send().or_else(|_| send())?;
        // A packet that waits for its neighbour's address is stamped later; that stamp is dropped.
        Ok(self.read_errors().filter(|&at| at >= before).unwrap_or(before))
    }

    /// Empties the queue of errors. It keeps the expiries, and returns the first transmit timestamp.
    pub(crate) fn read_errors(&self) -> Option<u64> {
        let (mut stamp, mut expiries) = (None, self.expiries.borrow_mut());
        for it in std::iter::from_fn(|| self.read(MsgFlags::MSG_ERRQUEUE)).take(MOST_ERRORS) {
            let Some((what, router)) = it.error else { continue };
            if what.ee_origin == libc::SO_EE_ORIGIN_TIMESTAMPING {
                stamp = stamp.or(Some(it.at));
            } else if let Some((to, router)) = it.from.zip(router) {
                let has_expired = EXPIRED.contains(&(what.ee_origin, what.ee_type, what.ee_code));
                if has_expired && expiries.len() < MOST_ERRORS {
                    expiries.push(Expiry { to, quoted: it.bytes, router, at: it.at });
                }
            }
        }
        stamp
    }

    /// Those that have been read since the last call.
    pub(super) fn expiries(&self) -> Vec<Expiry> {
        self.expiries.take()
    }

    pub(crate) fn receive(&self) -> Option<Datagram> {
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
        let (mut stamp, mut to, mut error) = (None, None, None);
        for control in message.cmsgs().into_iter().flatten() {
            match control {
                ControlMessageOwned::ScmTimestampsns(stamps) => stamp = Some(stamps.system),
                ControlMessageOwned::Ipv4PacketInfo(info) => to = Some(ip_of(info.ipi_spec_dst)),
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    to = Some(info.ipi6_addr.s6_addr.into())
                }
                ControlMessageOwned::Ipv4RecvErr(what, from) => {
                    error = Some((what, from.map(|it| ip_of(it.sin_addr))))
                }
                ControlMessageOwned::Ipv6RecvErr(what, from) => {
                    error = Some((what, from.map(|it| it.sin6_addr.s6_addr.into())))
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
        Some(Datagram { bytes, from, to, at: stamp.map_or_else(now, to_monotonic), error })
    }
}
