// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads scenario files.
//!
//! Variables are replaced in the text, once for each case, before it is parsed. Lines therefore keep
//! their numbers, and any value can be a variable.

mod dscp;
mod label;
mod link;
pub mod quantity;
mod setup;
pub mod spec;
mod trace;
mod variables;

pub use link::Rates;
pub use setup::{Contender, Control, Ecn, Generator, Group, Job, Load};
pub use setup::{Setup, Timed, Tunnel};

use crate::metrics;
use anyhow::{anyhow, bail, ensure, Context, Result};
use quantity::{Bounded, Time};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::Path;
use toml::{Spanned, Value};
use variables::Variables;

const MOST_FLOWS: usize = 5000;
const MOST_GROUPS: usize = 32;

pub struct Scenario {
    pub title: String,
    pub cases: Vec<Case>,
    /// The text of each RTT table that its qdiscs name.
    pub files: BTreeMap<String, String>,
}

/// One choice of the variables.
pub struct Case {
    /// Such as `cc=reno flows=30`; empty if there are no variables.
    pub name: String,
    /// Such as `30 Reno flows`, if the scenario has a `label`.
    pub label: Option<String>,
    pub repeats: usize,
    pub setup: Setup,
    pub contenders: Vec<Contender>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "title")]
    _title: Option<String>,
    #[serde(rename = "label")]
    _label: Option<Value>,
    #[serde(rename = "case")]
    _case: Option<Value>,
    #[serde(rename = "draw")]
    _draw: Option<Value>,
    #[serde(rename = "sweep")]
    _sweep: Option<Value>,
    warmup: Time,
    duration: Spanned<Time>,
    #[serde(default)]
    repeats: Bounded<1, 100>,
    mtu: Option<Spanned<Bounded<300, 9000>>>,
    #[serde(default)]
    offloads: bool,
    #[serde(default)]
    ipv6: bool,
    #[serde(default)]
    generator: Generator,
    #[serde(default)]
    home: bool,
    link: Spanned<Vec<link::Link>>,
    flows: Spanned<Vec<Spanned<Group>>>,
    #[serde(default)]
    event: Vec<setup::Event>,
    qdisc: Spanned<Vec<Spanned<Contender>>>,
}

fn check_group(group: &Group, setup: &Setup) -> Result<()> {
    ensure!(group.from != group.to, "from and to are the same router");
    ensure!(
        group.from.0.max(group.to.0) <= setup.links.len(),
        "the routers are 0 to {}",
        setup.links.len()
    );
    let has_queue = |(link, _): (usize, bool)| {
        group.queue.is_none_or(|it| it.0 < setup.links[link].queues.map_or(1, |queues| queues.0))
    };
    ensure!(
        group.path().all(has_queue),
        "queue counts from 0, and must be less than the link's queues"
    );
    ensure!(group.queue.is_none() || group.tunnel.is_none(), "queue excludes tunnel");
    ensure!(group.rtt.1 <= Time::from_seconds(3), "an RTT is at most 3s");
    ensure!(group.start.1 < setup.end(), "these flows start after the run ends");
    ensure!(group.stop.is_none_or(|stop| stop > group.start.1), "stop must come after start");
    ensure!(group.clock_drift_ppm.abs() <= 1000.0, "clock-drift-ppm is at most 1000");
    ensure!(
        group.download.is_none() || group.load == Load::Bulk,
        "only bulk flows can be downloads"
    );
    let iperf3 = setup.generator == Generator::Iperf3 && group.load == Load::Bulk;
    ensure!(!iperf3 || group.download.is_none(), "download needs generator = \"builtin\"");
    ensure!(!iperf3 || group.count.0 <= 200, "more than 200 flows need generator = \"builtin\"");
    ensure!(
        group.tunnel.is_none() || !setup.ipv6 && !setup.home && group.download.is_none(),
        "tunnel excludes ipv6, home and download"
    );
    ensure!(
        !setup.home || group.to.0 != 0 || group.download.is_some(),
        "flows into a home must be downloads, because its NAT lets nothing else in"
    );
    if let Load::Ping { interval }
    | Load::Call { interval, .. }
    | Load::Pages { interval, .. }
    | Load::Bursts { interval, .. } = group.load
    {
        ensure!(interval.0 >= 1000, "interval must be at least 1ms");
    }
    match group.load {
        Load::Video { rate, .. } => ensure!(rate.0 <= 12_500_000, "a video has 100mbit at most"),
        Load::Transfers { sigma, .. } | Load::Pages { sigma, .. } => {
            ensure!((0.0..=4.0).contains(&sigma), "sigma must be from 0 to 4")
        }
        Load::Scalable => {
            ensure!(group.access.is_none(), "a scalable sender paces itself, and takes no access")
        }
        Load::OnOff { on, .. } => ensure!(on.0 >= 1000, "on must be at least 1ms"),
        _ => {}
    }
    Ok(())
}

