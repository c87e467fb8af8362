// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What one run consists of. docs/lab.md describes each key.

use super::dscp::Dscp;
use super::link::Link;
use super::quantity::{Bounded, Rate, Size, Span, Time};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Reads these choices in any letter case.
macro_rules! choices {
    ($($choice:ty),*) => {$(
        impl TryFrom<String> for $choice {
            type Error = String;

            fn try_from(word: String) -> Result<Self, String> {
                Self::from_str(word.trim(), true).map_err(|_| {
                    let known = format!("{:?}", Self::value_variants()).to_lowercase();
                    format!("{word:?} is not one of {known}")
                })
            }
        }
    )*};
}

choices!(Generator, Control, Ecn, Tunnel);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", try_from = "String")]
pub enum Generator {
    #[default]
    Iperf3,
    Builtin,
}

/// The network and its traffic.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Setup {
    pub warmup: Time,
    pub duration: Time,
    pub mtu: usize,
    pub offloads: bool,
    pub ipv6: bool,
    pub generator: Generator,
    /// Whether the hosts at router 0 are behind a home router.
    pub home: bool,
    pub links: Vec<Link>,
    pub groups: Vec<Group>,
    pub events: Vec<Event>,
}

impl Setup {
    /// When the run ends.
    pub fn end(&self) -> Time {
        Time(self.warmup.0 + self.duration.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", try_from = "String")]
pub enum Tunnel {
    Ipip,
    Gre,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", try_from = "String")]
pub enum Control {
    #[default]
    Cubic,
    Reno,
    Bbr,
    Dctcp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", try_from = "String")]
pub enum Ecn {
    #[default]
    Off,
    On,
    Accurate,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Load {
    #[default]
    Bulk,
    /// TCP that is handed data at `rate` in periods of Pareto length, with these means.
    OnOff { rate: Rate, on: Time, off: Time },
    /// One connection after another, with log-normal sizes and exponential pauses.
    Transfers { median: Size, sigma: f64, pause: Time },
    /// A constant rate that answers to nothing.
    Udp {
        rate: Rate,
        /// Whether it counts toward fairness.
        #[serde(default)]
        judged: bool,
    },
    /// Bulk UDP that backs off as QUIC does.
    Quic,
    /// Bulk UDP with ECT(1), which is paced and answers marks as L4S expects.
    Scalable,
    /// ICMP echoes at random times, this far apart on average.
    Ping {
        #[serde(default = "ping_interval")]
        interval: Time,
    },
    /// Small UDP packets at a steady pace. `size` is the payload's.
    Call {
        #[serde(default = "call_interval")]
        interval: Time,
        #[serde(default = "call_size")]
        size: Bounded<16, 1200>,
    },
    /// Each flow is one object of a page, with a log-normal size. All connect at once.
    Pages {
        median: Size,
        #[serde(default)]
        sigma: f64,
        interval: Time,
    },
    /// UDP in 30 frames a second, each sent at once. Every 60th is `key` times as large.
    Video {
        rate: Rate,
        #[serde(default = "key_frame_size")]
        key: Bounded<1, 50>,
    },
    /// So many UDP packets at once. `size` is the payload's.
    Bursts { packets: Bounded<1, 2000>, size: Bounded<16, 1400>, interval: Time },
}

/// The loads whose packets are timed one by one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timed {
    Ping,
    Call,
    Video,
    Bursts,
    Scalable,
}

impl Load {
    pub fn is_tcp(self) -> bool {
        matches!(self, Self::Bulk | Self::OnOff { .. }) || self.is_finite()
    }

    /// Whether each of its connections ends by itself.
    pub fn is_finite(self) -> bool {
        matches!(self, Self::Transfers { .. } | Self::Pages { .. })
    }

    pub fn timed(self) -> Option<Timed> {
        match self {
            Self::Ping { .. } => Some(Timed::Ping),
            Self::Call { .. } => Some(Timed::Call),
            Self::Video { .. } => Some(Timed::Video),
            Self::Bursts { .. } => Some(Timed::Bursts),
            Self::Scalable => Some(Timed::Scalable),
            _ => None,
        }
    }
}

fn key_frame_size() -> Bounded<1, 50> {
    Bounded(6)
}

fn ping_interval() -> Time {
    Time(50_000)
}

/// G.711 in RTP: 172 bytes every 20 ms.
fn call_interval() -> Time {
    Time(20_000)
}

fn call_size() -> Bounded<16, 1200> {
    Bounded(172)
}

fn first_link_end() -> Bounded<0, 8> {
    Bounded(1)
}

fn first_two_seconds() -> Span {
    Span(Time(0), Time::from_seconds(2))
}

/// Flows with one sending and one receiving host.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Group {
    #[serde(default)]
    pub count: Bounded<1, 5000>,
    pub rtt: Span,
    #[serde(default)]
    pub cc: Control,
    #[serde(default)]
    pub ecn: Ecn,
    pub dscp: Option<Dscp>,
    #[serde(default)]
    pub load: Load,
    #[serde(default = "first_two_seconds")]
    pub start: Span,
    pub stop: Option<Time>,
    pub access: Option<Rate>,
    pub tunnel: Option<Tunnel>,
    /// The transmit queue that its data takes at each bottleneck.
    pub queue: Option<Bounded<0, 255>>,
    #[serde(default)]
    pub from: Bounded<0, 8>,
    #[serde(default = "first_link_end")]
    pub to: Bounded<0, 8>,
    /// The receiver connects, and the sender waits this long before it answers.
    pub download: Option<Time>,
    #[serde(default)]
    pub background: bool,
    /// Its flows pass no EAQM edge.
    #[serde(default)]
    pub outside: bool,
    #[serde(default)]
    pub clock_offset: Time,
    #[serde(default)]
    pub clock_drift_ppm: f64,
}

impl Group {
    pub fn rtt_of(&self, flow: usize) -> Time {
        self.rtt.at(flow as f64 / (self.count.0 - 1).max(1) as f64)
    }

    /// Its DSCP, in its place in the IP header.
    pub fn tos(&self) -> u32 {
        self.dscp.map_or(0, |it| u32::from(it.0) << 2)
    }

    /// Whether its flows count toward fairness.
    pub fn is_judged(&self) -> bool {
        matches!(
            self.load,
            Load::Bulk | Load::Quic | Load::Scalable | Load::Udp { judged: true, .. }
        ) && !self.background
    }

    /// The links that its data crosses, and whether backward.
    pub fn path(&self) -> impl Iterator<Item = (usize, bool)> {
        let (from, to) = (self.from.0, self.to.0);
        (from.min(to)..from.max(to)).map(move |link| (link, from > to))
    }
}

/// A shell command that runs in the guest at a given time.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Event {
    pub at: Time,
    pub run: String,
}

/// One of the things compared.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Contender {
    pub name: String,
    /// The bottlenecks' qdisc.
    pub spec: String,
    /// The ingress edges' qdisc.
    pub edge: Option<String>,
    /// A shell command that sets up the home router.
    pub home: Option<String>,
    /// A shell command that runs there all along.
    pub daemon: Option<String>,
    #[serde(default)]
    pub labels: bool,
    #[serde(default)]
    pub on_sender: bool,
    /// The lab adapts fifa's `max-p` as adaptive RED does.
    #[serde(default)]
    pub adaptive: bool,
    /// Overrides every TCP group's `ecn`.
    pub ecn: Option<Ecn>,
    #[serde(default)]
    pub at_least: BTreeMap<String, f64>,
    #[serde(default)]
    pub at_most: BTreeMap<String, f64>,
}

impl Contender {
    pub fn words(&self) -> impl Iterator<Item = &str> {
        self.spec.split_whitespace()
    }

    /// The files that its words name, but for the lab's own.
    pub fn files(&self) -> impl Iterator<Item = &str> {
        let pairs = self.words().zip(self.words().skip(1));
        pairs.filter(|it| it.0 == aqmtc::options::TABLE && !it.1.starts_with('{')).map(|it| it.1)
    }

    /// Whether the result depends on this project's modules.
    pub fn is_ours(&self) -> bool {
        self.edge.is_some()
            || self.home.iter().chain(&self.daemon).any(|it| it.contains("aqmtc"))
            || self.words().next().and_then(aqmtc::options::kind_named).is_some()
    }
}

/// What a guest is told.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Job {
    pub setup: Setup,
    pub contender: Contender,
    pub seed: u64,
    /// The user's RTT tables, by the names that the qdisc's words give them.
    pub files: BTreeMap<String, String>,
}
