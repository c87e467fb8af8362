// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The agent's command line.

use super::wire::MAX_ANNOUNCED;
use crate::{prefix, quoted, text, units};
use anyhow::{anyhow, bail, Context, Result};
use aqm_proto::eaqm_edge::{DEFAULT_PORT, MAX_AGGREGATES};
use aqm_proto::Unit;
use ipnet::IpNet;
use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

/// An egress to probe.
#[derive(Clone, Debug)]
pub struct Peer {
    pub(super) address: SocketAddr,
    allowed: Vec<IpNet>,
}

fn peer(word: &str) -> Result<Peer> {
    let (address, allowed) =
        word.split_once('=').map_or((word, None), |(address, list)| (address, Some(list)));
    let parsed = address
        .parse()
        .or_else(|_| address.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, DEFAULT_PORT)));
    let parsed: SocketAddr = parsed.map_err(|_| {
        anyhow!("{} is not an IP address, ADDRESS:PORT or [ADDRESS]:PORT", quoted(address))
    })?;
    if parsed.port() == 0 || parsed.ip().is_unspecified() || parsed.ip().is_multicast() {
        bail!("{parsed} cannot be probed");
    }
    let allowed = allowed
        .into_iter()
        .flat_map(|list| list.split(','))
        .map(prefix::parse)
        .collect::<Result<_>>()?;
    Ok(Peer { address: parsed, allowed })
}

fn interval(word: &str) -> Result<Duration> {
    let interval = Duration::from_micros(units::parse(Unit::Time, word)?);
    if !(Duration::from_millis(10)..=Duration::from_secs(1)).contains(&interval) {
        bail!("the interval must be from 10ms to 1s");
    }
    Ok(interval)
}

/// The agent's options.
#[derive(Clone, Debug, clap::Parser)]
#[command(group = clap::ArgGroup::new("role").required(true).multiple(true).args(["announce", "announce_file", "peer"]))]
pub struct Arguments {
    /// The key that "aqmtc eaqm genkey" made
    #[arg(long, value_name = "FILE")]
    pub(super) key_file: PathBuf,
    /// Egress: a prefix behind this edge; may be repeated
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix::parse)]
    announce: Vec<IpNet>,
    /// Egress: a file with a prefix on each line, read again on SIGHUP
    #[arg(long, value_name = "FILE")]
    announce_file: Option<PathBuf>,
    /// Ingress: the device that has the eaqm_edge qdisc
    #[arg(long, value_name = "DEVICE", requires = "peer")]
    pub(super) dev: Option<String>,
    /// Ingress: an egress to probe, and after "=" what it may announce; may be repeated
    #[arg(long, value_name = "ADDRESS[:PORT][=PREFIX,...]", requires = "dev", value_parser = peer)]
    pub(super) peer: Vec<Peer>,
    /// Ingress: what the peers without a list of their own may announce [default: anything]
    #[arg(long, value_name = "PREFIX", requires = "peer", value_delimiter = ',', value_parser = prefix::parse)]
    allow: Vec<IpNet>,
    /// The UDP port [default: 7479 for an egress, any for a mere ingress]
    #[arg(long)]
    port: Option<u16>,
    /// Ingress: the time between probes
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = interval)]
    pub(super) interval: Duration,
}

impl Arguments {
    pub(super) fn check(&self) -> Result<()> {
        if self.peer.len() > MAX_AGGREGATES {
            bail!("an ingress has at most {MAX_AGGREGATES} peers");
        }
        let mut seen = HashSet::new();
        match self.peer.iter().find(|peer| !seen.insert(peer.address)) {
            Some(twice) => bail!("the peer {} is given twice", twice.address),
            None => Ok(()),
        }
    }

    pub(super) fn is_egress(&self) -> bool {
        !self.announce.is_empty() || self.announce_file.is_some()
    }

    pub(super) fn port(&self) -> u16 {
        self.port.unwrap_or(if self.is_egress() { DEFAULT_PORT } else { 0 })
    }

    /// Whether `peer` may announce `prefix`.
    pub(super) fn allows(&self, peer: &Peer, prefix: &IpNet) -> bool {
        let allowed = if peer.allowed.is_empty() { &self.allow } else { &peer.allowed };
        allowed.is_empty() || allowed.iter().any(|outer| outer.contains(prefix))
    }

    /// What this egress announces now.
    pub(super) fn announced(&self) -> Result<Vec<IpNet>> {
        let mut prefixes = self.announce.clone();
        if let Some(path) = &self.announce_file {
            for (number, line) in text::content_lines(&text::read(path, 4 << 20)?) {
                prefixes.push(
                    prefix::parse(line)
                        .with_context(|| format!("{}: line {number}", path.display()))?,
                );
            }
        }
        prefixes.sort_unstable();
        prefixes.dedup();
        if prefixes.len() > MAX_ANNOUNCED {
            bail!("an egress announces at most {MAX_ANNOUNCED} prefixes, not {}", prefixes.len());
        }
        Ok(prefixes)
    }
}
