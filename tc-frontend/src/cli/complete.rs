// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `aqmtc complete WORD...`: what may follow these words. The shells' completions call it.

use super::command::OBJECTS;
use super::flags;
use crate::watch::View;
use crate::{abbreviates, autorate, eaqm, options, shape};
use aqm_proto::{green, Kind, Unit};
use clap::CommandFactory;

fn list(words: &str) -> Vec<String> {
    words.split(' ').map(Into::into).collect()
}

fn entries(folder: &str) -> Vec<String> {
    let names = std::fs::read_dir(folder).into_iter().flatten().flatten();
    // Anything that a shell would expand is left out.
    let plain =
        |name: &String| name.chars().all(|c| c.is_ascii_alphanumeric() || "._-@".contains(c));
    names.filter_map(|entry| entry.file_name().into_string().ok()).filter(plain).collect()
}

fn after_kind(kind: &Kind, last: &str) -> Vec<String> {
    let option = kind.options().find(|option| option.name == last && option.unit != Unit::Flag);
    let values = match option.map(|option| option.unit) {
        Some(Unit::Choice(names)) => names.iter().map(|&name| name.into()).collect(),
        _ => Vec::new(),
    };
    match options::parse(kind, &[last.into()]).is_ok() || !options::is_known(last) {
        true => [values, options::vocabulary(kind)].concat(),
        false => values,
    }
}

/// No candidates at all leave the shell to offer files.
pub(super) fn candidates(words: &[String]) -> Vec<String> {
    let last = words.last().map_or("", String::as_str);
    let is_flag = |word: &str, full: &str| {
        word.starts_with('-') && abbreviates(word.trim_start_matches('-'), full)
    };
    let mut rest = words;
    while let [flag, after @ ..] = rest {
        match (flag.starts_with('-'), after) {
            (false, _) => break,
            (_, []) if is_flag(flag, "netns") => return entries("/run/netns"),
            _ if is_flag(flag, "batch") => return Vec::new(),
            (_, [_, after @ ..]) if is_flag(flag, "netns") => rest = after,
            _ => rest = after,
        }
    }
    let Some((object, rest)) = rest.split_first() else {
        let flags =
            flags::NAMES.into_iter().filter(|&it| it != "statistics").map(|it| format!("-{it}"));
        return OBJECTS.into_iter().map(Into::into).chain(flags).collect();
    };
    let kinds = || list(&options::kind_names().join(" "));
    let (is, view) = (|full: &str| abbreviates(object, full), View::named(object));
    let shapes = [("shape", &shape::WORDS[..]), ("autorate", &autorate::WORDS)]
        .into_iter()
        .find(|it| is(it.0));
    let shapes = shapes.map(|it| list(&it.1.join(" ")));
    match (rest, rest.iter().find_map(|word| options::kind_named(word))) {
        _ if matches!(last, "dev" | "--dev") => entries("/sys/class/net"),
        _ if matches!(
            last,
            "parent" | "handle" | "interval" | "count" | "rows" | "upload" | "download"
        ) || is("autorate") && autorate::WORDS.contains(&last) =>
        {
            Vec::new()
        }
        ([], _) if is("qdisc") => list("add change replace del show help"),
        (_, Some(kind)) if is("qdisc") => after_kind(kind, last),
        _ if is("qdisc") => [list("dev root parent handle ingress clsact stab"), kinds()].concat(),
        (_, Some(kind)) if shapes.is_some() => after_kind(kind, last),
        _ if shapes.is_some() => match after_kind(&green::KIND, last) {
            words if words != options::vocabulary(&green::KIND) => words,
            words => [shapes.unwrap_or_default(), kinds(), words].concat(),
        },
        _ if view.is_some() => {
            let own = view.into_iter().flat_map(View::words).map(|&word| word.into());
            list("dev root parent handle").into_iter().chain(own).collect()
        }
        ([], _) if is("label") => list("on off show"),
        ([], _) if is("eaqm") => list("genkey agent"),
        ([], _) if is("manual") => kinds(),
        _ if is("eaqm") && !last.starts_with("--") => {
            let command = eaqm::Command::command();
            let flags = command
                .find_subcommand(&rest[0])
                .into_iter()
                .flat_map(clap::Command::get_arguments);
            flags.filter_map(|flag| Some(format!("--{}", flag.get_long()?))).collect()
        }
        _ => Vec::new(),
    }
}
