// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads headers from untrusted bytes.

use super::{flags, Headers, Inner, TCP, UDP};
use crate::random::fold;
use aqm_proto::table::mapped;

/// [`parse`] is of no use on bytes beyond this many.
pub const LONGEST_HEADERS: usize = 256;

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
const VLAN: u16 = 0x8100;
const QINQ: u16 = 0x88a8;
const PPPOE: u16 = 0x8864;
/// More fragments, and the offset.
const FRAGMENT_BITS: u16 = 0x3fff;
const TCP_FLAG_BITS: u16 = 0x1ff;
const MOST_TAGS: usize = 4;
const MOST_EXTENSIONS: usize = 4;
const MOST_TUNNELS: usize = 2;
const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
/// What GRE calls a whole Ethernet frame.
const BRIDGED: u16 = 0x6558;
/// An IP header that ends beyond this leaves no room for a TCP header. It is not read, so that a
/// long chain loses the ports and not the addresses.
const DEEPEST: usize = LONGEST_HEADERS - 84;

/// Why a packet has no [`Headers`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unparsed {
    /// The bytes end inside a header.
    Truncated,
    /// It is not IP.
    Foreign,
}

#[inline(always)]
pub(super) fn chunk<const N: usize>(bytes: &[u8], at: usize) -> Result<&[u8; N], Unparsed> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(Unparsed::Truncated)
}

#[inline(always)]
fn be16(bytes: &[u8], at: usize) -> Result<u16, Unparsed> {
    chunk(bytes, at).copied().map(u16::from_be_bytes)
}

#[inline(always)]
pub(super) fn be32(bytes: &[u8], at: usize) -> Result<u32, Unparsed> {
    chunk(bytes, at).copied().map(u32::from_be_bytes)
}

/// As [`parse`], for the usual packet only: untagged and whole TCP or UDP, in IPv4 without options
/// or IPv6 without extensions. Its offsets are constants, which makes it a third of the work.
#[inline(always)]
pub fn parse_plain<'a>(
    ethertype: u16,
    bytes: &'a [u8],
    length: u32,
    headers: &mut Headers<'a>,
) -> Option<()> {
    parse_plain_dscp(ethertype, bytes, length, headers).map(drop)
}

/// As [`parse_plain`], and returns the [`dscp`](super::dscp).
#[inline(always)]
pub fn parse_plain_dscp<'a>(
    ethertype: u16,
    bytes: &'a [u8],
    length: u32,
    headers: &mut Headers<'a>,
) -> Option<u8> {
    let (dscp, total, end, transport) = if ethertype == IPV4 {
        let (ip, transport) = bytes.split_first_chunk::<20>()?;
        if ip[0] != 0x45 || be16(ip, 6).ok()? & FRAGMENT_BITS != 0 {
            return None;
        }
        (headers.version, headers.ecn, headers.protocol) = (4, ip[1] & 3, ip[9]);
        (headers.source, headers.destination) =
            (mapped(be32(ip, 12).ok()?), mapped(be32(ip, 16).ok()?));
        (ip[1] >> 2, u32::from(be16(ip, 2).ok()?), 20, transport)
    } else {
        let (ip, transport) = bytes
            .split_first_chunk::<40>()
            .filter(|(ip, _)| ethertype == IPV6 && ip[0] >> 4 == 6)?;
        (headers.version, headers.ecn, headers.protocol) = (6, (ip[1] >> 4) & 3, ip[6]);
        headers.source = u128::from_be_bytes(*chunk(ip, 8).ok()?);
        headers.destination = u128::from_be_bytes(*chunk(ip, 24).ok()?);
        ((be16(ip, 0).ok()? >> 6) as u8 % 64, u32::from(be16(ip, 4).ok()?) + 40, 40, transport)
    };
    let size = if headers.protocol == TCP {
        let (tcp, rest) = transport.split_first_chunk::<20>()?;
        let size = u32::from(tcp[12] >> 4) * 4;
        headers.options = rest.get(..size.wrapping_sub(20) as usize)?;
        (headers.ports, headers.sequence) = (be32(tcp, 0).ok()?, be32(tcp, 4).ok()?);
        headers.flags = be16(tcp, 12).ok()? & TCP_FLAG_BITS;
        size
    } else {
        headers.ports = be32(transport, 0).ok().filter(|_| headers.protocol == UDP)?;
        (headers.sequence, headers.flags, headers.options) = (0, 0, &[]);
        8
    };
    headers.ip_offset = 0;
    headers.payload = total.checked_sub(end + size).filter(|_| total <= length)?;
    Some(dscp)
}

/// False only if the bytes start with the usual IP header, as for [`parse_plain`], and TCP without CWR.
#[inline(always)]
pub fn may_have_cwr(bytes: &[u8]) -> bool {
    let tcp = match *bytes {
        [0x45, _, _, _, _, _, _, _, _, TCP, ..] => 20,
        [0x60..=0x6f, _, _, _, _, _, TCP, ..] => 40,
        _ => return true,
    };
    bytes.get(tcp + 13).is_none_or(|&it| u16::from(it) & flags::CWR != 0)
}

