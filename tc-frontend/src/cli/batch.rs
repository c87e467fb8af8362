// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `-batch`: a command to a line, with `#` comments, shell quoting and `\` to continue a line.
//!
//! A file is parsed whole before any of it runs, so a typing error changes nothing. Standard input
//! is run as it arrives, so that another program can drive it.

use super::{report, Command, Session};
use crate::text;
use anyhow::{bail, Context, Result};
use std::io::{self, BufRead, Read};
use std::path::Path;

const LARGEST_FILE: u64 = 64 << 20;
const LONGEST_LINE: u64 = 64 << 10;

type Lines<'a> = Box<dyn Iterator<Item = Result<String>> + 'a>;

fn lines_of(text: &str) -> Lines<'static> {
    Box::new(text.lines().map(|line| Ok(line.to_owned())).collect::<Vec<_>>().into_iter())
}

fn standard_input() -> Result<Lines<'static>> {
    let mut input = io::stdin().lock();
    if matches!(input.fill_buf()?, [0xfe | 0xff | 0, ..] | [_, 0, ..]) {
        // UTF-16 cannot be cut at newline bytes.
        let mut bytes = Vec::new();
        input.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > LARGEST_FILE {
            bail!("the input is larger than the limit of {} KiB", LARGEST_FILE / 1024);
        }
        return Ok(lines_of(&text::decode(&bytes)));
    }
    let chunks = std::iter::from_fn(move || {
        let mut bytes = Vec::new();
        let failure =
            |error: anyhow::Error| Some(Box::new(std::iter::once(Err(error))) as Lines<'_>);
        match input.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut bytes) {
            Ok(0) => None,
            Ok(length) if length as u64 == LONGEST_LINE => {
                failure(anyhow::anyhow!("a line is longer than 64 KiB"))
            }
            Ok(_) => Some(lines_of(&text::decode(&bytes))),
            Err(error) => failure(error.into()),
        }
    });
    Ok(Box::new(chunks.flatten()))
}

/// Each command's first line number, and the command. An outer error is one of reading.
fn commands(lines: Lines<'_>) -> impl Iterator<Item = Result<(usize, Result<Command>)>> + '_ {
    let mut lines = (1..).zip(lines);
    std::iter::from_fn(move || loop {
        let (number, mut whole) = match lines.next()? {
            (number, Ok(line)) => (number, line),
            (_, Err(error)) => return Some(Err(error)),
        };
        while whole.trim_end().ends_with('\\') && !whole.trim_start().starts_with('#') {
            whole.truncate(whole.trim_end().len() - 1);
            match lines.next() {
                Some((_, Ok(more))) => whole = whole + " " + &more,
                Some((_, Err(error))) => return Some(Err(error)),
                None => break,
            }
        }
        match shlex::split(&whole).context("a quote is not closed") {
            Ok(words) if words.is_empty() => {}
            words => return Some(Ok((number, words.and_then(|words| Command::parse(&words))))),
        }
    })
}

/// Returns the exit status.
pub(super) fn run(session: &mut Session, path: &Path, force: bool) -> Result<u8> {
    let mut status = 0;
    let mut fail = |number: usize, error: &anyhow::Error| {
        report(error);
        eprintln!("Command failed {}:{number}", path.display());
        status = 1;
    };
    let commands: Box<dyn Iterator<Item = _>> = if path == Path::new("-") {
        Box::new(commands(standard_input()?))
    } else {
        let all: Vec<_> = commands(lines_of(&text::read(path, LARGEST_FILE)?)).collect();
        if let Some(Ok((number, Err(error)))) =
            all.iter().find(|it| !force && matches!(it, Ok((_, Err(_)))))
        {
            fail(*number, error);
            return Ok(status);
        }
        Box::new(all.into_iter())
    };
    for command in commands {
        let (number, command) = command?;
        if let Err(error) = command.and_then(|command| session.run(&command)) {
            fail(number, &error);
            if !force {
                break;
            }
        }
    }
    Ok(status)
}
