// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ACK filter, on packets as they lie in a queue.

mod common;

use aqm::packet::flags::{ACK, AE, CWR, ECE, RST, SYN};
use aqm::packet::Ack;
use aqm_proto::rtt::{ACK_FILTER, ROUNDS};
use common::{Green, Qdisc};

#[derive(Clone, Default)]
struct Segment {
    port: u16,
    number: u32,
    flags: u16,
    options: Vec<u8>,
    payload: u16,
    ecn: u8,
}

fn ack(number: u32) -> Segment {
    Segment { number, flags: ACK, ..Segment::default() }
}

impl Segment {
    fn flags(self, more: u16) -> Self {
        Self { flags: self.flags | more, ..self }
    }

    fn option(mut self, kind: u8, value: &[u8]) -> Self {
        self.options.extend([&[kind, 2 + value.len() as u8], value].concat());
        self
    }

    fn words(self, kind: u8, words: &[u32]) -> Self {
        self.option(kind, &words.iter().flat_map(|it| it.to_be_bytes()).collect::<Vec<_>>())
    }

    fn sack(self, edges: &[u32]) -> Self {
        self.words(5, edges)
    }

    fn stamps(self, value: u32, echo: u32) -> Self {
        self.words(8, &[value, echo])
    }

    /// Its IPv4 and TCP headers, and its length.
    fn bytes(&self) -> (Vec<u8>, u32) {
        let mut options = self.options.clone();
        options.resize(options.len().next_multiple_of(4), 1);
        let length = 40 + options.len() as u16 + self.payload;
        let offset_and_flags = ((20 + options.len() as u16) << 10) | self.flags;
        let ip = [&[0x45, self.ecn][..], &length.to_be_bytes(), &[0, 0, 0, 0, 64, 6], &[1; 10]];
        let tcp = [
            &self.port.to_be_bytes()[..],
            &[0; 6],
            &self.number.to_be_bytes(),
            &offset_and_flags.to_be_bytes(),
            &[0; 6],
            &options,
        ];
        ([ip.concat(), tcp.concat()].concat(), length.into())
    }
}

fn victim(aggressive: bool, queue: &[Segment]) -> Option<usize> {
    let filter =
        Qdisc::<Green>::new(&[(&ACK_FILTER, 1 + u64::from(aggressive))]).engine.ack_filter();
    let packets: Vec<_> = queue.iter().map(Segment::bytes).collect();
    filter.unwrap().victim(packets.iter().map(|(bytes, length)| Ack::parse(0x0800, bytes, *length)))
}

#[test]
fn the_oldest_goes_that_two_later_ones_follow_or_one_if_aggressive() {
    assert_eq!([false, true].map(|it| victim(it, &[ack(1), ack(2)])), [None, Some(0)]);
    assert_eq!(victim(false, &[ack(1), ack(2), ack(3)]), Some(0));
    assert_eq!(victim(false, &[ack(1), ack(1), ack(2), ack(3)]), Some(1));
    let other = |number| Segment { port: 7, ..ack(number) };
    assert_eq!(victim(true, &[ack(1), other(2)]), None);
    assert_eq!(victim(true, &[other(9), ack(1), other(8), ack(2)]), Some(1));
    assert!(Qdisc::<Green>::new(&[(&ACK_FILTER, 1), (&ROUNDS, 0)]).engine.ack_filter().is_none());
}

#[test]
fn an_ack_goes_if_the_next_says_all_of_it_again() {
    for (case, pair) in [
        [ack(u32::MAX - 5), ack(5)],
        [ack(1), Segment { payload: 100, ..ack(2) }],
        [ack(1).stamps(5, 5), ack(2).stamps(5, 6)],
        [ack(1).flags(ECE), ack(2).flags(ECE)],
        [ack(1).flags(AE | CWR).option(172, &[0; 3]), ack(2).flags(AE | CWR).option(172, &[0; 6])],
        [ack(1).option(172, &[0; 3]), ack(2).option(174, &[0; 9])],
        [ack(1).sack(&[10, 20]), ack(1).sack(&[10, 30])],
        [ack(1).sack(&[10, 20]), ack(1).sack(&[40, 50, 10, 20])],
        [ack(1).sack(&[10, 20]), ack(20)],
    ]
    .iter()
    .enumerate()
    {
        assert_eq!(victim(true, pair), Some(0), "{case}");
    }
}

#[test]
fn an_ack_stays_if_it_tells_anything_more() {
    const FIN: u16 = 1;
    const RESERVED: u16 = 0x200;
    for (case, pair) in [
        [ack(1), ack(1)],
        [ack(2), ack(1)],
        [Segment { payload: 1, ..ack(1) }, ack(2)],
        [Segment { ecn: 3, ..ack(1) }, ack(2)],
        [ack(1).flags(FIN), ack(2)],
        [ack(1).flags(SYN), ack(2).flags(SYN)],
        [ack(1).flags(RESERVED), ack(2)],
        [ack(1), ack(2).flags(RST)],
        [ack(1).flags(ECE), ack(2)],
        [ack(1), ack(2).flags(ECE)],
        [ack(1).flags(AE | ECE), ack(2).flags(ECE)],
        [ack(1).option(172, &[0; 6]), ack(2).option(172, &[0; 3])],
        [ack(1).option(172, &[0; 3]), ack(2).option(174, &[0; 3])],
        [ack(1).stamps(6, 5), ack(2).stamps(5, 5)],
        [ack(1).stamps(5, 5), ack(2)],
        [ack(1).option(30, &[0; 6]), ack(2).option(30, &[0; 6])],
        [ack(1).option(5, &[0; 7]), ack(2)],
        [ack(1).option(8, &[0; 4]), ack(2)],
        [ack(1).stamps(5, 5).stamps(5, 5), ack(2).stamps(6, 6)],
        [ack(1).stamps(5, 6), ack(2).stamps(5, 5)],
        [ack(1).sack(&[10, 20]), ack(1).sack(&[10, 20])],
        [ack(1).sack(&[10, 20]), ack(2)],
        [ack(1).sack(&[30, 40, 10, 20]), ack(1).sack(&[50, 60, 30, 40])],
        // These report duplicates.
        [ack(50).sack(&[10, 20]), ack(60)],
        [ack(1).sack(&[10, 20, 10, 30]), ack(1).sack(&[10, 40])],
    ]
    .iter()
    .enumerate()
    {
        assert_eq!(victim(true, pair), None, "{case}");
    }
}
