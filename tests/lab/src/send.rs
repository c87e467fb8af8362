// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends packets that answer to nothing, for the guest tests.

use crate::guest::set_tos;
use crate::scenario::quantity::Rate;
use anyhow::{ensure, Result};
use nix::libc;
use nix::sys::socket::{self, sockopt};
use socket2::{Domain, Protocol, Socket, Type};
use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

pub const ECT_0: u8 = 2;
const DISCARD: u16 = 9;

#[derive(clap::Args)]
pub struct Arguments {
    to: IpAddr,
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// UDP payload
    #[arg(long, default_value_t = 1000)]
    size: usize,
    /// Segments in each packet, by UDP GSO
    #[arg(long, default_value_t = 1)]
    segments: usize,
    /// Source ports to go round
    #[arg(long, default_value_t = 1)]
    flows: u16,
    /// Of whole Ethernet frames [default: all at once]
    #[arg(long, value_parser = |text: &str| Rate::try_from(text.to_owned()))]
    rate: Option<Rate>,
    #[arg(long)]
    ecn: bool,
    /// The byte of the DSCP and the ECN bits
    #[arg(long, default_value_t = 0, conflicts_with = "ecn")]
    tos: u8,
    /// Send TCP SYNs instead
    #[arg(long)]
    syn: bool,
    /// Wrap each packet in PPPoE, and put it straight on this device
    #[arg(long, value_name = "DEVICE")]
    pppoe: Option<String>,
    /// Wrap each packet in a frame of batman-adv, and put it straight on this device
    #[arg(long, value_name = "DEVICE", conflicts_with = "pppoe")]
    batman: Option<String>,
    /// Write each packet to this tap device, as a virtual machine would. With --segments it is TCP
    #[arg(long, value_name = "DEVICE")]
    tap: Option<String>,
    /// The UDP destination port
    #[arg(long, default_value_t = DISCARD)]
    port: u16,
}

impl Arguments {
    fn tos(&self) -> u8 {
        if self.ecn {
            ECT_0
        } else {
            self.tos
        }
    }
}

/// A tap device that takes virtio's header before each frame.
pub fn open_tap(device: &str) -> Result<File> {
    open_tap_with(device, libc::IFF_VNET_HDR)
}

/// A tap device with these flags, or another queue of one.
#[allow(unsafe_code)]
pub fn open_tap_with(device: &str, flags: i32) -> Result<File> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | flags) as u16;
    ensure!(device.len() < libc::IFNAMSIZ, "the device's name is too long");
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..device.len()].copy_from_slice(device.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: The call reads and writes an `ifreq`, for which `request` has room.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    nix::errno::Errno::result(result)?;
    Ok(file)
}

pub const VIRTIO_HEADER: usize = 10;

/// What a virtual machine puts before an IPv4 packet of TCP or UDP that is to be cut into segments
/// with so much payload.
pub fn virtio_header(tcp: bool, payload: usize) -> Vec<u8> {
    const NEEDS_CHECKSUM: u8 = 1;
    let (kind, headers, checksum_at) = if tcp { (1, 54, 16) } else { (5, 42, 6) };
    let sizes = [headers, payload as u16, 34, checksum_at].map(u16::to_ne_bytes).concat();
    [&[NEEDS_CHECKSUM, kind][..], &sizes].concat()
}

fn tap_frame(arguments: &Arguments, to: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    let (virtio, protocol, transport) = if arguments.segments > 1 {
        (virtio_header(true, arguments.size), 6, tcp_header(1024, 0, 0x10))
    } else {
        let header = [1024, arguments.port, 8 + payload.len() as u16, 0];
        (vec![0; VIRTIO_HEADER], 17, header.map(u16::to_be_bytes).concat())
    };
    let ip = ipv4_header(to, protocol, 0, transport.len() + payload.len());
    [&virtio, &ethernet_header(0x0800), &ip, &transport, payload].concat()
}

/// An IPv4 header from 10.9.0.1, with its checksum.
pub fn ipv4_header(to: Ipv4Addr, protocol: u8, tos: u8, payload: usize) -> Vec<u8> {
    let length = (20 + payload as u16).to_be_bytes();
    let mut header = [
        &[0x45, tos][..],
        &length,
        &[0, 0, 0x40, 0, 64, protocol, 0, 0, 10, 9, 0, 1],
        &to.octets(),
    ]
    .concat();
    let sum: u32 =
        header.chunks(2).map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]]))).sum();
    header[10..12].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
    header
}

/// A TCP header without options or checksum.
pub fn tcp_header(port: u16, sequence: u32, flags: u8) -> Vec<u8> {
    [
        &port.to_be_bytes()[..],
        &DISCARD.to_be_bytes(),
        &sequence.to_be_bytes(),
        &[0, 0, 0, 0, 0x50, flags, 0xff, 0xff, 0, 0, 0, 0],
    ]
    .concat()
}

