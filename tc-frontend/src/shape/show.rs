// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `shape` without rates.

use super::state::State;
use super::{bypass, Direction};
use crate::netlink::{self, Client, Listed};
use crate::qdisc::show::{self, Style};
use crate::warn;
use anyhow::{Context, Result};
use serde_json::{json, Value};
use std::io::Write;

fn directions(state: &State) -> [(&'static str, Option<&Listed>); 2] {
    [
        (Direction::Upload.name(), state.upload.as_ref()),
        (Direction::Download.name(), state.download.as_ref()),
    ]
}

fn to_json(client: &mut Client, state: &State, style: Style) -> Result<Value> {
    let mut object = json!({ "dev": state.link.name });
    for (name, qdisc) in directions(state) {
        object[name] = json!(qdisc.map(|it| show::to_json(client, it, true, style)).transpose()?);
    }
    Ok(object)
}

pub(super) fn run(
    client: &mut Client,
    device: Option<&str>,
    style: Style,
    out: &mut dyn Write,
) -> Result<()> {
    let states = match device {
        Some(name) => {
            let link = client.link(netlink::device_index(name)?)?.context("the device has gone")?;
            vec![State::of(client, link)?]
        }
        None => State::all(client)?,
    };
    for state in states.iter().filter(|it| it.is_cut_off()) {
        warn(format_args!(
            "{} receives nothing, because its ifb device is down or gone; give its rates again, or off",
            state.link.name
        ));
    }
    for state in &states {
        [Direction::Upload, Direction::Download]
            .into_iter()
            .filter_map(|it| state.usurper(it))
            .for_each(warn);
        bypass::warn_of(client, state)?;
    }
    if style.json {
        let all = states.iter().map(|it| to_json(client, it, style)).collect::<Result<_>>()?;
        return show::write_json(&all, style, out);
    }
    for state in &states {
        for (name, qdisc) in directions(state) {
            write!(out, "{} {name}: ", state.link.name.escape_debug())?;
            match qdisc {
                Some(qdisc) => show::write_text(client, qdisc, true, style, out)?,
                None => writeln!(out, "off")?,
            }
        }
    }
    Ok(())
}
