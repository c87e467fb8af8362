// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Puts probes on the wire, and reads their answers.

use super::reflector::{Answer, Stamp, Target};
use crate::eaqm::key::Key;
use crate::eaqm::socket::{Datagram, ProbeSocket};
use crate::eaqm::wire::{Body, Cookie, Message};
use crate::random;
use anyhow::{Context, Result};
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

/// ICMP's types for a request and its reply.
const ECHO: (u8, u8) = (8, 0);
const TIMESTAMP: (u8, u8) = (13, 14);
const ECHO_V6: (u8, u8) = (128, 129);
/// Packets read from a socket in one go, so that a flood cannot stop the work.
const READ_BUDGET: usize = 256;

/// The bytes of a probe's frame or of its answer's, whichever is longer.
pub(super) fn size(target: &Target) -> f64 {
    match target {
        Target::Icmp(IpAddr::V4(_)) => 54.0,
        Target::Icmp(IpAddr::V6(_)) => 66.0,
        Target::Agent(address) if address.is_ipv4() => 130.0,
        Target::Agent(_) => 150.0,
    }
}

/// An ICMP request. The token is its sequence number and the four bytes after that, which the reply
/// repeats whatever its type. The kernel redoes the checksum for IPv6.
fn request(kind: u8, identifier: u16, token: u64) -> Vec<u8> {
    let times: &[u8] = if kind == TIMESTAMP.0 { &[0; 8] } else { &[] };
    let mut bytes =
        [&[kind, 0, 0, 0][..], &identifier.to_be_bytes(), &token.to_be_bytes()[2..], times]
            .concat();
    let sum: u32 = bytes.chunks(2).map(|it| u32::from(u16::from_be_bytes([it[0], it[1]]))).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    bytes[2..4].copy_from_slice(&(!(sum + (sum >> 16)) as u16).to_be_bytes());
    bytes
}

/// The token and timestamp of a reply to one of our requests.
fn reply(packet: &[u8], ipv6: bool, identifier: u16) -> Option<(u64, Stamp)> {
    let header = if ipv6 { 0 } else { usize::from(packet.first()? & 0xf) * 4 };
    let (&[kind, 0, _, _, high, low, a, b, c, d, e, f], rest) =
        packet.get(header..)?.split_first_chunk()?
    else {
        return None;
    };
    let stamp = match kind {
        _ if [high, low] != identifier.to_be_bytes() => return None,
        _ if kind == if ipv6 { ECHO_V6.1 } else { ECHO.1 } => Stamp::None,
        _ if kind == TIMESTAMP.1 && !ipv6 => Stamp::Icmp(u32::from_be_bytes(*rest.first_chunk()?)),
        _ => return None,
    };
    Some((u64::from_be_bytes([0, 0, a, b, c, d, e, f]), stamp))
}

/// A target, and our side of the talk with it.
struct Peer {
    target: Target,
    sequence: u64,
    /// These are for an agent. To claim its whole list of prefixes keeps its replies short.
    session: u64,
    cookie: Cookie,
    list: (u64, u32),
}

pub(super) struct Channel {
    /// ICMP, ICMPv6 and UDP, where they are needed.
    sockets: [Option<ProbeSocket>; 3],
    peers: Vec<Peer>,
    identifier: u16,
    key: Option<Key>,
}

fn socket_for(target: Target) -> usize {
    match target {
        Target::Icmp(address) => address.is_ipv6().into(),
        Target::Agent(_) => 2,
    }
}

