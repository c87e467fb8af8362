// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc doctor`: whether a kernel can load the modules, and what is missing.

use anyhow::{ensure, Result};
use aqm_proto::KINDS;
use serde_json::json;
use std::fs::read_to_string;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Says whether a kernel can load the modules, and what is missing
#[derive(Debug, clap::Parser)]
#[command(name = "aqmtc doctor", bin_name = "aqmtc doctor")]
pub struct Doctor {
    /// The kernel's release [default: the running one]
    release: Option<String>,
}

/// What was looked at, and what was found or is to be done.
type Finding = (&'static str, Result<String, String>);

fn verdict(
    good: bool,
    found: impl Into<String>,
    remedy: impl Into<String>,
) -> Result<String, String> {
    if good {
        Ok(found.into())
    } else {
        Err(remedy.into())
    }
}

fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let output =
        Command::new(program).args(arguments).output().ok().filter(|it| it.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().into())
}

struct Kernel {
    release: String,
    build: PathBuf,
    config: Option<String>,
}

impl Kernel {
    fn setting(&self, name: &str) -> Option<&str> {
        let value = self
            .config
            .as_ref()?
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
        value.map(|value| value.trim_matches('"'))
    }

    fn series(&self) -> Vec<u32> {
        self.release
            .split(|c: char| !c.is_ascii_digit())
            .take(2)
            .filter_map(|part| part.parse().ok())
            .collect()
    }

    /// A field of `modinfo` for each of our modules, if all are installed.
    fn module_field(&self, field: &str) -> Option<Vec<String>> {
        // modinfo is in sbin, which an ordinary user's PATH may lack.
        let ask = |module: &str| {
            ["modinfo", "/usr/sbin/modinfo"]
                .iter()
                .find_map(|it| output(it, &["-k", &self.release, "-F", field, module]))
        };
        KINDS.iter().map(|kind| ask(&format!("sch_{}", kind.name))).collect()
    }

    fn rust(&self, installed: bool) -> Result<String, String> {
        match self.setting("CONFIG_RUST") {
            Some(_) => Ok("set".into()),
            None if self.config.is_some() => {
                Err("not set: use a kernel that has it, such as Debian 13's backports kernel"
                    .into())
            }
            None => verdict(
                installed,
                "implied by the installed modules",
                format!(
                    "unknown: there is no /boot/config-{}; install the kernel's headers",
                    self.release
                ),
            ),
        }
    }

    fn build_needs(&self) -> Vec<Finding> {
        let (wanted, found) = (self.setting("CONFIG_RUSTC_VERSION_TEXT"), output("rustc", &["-V"]));
        let rustc = match (wanted, found) {
            (Some(wanted), Some(found)) => verdict(
                wanted == found,
                &found,
                format!("the kernel needs exactly \"{wanted}\", but the PATH has \"{found}\""),
            ),
            (Some(wanted), None) => Err(format!("install \"{wanted}\"")),
            (None, _) => Err("the kernel's configuration does not name its compiler".into()),
        };
        let series = self.series().iter().map(u32::to_string).collect::<Vec<_>>().join(".");
        let source = format!("/usr/src/linux-source-{series}.tar.xz");
        let metadata = match self.build.join("rust/libkernel.rmeta").exists() {
            true => Ok("shipped with the headers".into()),
            false => verdict(Path::new(&source).exists(), format!("will be made from {source}"), format!("not in the headers: install linux-source-{series} of the kernel's version, and rust-src")),
        };
        let headers = self.build.display().to_string();
        vec![
            (
                "headers",
                verdict(
                    self.build.join("Makefile").exists(),
                    headers,
                    format!("install linux-headers-{}", self.release),
                ),
            ),
            ("rustc", rustc),
            ("bindgen", output("bindgen", &["--version"]).ok_or("install bindgen".into())),
            ("metadata", metadata),
        ]
    }

    fn signature(&self) -> Result<String, String> {
        let read = |path: &str| read_to_string(path).unwrap_or_default();
        let enforced = self.setting("CONFIG_MODULE_SIG_FORCE").is_some()
            || read("/sys/module/module/parameters/sig_enforce").starts_with('Y')
            || ["[integrity]", "[confidentiality]"]
                .iter()
                .any(|mode| read("/sys/kernel/security/lockdown").contains(mode));
        match self.module_field("signer").filter(|signers| signers.iter().all(|it| !it.is_empty())) {
            _ if !enforced => Ok("not required".into()),
            Some(signers) => Ok(format!("signed by \"{}\", whose key must be enrolled", signers[0])),
            None => Err("required, as under Secure Boot: let DKMS sign the modules, and run \"mokutil --import /var/lib/dkms/mok.pub\"".into()),
        }
    }

    fn examine(&self) -> Vec<Finding> {
        let installed = self.module_field("filename").is_some();
        let mut findings = vec![
            (
                "kernel",
                verdict(
                    self.series() >= vec![6, 12],
                    &self.release,
                    format!("{} is older than 6.12", self.release),
                ),
            ),
            ("CONFIG_RUST", self.rust(installed)),
            (
                "modules",
                verdict(
                    installed,
                    "all five are installed",
                    "not installed: install rust-aqm-dkms, or run \"make && sudo make install\"",
                ),
            ),
        ];
        if !installed {
            findings.extend(self.build_needs());
        }
        findings.push(("signature", self.signature()));
        findings
    }
}

impl Doctor {
    pub(crate) fn run(&self, json: bool, out: &mut dyn Write) -> Result<()> {
        let release = self
            .release
            .clone()
            .map_or_else(|| read_to_string("/proc/sys/kernel/osrelease"), Ok)?
            .trim()
            .to_owned();
        ensure!(
            release.bytes().all(|it| it.is_ascii_graphic() && it != b'/'),
            "{} is not a kernel's release",
            crate::quoted(&release)
        );
        let build = Path::new("/lib/modules").join(&release).join("build");
        let config = [format!("/boot/config-{release}").into(), build.join(".config")]
            .iter()
            .find_map(|path| read_to_string(path).ok());
        let findings = Kernel { release, build, config }.examine();

        let rows = findings.iter().map(|(check, result)| {
            (check, result.is_ok(), result.as_ref().unwrap_or_else(|remedy| remedy))
        });
        if json {
            let rows: Vec<_> = rows
                .map(|(check, ok, detail)| json!({ "check": check, "ok": ok, "detail": detail }))
                .collect();
            writeln!(out, "{}", json!(rows))?;
        } else {
            for (check, ok, detail) in rows {
                writeln!(out, "{:8}{check:13}{detail}", if ok { "ok" } else { "MISSING" })?;
            }
        }
        out.flush()?;
        ensure!(
            findings.iter().all(|finding| finding.1.is_ok()),
            "this kernel cannot load the modules yet"
        );
        Ok(())
    }
}