/// Parses `bytes`, which start at the header that `ethertype` names, in a packet that goes on for
/// `length` bytes from there.
pub fn parse(ethertype: u16, bytes: &[u8], length: u32) -> Result<Headers<'_>, Unparsed> {
    parse_flow(ethertype, bytes, length, &mut Inner::default())
}

/// As [`parse`], and also writes what else tells the packet's flow apart. Each type of frame that is
/// not IP is a flow, so that a flood of one does not take ARP or PPP's echoes with it.
pub fn parse_flow<'a>(
    ethertype: u16,
    bytes: &'a [u8],
    length: u32,
    inner: &mut Inner,
) -> Result<Headers<'a>, Unparsed> {
    parse_to_transport(ethertype, bytes, length, inner).map(|it| it.0)
}

/// As [`parse_flow`], and also says where in the `bytes` the transport header starts.
#[inline(always)]
pub(super) fn parse_to_transport<'a>(
    ethertype: u16,
    bytes: &'a [u8],
    length: u32,
    inner: &mut Inner,
) -> Result<(Headers<'a>, usize), Unparsed> {
    *inner = Inner(content(ethertype, bytes).map_or(ethertype.into(), |(inside, _)| inside));
    let (ethertype, offset) = skip_tags(ethertype, bytes)?;
    let ip = bytes.get(offset..).ok_or(Unparsed::Truncated)?;
    let mut headers = Headers { ip_offset: offset as u8, ..Headers::default() };
    let mut network = internet(ethertype, ip, &mut headers)?;
    *inner = Inner::default();
    for _ in 0..MOST_TUNNELS {
        match enter_tunnel(ip, &mut network, &mut headers, inner) {
            Ok(()) => {}
            Err(Unparsed::Truncated)
                if offset + ip.len() < (length as usize).min(LONGEST_HEADERS) =>
            {
                return Err(Unparsed::Truncated)
            }
            Err(_) => break,
        }
    }

    let mut end = network.end;
    match headers.protocol {
        _ if network.fragment => {}
        TCP => {
            let tcp = chunk::<20>(ip, end)?;
            let size = (usize::from(tcp[12] >> 4) * 4).max(20);
            headers.ports = be32(tcp, 0)?;
            headers.sequence = be32(tcp, 4)?;
            headers.flags = be16(tcp, 12)? & TCP_FLAG_BITS;
            headers.options = ip.get(end + 20..end + size).ok_or(Unparsed::Truncated)?;
            end += size;
        }
        UDP => {
            headers.ports = be32(ip, end)?;
            end += 8;
        }
        _ => {}
    }
    // Ethernet pads short frames, and BIG TCP leaves the length field at 0.
    let present = length.saturating_sub(offset as u32);
    let total = if network.total == 0 { present } else { network.total.min(present) };
    headers.payload = total.saturating_sub(end as u32);
    Ok((headers, offset + network.end))
}

/// The source and destination inside a tunnel that carries one version of IP over the other, as
/// 6in4 and DS-Lite do, and where their header starts. Its ends are routers that stand for a whole
/// site. The arguments are [`parse`]'s.
pub fn tunnelled_hosts(ethertype: u16, bytes: &[u8]) -> Option<([u128; 2], u32)> {
    let (ethertype, offset) = skip_tags(ethertype, bytes).ok()?;
    let (ip, mut headers) = (bytes.get(offset..)?, Headers::default());
    let network = internet(ethertype, ip, &mut headers).ok().filter(|it| !it.fragment)?;
    let inside = match (ethertype, headers.protocol) {
        (IPV4, IPV6_IN_IP) => IPV6,
        (IPV6, IP_IN_IP) => IPV4,
        _ => return None,
    };
    internet(inside, ip.get(network.end..)?, &mut headers).ok()?;
    Some(([headers.source, headers.destination], (offset + network.end) as u32))
}

/// The type of what a frame carries behind its tags, and where that starts. In PPPoE, anything but
/// IP has PPP's number for it in the upper half.
pub(super) fn content(mut ethertype: u16, bytes: &[u8]) -> Result<(u32, usize), Unparsed> {
    let mut offset = 0;
    while matches!(ethertype, VLAN | QINQ) && offset < 4 * MOST_TAGS {
        ethertype = be16(bytes, offset + 2)?;
        offset += 4;
    }
    if ethertype != PPPOE {
        return Ok((ethertype.into(), offset));
    }
    let inside = match be16(bytes, offset + 6)? {
        0x21 => IPV4.into(),
        0x57 => IPV6.into(),
        other => (u32::from(other) << 16) | u32::from(PPPOE),
    };
    Ok((inside, offset + 8))
}

