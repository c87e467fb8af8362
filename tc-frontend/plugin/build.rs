// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lists the declared kinds for `lib.rs`: an exported name must be a literal in the source.

use std::fmt::Write;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut source = String::new();
    for (index, kind) in aqm_proto::all_kinds().enumerate() {
        let declared = match index.checked_sub(aqm_proto::KINDS.len()) {
            None => format!("KINDS[{index}]"),
            Some(index) => format!("MQ_KINDS[{index}]"),
        };
        let wanted = format!("{}_qdisc_util", kind.name);
        let mut exported = wanted.clone();
        // rustc lists exported names in a version script, where GNU ld takes none that starts with a
        // digit. It does take a name with "?" for a pattern, which matches the alias.
        if wanted.starts_with(|c: char| c.is_ascii_digit()) {
            exported.replace_range(..1, "?");
            let alias = format!(".globl \"{wanted}\"\n.set \"{wanted}\", \"{exported}\"");
            writeln!(source, "std::arch::global_asm!({alias:?});")?;
        }
        writeln!(source, "plugin!(KIND_{index} c{:?} {exported:?} {declared});", kind.name)?;
    }
    Ok(std::fs::write(std::env::var("OUT_DIR")? + "/kinds.rs", source)?)
}