impl Channel {
    /// Probes leave by `device`, whatever other ways there are.
    pub(super) fn open(device: &str, targets: &[Target], key: Option<Key>) -> Result<Self> {
        let (mut sockets, mut peers) = ([None, None, None], Vec::new());
        for &target in targets {
            let socket = match target {
                Target::Icmp(address) => {
                    ProbeSocket::icmp(address.is_ipv6()).with_context(|| {
                        format!(
                            "cannot open a socket for ICMP to {address}, which needs CAP_NET_RAW"
                        )
                    })?
                }
                Target::Agent(_) => ProbeSocket::bind(0, &[])?,
            };
            socket.keep_to(device).with_context(|| format!("cannot bind a socket to {device}"))?;
            sockets[socket_for(target)] = Some(socket);
            peers.push(Peer {
                target,
                sequence: 0,
                session: random()?,
                cookie: Cookie::default(),
                list: (0, 0),
            });
        }
        Ok(Self { sockets, peers, identifier: random()? as u16, key })
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().flatten().map(AsFd::as_fd)
    }

    /// Returns the probe's token, and when it left.
    pub(super) fn send(&mut self, reflector: usize, wants_time: bool) -> io::Result<(u64, u64)> {
        let peer = &mut self.peers[reflector];
        peer.sequence += 1;
        let (token, bytes, to) = match (peer.target, &self.key) {
            (Target::Icmp(address), _) => {
                let kind = match address {
                    IpAddr::V6(_) => ECHO_V6,
                    IpAddr::V4(_) if wants_time => TIMESTAMP,
                    IpAddr::V4(_) => ECHO,
                };
                // Nobody off the path can guess it.
                let token = ((peer.sequence & 0xffff) << 32) | u64::from(getrandom::u32()?);
                (token, request(kind.0, self.identifier, token), (address, 0).into())
            }
            (Target::Agent(address), Some(key)) => {
                let body =
                    Body::Probe { cookie: peer.cookie, digest: peer.list.0, offset: peer.list.1 };
                let message = Message { session: peer.session, sequence: peer.sequence, body };
                (peer.sequence, message.seal(key), address)
            }
            (Target::Agent(_), None) => return Err(io::ErrorKind::InvalidInput.into()),
        };
        let socket =
            self.sockets[socket_for(peer.target)].as_ref().ok_or(io::ErrorKind::NotConnected)?;
        Ok((token, socket.probe(&bytes, to)?))
    }

    fn of_reflector(&self, datagram: &Datagram) -> Option<Answer> {
        let from = datagram.from?.ip();
        let reflector = self.peers.iter().position(|it| it.target == Target::Icmp(from))?;
        let (token, stamp) = reply(&datagram.bytes, from.is_ipv6(), self.identifier)?;
        Some(Answer { reflector, token, arrived: datagram.at, stamp })
    }

    fn of_agent(&mut self, datagram: &Datagram) -> Option<Answer> {
        let message = Message::open(self.key.as_ref()?, &datagram.bytes)?;
        let reflector = self.peers.iter().position(|it| it.session == message.session)?;
        let peer = &mut self.peers[reflector];
        match message.body {
            Body::Reply(it) => {
                peer.list = (it.digest, it.total);
                let stamp = Stamp::Agent { epoch: it.epoch, arrived: it.arrived, left: it.left };
                return Some(Answer {
                    reflector,
                    token: message.sequence,
                    arrived: datagram.at,
                    stamp,
                });
            }
            Body::Challenge(cookie) => peer.cookie = cookie,
            Body::Probe { .. } => {}
        }
        None
    }

    /// The answers that have come, which may be repeated or made up until their tokens are checked.
    pub(super) fn answers(&mut self) -> Vec<Answer> {
        let [icmp, icmp_v6, udp] = self.sockets.each_ref().map(|socket| {
            socket.as_ref().map(ProbeSocket::read_errors);
            std::iter::from_fn(|| socket.as_ref()?.receive()).take(READ_BUDGET).collect::<Vec<_>>()
        });
        let mut answers: Vec<Answer> = udp.iter().filter_map(|it| self.of_agent(it)).collect();
        answers.extend(icmp.iter().chain(&icmp_v6).filter_map(|it| self.of_reflector(it)));
        answers.sort_by_key(|it| it.arrived);
        answers
    }
}