pub(super) fn skip_tags(ethertype: u16, bytes: &[u8]) -> Result<(u16, usize), Unparsed> {
    let (inside, offset) = content(ethertype, bytes)?;
    match u16::try_from(inside) {
        Ok(ethertype @ (IPV4 | IPV6)) => Ok((ethertype, offset)),
        _ => Err(Unparsed::Foreign),
    }
}

fn internet(ethertype: u16, bytes: &[u8], headers: &mut Headers<'_>) -> Result<Network, Unparsed> {
    if ethertype == IPV4 {
        ipv4(bytes, headers)
    } else {
        ipv6(bytes, headers)
    }
}

/// Moves `network` on to the IP header that follows it, if it is a tunnel's.
fn enter_tunnel(
    ip: &[u8],
    network: &mut Network,
    headers: &mut Headers<'_>,
    inner: &mut Inner,
) -> Result<(), Unparsed> {
    let (mut ethertype, mut start, mut key) = match headers.protocol {
        _ if network.fragment => return Err(Unparsed::Foreign),
        IP_IN_IP => (IPV4, network.end, 0),
        IPV6_IN_IP => (IPV6, network.end, 0),
        GRE => (be16(ip, network.end + 2)?, network.end + 4, 0),
        _ => return Err(Unparsed::Foreign),
    };
    if headers.protocol == GRE {
        // RFC 2890: a checksum, a key and a sequence number, each if its flag is set.
        let flags = be16(ip, network.end)?;
        if flags & 0x4007 != 0 {
            return Err(Unparsed::Foreign);
        }
        let field = |flag: u16| 4 * usize::from(flags & flag != 0);
        if field(0x2000) != 0 {
            key = be32(ip, start + field(0x8000))?;
        }
        start += field(0x8000) + field(0x2000) + field(0x1000);
        if ethertype == BRIDGED {
            (ethertype, start) = (be16(ip, start + 12)?, start + 14);
        }
    }
    let (ethertype, tags) = skip_tags(ethertype, ip.get(start..).ok_or(Unparsed::Truncated)?)?;
    start += tags;
    let mut inside = Headers::default();
    let next = internet(ethertype, ip.get(start..).ok_or(Unparsed::Truncated)?, &mut inside)?;
    if start + next.end > DEEPEST {
        return Err(Unparsed::Foreign);
    }
    let words = [inside.source, inside.destination].map(|it| [it as u64, (it >> 64) as u64]);
    let digest = words.as_flattened().iter().fold(u64::from(inner.0 ^ key), |sum, word| {
        fold(sum ^ word ^ 0x9e37_79b9_7f4a_7c15, 0xd1b5_4a32_d192_ed03)
    });
    (headers.protocol, *inner) = (inside.protocol, Inner(digest as u32));
    (network.end, network.fragment) = (start + next.end, next.fragment);
    Ok(())
}

struct Network {
    /// Where the transport header starts.
    end: usize,
    /// The length that the header claims; 0 if it claims none.
    total: u32,
    /// Only a first fragment has ports, so none is read: all fragments then belong to one flow.
    fragment: bool,
}

fn ipv4(bytes: &[u8], headers: &mut Headers<'_>) -> Result<Network, Unparsed> {
    let ip = chunk::<20>(bytes, 0)?;
    if !(0x45..=0x4f).contains(&ip[0]) {
        return Err(Unparsed::Foreign);
    }
    headers.version = 4;
    headers.ecn = ip[1] & 3;
    headers.protocol = ip[9];
    headers.source = mapped(be32(ip, 12)?);
    headers.destination = mapped(be32(ip, 16)?);
    Ok(Network {
        end: usize::from(ip[0] & 15) * 4,
        total: be16(ip, 2)?.into(),
        fragment: be16(ip, 6)? & FRAGMENT_BITS != 0,
    })
}

fn ipv6(bytes: &[u8], headers: &mut Headers<'_>) -> Result<Network, Unparsed> {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const FRAGMENT: u8 = 44;
    const DESTINATION: u8 = 60;

    let ip = chunk::<40>(bytes, 0)?;
    if ip[0] >> 4 != 6 {
        return Err(Unparsed::Foreign);
    }
    headers.version = 6;
    headers.ecn = (ip[1] >> 4) & 3;
    headers.protocol = ip[6];
    headers.source = u128::from_be_bytes(*chunk(ip, 8)?);
    headers.destination = u128::from_be_bytes(*chunk(ip, 24)?);
    let mut end = 40;
    for _ in 0..MOST_EXTENSIONS {
        if !matches!(headers.protocol, HOP_BY_HOP | ROUTING | DESTINATION) {
            break;
        }
        let [next, size] = *chunk(bytes, end)?;
        let after = end + (usize::from(size) + 1) * 8;
        if after > DEEPEST {
            break;
        }
        (headers.protocol, end) = (next, after);
    }
    let payload = u32::from(be16(ip, 4)?);
    let total = if payload == 0 { 0 } else { payload + 40 };
    Ok(Network { end, total, fragment: headers.protocol == FRAGMENT })
}
