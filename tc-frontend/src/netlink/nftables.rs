// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lists what nftables has on devices' ingress.

use super::query::{nested, string, Queries};
use anyhow::Result;
use aqm_proto::attribute::{Attributes, Fields};
use netlink_packet_core::NetlinkSerializable;
use netlink_sys::protocols::NETLINK_NETFILTER;
use nix::errno::Errno;
use nix::libc::{NFNL_SUBSYS_NFTABLES, NFPROTO_INET, NFPROTO_IPV4, NFPROTO_IPV6, NFPROTO_NETDEV};

/// The numbers that one sort of object goes by.
struct Sort {
    question: u8,
    name: u16,
    hook: u16,
    /// Within the hook.
    devices: u16,
}

const CHAINS: Sort = Sort { question: 4, name: 3, hook: 4, devices: 4 };
const FLOWTABLES: Sort = Sort { question: 23, name: 2, hook: 3, devices: 3 };
const TABLE: u16 = 1;
/// Within a hook.
const HOOK_NUMBER: u16 = 1;
/// Within a list of devices: the start of any number of names, as `eth*` gives it.
const DEVICE_PREFIX: u16 = 2;
const NETDEV_INGRESS: u32 = 0;
const INET_INGRESS: u32 = 5;
const FLOWTABLE_FLAGS: u16 = 7;
const OFFLOAD: u32 = 1;

/// Asks for the objects of all families.
impl NetlinkSerializable for Sort {
    fn message_type(&self) -> u16 {
        u16::from_be_bytes([NFNL_SUBSYS_NFTABLES as u8, self.question])
    }

    fn buffer_len(&self) -> usize {
        4
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.fill(0);
    }
}

/// A chain or a flowtable.
pub(crate) struct Hooked {
    /// Its family, its table and its own name, as nft takes them.
    pub(crate) name: String,
    /// Whether hardware does a flowtable's work.
    pub(crate) is_offloaded: bool,
    /// Each with whether it is only the start of a name.
    devices: Vec<(String, bool)>,
}

fn number(bytes: &[u8], path: &[u16]) -> Option<u32> {
    Fields(nested(bytes, path)?).take().map(u32::from_be_bytes)
}

impl Hooked {
    pub(crate) fn is_on(&self, device: &str) -> bool {
        self.devices
            .iter()
            .any(|(name, is_prefix)| device == name || *is_prefix && device.starts_with(name))
    }

    fn parse(sort: &Sort, family: &str, attributes: &[u8]) -> Option<Self> {
        let [table, name] = [TABLE, sort.name].map(|it| nested(attributes, &[it]).map(string));
        let devices = Attributes(nested(attributes, &[sort.hook, sort.devices])?).flatten();
        Some(Self {
            name: format!("{family} {} {}", table?, name?),
            is_offloaded: false,
            devices: devices.map(|(kind, name)| (string(name), kind == DEVICE_PREFIX)).collect(),
        })
    }

    fn chain(payload: &[u8]) -> Option<Self> {
        let (&[family, ..], attributes) = payload.split_first_chunk::<4>()?;
        match (family.into(), number(attributes, &[CHAINS.hook, HOOK_NUMBER])?) {
            (NFPROTO_NETDEV, NETDEV_INGRESS) => Self::parse(&CHAINS, "netdev", attributes),
            (NFPROTO_INET, INET_INGRESS) => Self::parse(&CHAINS, "inet", attributes),
            _ => None,
        }
    }

    fn flowtable(payload: &[u8]) -> Option<Self> {
        let (&[family, ..], attributes) = payload.split_first_chunk::<4>()?;
        let family = match family.into() {
            NFPROTO_IPV4 => "ip",
            NFPROTO_IPV6 => "ip6",
            _ => "inet",
        };
        let is_offloaded =
            number(attributes, &[FLOWTABLE_FLAGS]).is_some_and(|it| it & OFFLOAD != 0);
        Some(Self { is_offloaded, ..Self::parse(&FLOWTABLES, family, attributes)? })
    }
}

/// The ingress chains and the flowtables. A kernel without nftables has none.
pub(crate) fn hooked() -> Result<[Vec<Hooked>; 2]> {
    let Ok(mut queries) = Queries::open(NETLINK_NETFILTER) else { return Ok(Default::default()) };
    let mut all = |sort, parse| match queries.all(sort, parse) {
        Err(error) if error.downcast_ref() == Some(&Errno::EINVAL) => Ok(Vec::new()),
        outcome => outcome,
    };
    Ok([all(CHAINS, Hooked::chain)?, all(FLOWTABLES, Hooked::flowtable)?])
}
