// SPDX-License-Identifier: GPL-2.0 OR MIT

//! cake's spellings, warnings and suggestions among a kind's options, without a kernel.

use aqm_proto::{green, purple, two_region, Kind, Record};
use aqmtc::options::{self, Named};

fn parse(kind: &Kind, line: &str) -> Result<Named, String> {
    let words: Vec<String> = line.split(' ').map(Into::into).collect();
    options::parse(kind, &words).map_err(|error| format!("{error:#}"))
}

/// The line as `show` would print it.
fn shown(line: &str) -> String {
    let mut record = Record::default();
    for (attribute, value) in parse(&green::KIND, line).unwrap().values {
        record.set(attribute, value);
    }
    options::to_words(&green::KIND, &record).join(" ")
}

#[test]
fn words_mean_what_they_do_in_cake() {
    for (line, wanted) in [
        ("DOCSIS", "noatm overhead 18 mpu 64 overhead-from ip"),
        ("pppoe-ptm ether-vlan ether-vlan", "ptm overhead 38 overhead-from ip"),
        ("docsis overhead 22", "noatm overhead 22 mpu 64 overhead-from ip"),
        ("ethernet conservative", "atm overhead 48 mpu 84 overhead-from ip"),
        ("docsis raw", "noatm overhead 0 mpu 64 overhead-from frame"),
        ("overhead -4 atm", "atm overhead -4"),
        ("overhead -0", "overhead 0"),
        ("ingress egress no-split-gso", "egress no-split-gso"),
        ("split-gso split-gso auto ingress", "ingress"),
        ("dual-srchost nat", "dual-srchost nat"),
        ("dual-dsthost hosts flows flows 64", "flows 64 hosts flows"),
        ("flows", "hosts flows"),
        ("hosts nat", "hosts hosts nat"),
        ("srchost hosts", "hosts hosts"),
        ("flows 32 flows dsthost", "flows 32 dsthost"),
        ("hosts Triple-Isolate", "triple-isolate"),
        ("flowblind hosts auto", ""),
        ("flows 1", "flowblind"),
        ("flows 65536", "flows 32768"),
        ("diffserv wash", "wash diffserv4"),
        ("precedence besteffort ack-filter", "besteffort ack-filter"),
        ("ack-filter ack-filter-aggressive diffserv8", "diffserv8 ack-filter-aggressive"),
        ("ack-filter ack-filter auto fwmark 0X0F00", "fwmark 0xf00"),
        ("memory_limit 32Mb", "memlimit 32Mb"),
        ("memlimit 1mb memlimit 0", ""),
        (
            "ce_threshold 1ms ce_threshold_selector 0x1/3",
            "ce_threshold 1ms ce_threshold_selector 0x1/0x3",
        ),
        ("rtt 50ms internet interval 1s quantum 300 drop_batch 8", ""),
        ("bandwidth 1mbit unlimited", ""),
        ("bandwidth 1mbit bandwidth 0", ""),
        ("bandwidth 1mbit bandwidth 0Mbit", ""),
    ] {
        assert_eq!(shown(line), wanted, "{line}");
    }
}

#[test]
fn errors_name_the_cause_or_the_nearest_word() {
    for (line, error) in [
        ("underhead 4", "no option \"underhead\""),
        ("noingress", "no option"),
        ("overhead -65", "-65 is outside -64 to 256"),
        ("overhead 250 ethernet", "288 is outside -64 to 256"),
        ("bandwidth 4", "a bare number means bits per second"),
        ("capacity 0", "outside"),
        ("label-max 15", "a bare number means microseconds"),
        ("dual-srchots", "Did you mean dual-srchost?"),
        ("docis", "Did you mean docsis?"),
        ("rtt_table t", "Did you mean rtt-table?"),
        ("ilmit 5", "Did you mean limit?"),
        ("band 5mbit", "Did you mean bandwidth?"),
        ("zebra", "\"zebra\". See"),
        ("intenet", "Did you mean internet?"),
        ("sthost", "Did you mean dsthost?"),
        ("dual", "Did you mean dual-dsthost or dual-srchost?"),
        // The nearest words would mean something else.
        ("noingress", "\"noingress\". See"),
        ("notarget", "\"notarget\". See"),
        ("diffserv5", "\"diffserv5\". See"),
        ("alpha 1", "The kinds fifa and purple have it"),
        ("autorate-ingress", "aqmtc autorate"),
        ("flows 0", "outside 16 to 32768"),
        ("fwmark 0x100000000", "not a number from 0 to 0xffffffff"),
        ("ce_threshold_selector 1", "VALUE/MASK"),
        ("rtt soon", "not a time"),
        ("quantum", "needs a value"),
    ] {
        let message = parse(&green::KIND, line).unwrap_err();
        assert!(message.contains(error), "{line}: {message}");
    }
}

#[test]
fn the_other_kinds_take_what_makes_sense_and_name_the_kinds_for_the_rest() {
    for word in
        ["dual-srchost", "nat", "flows", "diffserv4", "ack-filter", "fwmark", "ce_threshold"]
    {
        let message = parse(&purple::KIND, word).unwrap_err();
        assert!(
            message.contains("no option") && message.contains("green and fifa have it"),
            "{message}"
        );
    }
    let values = |kind, line| parse(kind, line).unwrap().values;
    assert_eq!(
        values(&purple::KIND, "besteffort nonat no-ack-filter lan flowblind wash"),
        values(&purple::KIND, "noexpress wash")
    );
    assert_eq!(
        values(&two_region::KIND, "oceanic datacentre"),
        values(&two_region::KIND, "rtt 300ms rtt 1ms")
    );
}

#[test]
fn a_word_that_does_less_than_in_cake_says_so() {
    let warnings = |line| parse(&green::KIND, line).unwrap().warnings.concat();
    for (line, warning) in [
        ("overhead 44 atm", "cake counts overhead from the IP packet"),
        ("overhead -4", "cake counts"),
        ("satellite", "satellite does nothing under green"),
        ("quantum 300", "quantum does nothing"),
        ("flows 8", "flows 8 counts as 16"),
    ] {
        assert!(warnings(line).contains(warning), "{line}: {}", warnings(line));
    }
    for line in ["docsis overhead 22", "overhead 4 overhead-from frame", "overhead auto", "raw"] {
        assert_eq!(warnings(line), "");
    }
}

#[test]
fn a_time_without_a_unit_earns_a_warning() {
    let warnings = |line| parse(&green::KIND, line).unwrap().warnings;
    assert_eq!(warnings("target 15"), ["target 15 means 15 microseconds; write 15ms or 15us"]);
    assert!(warnings("target 15us target 0 target auto limit 15").is_empty());
}
