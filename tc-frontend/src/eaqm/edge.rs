// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a device's `eaqm_edge` qdiscs supplied, however often they or the device come and go.

use super::log;
use crate::netlink::{self, Client, Place, Refused, Verb};
use crate::qdisc::entry::PEER;
use crate::qdisc::Selector;
use crate::random;
use anyhow::{Context, Result};
use aqm_proto::eaqm_edge::{aggregate, JITTER, KIND, SLOPE, TRACE, TRIM};
use aqm_proto::feedback::{self, Report};
use aqm_proto::table::Prefix;
use aqm_proto::Stat;
use nix::errno::Errno;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const RESCAN: Duration = Duration::from_secs(1);
/// What an earlier agent measured is inherited if it is at most this many microseconds old.
const INHERITANCE: u64 = 60_000_000;

pub(super) struct Edge {
    client: Client,
    device: String,
    /// Under mq there is one for each transmit queue.
    qdiscs: Vec<Place>,
    /// Whether all of them take counts of bottlenecks. A module without that option refuses them.
    pub(super) traces: bool,
    /// Whether all of them want jitter left out of the queue.
    pub(super) discounts_jitter: bool,
    scanned: Option<Instant>,
    complaint: Option<String>,
    aggregates: usize,
    table: Vec<Prefix>,
    token: u64,
}

impl Edge {
    pub(super) fn open(device: &str) -> Result<Self> {
        netlink::device_index(device)?;
        Ok(Self {
            client: Client::open()?,
            device: device.into(),
            qdiscs: Vec::new(),
            traces: false,
            discounts_jitter: false,
            scanned: None,
            complaint: None,
            aggregates: 0,
            table: Vec::new(),
            token: random()?,
        })
    }

    fn find(&mut self) -> Result<Vec<netlink::Listed>> {
        let mut qdiscs = Selector::device(&self.device).find(&mut self.client)?;
        // One that the kernel made by default has no handle, and cannot be changed.
        qdiscs.retain(|qdisc| qdisc.kind == KIND.name && qdisc.place.handle.major != 0);
        Ok(qdiscs)
    }

    /// Each egress's round trip without the queue, in nanoseconds, as an earlier agent left it.
    pub(super) fn base_rtts(&mut self) -> Result<HashMap<SocketAddr, i64>> {
        let Some(qdisc) = self.find()?.pop() else { return Ok(HashMap::new()) };
        let read = |record: &aqm_proto::Record| {
            let get = |stat: &Stat| record.get(stat.attribute);
            // Older modules have only two averages that start differently, and so overstate it for a minute.
            let difference = get(&aggregate::RTT)?.saturating_sub(get(&aggregate::QUEUE_DELAY)?);
            let base = get(&aggregate::DISTANCE).unwrap_or(difference);
            let peer = SocketAddr::new(PEER.of(record)?, get(&aggregate::PEER_PORT)? as u16);
            (base != 0 && get(&aggregate::FEEDBACK_AGE)? < INHERITANCE)
                .then_some((peer, base as i64 * 1000))
        };
        Ok(self.client.entries(&qdisc)?.iter().filter_map(read).collect())
    }

    /// The qdiscs refuse the next feedback as stale, and then get this table.
    pub(super) fn set_table(&mut self, table: Vec<Prefix>, aggregates: usize) {
        if table != self.table || aggregates != self.aggregates {
            (self.table, self.aggregates, self.token) =
                (table, aggregates, self.token.wrapping_add(1));
        }
    }

    /// Delivers reports. Only a lack of privilege is an error: anything else may pass.
    pub(super) fn feed(&mut self, reports: &[Report]) -> Result<()> {
        let complaint = match self.try_feed(reports) {
            Err(error) if Refused::errno_of(&error) == Some(Errno::EPERM) => {
                return Err(error).context("cannot feed the qdisc")
            }
            Err(error) => Some(format!("{error:#}")),
            Ok(()) if self.qdiscs.is_empty() => {
                Some(format!("waiting for an eaqm_edge qdisc on {}", self.device))
            }
            Ok(()) => None,
        };
        if complaint != self.complaint {
            log(format_args!("{}", complaint.as_deref().unwrap_or("feeding the qdisc")));
            self.complaint = complaint;
        }
        Ok(())
    }

    fn try_feed(&mut self, reports: &[Report]) -> Result<()> {
        // After an error the list stays empty until the next scan.
        let mut qdiscs = std::mem::take(&mut self.qdiscs);
        if self.scanned.is_none_or(|at| at.elapsed() >= RESCAN) {
            self.scanned = Some(Instant::now());
            let found = self.find()?;
            let traces = |qdisc: &netlink::Listed| {
                let options = qdisc.options();
                [TRACE, TRIM, SLOPE].map(|it| options.get(it.attribute)) == [1, 1, 0].map(Some)
            };
            self.traces = !found.is_empty() && found.iter().all(traces);
            self.discounts_jitter =
                found.iter().all(|qdisc| qdisc.options().get(JITTER.attribute) == Some(1));
            qdiscs = found.iter().map(|qdisc| qdisc.place).collect();
        }
        for batch in reports.chunks(feedback::MAX_REPORTS) {
            let mut bytes = self.token.to_ne_bytes().to_vec();
            bytes.extend(batch.iter().flat_map(Report::encode));
            let batch = (feedback::BATCH, bytes);
            for &place in &qdiscs {
                match self.client.request(Verb::Change, place, Some(KIND.name), vec![batch.clone()])
                {
                    Err(error) if Refused::errno_of(&error) == Some(Errno::ESTALE) => {
                        let options = vec![
                            netlink::integer(feedback::AGGREGATES, self.aggregates as u64),
                            batch.clone(),
                        ];
                        self.client.load_table(
                            place,
                            KIND.name,
                            self.token,
                            &self.table,
                            options,
                        )?;
                    }
                    result => result?,
                }
            }
        }
        self.qdiscs = qdiscs;
        Ok(())
    }
}
