// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs scenarios in guests, side by side. Each finished run is kept, under a name made of all that
//! it depends on, so an interrupted or edited scenario repeats only what is missing.

use crate::metrics::{self, Outcome};
use crate::report::{self, Results, Row};
use crate::scenario::{self, Job};
use anyhow::{bail, ensure, Context, Result};
use sha2::{Digest, Sha256};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

/// The sources that decide how our qdiscs behave, and those that decide what any run measures.
const PRODUCT: [&str; 5] =
    ["kmod/aqm/src", "kmod/fixed/src", "kmod/qdisc", "netlink-proto/src", "tc-frontend/src/eaqm"];
const INSTRUMENT: [&str; 1] = ["tests/lab/src/guest"];

#[derive(Clone, Copy, clap::ValueEnum)]
enum Engine {
    /// User-Mode Linux in virtual time: the fastest, and never short of CPU
    Uml,
    /// The stock kernel in QEMU, with a clock that counts instructions
    Icount,
    /// The stock kernel in QEMU, with KVM if it works, and else as icount
    Qemu,
}

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(required = true)]
    scenarios: Vec<PathBuf>,
    #[arg(long, value_enum, default_value = "uml")]
    engine: Engine,
    /// Each scenario gets a folder in this one
    #[arg(long, default_value = "out")]
    out: PathBuf,
    /// Guests at a time [default: one for each CPU, or one with KVM]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// Run only the qdiscs with these names
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Run only the cases whose names contain this
    #[arg(long, default_value = "")]
    case: String,
    /// Repeat this often, whatever the scenario says
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=100))]
    repeats: Option<u16>,
    /// Also put the rows into NAME.json in this folder, keeping the rows that were not run
    #[arg(long, value_name = "FOLDER")]
    store: Option<PathBuf>,
    /// Run again even what has been run
    #[arg(long)]
    fresh: bool,
}

fn project() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn hash_tree(path: &Path, hasher: &mut Sha256) -> Result<()> {
    if path.is_file() {
        hasher.update(fs::read(path)?);
        return Ok(());
    }
    let mut entries: Vec<_> =
        fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    entries.sort();
    entries.iter().try_for_each(|entry| hash_tree(entry, hasher))
}

fn fingerprint(folders: &[&str]) -> Result<Vec<u8>> {
    let mut hasher = Sha256::new();
    folders.iter().try_for_each(|folder| hash_tree(&project().join(folder), &mut hasher))?;
    Ok(hasher.finalize().to_vec())
}

/// Boots guests from one image, so that editing the sources meanwhile does not mix results.
struct Guests {
    flag: Option<&'static str>,
    scratch: PathBuf,
}

impl Guests {
    fn vm(&self) -> Command {
        let mut command = Command::new(project().join("scripts/vm"));
        command.args(self.flag).arg("--image").arg(self.scratch.join("image")).stdin(Stdio::null());
        command
    }

