// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The header parser.

#[path = "../common/mod.rs"]
mod common;
mod fields;

use aqm::packet::{may_have_cwr, parse, parse_plain, tunnelled_hosts, Headers, Unparsed};
use aqm_proto::rtt::LABEL_PREFIX;
use aqm_proto::table::mapped;
use proptest::prelude::*;

const TCP: [u8; 24] =
    [0, 80, 0, 99, 1, 2, 3, 4, 0, 0, 0, 0, 0x61, 0x90, 0, 0, 0, 0, 0, 0, 2, 4, 5, 180];

fn ipv4(total: u8, fragment: u8) -> Vec<u8> {
    [&[0x45, 2, 0, total, 0, 0, fragment, 0, 64, 6, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2][..], &TCP]
        .concat()
}

fn ipv6(next: u8, extensions: &[u8]) -> Vec<u8> {
    [
        &[0x60, 0x30, 0, 0, 0, 0, next, 64][..],
        &1u128.to_be_bytes(),
        &2u128.to_be_bytes(),
        extensions,
        &TCP,
    ]
    .concat()
}

#[test]
fn cwr_is_ruled_out_only_where_it_can_be_seen() {
    for mut bytes in [ipv4(100, 0), ipv6(6, &[])] {
        let at = bytes.len() - TCP.len() + 13;
        assert!(may_have_cwr(&bytes));
        bytes[at] = 0x7f;
        assert!(!may_have_cwr(&bytes) && may_have_cwr(&bytes[..at]));
    }
    assert!(may_have_cwr(&ipv6(0, &[0; 16])));
}

#[test]
fn tcp_under_every_wrapping() {
    let wanted = Headers {
        source: mapped(0x0a00_0001),
        destination: mapped(0x0a00_0002),
        ports: 0x0050_0063,
        payload: 56,
        sequence: 0x0102_0304,
        flags: 0x190,
        protocol: 6,
        ecn: 2,
        version: 4,
        ip_offset: 0,
        options: &TCP[20..],
    };
    let wrappings: [(u16, &[u8]); 4] = [
        (0x0800, &[]),
        (0x8100, &[0, 5, 8, 0]),
        (0x88a8, &[0, 5, 0x81, 0, 0, 6, 8, 0]),
        (0x8100, &[0, 5, 0x88, 0x64, 0x11, 0, 0, 1, 0, 102, 0, 0x21]),
    ];
    for (ethertype, wrapping) in wrappings {
        let bytes = [wrapping, &ipv4(100, 0)].concat();
        // The frame is padded beyond the IP length.
        assert_eq!(
            parse(ethertype, &bytes, 200),
            Ok(Headers { ip_offset: wrapping.len() as u8, ..wanted })
        );
        (0..bytes.len()).for_each(|cut| {
            assert_eq!(parse(ethertype, &bytes[..cut], 200), Err(Unparsed::Truncated))
        });
    }
    assert_eq!(parse(0x0806, &ipv4(100, 0), 100), Err(Unparsed::Foreign));
    assert_eq!(parse(0x86dd, &ipv4(100, 0), 100), Err(Unparsed::Foreign));
}

#[test]
fn big_tcp_extension_headers_and_fragments() {
    let bytes = ipv6(0, &[6, 0, 0, 0, 0, 0, 0, 0]);
    let headers = parse(0x86dd, &bytes, 200_072).unwrap();
    assert_eq!(
        (headers.ports, headers.payload, headers.ecn, headers.destination),
        (0x0050_0063, 200_000, 3, 2)
    );
    for (ethertype, bytes) in [
        (0x0800, ipv4(100, 0x20)),
        (0x0800, ipv4(100, 1)),
        (0x86dd, ipv6(44, &[6; 8])),
        (0x86dd, ipv6(60, &[6, 255])),
    ] {
        let headers = parse(ethertype, &bytes, 100).unwrap();
        assert!(headers.ports == 0 && headers.flags == 0 && headers.destination != 0);
    }
}

#[test]
fn only_a_real_label_reads_as_one() {
    let label =
        |options: &[&[u8]]| Headers { options: &options.concat(), ..Headers::default() }.label();
    assert_eq!(label(&[&[1, 1, 8, 10], &[0; 8], &LABEL_PREFIX, &[1, 2]]), Some(258));
    // In a timestamp's value, after the end of the list, after a broken option, cut short, or zero.
    assert_eq!(label(&[&[8, 10], &LABEL_PREFIX, &[1, 2]]), None);
    assert_eq!(label(&[&[0, 1], &LABEL_PREFIX, &[1, 2]]), None);
    assert_eq!(label(&[&[8, 0], &LABEL_PREFIX, &[1, 2]]), None);
    assert_eq!(label(&[&LABEL_PREFIX, &[1]]), None);
    assert_eq!(label(&[&LABEL_PREFIX, &[0, 0]]), None);
}

