// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A DSCP, written as a number or by its name.

use serde::{Deserialize, Serialize};
use toml::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "Value")]
pub struct Dscp(pub u8);

fn named(name: &str) -> Option<u8> {
    Some(match name.trim().to_ascii_lowercase().as_bytes() {
        b"be" => 0,
        b"le" => 1,
        b"va" => 44,
        b"nqb" => 45,
        b"ef" => 46,
        [b'c', b's', class @ b'0'..=b'7'] => 8 * (class - b'0'),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            8 * (class - b'0') + 2 * (drop - b'0')
        }
        _ => return None,
    })
}

impl TryFrom<Value> for Dscp {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let number = value.as_integer().and_then(|it| u8::try_from(it).ok()).filter(|&it| it < 64);
        number.or(value.as_str().and_then(named)).map(Self).ok_or(format!(
            "{value} is not a DSCP: give 0 to 63, or be, le, cs0 to cs7, af11 to af43, va, nqb or ef"
        ))
    }
}
