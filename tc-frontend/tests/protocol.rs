// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The probe protocol between an ingress and an egress.

use aqm_proto::feedback::Measurement;
use aqmtc::eaqm::egress::Egress;
use aqmtc::eaqm::ingress::{Ingress, News};
use aqmtc::eaqm::key::Key;
use aqmtc::eaqm::wire::{Body, Message, LONGEST};
use ipnet::IpNet;

const MS: u64 = 1_000_000;

fn prefixes(count: u32) -> Vec<IpNet> {
    (0..count).map(|index| format!("2001:db8:{index:x}::/48").parse().unwrap()).collect()
}

struct Pair {
    key: Key,
    ingress: Ingress,
    egress: Egress,
    now: u64,
}

impl Pair {
    fn new(announced: u32) -> Self {
        let mut pair = Self {
            key: Key::new(&[7; 32]),
            ingress: Ingress::new(42),
            egress: Egress::new(prefixes(announced)).unwrap(),
            now: 0,
        };
        assert!(pair.round().measurements.is_empty(), "the first answer is a challenge");
        pair
    }

    fn probe(&mut self) -> Message {
        self.now += 100 * MS;
        let probe = self.ingress.probe();
        self.ingress.sent(self.now);
        Message::open(&self.key, &probe.seal(&self.key)).unwrap()
    }

    fn answer(&mut self, probe: &Message) -> Option<Message> {
        // The egress takes 5 ms, and its clock is an hour ahead.
        let there = self.now + 3_600_000 * MS;
        let bytes = self.egress.answer(probe, there + 10 * MS, there + 15 * MS)?.seal(&self.key);
        assert!(bytes.len() <= LONGEST);
        Message::open(&self.key, &bytes)
    }

    fn deliver(&mut self, answer: &Message) -> News {
        self.ingress.receive(answer, self.now + 25 * MS)
    }

    fn round(&mut self) -> News {
        let probe = self.probe();
        let answer = self.answer(&probe).unwrap();
        self.deliver(&answer)
    }
}

const CALM: Measurement = Measurement::Answered { rtt: 20_000, queue_delay: 0 };

/// The example in docs/eaqm-protocol.md, whose tag was computed by another implementation of HMAC.
#[test]
fn version_1_is_as_specified() {
    let probe = Message {
        session: 42,
        sequence: 1,
        body: Body::Probe { cookie: [0; 16], digest: 0, offset: 0 },
    };
    let wanted = [
        "4541514d01010000",
        "000000000000002a",
        "0000000000000001",
        &"00".repeat(28),
        "4e208919e21d90513ef54bb16d472e70",
    ]
    .concat();
    assert_eq!(hex::encode(probe.seal(&Key::new(&[7; 32]))), wanted);
}

#[test]
fn a_list_arrives_in_pages_and_only_when_it_changes() {
    let mut pair = Pair::new(150);
    let lists: Vec<_> = (0..5).map(|_| pair.round().announced).collect();
    assert_eq!(lists, [None, None, Some(prefixes(150)), None, None]);
    pair.egress.announce(Vec::new());
    assert_eq!(pair.round().announced, Some(Vec::new()));
}

#[test]
fn any_damage_or_another_key_is_rejected() {
    let mut pair = Pair::new(3);
    let probe = pair.probe();
    for bytes in [probe.seal(&pair.key), pair.answer(&probe).unwrap().seal(&pair.key)] {
        assert!(Message::open(&Key::new(&[8; 32]), &bytes).is_none());
        assert!(Message::open(&pair.key, &[&bytes[..], &[0]].concat()).is_none());
        for at in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            assert!(
                Message::open(&pair.key, &damaged).is_none()
                    && Message::open(&pair.key, &bytes[..at]).is_none()
            );
        }
    }
}

#[test]
fn nothing_counts_twice() {
    let mut pair = Pair::new(1);
    let probe = pair.probe();
    let reply = pair.answer(&probe).unwrap();
    assert!(pair.deliver(&probe).measurements.is_empty(), "a reflected probe");
    assert_eq!(pair.deliver(&reply).measurements, [CALM]);
    assert!(pair.deliver(&reply).measurements.is_empty());
    assert_eq!(pair.answer(&probe), None);
    assert_eq!(pair.answer(&reply), None);

    // An egress that has forgotten the session, or restarted, asks for a fresh cookie.
    pair.now += 200_000 * MS;
    assert!(matches!(pair.answer(&probe).unwrap().body, Body::Challenge(_)));
    pair.egress = Egress::new(prefixes(2)).unwrap();
    assert!(pair.round().measurements.is_empty());
    let news = pair.round();
    assert_eq!((news.measurements, news.announced), (vec![CALM], Some(prefixes(2))));
}

#[test]
fn only_probes_lost_on_the_way_out_are_reported() {
    let mut pair = Pair::new(1);
    pair.round();
    pair.probe();
    let unanswered = pair.probe();
    pair.answer(&unanswered);
    pair.probe();
    assert_eq!(pair.round().measurements, [Measurement::Lost, Measurement::Lost, CALM]);
    assert!(
        !pair.ingress.is_silent(pair.now + 1000 * MS)
            && pair.ingress.is_silent(pair.now + 3000 * MS)
    );
}
