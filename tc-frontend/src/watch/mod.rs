// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc watch`, `top` and `metrics`: views of the qdiscs that one process samples.

mod metrics;
mod queues;
mod top;

use crate::netlink::{self, Client, Listed};
use crate::qdisc::show::Style;
use crate::qdisc::Selector;
use crate::{shape, units};
use anyhow::{bail, ensure, Context, Result};
use aqm_proto::Unit;
use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum View {
    Queues,
    Top,
    Metrics,
}

impl View {
    pub(crate) const ALL: [Self; 3] = [Self::Queues, Self::Top, Self::Metrics];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Queues => "watch",
            Self::Top => "top",
            Self::Metrics => "metrics",
        }
    }

    /// The one that an object names. A bare "m" is `manual`.
    pub(crate) fn named(object: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|it| {
            crate::abbreviates(object, it.name()) && !crate::abbreviates(object, "manual")
        })
    }

    pub(crate) fn usage(self) -> &'static str {
        match self {
            Self::Queues => queues::USAGE,
            Self::Top => top::USAGE,
            Self::Metrics => metrics::USAGE,
        }
    }

    /// Its words beyond a selector's.
    pub(crate) fn words(self) -> &'static [&'static str] {
        match self {
            Self::Queues => &["interval", "count"],
            Self::Top => &["interval", "count", "rows"],
            Self::Metrics => &[],
        }
    }
}

/// A parsed `watch`, `top` or `metrics` command.
#[derive(Debug)]
pub struct Watch {
    view: View,
    selector: Selector,
    interval: Duration,
    count: u64,
    rows: usize,
}

/// The qdiscs at one time.
struct Sample {
    qdiscs: Vec<Listed>,
    /// Since the start.
    time: Duration,
}

/// What a qdisc did between two samples.
#[derive(Clone, Copy)]
struct Progress {
    bytes: u64,
    drops: u64,
    elapsed: Duration,
}

impl Progress {
    fn of(qdisc: &Listed, [earlier, later]: [&Sample; 2]) -> Self {
        let before = earlier.qdiscs.iter().find(|it| it.place == qdisc.place).unwrap_or(qdisc);
        Self {
            bytes: qdisc.counters.bytes.saturating_sub(before.counters.bytes),
            drops: qdisc.counters.drops.saturating_sub(before.counters.drops).into(),
            elapsed: later.time - earlier.time,
        }
    }

    fn per_second(self, amount: u64) -> u64 {
        (amount as f64 / self.elapsed.as_secs_f64()).round() as u64
    }
}

impl Watch {
    pub(crate) fn parse(view: View, words: &[String]) -> Result<Self> {
        let (mut interval, mut count, mut rows) = (Duration::from_secs(1), u64::MAX, top::ROWS);
        let (mut words, mut rest) = (words.iter(), Vec::new());
        while let Some(word) = words.next() {
            let mut argument = || words.next().with_context(|| format!("{word} needs a value"));
            match word.as_str() {
                "dev" => rest.extend([word.clone(), argument()?.clone()]),
                other if !view.words().contains(&other) => rest.push(word.clone()),
                "interval" => {
                    interval = Duration::from_micros(units::parse(Unit::Time, argument()?)?)
                }
                "count" => count = units::parse(Unit::Count, argument()?)?,
                _ => {
                    rows = usize::try_from(units::parse(Unit::Count, argument()?)?)
                        .unwrap_or(usize::MAX)
                }
            }
        }
        if !(Duration::from_millis(1)..=Duration::from_secs(3600)).contains(&interval) {
            bail!("the interval must be from 1ms to 3600s; a bare number means microseconds");
        }
        ensure!(rows != 0, "rows must be at least 1");
        Ok(Self {
            view,
            selector: Selector::parse_all(&rest, view.words())?,
            interval,
            count,
            rows,
        })
    }

    pub(crate) fn device_name(&self) -> Option<&str> {
        self.selector.device_name()
    }

    /// `device` is the index that is followed through renames. Once it has gone, the name counts again.
    fn sample(
        &self,
        client: &mut Client,
        device: &mut Option<u32>,
        start: Instant,
    ) -> Result<Sample> {
        if device.map_or(Ok(None), |index| client.link(index))?.is_none() {
            *device = self.device_name().map(netlink::device_index).transpose()?;
        }
        let (time, mut qdiscs) = (start.elapsed(), self.selector.find_on(client, *device)?);
        if let Some(device) =
            device.filter(|_| self.view != View::Queues && self.selector.is_whole_device())
        {
            qdiscs.extend(shape::download_of(client, device)?);
        }
        if self.view != View::Queues {
            // Nothing may be counted twice.
            let roots = Vec::from_iter(qdiscs.iter().filter(|it| it.is_mq()).cloned());
            qdiscs.retain(|it| !roots.iter().any(|root| root.has_queue(it)));
        }
        Ok(Sample { qdiscs, time })
    }

    pub(crate) fn run(&self, client: &mut Client, style: Style, out: &mut dyn Write) -> Result<()> {
        let (start, mut device) = (Instant::now(), None);
        let mut earlier = self.sample(client, &mut device, start)?;
        let mut top = match self.view {
            View::Metrics => return metrics::write(client, &earlier.qdiscs, out),
            View::Top => Some(top::Top::new(client, &earlier, self.rows)?),
            View::Queues => None,
        };
        for _ in 0..self.count {
            std::thread::sleep((earlier.time + self.interval).saturating_sub(start.elapsed()));
            let later = self.sample(client, &mut device, start)?;
            if !style.json && std::io::stdout().is_terminal() {
                write!(out, "{CLEAR_SCREEN}")?;
            }
            match &mut top {
                Some(top) => top.write(client, [&earlier, &later], style, out)?,
                None => queues::write(client, [&earlier, &later], style, out)?,
            }
            out.flush()?;
            earlier = later;
        }
        Ok(())
    }
}
