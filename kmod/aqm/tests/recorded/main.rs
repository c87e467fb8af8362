// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Notices any change in what the qdiscs do.
//!
//! The other tests say what is right, within margins. This one knows nothing of that: it plays fixed
//! traffic, and compares every packet's fate and every statistic with `outcomes.txt`. A change that
//! is meant only to save work must leave that file alone. After any other, run this with
//! RUST_AQM_RECORD=1, read the file's diff, and rerun the lab's results that it concerns.

#[path = "../common/mod.rs"]
mod common;
mod port;
mod situations;
mod traffic;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recorded/outcomes.txt");

#[test]
fn every_situation_ends_as_recorded() {
    let lines = situations::all().into_iter().map(|it| it.play());
    if std::env::var_os("RUST_AQM_RECORD").is_some() {
        std::fs::write(PATH, String::from_iter(lines.map(|it| it + "\n"))).unwrap();
        panic!("recorded; now run it without RUST_AQM_RECORD");
    }
    let recorded = std::fs::read_to_string(PATH).unwrap();
    let mut recorded = recorded.lines();
    lines.for_each(|line| assert_eq!(Some(&line[..]), recorded.next()));
    assert_eq!(recorded.next(), None);
}
