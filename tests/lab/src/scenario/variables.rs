// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A scenario's variables, and the cases that they make.

use super::quantity::Bounded;
use anyhow::{ensure, Context, Result};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use toml::{Table, Value};

const MOST_CASES: usize = 1000;

#[derive(Deserialize)]
pub struct Variables {
    pub title: Option<String>,
    pub label: Option<String>,
    #[serde(default)]
    case: Vec<Table>,
    draw: Option<Draw>,
    #[serde(default)]
    sweep: Table,
}

/// Cases that nobody chose.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Draw {
    seed: u64,
    cases: Bounded<1, MOST_CASES>,
    /// The least and the most of each variable.
    from: BTreeMap<String, [u32; 2]>,
}

impl Draw {
    /// Whole numbers, evenly spread over the logarithm of each range. A hash makes them the same in
    /// every release.
    fn cases(&self) -> Result<Vec<Table>> {
        for (name, [least, most]) in &self.from {
            ensure!((1..=*most).contains(least), "draw.from.{name} must rise from 1 or more");
        }
        let value = |case: usize, name: &str, [least, most]: [f64; 2]| {
            let hash = Sha256::digest(format!("{} {case} {name}", self.seed));
            let fraction = f64::from(u16::from_be_bytes([hash[0], hash[1]])) / 65535.0;
            Value::Integer((least * (most / least).powf(fraction)).round() as i64)
        };
        let case = |case: usize| {
            let drawn = self.from.iter();
            drawn
                .map(|(name, ends)| (name.clone(), value(case, name, ends.map(f64::from))))
                .collect()
        };
        Ok((0..self.cases.0).map(case).collect())
    }
}

impl Variables {
    /// Every listed or drawn case with every combination of the sweep.
    pub fn combinations(self) -> Result<Vec<Table>> {
        let mut all = self.case;
        all.extend(self.draw.as_ref().map_or(Ok(Vec::new()), Draw::cases)?);
        all.extend(all.is_empty().then(Table::new));
        ensure!(all.len() <= MOST_CASES, "there may be {MOST_CASES} cases at most");
        for (name, values) in self.sweep {
            let values = values
                .as_array()
                .filter(|it| !it.is_empty())
                .with_context(|| format!("sweep.{name} must be a list of values"))?;
            ensure!(
                all.len() * values.len() <= MOST_CASES,
                "there may be {MOST_CASES} cases at most"
            );
            let with = |case: &Table, value: &Value| {
                case.clone().into_iter().chain([(name.clone(), value.clone())]).collect()
            };
            all = all.iter().flat_map(|case| values.iter().map(move |it| with(case, it))).collect();
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cases(text: &str) -> Result<Vec<Table>> {
        toml::from_str::<Variables>(text)?.combinations()
    }

    #[test]
    fn listed_cases_count_toward_the_limit() {
        assert_eq!(cases(&"[[case]]\n".repeat(1000)).unwrap().len(), 1000);
        assert!(cases(&"[[case]]\n".repeat(1001)).unwrap_err().to_string().contains("1000 cases"));
    }

    #[test]
    fn a_seed_spreads_cases_over_the_orders_of_magnitude() {
        let drawn = |seed| {
            let text =
                format!("draw = {{ seed = {seed}, cases = 900, from = {{ n = [10, 10000] }} }}");
            cases(&text).unwrap().iter().map(|it| it["n"].as_integer().unwrap()).collect::<Vec<_>>()
        };
        assert_ne!(drawn(1), drawn(2));
        for low in [10, 100, 1000] {
            let count = drawn(1).iter().filter(|it| (low..10 * low).contains(*it)).count();
            assert!((250..350).contains(&count), "{count} from {low}");
        }
        assert!(cases("draw = { seed = 1, cases = 1, from = { n = [5, 2] } }").is_err());
    }
}
