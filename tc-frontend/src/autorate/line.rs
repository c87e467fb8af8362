// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The two qdiscs that shape a line, however often they or the device come and go.

use super::gauge::Tally;
use super::{DIRECTIONS, DOWNLOAD, UPLOAD};
use crate::netlink::{self, Client, Listed};
use crate::shape::{self, Shape};
use anyhow::{bail, Context, Result};
use aqm_proto::shared::{BANDWIDTH, FRAMING, OVERHEAD, OVERHEAD_FROM, UNDERHEAD};
use aqm_proto::Opt;

/// A rate that differs by less than this part is not worth a change.
const LEAST_CHANGE: f64 = 0.002;

/// What the shaper charges for so many bytes and packets, on average.
fn charged(qdisc: &Listed, bytes: f64, packets: f64) -> f64 {
    let options = qdisc.options();
    let get = |option: &Opt| options.get(option.attribute).unwrap_or(0) as f64;
    let ethernet = 14.0 * get(&OVERHEAD_FROM);
    let bytes = bytes + packets * (get(&OVERHEAD) - get(&UNDERHEAD) - ethernet);
    match options.get(FRAMING.attribute) {
        Some(1) => (bytes + packets * 24.0) * 53.0 / 48.0,
        Some(2) => bytes * 65.0 / 64.0,
        _ => bytes,
    }
}

/// One direction's qdisc as it was last read.
struct Shaper {
    qdisc: Listed,
    rate: f64,
    tally: Tally,
}

impl Shaper {
    fn new(qdisc: Listed) -> Self {
        let rate = qdisc.options().get(BANDWIDTH.attribute).unwrap_or(0) as f64;
        Self { qdisc, rate, tally: Tally::default() }
    }

    fn set_rate(&mut self, client: &mut Client, rate: f64) -> Result<()> {
        if (rate - self.rate).abs() > LEAST_CHANGE * rate {
            client.adjust(&self.qdisc, vec![netlink::integer(BANDWIDTH.attribute, rate as u64)])?;
            self.rate = rate;
        }
        Ok(())
    }

    /// An upload is on the line once it has left the qdisc. A download has been, if it came at all.
    fn update(&mut self, qdisc: Listed, direction: usize) {
        let (old, new) = (self.qdisc.counters, qdisc.counters);
        let mut bytes = new.bytes.saturating_sub(old.bytes) as f64;
        let mut packets = new.packets.saturating_sub(old.packets) as f64;
        let mut waiting = 0.0;
        if direction == DOWNLOAD {
            waiting = new.backlog.into();
            let dropped = f64::from(new.drops.saturating_sub(old.drops));
            let size = new.bytes as f64 / new.packets.max(1) as f64;
            bytes += f64::from(new.backlog) - f64::from(old.backlog) + dropped * size;
            packets += f64::from(new.qlen) - f64::from(old.qlen) + dropped;
        }
        let bytes = self.tally.bytes + charged(&qdisc, bytes, packets);
        *self = Self {
            tally: Tally { bytes, packets: self.tally.packets + packets, waiting },
            ..Self::new(qdisc)
        };
    }
}

pub(super) struct Line {
    /// The device's index.
    pub(super) index: u32,
    shapers: [Shaper; 2],
}

impl Line {
    /// The line, if both directions are shaped by us.
    pub(super) fn find(client: &mut Client, index: u32) -> Result<Self> {
        let [upload, download] = shape::qdiscs_of(client, index)?;
        Ok(Self { index, shapers: [Shaper::new(upload?), Shaper::new(download?)] })
    }

    pub(super) fn set_up(
        client: &mut Client,
        shape: &Shape,
        index: u32,
        rates: [f64; 2],
    ) -> Result<Self> {
        shape.set_up(client, rates.map(|it| it as u64))?;
        Self::find(client, index)
    }

    pub(super) fn rates(&self) -> [f64; 2] {
        self.shapers.each_ref().map(|it| it.rate)
    }

    pub(super) fn tally(&mut self, client: &mut Client, direction: usize) -> Result<Tally> {
        let shaper = &mut self.shapers[direction];
        match client.occupant(shaper.qdisc.place)? {
            Some(it) if it.stays_for(shaper.qdisc.place, &shaper.qdisc.kind) => {
                shaper.update(it, direction)
            }
            _ => bail!("the {}'s qdisc has gone", DIRECTIONS[direction]),
        }
        Ok(shaper.tally)
    }

    /// One direction's failure does not stop the other.
    pub(super) fn set_rates(&mut self, client: &mut Client, rates: [f64; 2]) -> Result<()> {
        let [upload, download] = [UPLOAD, DOWNLOAD].map(|direction| {
            self.shapers[direction]
                .set_rate(client, rates[direction])
                .with_context(|| format!("cannot set the {}'s rate", DIRECTIONS[direction]))
        });
        upload.and(download)
    }
}