pub fn udp_header(port: u16, payload: usize) -> Vec<u8> {
    [port, DISCARD, 8 + payload as u16, 0].map(u16::to_be_bytes).concat()
}

pub fn ethernet_header(ethertype: u16) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1][..], &ethertype.to_be_bytes()].concat()
}

/// A socket that puts whole frames on a device, through its qdisc.
pub fn frame_socket(device: &str) -> Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let is_device = |it: &nix::ifaddrs::InterfaceAddress| it.interface_name == device;
    let address = nix::ifaddrs::getifaddrs()?
        .filter(is_device)
        .find_map(|it| it.address?.as_link_addr().copied());
    socket::bind(
        socket.as_raw_fd(),
        &address.ok_or_else(|| anyhow::anyhow!("there is no device {device}"))?,
    )?;
    socket::setsockopt(&socket, sockopt::SndBufForce, &(512 << 20))?;
    Ok(socket)
}

/// An IPv4 packet in a frame of PPPoE, or else in a unicast one of batman-adv's version 15.
fn wrapped(ip: Vec<u8>, pppoe: bool) -> Vec<u8> {
    if pppoe {
        let header = [0x1100, 1, 2 + ip.len() as u16, 0x21].map(u16::to_be_bytes).concat();
        return [ethernet_header(0x8864), header, ip].concat();
    }
    let header = vec![0x40, 15, 50, 0, 2, 0, 0, 0, 0, 2];
    [ethernet_header(0x4305), header, ethernet_header(0x0800), ip].concat()
}

fn udp_socket(arguments: &Arguments) -> Result<Socket> {
    let to = SocketAddr::new(arguments.to, DISCARD);
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
    // A user namespace may not force it, and must do with the default.
    let _ = socket::setsockopt(&socket, sockopt::SndBufForce, &(64 << 20));
    set_tos(&socket, to.is_ipv6(), arguments.tos().into())?;
    if arguments.segments > 1 {
        socket::setsockopt(&socket, sockopt::UdpGsoSegment, &(arguments.size as i32))?;
    }
    Ok(socket)
}

pub fn run(arguments: &Arguments) -> Result<()> {
    crate::guest::require_guest()?;
    ensure!(arguments.flows != 0, "there must be a flow");
    let (to, payload) = (
        SocketAddr::new(arguments.to, arguments.port).into(),
        vec![0; arguments.size * arguments.segments],
    );
    let device = arguments.pppoe.as_ref().or(arguments.batman.as_ref());
    let sockets = match device {
        Some(device) => vec![frame_socket(device)?],
        None if arguments.syn => vec![Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::TCP))?],
        None => (0..arguments.flows).map(|_| udp_socket(arguments)).collect::<Result<_>>()?,
    };
    let mut tap = arguments.tap.as_deref().map(open_tap).transpose()?;
    if tap.is_some() {
        // A bridge hears of the carrier up to a second later, and drops frames until then.
        std::thread::sleep(Duration::from_millis(1500));
    }
    let frames = if arguments.syn { 54 } else { (arguments.size + 42) * arguments.segments };
    let start = Instant::now();
    for number in 0..arguments.count {
        if let Some(rate) = arguments.rate {
            let due = Duration::from_secs_f64(number as f64 * frames as f64 / rate.0 as f64);
            if let Some(wait) = due.checked_sub(start.elapsed()) {
                std::thread::sleep(wait);
            }
        }
        let flow = (number % u64::from(arguments.flows)) as u16;
        let socket = &sockets[usize::from(flow) % sockets.len()];
        let sent = match (device, &mut tap, arguments.to) {
            (_, Some(tap), IpAddr::V4(address)) => {
                tap.write(&tap_frame(arguments, address, &payload))
            }
            (Some(_), _, IpAddr::V4(address)) => {
                let ip = [
                    ipv4_header(address, 17, arguments.tos(), 8 + payload.len()),
                    udp_header(1024 + flow, payload.len()),
                    payload.clone(),
                ]
                .concat();
                socket.send(&wrapped(ip, arguments.pppoe.is_some()))
            }
            _ if arguments.syn => socket.send_to(&tcp_header(flow, fastrand::u32(..), 0x02), &to),
            _ => socket.send_to(&payload, &to),
        };
        // A drop is what many tests are after, and some take the link down.
        let expected = [libc::ENOBUFS, libc::ENETUNREACH, libc::ENETDOWN, libc::EINVAL];
        if sent
            .as_ref()
            .is_err_and(|error| !error.raw_os_error().is_some_and(|code| expected.contains(&code)))
        {
            sent?;
        }
    }
    Ok(())
}
