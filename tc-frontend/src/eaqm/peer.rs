// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An egress as the operator names it.

use crate::{prefix, quoted};
use anyhow::{bail, Context, Result};
use aqm_proto::eaqm_edge::DEFAULT_PORT;
use ipnet::IpNet;
use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// Where an egress is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Host {
    Address(SocketAddr),
    Name(String, u16),
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name, port) => write!(f, "{name}:{port}"),
        }
    }
}

/// An egress to probe.
#[derive(Clone, Debug)]
pub struct Peer {
    pub(super) host: Host,
    /// What it may announce, if it has a list of its own.
    pub(super) allowed: Vec<IpNet>,
}

pub(crate) fn can_be_probed(address: &SocketAddr) -> bool {
    address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast()
}

/// A name ends in a label that starts with a letter, so that a mistyped address is not looked up.
fn is_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|it| it.is_ascii_alphanumeric() || matches!(it, b'-' | b'_'))
    };
    let labels = name.strip_suffix('.').unwrap_or(name).split('.');
    let last = labels.clone().next_back().unwrap_or_default();
    name.len() < 255
        && labels.clone().all(is_label)
        && last.starts_with(|c: char| c.is_ascii_alphabetic())
}

pub(crate) fn host(word: &str) -> Result<Host> {
    let with_port = |ip: IpAddr| SocketAddr::new(ip, DEFAULT_PORT);
    if let Ok(address) = word.parse().or_else(|_| word.parse().map(with_port)) {
        if !can_be_probed(&address) {
            bail!("{address} cannot be probed");
        }
        return Ok(Host::Address(address));
    }
    let (name, port) = word
        .split_once(':')
        .map_or((word, Some(DEFAULT_PORT)), |(name, port)| (name, port.parse().ok()));
    let port = port.filter(|&port| port != 0 && is_name(name)).with_context(|| {
        format!(
            "{} is not an IP address or a host's name, HOST:PORT or [ADDRESS]:PORT",
            quoted(word)
        )
    })?;
    Ok(Host::Name(name.to_ascii_lowercase(), port))
}

/// Parses `HOST[:PORT][=PREFIX,...]`.
pub(super) fn parse(word: &str) -> Result<Peer> {
    let (name, list) = word.split_once('=').map_or((word, None), |(name, list)| (name, Some(list)));
    let allowed =
        list.into_iter().flat_map(|list| list.split(',')).map(|it| prefix::parse(it.trim()));
    Ok(Peer { host: host(name.trim())?, allowed: allowed.collect::<Result<_>>()? })
}
