// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a case is called in reports.

use toml::{Table, Value};

fn in_words(value: &Value) -> String {
    match value {
        Value::Boolean(true) => "on".into(),
        Value::Boolean(false) => "off".into(),
        Value::String(text) => match &text.to_lowercase()[..] {
            "bbr" | "cubic" | "dctcp" => text.to_uppercase(),
            "reno" => "Reno".into(),
            _ if !text.starts_with(|it: char| it.is_ascii_digit()) => text.clone(),
            _ => text.replace("ms..", " to ").replace("ms", " ms"),
        },
        _ => value.to_string(),
    }
}

/// Puts the variables into the template. `(s)` is the plural of the variable before it.
pub fn fill(template: &str, variables: &Table) -> String {
    let mut pieces = template.split('{');
    let mut label = pieces.next().unwrap_or_default().to_owned();
    let mut is_one = false;
    for piece in pieces {
        match piece.split_once('}').and_then(|(name, rest)| Some((variables.get(name)?, rest))) {
            Some((value, rest)) => {
                is_one = value.as_integer().map_or(is_one, |number| number == 1);
                label =
                    label + &in_words(value) + &rest.replace("(s)", if is_one { "" } else { "s" });
            }
            None => label = label + "{" + piece,
        }
    }
    label
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_as_words() {
        let label = |flows: u32| {
            let text = format!(
                "flows = {flows}\ncc = 'bbr'\nrtt = '5ms..50ms'\ngso = true\nmode = 'items'"
            );
            fill("{flows} {cc} flow(s) of {rtt}, GSO {gso}, {mode} {x}", &text.parse().unwrap())
        };
        assert_eq!(label(1), "1 BBR flow of 5 to 50 ms, GSO on, items {x}");
        assert!(label(21).starts_with("21 BBR flows of"));
    }
}
