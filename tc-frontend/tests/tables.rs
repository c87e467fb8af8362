// SPDX-License-Identifier: GPL-2.0 OR MIT

//! RTT tables as people and spreadsheets write them.

use aqm_proto::table::{mapped, Prefix};
use aqmtc::{rtt_table, text};

const TABLE: &str = "# RTTs\n192.0.2.0/24 80ms\n\n2001:db8::/32  0.25s # far\n192.0.2.7 500us\n";

#[test]
fn tables_read_as_people_save_them() {
    let wanted = [
        Prefix { address: mapped(0xc000_0200), length: 120, value: 80_000 },
        Prefix { address: mapped(0xc000_0207), length: 128, value: 500 },
        Prefix { address: 0x2001_0db8 << 96, length: 32, value: 250_000 },
    ];
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    for bytes in [
        TABLE.into(),
        format!("\u{feff}{}", TABLE.replace('\n', "\r\n").to_uppercase()).into(),
        TABLE.replace('\n', "\r").into(),
        TABLE.repeat(2).into(),
        [b"# caf\xe9\n", TABLE.as_bytes()].concat(),
        utf16(&format!("\u{feff}{TABLE}"), u16::to_be_bytes),
        utf16(TABLE, u16::to_le_bytes),
        b"sep=;\nPrefix;RTT (ms)\n\"192.0.2.0/24\";80\n;\n2001:db8::/32;250\n192.0.2.7,\t0.5 ms"
            .to_vec(),
    ] {
        assert_eq!(rtt_table::parse(&text::decode(&bytes)).unwrap(), wanted, "{bytes:?}");
    }
}

#[test]
fn table_errors_name_the_line_and_the_cause() {
    for (line, error) in [
        ("10.0.0.0/8 20", "line 6: the RTT \"20\" needs a unit"),
        ("10.0.0.0/8 12 5ms", "line 6: it has more than one number"),
        ("10.0.0.0/8", "line 6: \"10.0.0.0/8\" is not a prefix and an RTT"),
        ("10.0.0.1/8 1ms", "line 6: 10.0.0.1/8 has host bits set"),
        ("10.0.0.0/33 1ms", "line 6: \"10.0.0.0/33\" is not an IPv4 or IPv6 prefix"),
        ("10.0.0.0/8 7s", "line 6: the RTT \"7s\" is outside 100us to 6s"),
        ("\x1b[2J 1ms", "line 6: \"\\u{1b}[2J\" is not"),
        ("192.0.2.0/24 81ms", "lines 2 and 6 give one prefix two RTTs"),
    ] {
        let message = format!("{:#}", rtt_table::parse(&format!("{TABLE}{line}")).unwrap_err());
        assert!(message.starts_with(error), "{message}");
    }
}

/// The RTTs in microseconds. `A` and `B` between angle brackets stand for two prefixes.
fn read(text: &str) -> Result<Vec<u32>, String> {
    let text = text.replace("<A>", "192.0.2.0/24").replace("<B>", "2001:db8::/32");
    let table = rtt_table::parse(&text).map_err(|error| format!("{error:#}"))?;
    assert!(table.iter().all(|it| [120, 32].contains(&it.length)), "{text}");
    Ok(table.iter().map(|it| it.value).collect())
}

