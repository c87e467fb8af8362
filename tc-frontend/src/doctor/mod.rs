// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc doctor`: whether a kernel can load the modules, the shortest route there, and what gets around
//! a shaped line.

mod build;
mod machine;

use crate::netlink::Client;
use crate::shape::bypass;
use anyhow::{ensure, Context, Result};
use machine::{series, Machine};
use serde_json::json;
use std::fs::read_to_string;
use std::io::Write;

const OLDEST_LINUX: (u32, u32) = (6, 1);

/// Says whether a kernel can load the modules, what is missing, and what bypasses a shaped line
#[derive(Debug, clap::Parser)]
#[command(name = "aqmtc doctor", bin_name = "aqmtc doctor")]
pub struct Doctor {
    /// The kernel's release [default: the running one]
    release: Option<String>,
}

/// What was looked at, and what was found or is wrong.
type Finding = (&'static str, Result<String, String>);

/// Why nothing that could be installed would help.
fn dead_end(machine: &Machine) -> Option<String> {
    let (major, minor) = OLDEST_LINUX;
    Some(match () {
        () if machine.lacks_module_support() => {
            "cannot load any module: it was built without CONFIG_MODULES".into()
        }
        () if series(&machine.release) < OLDEST_LINUX => format!("is older than {major}.{minor}"),
        () if ["X86_64", "ARM64", "CPU_32v7"].iter().all(|it| machine.lacks(it))
            || machine.setting("CPU_32v6").is_some() =>
        {
            "is neither for x86-64, nor for arm64, nor for ARMv7 alone".into()
        }
        () if machine.lacks("NET_SCHED") => {
            "has no qdiscs: it was built without CONFIG_NET_SCHED".into()
        }
        () => return None,
    })
}

fn rust(machine: &Machine) -> &'static str {
    match machine.setting("RUST") {
        Some(_) => "set",
        None if machine.has_config() => "not set, and self-contained modules do without it",
        None => "unknown, and self-contained modules do without it",
    }
}

fn signature(machine: &Machine) -> Result<String, String> {
    if !machine.enforces_signatures() {
        return Ok("not required".into());
    }
    match machine.module_field("signer").filter(|signers| signers.iter().all(|it| !it.is_empty())) {
        Some(signers) => Ok(format!("signed by \"{}\", whose key must be enrolled", signers[0])),
        None => Err("required, as under Secure Boot: let DKMS sign the modules, and run \
            \"mokutil --import /var/lib/dkms/mok.pub\""
            .into()),
    }
}

fn examine(machine: &Machine) -> Vec<Finding> {
    if let Some(cause) = dead_end(machine) {
        let route = "boot another kernel, such as Debian 13's; \"make demo\" runs one in a guest";
        return vec![
            ("kernel", Err(format!("{} {cause}", machine.release))),
            ("route", Err(route.into())),
        ];
    }
    let mut findings =
        vec![("kernel", Ok(machine.release.clone())), ("CONFIG_RUST", Ok(rust(machine).into()))];
    if machine.loading_is_disabled() {
        let detail =
            "kernel.modules_disabled is 1 until a reboot: load the modules before it is set";
        findings.push(("loading", Err(detail.into())));
    }
    findings.push(("signature", signature(machine)));
    if machine.module_field("filename").is_some() {
        findings.push(("modules", Ok("all are installed".into())));
    } else {
        findings.push(("modules", Err("not installed".into())));
        findings.extend(build::examine(machine));
    }
    findings
}

impl Doctor {
    pub(crate) fn run(&self, json: bool, out: &mut dyn Write) -> Result<()> {
        let running = read_to_string("/proc/sys/kernel/osrelease").ok();
        let running = running.as_deref().map(str::trim);
        let release = self.release.as_deref().or(running);
        let release = release.context("/proc does not say which kernel runs; name its release")?;
        ensure!(
            series(release).0 != 0 && release.bytes().all(|it| it.is_ascii_graphic() && it != b'/'),
            "{} is not a kernel's release",
            crate::quoted(release)
        );
        let machine = Machine::new(release.into(), running == Some(release));
        let mut findings = examine(&machine);
        let can_load = findings.iter().all(|finding| finding.1.is_ok());
        if machine.running {
            let found = Client::open().and_then(|mut it| bypass::all(&mut it));
            let found =
                found.unwrap_or_else(|it| vec![format!("cannot look at the lines: {it:#}")]);
            findings.extend(found.into_iter().map(|it| ("bypass", Err(it))));
        }

        let rows = findings.iter().map(|(check, result)| {
            (*check, result.is_ok(), result.as_ref().unwrap_or_else(|problem| problem))
        });
        if json {
            let rows: Vec<_> = rows
                .map(|(check, ok, detail)| json!({ "check": check, "ok": ok, "detail": detail }))
                .collect();
            writeln!(out, "{}", json!(rows))?;
        } else {
            for (check, ok, detail) in rows {
                let state = match check {
                    _ if ok => "ok",
                    "route" => "TO DO",
                    "bypass" => "WARNING",
                    _ => "MISSING",
                };
                writeln!(out, "{state:8}{check:13}{detail}")?;
            }
        }
        out.flush()?;
        ensure!(can_load, "this kernel cannot load the modules as things are");
        Ok(())
    }
}