proptest! {
    #![proptest_config(common::config(20_000))]

    #[test]
    fn the_short_path_agrees_with_the_long_one(six: bool, udp: bool, damage in prop::collection::vec((0..64usize, any::<u8>()), 0..3), cut in 0..200usize, length in 0..400u32) {
        let (ethertype, mut bytes) = if six { (0x86dd, ipv6(6, &[])) } else { (0x0800, ipv4(100, 0)) };
        bytes[if six { 5 } else { 3 }] = 100;
        bytes[if six { 6 } else { 9 }] = if udp { 17 } else { 6 };
        bytes.resize(200, 1);
        let mut headers = Headers { flags: 1, sequence: 1, ip_offset: 1, options: &[1], ..Headers::default() };
        let sound = bytes.clone();
        prop_assert!(parse_plain(ethertype, &sound, 200, &mut Headers::default()).is_some());
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if parse_plain(ethertype, &bytes[..cut], length, &mut headers).is_some() {
            prop_assert_eq!(Ok(headers), parse(ethertype, &bytes[..cut], length));
        }
    }

    #[test]
    fn damaged_headers_stay_within_the_packet(six: bool, damage in prop::collection::vec((0..72usize, any::<u8>()), 0..6), length: u32) {
        let mut bytes = if six { ipv6(0, &[6, 0, 0, 0, 0, 0, 0, 0]) } else { ipv4(100, 0) };
        bytes.resize(300, 6);
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Ok(headers) = parse(if six { 0x86dd } else { 0x0800 }, &bytes, length) {
            prop_assert!(headers.payload <= length && headers.options.len() <= 40 && headers.label().is_none());
        }
    }
}

/// An IPv4 header from 10.0.0.1 to 10.0.0.`to`, and what follows it.
fn wrapped(protocol: u8, to: u8, inside: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + inside.len() as u16).to_be_bytes();
    [&[0x45, 2, high, low, 0, 0, 0, 0, 64, protocol, 0, 0, 10, 0, 0, 1, 10, 0, 0, to], inside]
        .concat()
}

#[test]
fn a_tunnel_keeps_its_addresses_and_shows_the_flow_inside() {
    let datagram = |to| wrapped(17, to, &[0, 5, 0, 9, 0, 11, 0, 0, 1, 2, 3]);
    let keyed_gre = [0xa0, 0, 0x08, 0, 0, 0, 0, 0, 0, 0, 0, 7];
    let bridged_gre = [&[0, 0, 0x65, 0x58][..], &[0; 12], &[0x81, 0, 0, 5, 0x08, 0]].concat();
    for (protocol, between) in
        [(4, &[][..]), (47, &[0, 0, 8, 0]), (47, &keyed_gre), (47, &bridged_gre)]
    {
        let flows = [7, 8].map(|to| {
            let bytes = wrapped(protocol, 2, &[between, &datagram(to)].concat());
            let (length, mut inner) = (bytes.len() as u32, Default::default());
            let it = aqm::packet::parse_flow(0x0800, &bytes, length, &mut inner).unwrap();
            assert_eq!(
                (it.destination as u8, it.protocol, it.ports, it.payload),
                (2, 17, 0x5_0009, 3)
            );
            assert_eq!(parse(0x0800, &bytes[..24], length), Err(aqm::packet::Unparsed::Truncated));
            inner
        });
        assert_ne!(flows[0], flows[1]);
    }
    // PPTP's GRE, and a tunnel that carries rubbish, are one flow each.
    for (protocol, inside) in [(47, [0x30, 1, 0x88, 0x0b]), (4, [0x45, 0, 0, 0])] {
        let bytes = wrapped(protocol, 2, &inside);
        assert_eq!(parse(0x0800, &bytes, 24).map(|it| (it.protocol, it.ports)), Ok((protocol, 0)));
    }
}

#[test]
fn each_type_of_frame_that_is_not_ip_is_a_flow() {
    let frames = [
        (0x0806, &[][..]),
        (0x8847, &[]),
        (0x8864, &[0, 0, 0, 0, 0, 0, 0xc0, 0x21]),
        (0x8864, &[0; 8]),
        (0x8100, &[0, 5, 0x08, 0x06]),
    ];
    let flows = frames.map(|(ethertype, bytes)| {
        let mut inner = Default::default();
        assert!(aqm::packet::parse_flow(ethertype, bytes, 60, &mut inner).is_err());
        inner
    });
    assert!(flows[0] != flows[1] && flows[2] != flows[3] && flows[0] == flows[4]);
}

#[test]
fn hosts_come_from_inside_a_tunnel_between_the_versions_of_ip() {
    let (four, six) = (ipv4(60, 0), ipv6(6, &[]));
    let hosts = |ethertype, bytes: &[u8]| {
        let headers = parse(ethertype, bytes, 1000).unwrap();
        Some([headers.source, headers.destination])
    };
    assert_eq!(tunnelled_hosts(0x0800, &wrapped(41, 9, &six)), hosts(0x86dd, &six).zip(Some(20)));
    let ds_lite = [&ipv6(4, &[])[..40], &four].concat();
    assert_eq!(tunnelled_hosts(0x86dd, &ds_lite), hosts(0x0800, &four).zip(Some(40)));
    for other in [&four, &wrapped(4, 9, &four), &wrapped(41, 9, &six[..39])] {
        assert_eq!(tunnelled_hosts(0x0800, other), None);
    }
}
