// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs the guest's tools, and works in its network namespaces.

use anyhow::{ensure, Context, Result};
use std::io::Write;
use std::process::{Command, Stdio};

/// Runs `program` with `input`, and returns what it prints.
pub fn pipe<S: AsRef<str>>(words: &[S], input: &str) -> Result<String> {
    let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| format!("cannot run {}", words[0]))?;
    // If the program has already failed, its own words say more than the broken pipe does.
    let _ = child.stdin.take().context("no pipe")?.write_all(input.as_bytes());
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "{}: {}",
        words.join(" "),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// Runs a line of the lab's own making.
pub fn run(line: &str) -> Result<String> {
    pipe(&line.split_whitespace().collect::<Vec<_>>(), "")
}

/// Runs `action` in a namespace. Sockets that it makes stay there.
pub fn inside<T>(namespace: &str, action: impl FnOnce() -> Result<T>) -> Result<T> {
    aqmtc::cli::enter_namespace(namespace)?;
    let result = action();
    nix::sched::setns(
        std::fs::File::open("/proc/1/ns/net")?,
        nix::sched::CloneFlags::CLONE_NEWNET,
    )?;
    result
}

pub fn sysctl(name: &str, value: &str) -> Result<()> {
    std::fs::write(format!("/proc/sys/{name}"), value)
        .with_context(|| format!("cannot set {name} to {value}"))
}
