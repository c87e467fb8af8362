// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each field's bits, and the depths to which headers are followed.

use crate::{ipv4, ipv6, wrapped, TCP};
use aqm::packet::flags::{ACK, AE, CWR, SYN};
use aqm::packet::{dscp, parse, parse_flow, parse_plain_dscp, DsField, Headers, Inner};
use aqm::packet::{Packet, Unparsed};

const PORTS: u32 = 0x0050_0063;

fn ports(ethertype: u16, bytes: &[u8]) -> Result<u32, Unparsed> {
    parse(ethertype, bytes, bytes.len() as u32).map(|it| it.ports)
}

fn inner(bytes: &[u8]) -> Inner {
    let mut inner = Inner::default();
    assert_eq!(parse_flow(0x0800, bytes, 1000, &mut inner).unwrap().ports, PORTS);
    inner
}

#[test]
fn every_ds_field_is_read_in_both_versions_with_and_without_a_tag() {
    for value in 0..=255 {
        let (mut four, mut six) = (ipv4(44, 0), ipv6(6, &[]));
        (four[1], six[0], six[1], six[5]) = (value, 0x60 | (value >> 4), (value << 4) | 0xf, 24);
        for (ethertype, bytes) in [(0x0800, four), (0x86dd, six)] {
            let mut headers = Headers::default();
            assert_eq!(parse_plain_dscp(ethertype, &bytes, 64, &mut headers), Some(value / 4));
            assert_eq!([headers.ecn, parse(ethertype, &bytes, 64).unwrap().ecn], [value % 4; 2]);
            assert_eq!(dscp(ethertype, &bytes), Ok(value / 4));
            let tagged = [&[0, 5][..], &ethertype.to_be_bytes(), &bytes].concat();
            let it = DsField::find(0x8100, &tagged).unwrap();
            assert_eq!((it.value, it.ip_offset, it.ipv6), (value, 4, ethertype == 0x86dd));
            assert_eq!(dscp(ethertype ^ 0x0800 ^ 0x86dd, &bytes), Err(Unparsed::Foreign));
        }
    }
    assert_eq!([0x0806, 0x8847].map(|it| dscp(it, &[0; 28])), [Ok(56), Err(Unparsed::Foreign)]);
}

#[test]
fn flags_tell_data_from_handshakes_and_cwr_from_accurate_ecns_counter() {
    for (flags, payload, wanted) in [
        (ACK, 1, [true, false, false]),
        (ACK, 0, [false, true, false]),
        (ACK | CWR, 1, [true, false, true]),
        (ACK | CWR | AE, 1, [true, false, false]),
        (SYN | CWR, 0, [false, true, false]),
        (SYN | ACK, 1, [false; 3]),
        (0, 1, [false; 3]),
    ] {
        let it = Headers { flags, payload, protocol: 6, ..Headers::default() };
        assert_eq!([it.is_tcp_data(), it.is_bare_tcp(), it.has_classic_cwr()], wanted, "{flags:x}");
    }
    let udp = Headers { protocol: 17, ports: 1, ..Headers::default() };
    assert!(!udp.is_bare_tcp() && udp.has_ports() && !Headers::default().has_ports());
    let ecn = [0, 1, 2, 3].map(|ecn| Headers { ecn, ..udp });
    assert_eq!(ecn.map(|it| it.is_ecn_capable()), [false, true, true, true]);
    assert_eq!(ecn.map(|it| it.is_marked()), [false, false, false, true]);
}

#[test]
fn segments_follow_one_another_across_the_wrap_and_only_the_first_has_cwr() {
    let headers =
        Headers { sequence: u32::MAX - 9, payload: 300, flags: ACK | CWR, ..Headers::default() };
    let mut it = Packet { length: 450, headers, ..Packet::default() }.first_segment(3);
    assert_eq!((it.length, it.headers.flags), (150, ACK | CWR));
    assert_eq!([u32::MAX - 10, 89, 90].map(|at| it.headers.covers(at)), [false, true, false]);
    for sequence in [90, 190] {
        it.advance();
        assert_eq!((it.headers.sequence, it.headers.flags), (sequence, ACK));
    }
}

