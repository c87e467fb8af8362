// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads text files as people really save them.

use anyhow::{bail, Context, Result};
use encoding_rs::{CoderResult, Encoding, UTF_16BE, UTF_16LE, UTF_8};
use std::fs::File;
use std::io::Read;
use std::path::Path;

const PIECE: usize = 4096;

/// Reads a file of at most `limit` bytes, and [`decode`]s it.
pub fn read(path: &Path, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| {
            bytes.try_reserve_exact(file.metadata()?.len().min(limit) as usize + 1)?;
            file.take(limit + 1).read_to_end(&mut bytes)
        })
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > limit {
        bail!("{} is larger than the limit of {} KiB", path.display(), limit / 1024);
    }
    Ok(decode(&bytes))
}

/// Decodes UTF-8 or UTF-16, drops byte-order marks, and ends every line with `\n`.
///
/// Everything that our files mean is ASCII. Bytes of a legacy code page become U+FFFD, which does no
/// harm in a comment and is an error anywhere else.
pub fn decode(bytes: &[u8]) -> String {
    let unmarked = match bytes {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ => UTF_8,
    };
    // A piece at a time, so that a large file is held twice at most. The decoder heeds a byte-order mark.
    let (mut decoder, mut rest) = (Encoding::new_decoder(unmarked), bytes);
    let (mut text, mut piece) = (String::with_capacity(bytes.len()), String::with_capacity(PIECE));
    let mut previous = '\n';
    loop {
        piece.clear();
        let (result, read, _) = decoder.decode_to_string(rest, &mut piece, true);
        rest = &rest[read..];
        if text.capacity() - text.len() < piece.len() {
            text.reserve_exact(piece.len() + rest.len());
        }
        for character in piece.chars() {
            match (std::mem::replace(&mut previous, character), character) {
                ('\r', '\n') | (_, '\u{feff}' | '\u{200b}') => {}
                (_, '\r') => text.push('\n'),
                (_, '\u{a0}') => text.push(' '),
                _ => text.push(character),
            }
        }
        if result == CoderResult::InputEmpty {
            text.truncate(text.trim_end_matches('\x1a').len());
            return text;
        }
    }
}

/// The lines that hold more than a `#` comment, trimmed, with their numbers.
pub fn content_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines())
        .map(|(number, line)| (number, line.split('#').next().unwrap_or_default().trim()))
        .filter(|(_, line)| !line.is_empty())
}