#[test]
fn the_two_columns_are_found_among_others() {
    for text in [
        "prefix,rtt_ms,country\n<A>,12.5,US\n<B>,250,US",
        "prefix rtt_ms country\n<A> 12.5 US\n<B> 250 US",
        "prefix,latency_ms\n<A>,12.5\n<B>,250",
        "IPv4 prefix,RTT (ms)\n<A>,12.5\n<B>,250",
        "IP prefix   RTT in ms\n<A>   12.5\n<B>   250",
        "Netz;Laufzeit [ms]\n<A>;12,5\n<B>;250",
        "prefix,rttMs\n<A>,\"12,5\"\n<B>,2.5E+02",
        "PREFIX,RTT_US\n<A>,12500\n<B>,250000",
        "prefix;RTT (µs)\n<A>;12 500\n<B>;250.000,0",
        "prefix,rtt_s\n<A>,0.0125\n<B>,250ms",
        "prefix,rtt,unit\n<A>,12500,us\n<B>,250000,US",
        "prefix,rtt\n,ms\n<A>,12.5\n<B>,250",
        "<A>,12500,us\n<B>,250,ms",
        "<A> 12500 us\n<B> 250000 us",
        "IP prefix RTT\n<A> 12.5 ms\n<B> 250 ms",
        "<A> 12,5ms\n<B> 0,250s",
        "<A>,12.5ms,US\n<B>,250ms,US",
        "prefix\t\trtt_ms\n<A>\t12.5\n<B>\t\t250",
        "```csv\nprefix,as,rtt\n,-,(ms)\n<A>,1,12.5\n<B>,2,250\n```",
        "<A> 12.5ms;\n<B> 250ms;",
        "<A>;12.5ms\n<B>, 250 ms,",
        "Our customers' RTTs to the US,,\nExported,2026-03-01 12:30:00,\nProbes,12,\n,,\nRTT (ms),AS,Network\n12.5,64500,<A>\n,,\n250,64501,<B>",
        "Site #,gateway,prefix,rtt_ms,jitter_ms\nRack #3,192.0.2.1,<A>,12.5,1 # near, \"very\n\"Two,\nlines\",::1,<B>,250,2",
        "prefix|rtt_ms\n<A>|12.5\nprefix|rtt_ms\n<B>|250",
    ] {
        assert_eq!(read(text), Ok(vec![12_500, 250_000]), "{text}");
    }
    assert_eq!(read("prefix;rtt_ms\n<A>;1,250\n<B>;12,5"), Ok(vec![1250, 12_500]));
    assert_eq!(read("prefix;rtt_ms\n<A>;1.250\n<B>;12,5"), Ok(vec![1_250_000, 12_500]));
    assert_eq!(read("prefix;rtt_us\n<A>;1.250\n<B>;1.250.500"), Ok(vec![1250, 1_250_500]));
    assert_eq!(read("# none yet\nprefix,rtt_ms\n"), Ok(vec![]));
}

#[test]
fn what_is_ambiguous_is_refused_by_its_cause() {
    for (text, error) in [
        ("prefix,rtt_from_us_east\n<A>,120", "line 2: the RTT \"120\" needs a unit"),
        ("prefix,rtt_to_us\n<A>,120", "needs a unit"),
        ("Prefix,RTT (US)\n<A>,120", "needs a unit"),
        ("prefix_us,rtt\n<A>,120", "needs a unit"),
        ("prefix,rtt,age_s\n<A>,2,2", "needs a unit"),
        ("RTT to US customers,\n<A>,120", "needs a unit"),
        ("RTT to us\n<A> 120", "needs a unit"),
        ("Customer's RTT,\n<A>,2", "needs a unit"),
        ("prefix,RTT that is the customer's\n<A>,2", "needs a unit"),
        ("prefix,rtt,country\n<A>,120,us", "needs a unit"),
        ("<A>,120,US", "line 1: \"US\" after the RTT could be its unit or another column"),
        ("<A> 120 US", "could be its unit"),
        ("prefix,rtt_ms\n<A>,120,us", "could be its unit"),
        ("prefix;rtt_ms\n<A>;1,250", "line 2: the RTT \"1,250\" could be 1250 or 1.250"),
        ("prefix,rtt_ms\n<A>,12,5", "line 2: \"12,5\" could be one number or two columns"),
        ("prefix,rtt_ms,site\n<A>,1,Oslo\n\n<B>,12,5,Rome", "line 4: \"12,5\" could be"),
        ("<A>,12,5ms", "columns 2 and 3 could both be the RTT"),
        ("prefix,rtt_min_ms,rtt_max_ms\n<A>,1,2", "columns 2 and 3 could both be the RTT"),
        ("from,to,rtt_ms\n<A>,<B>,2", "columns 1 and 2 could both be the prefix"),
        ("network,length,rtt_ms\n192.0.2.0,24,2", "column 2 seems to hold the prefix's length"),
        ("site prefix rtt_ms\nOslo <A> 5\nRome 2 <B> 7", "line 3"),
        (
            "prefix,rtt_ms,as\n<A>,,64500",
            "line 2: \"192.0.2.0/24 64500\" is not a prefix and an RTT",
        ),
        ("prefix,rtt_ms\n<A>,n/a\n<B>,5", "line 2: \"n/a\" is not a time"),
        ("example.org 5ms\n<B> 5ms", "line 1: \"example.org\" is not an IPv4 or IPv6 prefix"),
        ("prefix,rtt_ms\n10.0.0/8,5\n<B>,5", "line 2: \"10.0.0/8\" is not"),
        ("prefix,rtt_ms,site\n<A>,5,\"Oslo\n<B>,5,Rome", "line 2: a quote is not closed"),
        ("Dear Sir\nor Madam", "line 1: \"Dear Sir\" is not a prefix and an RTT"),
    ] {
        let message = read(text).expect_err(text);
        assert!(message.contains(error), "{text}: {message}");
    }
}

