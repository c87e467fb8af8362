// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Stands in for routers that quote as little as RFC 792 allows, which Linux cannot be made to do.

use anyhow::Result;
use socket2::{Domain, Protocol, Socket, Type};
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};

const TIME_EXCEEDED: u8 = 11;
/// The headers of IP and ICMP, and the quoted ones of IP and UDP.
const CURT: usize = 20 + 8 + 20 + 8;

/// Delivers each longer "time exceeded" to this host once more, cut short. Its checksum holds only if
/// what is cut off was zeros.
pub fn run() -> Result<()> {
    crate::guest::require_guest()?;
    let mut socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?;
    socket.set_header_included_v4(true)?;
    let mut packet = [0; 576];
    loop {
        if socket.read(&mut packet)? > CURT && packet[20] == TIME_EXCEEDED {
            let to = Ipv4Addr::new(packet[16], packet[17], packet[18], packet[19]);
            socket.send_to(&packet[..CURT], &SocketAddr::from((to, 0)).into())?;
        }
    }
}
