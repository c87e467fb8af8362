// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The command line.

use super::reflector::Target;
use super::DIRECTIONS;
use crate::eaqm::peer::{self, can_be_probed, Host};
use crate::shape::Shape;
use crate::{options, quoted, units};
use anyhow::{bail, ensure, Context, Result};
use aqm_proto::shared::{BANDWIDTH, EXPRESS, PRESET};
use aqm_proto::{fifa, green};
use std::net::IpAddr;
use std::path::PathBuf;

pub(crate) const USAGE: &str = "\
Usage: aqmtc autorate dev DEVICE [ upload MIN..MAX ] [ download MIN..MAX ]
           [ reflector ADDRESS... ] [ agent ADDRESS[:PORT]... key-file FILE ] [ KIND ] [ OPTION ]...

Shapes DEVICE as \"aqmtc shape\" does, and until it is stopped keeps each direction's rate just under
the line's. It finds that rate by probing reflectors, which are hosts beyond the line that answer
pings, or EAQM agents. Name at least one, and better three. Either bound of a rate may be left out,
as in ..40mbit, and a single rate is fixed. KIND and the OPTIONs are those of \"aqmtc shape\".
";

/// The words that may follow `autorate`, before the kind.
pub(crate) const WORDS: [&str; 6] = ["dev", "upload", "download", "reflector", "agent", "key-file"];

const MOST_TARGETS: usize = 16;
/// Bytes per second, unless the user gives a lower bound.
const LEAST_RATE: u64 = 16_000;
/// In microseconds. What waits in our queue keeps the line busy while the rate rises, and light flows
/// pass it.
const TARGET: u64 = 15_000;

/// Bytes per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Bounds {
    pub(super) min: f64,
    pub(super) max: f64,
}

impl Bounds {
    pub(super) const NONE: Self = Self { min: LEAST_RATE as f64, max: BANDWIDTH.max as f64 };

    fn parse(word: &str) -> Result<Self> {
        let rate = |word: &str| {
            if word.is_empty() {
                return Ok(None);
            }
            let rate = options::value(&BANDWIDTH, word)?;
            ensure!(
                rate.is_none() || !units::is_bare(word),
                "{} needs a unit, such as mbit",
                quoted(word)
            );
            Ok(rate)
        };
        let (min, max) = word.split_once("..").unwrap_or((word, word));
        let max = rate(max)?.unwrap_or(BANDWIDTH.max);
        let min = rate(min)?.unwrap_or(LEAST_RATE.min(max));
        ensure!(min <= max, "{} runs backward", quoted(word));
        Ok(Self { min: min as f64, max: max as f64 })
    }

    pub(super) fn clamp(self, rate: f64) -> f64 {
        rate.clamp(self.min, self.max)
    }
}

/// What `autorate` adds to a `shape` command.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(super) device: String,
    pub(super) bounds: [Bounds; 2],
    pub(super) targets: Vec<Target>,
    pub(super) key_file: Option<PathBuf>,
}

/// Names are not taken: when they are needed, the line may not carry a look-up.
fn target(keyword: &str, word: &str) -> Result<Target> {
    let no_address = || format!("the {keyword} {} is not an IP address", quoted(word));
    if keyword == "agent" {
        let Host::Address(address) = peer::host(word)? else { bail!(no_address()) };
        return Ok(Target::Agent(address));
    }
    let address = word.parse::<IpAddr>().ok().with_context(no_address)?.to_canonical();
    let is_remote = !address.is_loopback() && address != IpAddr::from([255; 4]);
    ensure!(is_remote && can_be_probed(&(address, 1).into()), "{address} cannot be a reflector");
    Ok(Target::Icmp(address))
}

pub(crate) fn parse(words: &[String]) -> Result<Shape> {
    let (mut device, mut key_file, mut bounds) = (None, None, [None; 2]);
    let (mut targets, mut rest) = (Vec::new(), Vec::new());
    let mut words = words.iter().peekable();
    while let Some(word) = words.next() {
        let name = word.to_ascii_lowercase();
        if !WORDS.contains(&name.as_str()) {
            rest.push(word.clone());
            rest.extend(words.next_if(|_| name == options::TABLE).cloned());
            continue;
        }
        let value = words.next().with_context(|| format!("{name} needs a value"))?;
        let is_new = match (name.as_str(), DIRECTIONS.iter().position(|it| *it == name)) {
            (_, Some(direction)) => {
                let given = Bounds::parse(value).with_context(|| format!("bad {name}"))?;
                bounds[direction].replace(given).is_none()
            }
            ("dev", _) => device.replace(value.clone()).is_none(),
            ("key-file", _) => key_file.replace(PathBuf::from(value)).is_none(),
            _ => {
                // No kind or option has these characters.
                let more = std::iter::from_fn(|| words.next_if(|it| it.contains(['.', ':'])));
                for word in [value].into_iter().chain(more) {
                    let target = target(&name, word)?;
                    ensure!(!targets.contains(&target), "{target} is given twice");
                    ensure!(
                        targets.len() < MOST_TARGETS,
                        "there may be {MOST_TARGETS} reflectors and agents at most"
                    );
                    targets.push(target);
                }
                true
            }
        };
        ensure!(is_new, "{name} is given twice");
    }
    let device = device.context("no device is named: add \"dev DEVICE\"")?;
    ensure!(
        !targets.is_empty(),
        "there is nothing to probe: add \"reflector ADDRESS\", a host beyond the line that answers pings"
    );
    let has_agent = targets.iter().any(|it| matches!(it, Target::Agent(_)));
    ensure!(has_agent == key_file.is_some(), "agent and key-file go together");

    let (kind, mut named) = Shape::kind_and_options(&rest, "autorate", &WORDS)?;
    ensure!(
        named.last(&EXPRESS).is_none_or(|it| it == Some(1)),
        "autorate needs the express lane, or its probes would wait in our own queue"
    );
    let target = [(&green::KIND, &green::TARGET), (&fifa::KIND, &fifa::TARGET)]
        .into_iter()
        .find(|it| it.0.name == kind.law() && named.last(&PRESET) != Some(Some(1)));
    let ours = target.map(|it| (it.1.attribute, Some(TARGET)));
    named.values.splice(..0, ours.into_iter().chain([(EXPRESS.attribute, Some(1))]));
    let bounds = bounds.map(|it| it.unwrap_or(Bounds::NONE));
    Shape::following(device.clone(), kind, named, Plan { device, bounds, targets, key_file })
}
