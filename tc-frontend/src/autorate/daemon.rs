// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The loop.

use super::channel::Channel;
use super::line::Line;
use super::panel::Standing;
use super::pilot::Pilot;
use super::plan::Plan;
use super::reflector::Probe;
use super::status::{Desk, Status};
use super::{log, DOWNLOAD, MS, SECOND, UPLOAD};
use crate::daemon::{now, Signals};
use crate::eaqm::key::Key;
use crate::netlink::{self, Client};
use crate::random;
use crate::shape::Shape;
use anyhow::Result;
use nix::sys::signal::Signal;
use std::os::fd::AsFd;

/// Bytes per second on a line that was not shaped. Too much is found out sooner than too little.
const FIRST_RATE: f64 = 12_500_000.0;
/// How often it looks at the traffic, and for a line that it has lost.
const LOOK_INTERVAL: u64 = 200 * MS;
const RETRY_INTERVAL: u64 = SECOND;
/// The log tells of reflectors this often at most.
const TELL_INTERVAL: u64 = 5 * SECOND;

struct Daemon<'a> {
    client: &'a mut Client,
    shape: &'a Shape,
    plan: &'a Plan,
    key: Option<Key>,
    channel: Channel,
    line: Line,
    pilot: Pilot,
    /// Why the line cannot be steered, if it cannot.
    trouble: Option<String>,
    /// When the last probe left, and by what part of the interval the next is put off.
    probed: (u64, f64),
    next_look: u64,
    next_tell: u64,
    /// For each reflector: why its last probe could not be sent, and what the log last said of it.
    errors: Vec<Option<String>>,
    told: Vec<String>,
}

impl<'a> Daemon<'a> {
    /// Whatever can fail is tried before the line is touched.
    fn start(client: &'a mut Client, shape: &'a Shape, plan: &'a Plan) -> Result<Self> {
        let index = netlink::device_index(&plan.device)?;
        let key = plan.key_file.as_deref().map(Key::load).transpose()?;
        let channel = Channel::open(&plan.device, &plan.targets, key.clone())?;
        let found = Line::find(client, index).map_or([0.0; 2], |it| it.rates());
        let rates = found.map(|it| if it > 0.0 { it } else { FIRST_RATE });
        let pilot = Pilot::new(now(), &plan.targets, plan.bounds, rates);
        Ok(Self {
            line: Line::set_up(client, shape, index, pilot.rates())?,
            client,
            shape,
            plan,
            key,
            channel,
            pilot,
            trouble: None,
            probed: (0, 0.0),
            next_look: 0,
            next_tell: now() + TELL_INTERVAL,
            errors: vec![None; plan.targets.len()],
            told: vec![String::new(); plan.targets.len()],
        })
    }

    /// A device that has been made anew is set up again. A qdisc that somebody has replaced or
    /// removed is their wish, and is waited for.
    fn recover(&mut self) -> Result<()> {
        let Plan { device, targets, bounds, .. } = self.plan;
        let index = netlink::device_index(device)?;
        self.line = if index == self.line.index {
            Line::find(self.client, index)?
        } else {
            self.channel = Channel::open(device, targets, self.key.clone())?;
            Line::set_up(self.client, self.shape, index, self.pilot.rates())?
        };
        self.pilot = Pilot::new(now(), targets, *bounds, self.pilot.rates());
        self.trouble = None;
        log(format_args!("following {device} again"));
        Ok(())
    }

    fn next_probe(&self) -> u64 {
        self.probed.0 + (self.pilot.interval(now()) as f64 * self.probed.1) as u64
    }

    fn probe(&mut self) -> Result<()> {
        // Up to a tenth off, or probes could fall into step with a line's slots.
        self.probed = (now(), 0.9 + (random()? % 200) as f64 / 1000.0);
        let (reflector, wants_time) = self.pilot.panel.next(now());
        let tally = self.line.tally(self.client, UPLOAD)?;
        let outcome = self.channel.send(reflector, wants_time);
        self.errors[reflector] = outcome.as_ref().err().map(ToString::to_string);
        // One that cannot be sent is one that is not answered.
        let (token, sent) = outcome.unwrap_or((u64::MAX, now()));
        self.pilot.panel.sent(reflector, Probe { token, wants_time, sent, tally });
        Ok(())
    }

    fn tell(&mut self) {
        for (index, standing) in self.pilot.panel.standings(now()).enumerate() {
            let state = match (standing, &self.errors[index]) {
                (Standing::OneWay, _) => "answers with the time".into(),
                (Standing::RoundTrip, _) => "answers without the time".into(),
                (Standing::Odd, _) => "is much slower or quicker than the others".into(),
                (Standing::Gone, None) => "does not answer".into(),
                (Standing::Gone, Some(error)) => format!("cannot be probed: {error}"),
            };
            if state != self.told[index] {
                log(format_args!("{} {state}", self.plan.targets[index]));
                self.told[index] = state;
            }
        }
    }

    /// Does what is due, and returns when more will be.
    fn work(&mut self) -> Result<u64> {
        let answers = self.channel.answers();
        if self.trouble.is_some() {
            if now() < self.next_look {
                return Ok(self.next_look);
            }
            self.recover()?;
        } else if !answers.is_empty() {
            let (downloaded, time) = (self.line.tally(self.client, DOWNLOAD)?, now());
            answers.iter().for_each(|it| self.pilot.hear(time, it, downloaded));
        }
        if self.next_look <= now() {
            let tallies =
                [self.line.tally(self.client, UPLOAD)?, self.line.tally(self.client, DOWNLOAD)?];
            self.pilot.look(now(), tallies);
            self.next_look = now() + LOOK_INTERVAL;
        }
        self.line.set_rates(self.client, self.pilot.rates())?;
        if self.next_probe() <= now() {
            self.probe()?;
        }
        if self.next_tell <= now() {
            self.tell();
            self.next_tell = now() + TELL_INTERVAL;
        }
        Ok(self.next_look.min(self.next_probe()))
    }

    /// Returns when to try again.
    fn pause(&mut self, error: &anyhow::Error) -> u64 {
        let trouble = format!("{error:#}");
        if self.trouble.as_ref() != Some(&trouble) {
            log(format_args!("waiting: {trouble}"));
        }
        self.trouble = Some(trouble);
        self.pilot.go_blind();
        // A direction that is still ours must not stay in the middle of a cut.
        let _ = self.line.set_rates(self.client, self.pilot.rates());
        self.next_look = now() + RETRY_INTERVAL;
        self.next_look
    }
}

/// Runs until SIGTERM or SIGINT, and leaves the line at its usual rates.
pub(crate) fn run(client: &mut Client, shape: &Shape, plan: &Plan) -> Result<()> {
    let signals = Signals::catch()?;
    let desk = Desk::open(&plan.device)?;
    let mut daemon = Daemon::start(client, shape, plan)?;
    loop {
        let wake = daemon.work().unwrap_or_else(|error| daemon.pause(&error));
        desk.serve(|| Status::of(&daemon.pilot, daemon.trouble.is_some(), now()));
        let signal = signals.wait(daemon.channel.sockets().chain([desk.as_fd()]), wake)?;
        if signal.is_some_and(|it| it != Signal::SIGHUP) {
            daemon.pilot.go_blind();
            return match daemon.trouble {
                None => daemon.line.set_rates(daemon.client, daemon.pilot.rates()),
                Some(_) => Ok(()),
            };
        }
    }
}