fn check_contender(contender: &Contender, earlier: &[Contender], setup: &Setup) -> Result<()> {
    ensure!(
        earlier.iter().all(|it| it.name != contender.name),
        "the name {:?} is used twice",
        contender.name
    );
    ensure!(
        !contender.on_sender || setup.groups.len() == 1 && setup.links.len() == 1,
        "on-sender needs one link and one group of flows"
    );
    ensure!(
        !contender.on_sender || setup.groups[0].access.is_none() && contender.edge.is_none(),
        "on-sender excludes access and edge"
    );
    ensure!(
        !contender.adaptive
            || contender.words().next() == Some("fifa")
                && contender.words().any(|it| it == "max-p"),
        "adaptive needs a fifa with a max-p to start from"
    );
    ensure!(setup.home || contender.home.is_none(), "a qdisc's home needs home = true");
    ensure!(setup.home || contender.daemon.is_none(), "a qdisc's daemon needs home = true");
    ensure!(
        !setup.home || contender.edge.is_none() && !contender.on_sender,
        "home excludes edge and on-sender"
    );
    for words in [Some(&contender.spec), contender.edge.as_ref()].into_iter().flatten() {
        let words = spec::expand(words, setup.links[0].rate, setup.mtu)?;
        let has_outage =
            |it: &link::Link| [false, true].iter().any(|&back| it.rates(back).has_outage());
        ensure!(
            !words[0].ends_with("_mq")
                || spec::shapes(&words) && !setup.links.iter().any(has_outage),
            "{} must be the root, so it needs a bandwidth and a link without outages",
            words[0]
        );
    }
    contender
        .at_least
        .keys()
        .chain(contender.at_most.keys())
        .try_for_each(|key| metrics::named(key).map(drop))
}

fn parse_case(name: String, label: Option<String>, text: &str) -> Result<Case> {
    let file: File = toml::from_str(text)
        .map_err(|error| located(text, error.span().unwrap_or_default().start, error.message()))?;
    let at = |span: std::ops::Range<usize>| {
        move |error: anyhow::Error| located(text, span.start, &format!("{error:#}"))
    };
    let require = |holds: bool, span, message: &str| {
        if holds {
            Ok(())
        } else {
            Err(at(span)(anyhow!("{message}")))
        }
    };
    let mut setup = Setup {
        warmup: file.warmup,
        duration: *file.duration.get_ref(),
        mtu: file.mtu.as_ref().map_or(1500, |mtu| mtu.get_ref().0),
        offloads: file.offloads,
        ipv6: file.ipv6,
        generator: file.generator,
        home: file.home,
        links: file.link.get_ref().clone(),
        groups: file.flows.get_ref().iter().map(|group| group.get_ref().clone()).collect(),
        events: file.event,
    };
    let flows: usize = setup.groups.iter().map(|group| group.count.0).sum();
    require(
        setup.duration >= Time::from_seconds(1),
        file.duration.span(),
        "the duration is at least 1s",
    )?;
    require(
        !setup.ipv6 || setup.mtu >= 1280,
        file.mtu.map_or(0..0, |mtu| mtu.span()),
        "IPv6 needs an mtu of 1280",
    )?;
    require((1..=8).contains(&setup.links.len()), file.link.span(), "there must be 1 to 8 links")?;
    require(
        (1..=MOST_GROUPS).contains(&setup.groups.len()),
        file.flows.span(),
        "there must be 1 to 32 groups of flows",
    )?;
    let end = setup.end();
    setup.links.iter_mut().try_for_each(|link| link.prepare(end)).map_err(at(file.link.span()))?;
    require(!setup.home || !setup.ipv6, file.link.span(), "home excludes ipv6")?;
    require(flows <= MOST_FLOWS, file.flows.span(), "there may be 5000 flows at most")?;
    require(!file.qdisc.get_ref().is_empty(), file.qdisc.span(), "there must be a qdisc")?;
    for group in file.flows.get_ref() {
        check_group(group.get_ref(), &setup).map_err(at(group.span()))?;
    }
    let mut contenders = Vec::new();
    for contender in file.qdisc.into_inner() {
        check_contender(contender.get_ref(), &contenders, &setup).map_err(at(contender.span()))?;
        contenders.push(contender.into_inner());
    }
    Ok(Case { name, label, repeats: file.repeats.0, setup, contenders })
}

