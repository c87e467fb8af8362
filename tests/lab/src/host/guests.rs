// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Boots a guest for each run, several at a time.

use super::{project, read_outcome, Planned};
use crate::scenario::Job;
use anyhow::{bail, ensure, Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Engine {
    /// User-Mode Linux in virtual time: the fastest, and never short of CPU
    Uml,
    /// The stock kernel in QEMU, with a clock that counts instructions
    Icount,
    /// The stock kernel in QEMU, with KVM if it works, and else as icount
    Qemu,
}

/// Boots guests from one image, so that editing the sources meanwhile does not mix results.
pub(super) struct Guests {
    flag: Option<&'static str>,
    scratch: PathBuf,
}

impl Guests {
    fn vm(&self) -> Command {
        let mut command = Command::new(project().join("scripts/vm"));
        command.args(self.flag).arg("--image").arg(self.scratch.join("image")).stdin(Stdio::null());
        command
    }

    pub(super) fn new(engine: Engine) -> Result<Self> {
        let flag = match engine {
            Engine::Uml => Some("--uml"),
            Engine::Qemu
                if Command::new(project().join("scripts/vm"))
                    .arg("--has-kvm")
                    .status()?
                    .success() =>
            {
                None
            }
            _ => Some("--icount"),
        };
        // The image must lie where the toolchain root can see it.
        let build = std::env::var_os("RUST_AQM_BUILD").context("start the lab with scripts/lab")?;
        let scratch = Path::new(&build).join(format!("lab.{}", std::process::id()));
        fs::create_dir_all(&scratch)?;
        fs::write(scratch.join("script"), "exec aqm-lab guest /job/job.json /out/outcome.json\n")?;
        Ok(Self { flag, scratch })
    }

    pub(super) fn engine(&self) -> &'static str {
        self.flag.map_or("kvm", |flag| flag.trim_start_matches('-'))
    }

    /// Guests on the real clock would take each other's time.
    pub(super) fn most_at_once(&self) -> Result<usize> {
        Ok(if self.flag.is_none() { 1 } else { std::thread::available_parallelism()?.get() })
    }

    fn run(&self, number: usize, job: &Job, result: &Path) -> Result<()> {
        let folder = self.scratch.join(number.to_string());
        fs::create_dir_all(&folder)?;
        fs::write(folder.join("job.json"), serde_json::to_vec(job)?)?;
        let mut vm = self.vm();
        vm.args(["--timeout", "86400", "--add"])
            .arg(folder.join("job.json"))
            .arg("--out")
            .arg(&folder);
        let output = vm.arg(self.scratch.join("script")).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        let outcome = read_outcome(&folder.join("outcome.json"))?;
        if let Some(reason) = outcome.refusal {
            bail!("refusing to report this run: {reason}");
        }
        let partial = result.with_extension("part");
        fs::write(&partial, serde_json::to_vec(&outcome)?)?;
        Ok(fs::rename(partial, result)?)
    }

    /// Carries out runs, and returns how many failed.
    pub(super) fn run_all(&self, runs: &[&Planned], jobs: usize) -> Result<usize> {
        if !runs.is_empty() {
            ensure!(
                self.vm().arg("--build-only").status()?.success(),
                "the guest could not be built"
            );
        }
        let [next, done, failed] = [0; 3].map(AtomicUsize::new);
        let work = || loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let Some(run) = runs.get(number) else { break };
            let start = Instant::now();
            let result = self.run(number, &run.job, &run.path);
            let progress = format!(
                "[{}/{}] {}",
                done.fetch_add(1, Ordering::Relaxed) + 1,
                runs.len(),
                run.title
            );
            match result {
                Ok(()) => eprintln!("{progress}: {} s", start.elapsed().as_secs()),
                Err(error) => {
                    failed.fetch_add(1, Ordering::Relaxed);
                    eprintln!("{progress}: {error:#}");
                }
            }
        };
        eprintln!("lab: {} runs to do on {}, {jobs} at a time", runs.len(), self.engine());
        std::thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
        Ok(failed.into_inner())
    }
}

impl Drop for Guests {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.scratch);
    }
}
