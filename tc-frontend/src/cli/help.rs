// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `help` and `--help`, at every level.

use super::flags;
use crate::doctor::Doctor;
use crate::watch::View;
use crate::{abbreviates, autorate, eaqm, label, options, qdisc, shape};
use clap::CommandFactory;

const MANUAL: &str = "Usage: aqmtc manual [ KIND ]\n\nPrints a man page: the tool's, or a kind's. \"man -l -\" displays it.\n";

fn is_help(word: &str) -> bool {
    ["help", "--help", "-help", "-h"].iter().any(|it| it.eq_ignore_ascii_case(word))
}

/// The help of a command, or of the subcommand of it that `words` name.
pub(super) fn of_command(mut command: clap::Command, words: &[&str]) -> String {
    command.build();
    let named = words.iter().find_map(|word| command.find_subcommand(word)).cloned();
    named.unwrap_or(command).render_help().to_string()
}

/// The help that these words ask for, if they do.
pub(super) fn asked(words: &[String]) -> Option<String> {
    // A device or a file may be called "help".
    let mut keywords = Vec::new();
    let mut words = words.iter().map(String::as_str);
    while let Some(word) = words.next() {
        keywords.push(word);
        let takes_name = ["dev", "key-file", options::TABLE].contains(&word)
            || word.starts_with("--") && !word.contains('=') && !is_help(word);
        if takes_name {
            words.next();
        }
    }
    let asks = keywords.first().is_none_or(|first| abbreviates(first, "help"));
    if !asks && !keywords.iter().any(|word| is_help(word)) {
        return None;
    }
    let topic: Vec<&str> =
        keywords.into_iter().skip(asks.into()).filter(|it| !is_help(it)).collect();
    let is = |object: &str| topic.first().is_some_and(|first| abbreviates(first, object));
    Some(match topic.iter().find_map(|word| options::kind_named(word)) {
        _ if is("manual") => MANUAL.into(),
        Some(kind) => options::help(kind),
        None if is("qdisc") => qdisc::usage(),
        None if is("shape") => shape::USAGE.into(),
        None if is("autorate") => autorate::USAGE.into(),
        None if is("label") => of_command(label::Command::command(), &[]),
        None if is("doctor") => of_command(Doctor::command(), &[]),
        None if is("eaqm") => of_command(eaqm::Command::command(), &topic),
        None => topic
            .first()
            .and_then(|it| View::named(it))
            .map_or_else(flags::usage, |it| it.usage().into()),
    })
}