#[test]
fn a_point_before_three_digits_is_a_decimal_one_only_where_it_cannot_set_thousands_apart() {
    for text in [
        "p;rtt_ms\n<A>;1.250\n<B>;12",
        "p;rtt_ms\n<A>;1.234\n<B>;12",
        "p\trtt_ms\n<A>\t1.250\n<B>\t12",
    ] {
        let message = read(text).expect_err(text);
        assert!(
            message.contains("line 2: the RTT \"1.2") && message.contains("0 or 12"),
            "{message}"
        );
    }
    for (text, wanted) in [
        ("p;rtt_ms\n<A>;1.2500\n<B>;12", [1250, 12_000]),
        ("p;rtt_ms\n<A>;1.250ms\n<B>;12", [1250, 12_000]),
        ("p;rtt_ms\n<A>;1.250\n<B>;12.5", [1250, 12_500]),
        ("p;rtt_ms\n<A>;1.250\n<B>;2.375", [1250, 2375]),
        ("p;rtt_ms\n<A>;12.250\n<B>;12", [12_250, 12_000]),
        ("p;rtt_s\n<A>;1.250\n<B>;2", [1_250_000, 2_000_000]),
        ("p,rtt_ms\n<A>,1.250\n<B>,12", [1250, 12_000]),
        ("p\trtt_ms\n<A>\t1.234\n<B>\t12", [1234, 12_000]),
    ] {
        assert_eq!(read(text), Ok(wanted.into()), "{text}");
    }
    assert_eq!(
        read("p;rtt_ms\n<A>;1.250\n<B>;12\n10.0.0.0/24;80.125").unwrap(),
        [80_125, 1250, 12_000]
    );
}

#[test]
fn a_row_or_a_heading_may_start_with_a_hash() {
    for text in [
        "Site,Prefix,RTT (ms)\nOslo,<A>,80\n#2 depot,<B>,62",
        "Site;Prefix;RTT (ms)\n#1;<A>;80\n#2;<B>;62 # new",
        "Site\tRTT (ms)\tPrefix\n#N/A\t80\t<A>\n#REF!\t62\t<B>",
        "#,Prefix,RTT (ms)\n1,<A>,80\n2,<B>,62",
        "Sites\n# of hosts;Prefix;RTT (ms)\n\n7;<A>;80\n9;<B>;62",
        "#prefix,rtt_ms\n<A>,80\n<B>,62",
        "# prefix   rtt_ms\n<A> 80\n<B> 62",
        // Each has a row that is commented out.
        "Site,Prefix,RTT (ms)\nOslo,<A>,80\n# 2 depot,<B>,1\n#Rome,<B>,2\nLima,<B>,62",
        "id,prefix,rtt_ms\n1,<A>,80\n#2,<B>,1\n3,<B>,62",
        "prefix,rtt_ms\n<A>,80\n#<B>,1\n#2024,<B>,1\n<B>,62",
    ] {
        assert_eq!(read(text), Ok(vec![80_000, 62_000]), "{text}");
    }
}

/// The first release took the unit from anywhere in the row.
#[test]
fn a_heading_may_have_its_unit_anywhere() {
    for heading in [
        "prefix,ms rtt",
        "prefix,rtt_ms_avg",
        "prefix,RTT (ms) median",
        "prefix,rtt,ms",
        "prefix ms rtt",
        "prefix RTT (ms) median",
        "RTT table in ms",
        "prefix,rtt_ms_us_east",
        "prefix,RTT (ms) to us",
    ] {
        for row in ["<A>,80", "<A> 80", "<A>;80", "<A>\t80"] {
            assert_eq!(read(&format!("{heading}\n{row}")), Ok(vec![80_000]), "{heading}\n{row}");
        }
    }
    for heading in ["rtt_us_avg", "RTT (us) median", "[us] RTT", "usec rtt"] {
        assert_eq!(read(&format!("prefix,{heading}\n<A>,800")), Ok(vec![800]), "{heading}");
    }
    for heading in ["rtt_us_east", "US RTT", "us_rtt"] {
        assert!(read(&format!("prefix,{heading}\n<A>,800")).unwrap_err().contains("needs a unit"));
    }
}