#[test]
fn options_and_extensions_are_skipped_and_padding_is_no_payload() {
    let mut four = ipv4(62, 0x40);
    four.splice(20..20, [1; 8]);
    four[0] = 0x47;
    let mut six = ipv6(43, &[&[60, 1][..], &[0; 14], &[6, 0], &[0; 6]].concat());
    six[5] = 58;
    let pppoe = [&[0x11, 0, 0, 1, 0, 0, 0, 0x57][..], &six].concat();
    for (ethertype, bytes) in [(0x0800, four), (0x86dd, six), (0x8864, pppoe)] {
        let it = parse(ethertype, &bytes, 200).unwrap();
        assert_eq!((it.ports, it.payload), (PORTS, 10), "{ethertype:x}");
    }
}

#[test]
fn chains_are_followed_only_so_far() {
    let tags = |count: usize| {
        [&[0, 5, 0x81, 0].repeat(count - 1)[..], &[0, 5, 8, 0], &ipv4(44, 0)].concat()
    };
    assert_eq!([4, 5].map(|it| ports(0x8100, &tags(it))), [Ok(PORTS), Err(Unparsed::Foreign)]);
    let extensions =
        |count: usize| ipv6(0, &[&[0; 8].repeat(count - 1)[..], &[6], &[0; 7]].concat());
    assert_eq!([4, 5].map(|it| ports(0x86dd, &extensions(it))), [Ok(PORTS), Ok(0)]);
    let long =
        |words: u8| ipv6(0, &[&[6, words - 1][..], &vec![0; 8 * words as usize - 2]].concat());
    assert_eq!([16, 17].map(|it| ports(0x86dd, &long(it))), [Ok(PORTS), Ok(0)]);
    // Behind IPv4's 20 bytes, those headers end at 172 and 180.
    assert_eq!([14, 15].map(|it| ports(0x0800, &wrapped(41, 2, &long(it)))), [Ok(PORTS), Ok(0)]);
    let tunnels = |count| (0..count).fold(ipv4(44, 0), |it, _| wrapped(4, 2, &it));
    assert_eq!([2, 3].map(|it| ports(0x0800, &tunnels(it))), [Ok(PORTS), Ok(0)]);
}

#[test]
fn a_fragment_has_no_ports_inside_a_tunnel_or_around_it() {
    let mut outer = wrapped(4, 2, &ipv4(44, 0));
    outer[6] = 0x20;
    assert_eq!(ports(0x0800, &outer), Ok(0));
    assert_eq!(ports(0x0800, &wrapped(4, 2, &ipv4(44, 0x20))), Ok(0));
}

#[test]
fn only_a_tunnel_that_is_cut_short_by_the_reader_is_truncated() {
    let tagged = [&[0, 5, 8, 0][..], &wrapped(4, 2, &ipv4(44, 0))].concat();
    let cut = |length| parse(0x8100, &tagged[..30], length).map(|it| it.protocol);
    assert_eq!([30, 31].map(cut), [Ok(4), Err(Unparsed::Truncated)]);
}

#[test]
fn gres_key_tells_flows_apart_but_not_its_checksum_or_sequence_number() {
    for flags in (0..16).filter(|it| it & 4 == 0) {
        let gre = |[checksum, key, sequence]: [u8; 3]| {
            let fields = [(8, checksum), (2, key), (1, sequence)].into_iter();
            let fields = fields.filter(|it| flags & it.0 != 0).flat_map(|it| [it.1; 4]);
            let header = Vec::from_iter([flags << 4, 0, 8, 0].into_iter().chain(fields));
            inner(&wrapped(47, 2, &[header, ipv4(44, 0)].concat()))
        };
        assert_eq!(gre([1, 2, 3]), gre([4, 2, 5]));
        assert_eq!(gre([1, 2, 3]) != gre([1, 6, 3]), flags & 2 != 0);
    }
    // Source routes, and later versions.
    for flags in [[0x40, 0], [0, 1], [0, 4]] {
        let bytes = wrapped(47, 2, &[&flags[..], &[8, 0], &ipv4(44, 0)].concat());
        assert_eq!(ports(0x0800, &bytes), Ok(0));
    }
}

#[test]
fn every_bit_of_the_addresses_inside_a_tunnel_tells_flows_apart() {
    let plain = ipv6(6, &[]);
    assert_eq!(plain.len(), 40 + TCP.len());
    let flows = std::collections::BTreeSet::from_iter((64..320).map(|bit| {
        let mut bytes = plain.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        format!("{:?}", inner(&wrapped(41, 2, &bytes)))
    }));
    assert_eq!(flows.len(), 256);
    let with = |first, second| Inner::default().with(first).with(second);
    assert!(with(1, 2) != with(2, 1) && with(1, 1 << 16) != with(1, 0) && with(1, 0) != with(0, 0));
}
