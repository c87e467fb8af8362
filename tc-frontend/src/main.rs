// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The `aqmtc` command.

fn main() -> std::process::ExitCode {
    aqmtc::cli::main(std::env::args_os())
}