fn located(text: &str, offset: usize, message: &str) -> anyhow::Error {
    anyhow!(
        "line {}: {message}",
        1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    )
}

/// What could not be decoded does no harm in a comment.
fn refuse_undecoded(text: &str) -> Result<()> {
    const UNDECODED: char = char::REPLACEMENT_CHARACTER;
    let content =
        |replaced: usize| text.replacen(UNDECODED, "?", replaced).parse::<toml::Table>().ok();
    let places = Vec::from_iter((1..).zip(text.match_indices(UNDECODED)));
    // Replacing all up to the first one that matters changes the content.
    match places.get(places.partition_point(|it| content(it.0) == content(0))) {
        Some((_, (offset, _))) => Err(located(
            text,
            *offset,
            "it has a character of a legacy code page; save the file as UTF-8",
        )),
        None => Ok(()),
    }
}

pub fn parse(text: &str, fallback_title: &str) -> Result<Scenario> {
    refuse_undecoded(text)?;
    let variables: Variables = toml::from_str(text)
        .map_err(|error| located(text, error.span().unwrap_or_default().start, error.message()))?;
    let title = variables.title.clone().unwrap_or(fallback_title.into());
    let template = variables.label.clone();
    let mut cases: Vec<Case> = Vec::new();
    for values in variables.combinations()? {
        let (mut text, mut name) = (text.to_owned(), Vec::new());
        for (key, value) in &values {
            let plain = value.as_str().map_or(value.to_string(), Into::into);
            if plain.contains(['"', '\'', '\\', '\n']) || !text.contains(&format!("{{{key}}}")) {
                bail!("the variable {key} is never used, or has a quote, a backslash or a line break in its value");
            }
            text = text
                .replace(&format!("\"{{{key}}}\""), &value.to_string())
                .replace(&format!("{{{key}}}"), &plain);
            name.push(format!("{key}={plain}"));
        }
        let name = name.join(" ");
        ensure!(cases.iter().all(|case| case.name != name), "the case {name} comes twice");
        let label = template.as_ref().map(|it| label::fill(it, &values));
        if let Some(twin) = cases.iter().find(|case| label.is_some() && case.label == label) {
            bail!("the label does not tell the case {name} from {}", twin.name);
        }
        cases.push(parse_case(name, label, &text)?);
    }
    Ok(Scenario { title, cases, files: BTreeMap::new() })
}

pub fn load(path: &Path) -> Result<Scenario> {
    let text = aqmtc::text::read(path, 1 << 20)?;
    parse(&text, &path.file_stem().unwrap_or_default().to_string_lossy())
        .and_then(|scenario| scenario.with_files(path.parent().unwrap_or(path)))
        .with_context(|| path.display().to_string())
}

impl Scenario {
    /// Reads and checks its traces and RTT tables, whose paths start from `folder`.
    fn with_files(mut self, folder: &Path) -> Result<Self> {
        for Case { setup, .. } in &mut self.cases {
            let end = setup.end();
            setup.links.iter_mut().try_for_each(|link| link.load_traces(folder, end))?;
        }
        for name in self.cases.iter().flat_map(|case| &case.contenders).flat_map(Contender::files) {
            if !self.files.contains_key(name) {
                let path = folder.join(name);
                aqmtc::rtt_table::load(&path)?;
                self.files.insert(name.into(), aqmtc::text::read(&path, 64 << 20)?);
            }
        }
        Ok(self)
    }
}

