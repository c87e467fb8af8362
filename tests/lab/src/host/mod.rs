// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Plans a scenario's runs, and gathers them. Each finished run is kept, under a name made of all that
//! it depends on, so an interrupted or edited scenario repeats only what is missing.

mod guests;

use crate::metrics::{self, Outcome};
use crate::report::{self, Results, Row};
use crate::scenario::{self, Job};
use anyhow::{ensure, Context, Result};
use guests::{Engine, Guests};
use sha2::{Digest, Sha256};
use std::fs;
use std::path::{Path, PathBuf};

/// The sources that decide how our qdiscs behave, and those that decide what any run measures.
const PRODUCT: [&str; 6] = [
    "kmod/aqm/src",
    "kmod/fixed/src",
    "kmod/qdisc",
    "netlink-proto/src",
    "tc-frontend/src/eaqm",
    "tc-frontend/src/autorate",
];
const INSTRUMENT: [&str; 1] = ["tests/lab/src/guest"];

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
    /// Run only what depends on this project's modules
    #[arg(long)]
    ours: bool,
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

fn read_outcome(path: &Path) -> Result<Outcome> {
    serde_json::from_slice(&fs::read(path)?)
        .with_context(|| format!("{} is damaged; delete it", path.display()))
}

struct Planned {
    title: String,
    /// Its place among the scenario's.
    case: usize,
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
    let cases = scenario.cases.iter().enumerate();
    for (number, case) in cases.filter(|it| it.1.name.contains(&arguments.case)) {
        for contender in case
            .contenders
            .iter()
            .filter(|it| arguments.only.is_empty() || arguments.only.contains(&it.name))
            .filter(|it| !arguments.ours || it.is_ours())
        {
            for seed in 1..=arguments.repeats.map_or(case.repeats as u64, u64::from) {
                let files =
                    contender.files().map(|it| (it.into(), scenario.files[it].clone())).collect();
                let job =
                    Job { setup: case.setup.clone(), contender: contender.clone(), seed, files };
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
                runs.push(Planned { title, case: number, job, path });
            }
        }
    }
    ensure!(!runs.is_empty(), "--only, --ours and --case select nothing in {name}");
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
    let mut failures =
        guests.run_all(&missing, arguments.jobs.map_or(guests.most_at_once()?, usize::from))?;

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
                    results.add(&scenario.cases[repeats[0].case], &repeats[0].job, outcomes),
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