    fn new(engine: Engine) -> Result<Self> {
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

    fn engine(&self) -> &'static str {
        self.flag.map_or("kvm", |flag| flag.trim_start_matches('-'))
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
    fn run_all(&self, runs: &[&Planned], jobs: usize) -> Result<usize> {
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

fn read_outcome(path: &Path) -> Result<Outcome> {
    serde_json::from_slice(&fs::read(path)?)
        .with_context(|| format!("{} is damaged; delete it", path.display()))
}

struct Planned {
    title: String,
    case: String,
    job: Job,
    path: PathBuf,
}

fn plan(
    arguments: &Arguments,
    name: &str,
    scenario: &scenario::Scenario,
    keys: &[Vec<u8>; 2],
) -> Result<Vec<Planned>> {
    let mut runs = Vec::new();
    for case in scenario.cases.iter().filter(|case| case.name.contains(&arguments.case)) {
        for contender in case
            .contenders
            .iter()
            .filter(|it| arguments.only.is_empty() || arguments.only.contains(&it.name))
        {
            for seed in 1..=arguments.repeats.map_or(case.repeats as u64, u64::from) {
                let job = Job { setup: case.setup.clone(), contender: contender.clone(), seed };
                let mut unchecked = job.clone();
                (
                    unchecked.contender.name,
                    unchecked.contender.at_least,
                    unchecked.contender.at_most,
                ) = Default::default();
                let digest = Sha256::digest(
                    [&serde_json::to_vec(&unchecked)?[..], &keys[usize::from(contender.is_ours())]]
                        .concat(),
                );
                let path = arguments
                    .out
                    .join(name)
                    .join(format!("runs/{}.json", hex::encode(&digest[..10])));
                let title = [name, &case.name, &contender.name, &format!("#{seed}")]
                    .join(" ")
                    .replace("  ", " ");
                runs.push(Planned { title, case: case.name.clone(), job, path });
            }
        }
    }
    ensure!(!runs.is_empty(), "--only and --case select nothing in {name}");
    Ok(runs)
}

/// Prints the bounds that the mean over a row's repeats breaks, and counts them.
fn broken_bounds(run: &Planned, row: &Row) -> usize {
    let contender = &run.job.contender;
    let bounds = contender
        .at_least
        .iter()
        .map(|it| (it, "at least"))
        .chain(contender.at_most.iter().map(|it| (it, "at most")));
    let mut broken = 0;
    for ((key, &bound), sense) in bounds {
        let value = row.values(key).and_then(metrics::mean);
        if !value
            .is_some_and(|value| if sense == "at least" { value >= bound } else { value <= bound })
        {
            eprintln!(
                "FAILED {}: {key} is {}, and must be {sense} {bound}",
                run.title,
                value.map_or("missing".into(), |it| format!("{it:.3}"))
            );
            broken += 1;
        }
    }
    broken
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut scenarios = Vec::new();
    for path in &arguments.scenarios {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        ensure!(
            scenarios.iter().all(|(other, _)| *other != name),
            "two scenarios are named {name}"
        );
        scenarios.push((name, scenario::load(path)?));
    }
    let guests = Guests::new(arguments.engine)?;
    let peers = [fingerprint(&INSTRUMENT)?, guests.engine().into()].concat();
    let keys = [peers.clone(), [peers, fingerprint(&PRODUCT)?].concat()];
    let plans = scenarios
        .iter()
        .map(|(name, scenario)| plan(arguments, name, scenario, &keys))
        .collect::<Result<Vec<_>>>()?;
    for run in plans.iter().flatten() {
        fs::create_dir_all(run.path.parent().unwrap_or(&arguments.out))?;
        if arguments.fresh && run.path.exists() {
            fs::remove_file(&run.path)?;
        }
    }
    let missing: Vec<_> = plans.iter().flatten().filter(|run| !run.path.exists()).collect();
    // Guests on the real clock would take each other's time.
    let cpus = if guests.flag.is_none() { 1 } else { std::thread::available_parallelism()?.get() };
    let mut failures = guests.run_all(&missing, arguments.jobs.map_or(cpus, usize::from))?;

    for ((name, scenario), runs) in scenarios.iter().zip(&plans) {
        let mut results = Results::new(&scenario.title, guests.engine());
        for repeats in runs
            .chunk_by(|a, b| (&a.case, &a.job.contender.name) == (&b.case, &b.job.contender.name))
        {
            if repeats.iter().all(|run| run.path.exists()) {
                let outcomes =
                    repeats.iter().map(|run| read_outcome(&run.path)).collect::<Result<_>>()?;
                failures += broken_bounds(
                    &repeats[0],
                    results.add(&repeats[0].case, &repeats[0].job.contender, outcomes),
                );
            }
        }
        report::publish(&results, &arguments.out.join(&name[..]))?;
        if let Some(folder) = &arguments.store {
            results.store(scenario, &folder.join(format!("{name}.json")))?;
        }
    }
    ensure!(failures == 0, "{failures} runs or checks failed");
    Ok(())
}
