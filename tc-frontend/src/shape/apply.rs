// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets a line's shaping up, and changes it.
//!
//! The steps are in such an order that after any of them the device receives, and `off` finds all that is ours.

use super::journal::{self, cleared, Step};
use super::remove::{end_download, remove_orphan};
use super::state::{at, ifb_alias, ifb_name, State, INCOMING, ON_OUR_HOOK, ON_THEIR_HOOK};
use super::turn::Turn;
use super::{bypass, Direction, Shape, Wish};
use crate::netlink::{self, Attribute, Client, Filter, Link, Place, Refused, TcHandle, Verb};
use crate::{random, rtt_table};
use anyhow::{bail, ensure, Context, Result};
use aqm_proto::rtt::DIFFSERV;
use aqm_proto::shared::BANDWIDTH;
use aqm_proto::table::Prefix;
use nix::errno::Errno;

/// Kinds that are of no use without classes or a schedule, which somebody must have configured.
const BUILT_BY_HAND: [&str; 6] = ["htb", "hfsc", "drr", "qfq", "mqprio", "taprio"];

const MOST_IFB_QUEUES: u32 = 64;

struct SetUp<'a> {
    client: &'a mut Client,
    shape: &'a Shape,
    state: &'a State,
    table: Option<Vec<Prefix>>,
    steps: Vec<Step>,
}

impl SetUp<'_> {
    fn run_or_undo(&mut self) -> Result<()> {
        self.run().inspect_err(|_| journal::undo(self.client, std::mem::take(&mut self.steps)))
    }

    fn run(&mut self) -> Result<()> {
        let link = &self.state.link;
        if let Wish::Rate(_) = self.shape.upload {
            self.refuse_a_tree(link, Direction::Upload)?;
        }
        if let (Wish::Rate(_), Some(ifb)) = (self.shape.download, &self.state.ifb) {
            self.refuse_a_tree(ifb, Direction::Download)?;
        }
        // Another kind's root cannot be put back, so the upload comes last.
        if let Wish::Rate(rate) = self.shape.download {
            let (ifb, is_our_hook) = self.ifb()?;
            self.set_root(ifb.index, Direction::Download, rate)?;
            let ifb = Link { up: true, ..ifb };
            self.client.set_link(&ifb).context("cannot bring the ifb device up")?;
            self.redirect(ifb.index, if is_our_hook { ON_OUR_HOOK } else { ON_THEIR_HOOK })
                .with_context(|| format!("cannot redirect what {} receives", link.name))?;
        }
        if let Wish::Rate(rate) = self.shape.upload {
            self.set_root(link.index, Direction::Upload, rate)?;
        }
        Ok(())
    }

    /// A plain root qdisc gives way. Classes, children and filters are somebody's work, and do not.
    /// Ours is changed in place, if it is of the right kind, and keeps its filters.
    fn refuse_a_tree(
        &mut self,
        Link { index, name, .. }: &Link,
        direction: Direction,
    ) -> Result<()> {
        let Some(root) = self.client.occupant(at(*index, TcHandle::ROOT))? else { return Ok(()) };
        if direction.owns(&root) && root.kind == self.shape.kind.name {
            return Ok(());
        }
        let handle = root.place.handle;
        let has_child = self.client.qdiscs(false)?.iter().any(|it| {
            it.place.device == *index
                && it.place.parent.major == handle.major
                && it.place.handle != TcHandle::UNSPEC
        });
        if has_child
            || BUILT_BY_HAND.contains(&root.kind.as_str())
            || !self.client.filters(*index, handle)?.is_empty()
        {
            bail!(
                "the root of {name} is {} with classes, qdiscs or filters that would be lost; \"aqmtc qdisc del dev {name} root\" removes them",
                root.kind
            );
        }
        Ok(())
    }

    /// The device's ifb, and whether the qdisc that holds the redirect is ours, or will be.
    fn ifb(&mut self) -> Result<(Link, bool)> {
        let (link, name) = (&self.state.link, ifb_name(&self.state.link.name));
        let known = match &self.state.ifb {
            Some(ifb) => Some(ifb.clone()),
            None => self.client.link_named(&name)?.map(|it| spare(self.client, it)).transpose()?,
        };
        let ifb = match known {
            Some(ifb) => {
                self.steps.push(Step::AdjustedIfb(ifb.clone()));
                ifb
            }
            None => {
                let index = self
                    .client
                    .add_ifb(&name, if self.shape.kind.is_mq() { ifb_queues(link) } else { 1 })
                    .with_context(|| format!("cannot make the ifb device {name}"))?;
                self.steps.push(Step::MadeIfb(index));
                self.client.link(index)?.context("the ifb device has gone")?
            }
        };
        let is_our_hook = match &self.state.redirect {
            Some(filter) => filter.place.handle == ON_OUR_HOOK,
            None if ifb.alias == ifb_alias(link.index, true) => true,
            None => self.client.occupant(at(link.index, TcHandle::INGRESS))?.is_none(),
        };
        let ifb = Link { mtu: link.mtu, alias: ifb_alias(link.index, is_our_hook), ..ifb };
        self.client.set_link(&ifb).context("cannot set the ifb device up")?;
        Ok((ifb, is_our_hook))
    }

    fn set_root(&mut self, device: u32, direction: Direction, rate: u64) -> Result<()> {
        let Shape { kind, named, .. } = self.shape;
        let mut defaults = direction.defaults(kind)?.attributes();
        let given =
            [vec![netlink::integer(BANDWIDTH.attribute, rate)], named.attributes()].concat();
        let was = self.client.occupant(at(device, TcHandle::ROOT))?;
        let [first, second] = direction.handles();
        let taken = was.as_ref().map(|it| it.place.handle);
        let free = if taken == Some(first) { second } else { first };
        let stays = was.as_ref().filter(|it| direction.owns(it) && it.kind == kind.name);

        let has_filters = match stays {
            Some(qdisc) => !self.client.filters(device, qdisc.place.handle)?.is_empty(),
            None => false,
        };
        let mut put = |verb, handle, implied: &[Attribute]| {
            let place = Place { device, parent: TcHandle::ROOT, handle };
            let options = [implied, &given].concat();
            self.client.request(verb, place, Some(kind.name), options).map(|()| place)
        };
        // A change keeps the queue and the learned state, but some options are fixed when a qdisc is made.
        let reset = [cleared(kind), defaults.clone()].concat();
        let place = match stays.map(|it| put(Verb::Change, it.place.handle, &reset)) {
            Some(Ok(place)) => Ok(place),
            Some(Err(error)) if has_filters || Refused::errno_of(&error) != Some(Errno::EINVAL) => {
                Err(error)
            }
            _ => match put(Verb::Replace, free, &defaults) {
                // After an upgrade, a module that has no classes may still be loaded.
                Err(error) if Refused::is_unknown_option(&error) => {
                    defaults.retain(|it| it.0 != DIFFSERV.attribute);
                    put(Verb::Replace, free, &defaults)
                }
                outcome => outcome,
            },
        };
        let context = || format!("cannot shape the {}", direction.name());
        let place = place.with_context(context)?;
        self.steps.push(Step::SetRoot(device, was.map(Box::new)));
        match &self.table {
            Some(table) => self
                .client
                .load_table(place, kind.name, random()?, table, Vec::new())
                .with_context(context),
            None => Ok(()),
        }
    }

    fn redirect(&mut self, ifb: u32, handle: TcHandle) -> Result<()> {
        let State { link, redirect, .. } = self.state;
        match redirect {
            Some(filter) if filter.target() == Some(ifb) => return Ok(()),
            Some(broken) => self.client.delete_filter(broken)?,
            None => {}
        }
        let hook = at(link.index, TcHandle::INGRESS);
        if self.client.occupant(hook)?.is_none() {
            self.client.request(Verb::Add, hook, Some("clsact"), Vec::new())?;
            self.steps.push(Step::MadeHook(link.index));
        }
        // No filter sees a packet after the redirect, so it goes behind the others.
        let others = self.client.filters(link.index, INCOMING)?;
        let is_free = |priority: &u16| others.iter().all(|it| it.priority != *priority);
        let priority = (1..=u16::MAX).rev().find(is_free).context("every priority is taken")?;
        let filter = Filter::matching_all(Place { handle, ..at(link.index, INCOMING) }, priority);
        self.client.add_redirect(&filter, ifb)?;
        self.steps.push(Step::AddedRedirect(filter));
        Ok(())
    }
}

