// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The words that say which qdisc is meant.

use crate::netlink::{self, Client, Listed, TcHandle};
use crate::{quoted, suggest};
use anyhow::{bail, Context, Result};

pub(super) const WORDS: [&str; 7] =
    ["dev", "root", "parent", "handle", "ingress", "clsact", "invisible"];

/// `dev`, `root`, `parent` and `handle`.
#[derive(Clone, Debug, Default)]
pub struct Selector {
    pub(super) device: Option<String>,
    pub(super) parent: Option<TcHandle>,
    pub(super) handle: Option<TcHandle>,
    /// `ingress` or `clsact`, which name both a place and a kind.
    pub(super) hook: Option<String>,
    invisible: bool,
}

/// Parses `MAJOR:MINOR` in hexadecimal, where either may be left out.
fn class_id(word: &str) -> Option<TcHandle> {
    let part = |text: &str| match text.trim_start_matches("0x") {
        "" if text.is_empty() => Some(0),
        digits => u16::from_str_radix(digits, 16).ok(),
    };
    match (word, word.split_once(':')) {
        ("root", _) => Some(TcHandle::ROOT),
        ("none", _) => Some(TcHandle::UNSPEC),
        (_, Some((major, minor))) => Some(TcHandle { major: part(major)?, minor: part(minor)? }),
        _ => None,
    }
}

/// Formats a handle or class as tc does.
pub(crate) fn format_id(id: TcHandle) -> String {
    match (id.major, id.minor) {
        (major, 0) => format!("{major:x}:"),
        (0, minor) => format!(":{minor:x}"),
        (major, minor) => format!("{major:x}:{minor:x}"),
    }
}

fn set_once<T>(place: &mut Option<T>, what: &str, value: T) -> Result<()> {
    match place.replace(value) {
        Some(_) => bail!("{what} is given twice"),
        None => Ok(()),
    }
}

impl Selector {
    /// Parses words up to the first that is not a selector's, and returns the rest.
    pub(super) fn read<'a>(&mut self, mut words: &'a [String]) -> Result<&'a [String]> {
        while let Some((word, mut rest)) = words.split_first() {
            let mut argument = || {
                let (argument, after) =
                    rest.split_first().with_context(|| format!("{word} needs a value"))?;
                rest = after;
                anyhow::Ok(argument)
            };
            match word.to_ascii_lowercase().as_str() {
                "dev" => set_once(&mut self.device, "dev", argument()?.clone())?,
                "root" => set_once(&mut self.parent, "the parent", TcHandle::ROOT)?,
                hook @ ("ingress" | "clsact") => {
                    set_once(&mut self.parent, "the parent", TcHandle::INGRESS)?;
                    self.hook = Some(hook.into());
                }
                "invisible" => self.invisible = true,
                "parent" => {
                    let word = argument()?;
                    let id = class_id(word).with_context(|| {
                        format!("{} is not a class, such as 1:10", quoted(word))
                    })?;
                    set_once(&mut self.parent, "the parent", id)?;
                }
                "handle" => {
                    let word = argument()?;
                    let id = class_id(word)
                        .or_else(|| class_id(&format!("{word}:")))
                        .filter(|id| id.minor == 0);
                    let id = id.with_context(|| {
                        format!("{} is not a handle, such as 20:", quoted(word))
                    })?;
                    set_once(&mut self.handle, "handle", id)?;
                }
                _ => break,
            }
            words = rest;
        }
        Ok(words)
    }

    /// Parses words that must all be a selector's. `others` are the command's own, to suggest.
    pub(crate) fn parse_all(words: &[String], others: &[&str]) -> Result<Self> {
        let mut selector = Self::default();
        match selector.read(words)? {
            [] => Ok(selector),
            [word, ..] => {
                let hint = suggest::hint(word, WORDS.iter().chain(others));
                bail!("What is {}?{hint} Try \"help\" in its place", quoted(word))
            }
        }
    }

    /// The qdiscs that it selects.
    pub fn find(&self, client: &mut Client) -> Result<Vec<Listed>> {
        let device = self.device.as_deref().map(netlink::device_index).transpose()?;
        self.find_on(client, device)
    }

    /// The same on the device with this index, whatever its name is now.
    pub(crate) fn find_on(&self, client: &mut Client, device: Option<u32>) -> Result<Vec<Listed>> {
        let mut qdiscs = client.qdiscs(self.invisible)?;
        qdiscs.retain(|Listed { place, .. }| {
            device.is_none_or(|it| it == place.device)
                && self.parent.is_none_or(|it| it == place.parent)
                && self.handle.is_none_or(|it| it == place.handle)
        });
        Ok(qdiscs)
    }

    pub(crate) fn device_name(&self) -> Option<&str> {
        self.device.as_deref()
    }

    /// Whether it names no place on the device.
    pub(crate) fn is_whole_device(&self) -> bool {
        self.parent.is_none() && self.handle.is_none()
    }

    /// Selects every qdisc of one device.
    pub fn device(name: &str) -> Self {
        Self { device: Some(name.into()), ..Self::default() }
    }
}
