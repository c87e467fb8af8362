// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One command: parsed first, then run.

use super::{complete, help, manual};
use crate::doctor::Doctor;
use crate::netlink::Client;
use crate::qdisc::{self, show};
use crate::shape::Shape;
use crate::watch::{View, Watch};
use crate::{abbreviates, autorate, eaqm, label, quoted, suggest};
use anyhow::{bail, Context, Result};
use clap::Parser;
use std::io::{self, BufWriter, Write};

pub(super) const OBJECTS: [&str; 11] = [
    "qdisc", "shape", "autorate", "watch", "top", "metrics", "label", "eaqm", "doctor", "manual",
    "help",
];

/// A parsed command.
#[derive(Debug)]
pub enum Command {
    /// Print this.
    Text(String),
    /// `doctor`.
    Doctor(Doctor),
    /// `qdisc`.
    Qdisc(qdisc::Command),
    /// `shape` or `autorate`.
    Shape(Shape),
    /// `watch`, `top` or `metrics`.
    Watch(Watch),
    /// `label`.
    Label(label::Command),
    /// `eaqm`.
    Eaqm(eaqm::Command),
}

impl Command {
    /// Parses the words after the flags. It changes nothing.
    pub fn parse(words: &[String]) -> Result<Self> {
        if let Some(text) =
            help::asked(words).filter(|_| words.first().is_none_or(|it| it != "complete"))
        {
            return Ok(Self::Text(text));
        }
        let (object, rest) = words.split_first().context("no object is named")?;
        if let Some(view) = View::named(object) {
            return Ok(Self::Watch(Watch::parse(view, rest)?));
        }
        let is = |full: &str| abbreviates(object, full);
        Ok(match () {
            () if is("qdisc") => Self::Qdisc(qdisc::Command::parse(rest)?),
            () if is("shape") => Self::Shape(Shape::parse(rest)?),
            () if is("autorate") => Self::Shape(autorate::parse(rest)?),
            () if is("label") => Self::Label(label::Command::try_parse_from(words)?),
            () if is("doctor") => Self::Doctor(Doctor::try_parse_from(words)?),
            () if is("manual") && rest.len() <= 1 => Self::Text(manual::page(rest.first())?),
            () if object == "complete" => {
                Self::Text(complete::candidates(rest).into_iter().map(|word| word + "\n").collect())
            }
            () if is("eaqm") => Self::Eaqm(eaqm::Command::try_parse_from(words)?),
            () => bail!(
                "Object {} is unknown.{} Try \"aqmtc help\", or tc for classes and filters",
                quoted(object),
                suggest::hint(object, OBJECTS)
            ),
        })
    }
}

/// What the commands of one invocation share.
pub(super) struct Session {
    style: show::Style,
    client: Option<Client>,
}

impl Session {
    pub(super) fn new(style: show::Style) -> Self {
        Self { style, client: None }
    }

    fn client(&mut self) -> Result<&mut Client> {
        let client = self.client.take().map_or_else(Client::open, Ok)?;
        Ok(self.client.insert(client))
    }

    pub(super) fn run(&mut self, command: &Command) -> Result<()> {
        let (style, out) = (self.style, &mut BufWriter::new(io::stdout()));
        match command {
            Command::Text(text) | Command::Qdisc(qdisc::Command::Help(text)) => {
                write!(out, "{text}")?
            }
            Command::Qdisc(qdisc::Command::Modify(modification)) => {
                modification.run(self.client()?)?
            }
            Command::Qdisc(qdisc::Command::Show(selector)) => {
                show::run(self.client()?, selector, style, out)?
            }
            Command::Doctor(doctor) => doctor.run(style.json, out)?,
            Command::Shape(shape) => shape.run(self.client()?, style, out)?,
            Command::Watch(watch) => watch.run(self.client()?, style, out)?,
            Command::Label(command) => command.run(style.json, out)?,
            Command::Eaqm(command) => command.run(out)?,
        }
        Ok(out.flush()?)
    }
}