impl Case {
    /// What it would run, in a line.
    pub fn describe(&self) -> String {
        let Setup { links, groups, warmup, duration, .. } = &self.setup;
        let (start, end) = (Time(0).get(), self.setup.end().get());
        let rate = |link: &link::Link| {
            let mean = link.rates(false).bytes_between(start, end) / end.as_secs_f64();
            let mean = aqmtc::units::format_measured(aqm_proto::Unit::Rate, mean as u64);
            match link.changes.len() {
                0 => link.rate.into(),
                changes => format!("{mean} on average, with {changes} changes"),
            }
        };
        let rates: Vec<String> = links.iter().map(rate).collect();
        let names: Vec<&str> = self.contenders.iter().map(|it| &it.name[..]).collect();
        let flows: usize = groups.iter().map(|group| group.count.0).sum();
        let (rates, names, runs) =
            (rates.join(" and "), names.join(", "), names.len() * self.repeats);
        let seconds = (warmup.get() + duration.get()).as_secs_f64();
        format!("flows {flows}; rate {rates}; runs {runs} of {seconds} s; qdiscs {names}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = r#"warmup = "1s"
duration = "2s"
sweep = { n = [2, 3], cc = ["reno", "BBR"] }
[[link]]
rate = "10mbit"
[[flows]]
count = "{n}"
cc = "{cc}"
rtt = "20ms..40ms"
[[qdisc]]
name = "g{n}"
spec = "green bandwidth {rate} limit {packets:120ms}"
"#;

    #[test]
    fn sweeps_multiply() {
        let scenario = parse(GOOD, "t").unwrap();
        let names: Vec<_> = scenario.cases.iter().map(|case| &case.name[..]).collect();
        assert_eq!(names, ["n=2 cc=reno", "n=2 cc=BBR", "n=3 cc=reno", "n=3 cc=BBR"]);
        let case = &scenario.cases[3];
        assert_eq!(case.setup.groups[0].rtt_of(1), Time(30_000));
        assert_eq!(case.setup.groups[0].cc, Control::Bbr);
        assert_eq!(case.contenders[0].name, "g3");
        let words = spec::expand(&case.contenders[0].spec, case.setup.links[0].rate, 1500).unwrap();
        assert_eq!(words.join(" "), "green bandwidth 10Mbit limit 99");
    }

    #[test]
    fn a_legacy_code_page_is_refused_outside_comments() {
        let saved =
            |start: &[u8]| parse(&aqmtc::text::decode(&[start, GOOD.as_bytes()].concat()), "t");
        assert!(saved(b"# caf\xe9\ntitle = \"#1\" # \xfc\n").is_ok());
        let error =
            saved(b"# caf\xe9\ntitle = \"# M\xfcnchen\"\n# \xe9\n").err().unwrap().to_string();
        assert!(error.starts_with("line 2: it has a character of a legacy code page"), "{error}");
    }

    #[test]
    fn a_label_must_tell_the_cases_apart() {
        let labelled = |label: &str| parse(&format!("label = '{label}'\n{GOOD}"), "t");
        let last = labelled("{n} time(s), {cc}").unwrap().cases.pop().unwrap();
        assert_eq!(last.label.unwrap(), "3 times, BBR");
        let error = labelled("{cc}").err().unwrap().to_string();
        assert!(error.starts_with("the label does not tell the case n=3"), "{error}");
    }

    #[test]
    fn a_dscp_is_a_name_or_a_number() {
        for (dscp, tos) in [("\"AF41\"", 0x88), ("\"cs1\"", 0x20), ("\"ef\"", 0xb8), ("1", 0x04)] {
            let scenario = parse(&GOOD.replace("rtt =", &format!("dscp = {dscp}\nrtt =")), "t");
            assert_eq!(scenario.unwrap().cases[0].setup.groups[0].tos(), tos);
        }
    }

    #[test]
    fn a_changing_rate_carries_the_sum_of_its_parts() {
        let changes = "changes = [{ at = \"2s\", rate = \"2mbit\" }]\n[[flows]]";
        let scenario = parse(&GOOD.replace("[[flows]]", changes), "t").unwrap();
        let rates = scenario.cases[0].setup.links[0].rates(false);
        let [from, to] = [1, 4].map(std::time::Duration::from_secs);
        assert_eq!((rates.at(from), rates.at(to)), (1_250_000.0, 250_000.0));
        assert_eq!(rates.bytes_between(from, to), 1_750_000.0);
    }

    #[test]
    fn a_backlog_waits_for_the_end_of_an_outage() {
        let changes = "changes = [{ at = \"1s\", rate = \"0\" }, { at = \"3s\", rate = \"8kbit\" }]\n[[flows]]";
        let scenario = parse(&GOOD.replace("[[flows]]", changes), "t").unwrap();
        let rates = scenario.cases[0].setup.links[0].rates(true);
        assert_eq!(rates.wait(std::time::Duration::from_secs(2), 500.0), 1.5);
    }

    #[test]
    fn a_seed_fixes_a_walk_for_each_direction() {
        let walks = |seed: u64| {
            let wander =
                format!("wander = {{ seed = {seed}, every = \"1s\", percent = 20 }}\n[[flows]]");
            let scenario = parse(&GOOD.replace("[[flows]]", &wander), "t").unwrap();
            [false, true].map(|backward| scenario.cases[0].setup.links[0].rates(backward).1)
        };
        let [out, back] = walks(1);
        assert!(walks(1)[0] == out && walks(2)[0] != out && back != out);
        assert!(out.len() == 2 && (1_040_000..1_500_000).contains(&out[0].rate.0));
    }

    #[test]
    fn a_table_is_read_from_beside_the_scenario() {
        let folder = std::env::temp_dir().join(format!("lab-test-{}", std::process::id()));
        std::fs::create_dir_all(&folder).unwrap();
        let with_table = |text: &str| {
            std::fs::write(folder.join("t.txt"), text).unwrap();
            parse(&GOOD.replace("limit {packets:120ms}", "rtt-table t.txt"), "t")?
                .with_files(&folder)
        };
        assert_eq!(with_table("10.0.0.0/8 80ms").unwrap().files["t.txt"], "10.0.0.0/8 80ms");
        assert!(with_table("10.0.0.0/8 soon").is_err());
        std::fs::remove_dir_all(&folder).unwrap();
    }

    #[test]
    fn errors_name_the_line_and_the_cause() {
        for (from, to, error) in [
            ("10mbit", "fast", "line 5: \"fast\" is not a rate"),
            ("\"2s\"", "\"2\"", "line 2: \"2\" needs a unit"),
            ("[2, 3]", "[0]", "line 7: 0 is outside 1 to 5000"),
            ("BBR", "vegas", "line 8: \"vegas\" is not one of [cubic, reno, bbr, dctcp]"),
            ("rtt =", "dscp = \"af51\"\nrtt =", "line 9: \"af51\" is not a DSCP"),
            ("rtt =", "dscp = 64\nrtt =", "line 9: 64 is not a DSCP"),
            ("rtt =", "rrt =", "line 9: unknown field `rrt`"),
            ("20ms..40ms", "40ms..20ms", "line 9: \"40ms..20ms\" runs backward"),
            ("cc = \"{cc}\"", "cc = \"{cc}\"\nto = 2", "line 6: the routers are 0 to 1"),
            ("limit", "limmit", "line 10: green has no option \"limmit\""),
            ("green band", "gren band", "line 10: there is no qdisc \"gren\". Did you mean green or gred?"),
            ("{rate}", "{speed}", "line 10: {speed} is not defined"),
            ("[[link]]", "[[link]", "line 4: "),
            ("rtt =", "load = { kind = \"ping\", interval = \"1us\" }\nrtt =", "line 6: interval must"),
            ("rtt =", "load = { kind = \"video\", rate = \"1gbit\" }\nrtt =", "line 6: a video has"),
            (
                "rtt =",
                "load = { kind = \"pages\", median = \"9kb\", interval = \"0s\" }\nrtt =",
                "line 6: interval must",
            ),
            (
                "[[flows]]",
                "changes = [{ at = \"2s\", rate = \"1mbit\" }, { at = \"1s\", rate = \"2mbit\" }]\n[[flows]]",
                "line 4: a link's changes must be in order",
            ),
            (
                "[[flows]]",
                "back-changes = [{ at = \"4s\", rate = \"1mbit\" }]\n[[flows]]",
                "line 4: the change at 4s comes after the run ends, at 3s",
            ),
            ("[[flows]]", "loss-percent = 101\n[[flows]]", "line 4: loss-percent is from 0 to 100"),
        ] {
            let message = format!("{:#}", parse(&GOOD.replace(from, to), "t").err().unwrap());
            assert!(message.starts_with(error), "{message}");
        }
    }
}
