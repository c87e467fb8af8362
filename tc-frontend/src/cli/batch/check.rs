// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds, before a batch runs, the devices, kinds and files that it names and that do not exist.

use super::Command;
use crate::netlink::{self, Client, Place, Refused, TcHandle, Verb};
use crate::{qdisc, rtt_table, shape};
use anyhow::Result;
use nix::sched::{unshare, CloneFlags};
use std::collections::HashSet;
use std::path::{Path, PathBuf};

/// What the commands so far have shown to exist, or will have made.
#[derive(Default)]
pub(super) struct Check {
    devices: HashSet<String>,
    kinds: HashSet<String>,
    tables: HashSet<PathBuf>,
}

/// Attaches the kind in a network namespace that nothing else sees, which also loads its module.
fn attach_elsewhere(kind: &str) -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNET)?;
    let place = Place {
        device: netlink::device_index("lo")?,
        parent: TcHandle::ROOT,
        handle: TcHandle::UNSPEC,
    };
    let mut client = Client::open()?;
    client.request(Verb::Add, place, Some(kind), Vec::new())?;
    client.request(Verb::Delete, place, None, Vec::new())
}

/// Fails if the kernel says that it has no such kind. Any other failure proves nothing.
fn ask_for(kind: &str) -> Result<()> {
    if Path::new("/sys/module").join(crate::options::module_of(kind)).exists() {
        return Ok(());
    }
    match std::thread::scope(|scope| scope.spawn(|| attach_elsewhere(kind)).join()) {
        Ok(Err(error)) if error.downcast_ref().is_some_and(Refused::is_unknown_kind) => Err(error),
        _ => Ok(()),
    }
}

impl Check {
    pub(super) fn command(&mut self, command: &Command) -> Result<()> {
        let (device, attaches) = match command {
            Command::Qdisc(qdisc::Command::Modify(it)) => (Some(it.device()), it.attaches()),
            Command::Qdisc(qdisc::Command::Show(selector)) => (selector.device_name(), None),
            Command::Watch(watch) => (watch.device_name(), None),
            Command::Shape(it) => {
                self.devices.extend(it.redirects().map(shape::ifb_name));
                let has_ifb = |device| netlink::device_index(&shape::ifb_name(device)).is_ok();
                (
                    it.device().filter(|device| !(it.only_removes() && has_ifb(device))),
                    it.attaches(),
                )
            }
            _ => (None, None),
        };
        if let Some(device) = device.filter(|&it| self.devices.insert(it.into())) {
            netlink::device_index(device)?;
        }
        let Some((kind, table)) = attaches else { return Ok(()) };
        // A pipe can be read only once.
        let is_pipe = |path: &Path| path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir());
        if let Some(path) = table.filter(|&it| self.tables.insert(it.into()) && !is_pipe(it)) {
            rtt_table::read(path)?;
        }
        if self.kinds.insert(kind.into()) {
            ask_for(kind)?;
        }
        Ok(())
    }
}
