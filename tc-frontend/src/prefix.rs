// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IP prefixes, as typed and as the modules hold them.

use crate::quoted;
use anyhow::{anyhow, bail, Result};
use aqm_proto::table::Prefix;
use ipnet::IpNet;
use std::net::IpAddr;

/// Parses `ADDRESS/LENGTH`, or an address alone.
pub(crate) fn parse(word: &str) -> Result<IpNet> {
    let net = word.parse().or_else(|_| word.parse::<IpAddr>().map(IpNet::from));
    let net: IpNet = net.map_err(|_| anyhow!("{} is not an IPv4 or IPv6 prefix", quoted(word)))?;
    if net != net.trunc() {
        bail!("{net} has host bits set: write {} or {}", net.trunc(), net.addr());
    }
    Ok(net)
}

/// An address in 128 bits, with IPv4 mapped.
pub(crate) fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().into(),
        IpAddr::V6(address) => address.into(),
    }
}

/// The inverse of [`bits`].
pub(crate) fn address(bits: u128) -> IpAddr {
    IpAddr::V6(bits.into()).to_canonical()
}

/// A table's entry.
pub(crate) fn entry(net: IpNet, value: u32) -> Prefix {
    Prefix {
        address: bits(net.network()),
        length: net.prefix_len() + (128 - net.max_prefix_len()),
        value,
    }
}
