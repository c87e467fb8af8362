// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The declarations are sound, and their released numbers and names never change.

use aqm_proto::{green, rtt, shared, Record, Request, Settings, Unit, KINDS};
use std::collections::HashSet;

const GENERIC: [&str; 16] = [
    "kind",
    "handle",
    "dev",
    "root",
    "parent",
    "refcnt",
    "options",
    "bytes",
    "packets",
    "drops",
    "overlimits",
    "requeues",
    "backlog",
    "qlen",
    "rate",
    "time",
];

#[test]
fn numbers_and_names_are_distinct_and_defaults_in_range() {
    for kind in KINDS {
        let options: Vec<_> = kind.options().map(|it| (it.attribute, it.name)).collect();
        let stats: Vec<_> = kind.stats().map(|it| (it.attribute, it.name)).collect();
        assert!(stats.iter().all(|stat| !GENERIC.contains(&stat.1)));
        for all in [options, stats] {
            assert_eq!(all.iter().map(|it| it.0).collect::<HashSet<_>>().len(), all.len());
            assert_eq!(all.iter().map(|it| it.1).collect::<HashSet<_>>().len(), all.len());
            let mut record = Record::default();
            all.iter().for_each(|it| record.set(it.0, Some(u64::MAX - u64::from(it.0))));
            assert_eq!(
                Record::decode(record.encode(&mut [0; Record::ENCODED_SIZE])).iter().count(),
                all.len()
            );
        }
        for option in kind.options() {
            assert!(
                option
                    .defaults
                    .iter()
                    .flatten()
                    .all(|value| (option.min..=option.max).contains(value)),
                "{}",
                option.name
            );
            assert!(
                !matches!(option.unit, Unit::Choice(names) if names.len() as u64 != option.max + 1)
            );
        }
    }
}

/// Add a line to interface.txt for each new attribute. Never change or remove one, but to add
/// choices at its end.
#[test]
fn the_interface_is_as_released() {
    let mut lines = Vec::new();
    for kind in KINDS {
        let line = |group: &str, number: u16, name: &str, unit: Unit| {
            format!("{} {group} {number} {name} {unit:?}", kind.name)
        };
        lines.extend(kind.options().map(|it| line("option", it.attribute, it.name, it.unit)));
        lines.extend(kind.stats().map(|it| line("stat", it.attribute, it.name, it.unit)));
        let classes =
            rtt::class::ALL.iter().filter(|_| kind.options().any(|it| it.name == "diffserv"));
        lines.extend(classes.map(|it| line("classes", it.attribute, it.name, it.unit)));
        if let Some((group, stats)) = kind.entries {
            lines.extend(stats.iter().map(|it| line(group, it.attribute, it.name, it.unit)));
        }
    }
    let released: Vec<_> = include_str!("interface.txt").lines().collect();
    assert!(lines == released, "the declarations now give:\n{}", lines.join("\n"));
}

#[test]
fn requests_are_validated() {
    let attribute = |number: u16, payload: &[u8]| {
        [&(4 + payload.len() as u16).to_ne_bytes(), &number.to_ne_bytes(), payload].concat()
    };
    let parse = |settings: &Settings, bytes: &[u8]| {
        Request::parse(&green::KIND, settings, bytes)
            .map(|it| it.settings)
            .map_err(|it| it.to_string())
    };
    let none = Settings::default();
    let shaped = parse(&none, &attribute(2, &1000u32.to_ne_bytes())).unwrap();
    assert_eq!(shaped.get(&shared::BANDWIDTH), Some(1000));
    assert_eq!(parse(&shaped, &attribute(2, &[])), Ok(none.clone()));
    assert_eq!(
        parse(&shaped, &attribute(3, &999u64.to_ne_bytes())).unwrap().get(&shared::BANDWIDTH),
        None
    );
    for (bytes, error) in [
        (attribute(6, &0u64.to_ne_bytes()), "limit is out of range"),
        (attribute(6, &[1, 0]), "4 or 8 bytes"),
        (attribute(39, &[0; 8]), "unknown option"),
        (attribute(6, &[1; 8])[..9].to_vec(), "malformed attribute"),
        (vec![0; 4], "malformed attribute"),
        (attribute(64, &[0; 17]), "malformed table chunk"),
        (attribute(66, &[9; 40]), "malformed feedback"),
        (attribute(67, &4097u64.to_ne_bytes()), "4096 aggregates"),
    ] {
        assert!(parse(&none, &bytes).unwrap_err().contains(error), "{error}");
    }
}

#[test]
fn a_record_holds_any_numbers_below_256_in_any_order() {
    let (mut record, mut model) = (Record::default(), std::collections::BTreeMap::new());
    let capacity = Record::ENCODED_SIZE / 12;
    for step in 0..5000u64 {
        let number = (step * step * 31 / 7 % 300) as u16;
        let value = (step % 5 != 0 && step % 1000 < 700).then_some(step);
        record.set(number, value);
        match value {
            Some(value)
                if number < 256 && (model.len() < capacity || model.contains_key(&number)) =>
            {
                model.insert(number, value)
            }
            _ => model.remove(&number),
        };
        assert!(record.iter().eq(model.clone()));
        assert_eq!(Record::decode(record.encode(&mut [0; Record::ENCODED_SIZE])), record);
    }
}
