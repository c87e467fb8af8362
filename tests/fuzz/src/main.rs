// SPDX-License-Identifier: GPL-2.0 OR MIT

//! libFuzzer on the target that `RUST_AQM_TARGET` names; see tests/fuzz/run.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("RUST_AQM_TARGET").expect("RUST_AQM_TARGET is set");
    let target =
        aqm_fuzz::TARGETS.iter().find(|target| target.name == name).expect("it names a target");
    // The corpus is the last argument.
    let corpus = std::env::args().next_back().expect("a corpus is named");
    for (index, seed) in (target.seeds)().iter().enumerate() {
        std::fs::write(format!("{corpus}/seed-{index}"), seed).expect("the corpus is writable");
    }
    target.run
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |bytes: &[u8]| TARGET(bytes));
