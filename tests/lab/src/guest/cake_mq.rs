// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Attaches cake_mq, whose options our guests' tc does not know. They are those of cake.

use super::shell::run;
use anyhow::{Context, Result};
use aqmtc::netlink::{device_index, Client, Place, TcHandle, Verb};

pub const KIND: &str = "cake_mq";
/// From `TCA_CAKE_BASE_RATE64` to `TCA_CAKE_FWMARK`.
const OPTIONS: std::ops::RangeInclusive<u16> = 2..=18;

/// Makes it the root of a device in this namespace, by way of a cake with these `options`.
pub fn attach(device: &str, major: u16, options: &str) -> Result<()> {
    run(&format!("tc qdisc add dev {device} root handle ca4e: cake {options}"))?;
    let handle = TcHandle { major, minor: 0 };
    let place = Place { device: device_index(device)?, parent: TcHandle::ROOT, handle };
    let mut client = Client::open()?;
    let cake = client.occupant(place)?.context("cake has gone")?;
    let options = OPTIONS.filter_map(|it| Some((it, cake.option_bytes(it)?.to_vec()))).collect();
    client.request(Verb::Replace, place, Some(KIND), options).context("cannot attach cake_mq")
}