/// An ifb takes a packet on the queue that the card received it on, or else on one that its hash picks.
fn ifb_queues(link: &Link) -> u32 {
    let cpus = std::thread::available_parallelism().map_or(1, |it| it.get() as u32);
    link.queues.max(cpus).clamp(2, MOST_IFB_QUEUES)
}

/// A device that has our name for an ifb, if nothing else is using it.
fn spare(client: &mut Client, ifb: Link) -> Result<Link> {
    let name = &ifb.name;
    ensure!(ifb.is_ifb(), "the name {name} is needed for an ifb device, but another device has it");
    if let Some(Link { name: user, .. }) = State::user_of(client, &ifb)? {
        bail!("{name} carries the downloads of {user}; \"aqmtc shape dev {user} off\" frees it");
    }
    match client.occupant(at(ifb.index, TcHandle::ROOT))? {
        Some(root) if !Direction::Download.owns(&root) => {
            bail!(
                "{name} is in use, with a {} qdisc; \"aqmtc qdisc del dev {name} root\" frees it",
                root.kind
            )
        }
        _ => Ok(ifb),
    }
}

pub(super) fn run(client: &mut Client, device: &str, shape: &Shape) -> Result<()> {
    // A device may have several names, and a table may take long to read.
    let name = netlink::device_index(device).map_or(device.into(), netlink::device_name);
    let table = shape.named.table.as_deref().map(rtt_table::load).transpose()?;
    let _turn = Turn::take(&name)?;
    let index = match netlink::device_index(device) {
        Err(_) if shape.only_removes() && remove_orphan(client, device)? => return Ok(()),
        index => index?,
    };
    let link = client.link(index)?.context("the device has gone")?;
    ensure!(!link.is_ifb(), "{} is an ifb device; name the one that faces the provider", link.name);
    let state = State::of(client, link)?;
    shape.named.warn();

    let mut set_up = SetUp { client, shape, state: &state, table, steps: Vec::new() };
    set_up.run_or_undo()?;
    if matches!(shape.download, Wish::Rate(_)) && shape.kind.is_mq() {
        // An ifb cannot be given more queues. It makes way only now that the options are known to be good.
        let narrow = State::of(set_up.client, state.link.clone())?;
        if narrow.ifb.as_ref().is_some_and(|it| it.queues == 1) {
            end_download(set_up.client, &narrow)?;
            let state = State::of(set_up.client, narrow.link)?;
            SetUp { state: &state, steps: Vec::new(), ..set_up }.run_or_undo()?;
        }
    } else if shape.download == Wish::Off {
        end_download(client, &state)?;
    }
    if let Some(qdisc) = state.upload.filter(|_| shape.upload == Wish::Off) {
        client.request(Verb::Delete, qdisc.place, None, Vec::new())?;
    }
    let state = State::of(client, state.link)?;
    bypass::warn_of(client, &state)
}
