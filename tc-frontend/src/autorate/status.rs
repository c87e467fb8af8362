// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a running `autorate` tells `watch` and `metrics`.
//!
//! It listens on an abstract Unix socket that is named after the device. Such a name belongs to the
//! network namespace and goes with the process, so it also keeps a second one off the device.

use super::panel::Standing;
use super::pilot::Pilot;
use super::{DIRECTIONS, DOWNLOAD, UPLOAD};
use crate::netlink::{self, Listed, TcHandle};
use crate::options;
use anyhow::{bail, Context, Result};
use aqm_proto::Unit::{self, Choice, Count, Flag, Rate, Time};
use aqm_proto::{Record, Stat};
use serde_json::Value;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

const fn stat(attribute: u16, name: &'static str, unit: Unit, help: &'static str) -> Stat {
    Stat { attribute, name, unit, help }
}

/// Those of the whole line.
pub(crate) const LINE: [Stat; 6] = [
    stat(
        0,
        "state",
        Choice(&["busy", "idle", "blind", "waiting"]),
        "whether it probes often or rarely, gets no answers, or has lost its qdiscs",
    ),
    stat(1, "reflectors", Count, "reflectors and agents that it goes by"),
    stat(2, "one_way", Flag, "whether they tell the directions apart"),
    stat(3, "rtt", Time, "the last probe's round trip"),
    stat(4, "probes", Count, "probes sent"),
    stat(5, "answers", Count, "probes answered"),
];

/// Those of each direction.
pub(crate) const DIRECTION: [Stat; 6] = [
    stat(
        0,
        "action",
        Choice(&["holding", "rising", "draining", "sounding"]),
        "what it is doing to the rate",
    ),
    stat(1, "rate", Rate, "the rate that it has set"),
    stat(2, "line_rate", Rate, "the rate that it believes the line to carry without a queue"),
    stat(3, "queue_delay", Time, "the delay on the line, above the least"),
    stat(4, "jitter", Time, "the delay that it puts down to jitter"),
    stat(5, "cuts", Count, "queues that it has drained"),
];

/// Callers that are served in one go.
const MOST_CALLERS: usize = 8;
const PATIENCE: Duration = Duration::from_millis(500);

fn address(device: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("aqmtc-autorate/{device}"))
}

fn record(values: &[u64]) -> Record {
    let mut record = Record::default();
    (0..).zip(values).for_each(|(attribute, &value)| record.set(attribute, Some(value)));
    record
}

/// The values of [`LINE`], and those of [`DIRECTION`] for each. They travel as JSON.
pub(crate) struct Status([Vec<u64>; 3]);

impl Status {
    pub(super) fn of(pilot: &Pilot, is_waiting: bool, now: u64) -> Self {
        let (panel, best) = (&pilot.panel, pilot.panel.best(now));
        let state = match () {
            () if is_waiting => 3,
            () if pilot.is_blind => 2,
            () => u64::from(!pilot.is_busy(now)),
        };
        let used = panel.standings(now).filter(|&it| it == best && it != Standing::Gone).count();
        let is_one_way = best == Standing::OneWay;
        let line = vec![
            state,
            used as u64,
            is_one_way.into(),
            pilot.rtt / 1000,
            panel.probes,
            panel.answers,
        ];
        let [upload, download] = [UPLOAD, DOWNLOAD].map(|direction| {
            let it = &pilot.governors[direction];
            let [queue, jitter] =
                [panel.queue(direction), panel.jitter(direction)].map(|it| it / 1000);
            vec![it.action as u64, it.rate as u64, it.level as u64, queue, jitter, it.cuts]
        });
        Self([line, upload, download])
    }

    /// That of the `autorate` on a device, if one runs and answers.
    pub(crate) fn ask(device: &str) -> Option<Self> {
        let stream = UnixStream::connect_addr(&address(device).ok()?).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        let mut bytes = Vec::new();
        stream.take(4096).read_to_end(&mut bytes).ok()?;
        serde_json::from_slice(&bytes).ok().map(Self)
    }

    /// That of the `autorate` on the device whose root this is.
    pub(crate) fn behind(qdisc: &Listed) -> Option<Self> {
        let is_root = qdisc.place.parent == TcHandle::ROOT;
        is_root.then(|| Self::ask(&netlink::device_name(qdisc.place.device)))?
    }

    pub(crate) fn line(&self) -> Record {
        record(&self.0[0])
    }

    /// With their names.
    pub(crate) fn directions(&self) -> impl Iterator<Item = (&'static str, Record)> + '_ {
        DIRECTIONS.into_iter().zip(self.0[1..].iter().map(|it| record(it)))
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut object = options::stats_to_json(&LINE, &self.line());
        let direction = |(name, it): (&str, Record)| {
            (name.into(), options::stats_to_json(&DIRECTION, &it).into())
        };
        object.extend(self.directions().map(direction));
        object.into()
    }

    pub(crate) fn to_lines(&self) -> Vec<String> {
        let text = |title: &str, stats: &[Stat], record: &Record| {
            format!("{title} {}", options::stats_to_text(stats, record).join(" "))
        };
        let directions =
            self.directions().map(|(name, it)| text(&format!("  {name}"), &DIRECTION, &it));
        [text(" autorate", &LINE, &self.line())].into_iter().chain(directions).collect()
    }
}

pub(super) struct Desk(UnixListener);

impl AsFd for Desk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Desk {
    pub(super) fn open(device: &str) -> Result<Self> {
        netlink::device_index(device)?;
        let listener = match UnixListener::bind_addr(&address(device)?) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                bail!("another autorate is running on {device}; \"ss -xlp | grep aqmtc-autorate\" finds it")
            }
            listener => listener.context("cannot open the socket for its status")?,
        };
        listener.set_nonblocking(true)?;
        Ok(Self(listener))
    }

    /// Answers whoever is asking. It reads nothing from them, and never waits.
    pub(super) fn serve(&self, status: impl Fn() -> Status) {
        for mut caller in self.0.incoming().map_while(Result::ok).take(MOST_CALLERS) {
            let _ = caller.write_all(&serde_json::to_vec(&status().0).unwrap_or_default());
        }
    }
}
