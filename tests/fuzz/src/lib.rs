// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A fuzz target for each parser that we wrote. None may panic, whatever the bytes.

mod qdisc;

use aqm::engine::Plan;
use aqm::laws::Fifa;
use aqm::packet::{dscp, parse, parse_plain_dscp, tunnelled_hosts, Ack, DsField, Headers};
use aqm::prefix_table::Upload;
use aqm_proto::rtt::LABEL_PREFIX;
use aqmtc::eaqm::egress::Egress;
use aqmtc::eaqm::ingress::Ingress;
use aqmtc::eaqm::key::Key;
use aqmtc::eaqm::wire::{Body, Message, Reply};
use aqmtc::{netlink, rtt_table, text};
use qdisc::{attribute_seeds, attributes, Tables};
use std::sync::{LazyLock, Mutex};

/// A parser under test.
pub struct Target {
    /// Its name.
    pub name: &'static str,
    /// Feeds it.
    pub run: fn(&[u8]),
    /// Valid inputs to start from, and each input that once made it fail.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub const TARGETS: [Target; 5] = [
    Target { name: "netlink", run: attributes, seeds: attribute_seeds },
    Target { name: "packet", run: packet, seeds: packet_seeds },
    Target { name: "probe", run: probes, seeds: probe_seeds },
    Target { name: "command", run: command, seeds: command_seeds },
    Target { name: "table", run: table_text, seeds: table_seeds },
];

fn packet(bytes: &[u8]) {
    let [high, low, extra, ref bytes @ ..] = *bytes else { return };
    let (ethertype, length) =
        (u16::from_be_bytes([high, low]), bytes.len() as u32 + u32::from(extra).pow(3));
    let (parsed, mut plain) = (parse(ethertype, bytes, length), Headers::default());
    if let Some(found) = parse_plain_dscp(ethertype, bytes, length, &mut plain) {
        assert_eq!((parsed, dscp(ethertype, bytes)), (Ok(plain), Ok(found)));
    }
    std::hint::black_box(tunnelled_hosts(ethertype, bytes));
    std::hint::black_box(dscp(ethertype, bytes).ok());
    // The second half of the input is a later packet.
    let later = Ack::parse(ethertype, &bytes[bytes.len() / 2..], length);
    if let Some(ack) = Ack::parse(ethertype, bytes, length) {
        assert!(!ack.is_repeated_by(&ack));
        std::hint::black_box(later.map(|later| ack.is_repeated_by(&later)));
    }
    if let Ok(headers) = parsed {
        let field = DsField::find(ethertype, bytes).expect("an IP header has the field");
        assert_eq!((field.value & DsField::CE, field.ip_offset), (headers.ecn, headers.ip_offset));
        assert!(headers.payload <= length && usize::from(headers.ip_offset) + 20 <= bytes.len());
        assert!(headers.label().is_none() || bytes.windows(6).any(|window| window == LABEL_PREFIX));
    }
}

fn packet_seeds() -> Vec<Vec<u8>> {
    let tcp = [&[0; 12][..], &[0x70, 0x10], &[0; 6], &LABEL_PREFIX, &[0, 9]].concat();
    let ipv4 = [&[0x45, 0, 0, 48, 0, 0, 0, 0, 64, 6][..], &[1; 10], &tcp].concat();
    let ipv6 =
        [&[0x60, 0, 0, 0, 0, 36, 60, 64][..], &[1; 32], &[6, 0, 0, 0, 0, 0, 0, 0], &tcp].concat();
    let options =
        [&[1, 1, 8, 10][..], &[2; 8], &[1, 1, 5, 10], &[3; 8], &[172, 8], &[4; 6]].concat();
    let ack = [&[0x45, 0, 0, 72], &ipv4[4..32], &[0xd0, 0x10], &[0; 6], &options].concat();
    let pppoe = [0x81, 0, 0, 0, 5, 0x88, 0x64, 0x11, 0, 0, 1, 0, 50, 0, 0x21];
    vec![
        [&[8, 0, 0][..], &ipv4].concat(),
        [&[0x86, 0xdd, 0][..], &ipv6].concat(),
        [&pppoe[..], &ipv4].concat(),
        [&[8, 0, 0][..], &ack, &ack].concat(),
    ]
}

static KEY: LazyLock<Key> = LazyLock::new(|| Key::new(&[7; 32]));

/// Both roles live on from one input to the next, so that the delay estimator fills its windows.
static ROLES: LazyLock<Mutex<(Ingress, Egress, u64)>> = LazyLock::new(|| {
    let egress = Egress::new(vec!["10.0.0.0/8".parse().expect("a prefix")]).expect("randomness");
    Mutex::new((Ingress::new(1), egress, 0))
});

/// The input gets a valid tag, as from a peer that has the key but is faulty.
fn probes(bytes: &[u8]) {
    let Some(mut message) = Message::open(&KEY, &[bytes, &KEY.tag(bytes)].concat()) else { return };
    let (ingress, egress, now) = &mut *ROLES.lock().expect("no earlier panic");
    *now += 100_000_000;
    if let Some(Message { body: Body::Challenge(cookie), .. }) = egress.answer(&message, *now, *now)
    {
        if let Body::Probe { digest, offset, .. } = message.body {
            egress.answer(
                &Message { body: Body::Probe { cookie, digest, offset }, ..message },
                *now,
                *now,
            );
        }
    }
    message.sequence = ingress.probe().sequence;
    ingress.sent(*now);
    ingress.receive(&message, *now + 1_000_000);
}

fn probe_seeds() -> Vec<Vec<u8>> {
    let prefixes =
        ["10.0.0.0/8", "2001:db8::/32"].iter().filter_map(|it| it.parse().ok()).collect();
    let bodies = [
        Body::Probe { cookie: [0; 16], digest: 0, offset: 0 },
        Body::Challenge([0; 16]),
        Body::Reply(Reply { total: 2, prefixes, ..Reply::default() }),
    ];
    let untagged = |body| {
        let bytes = Message { session: 1, sequence: 1, body }.seal(&KEY);
        bytes[..bytes.len() - 16].to_vec()
    };
    bodies.map(untagged).into()
}

fn command(bytes: &[u8]) {
    let words: Vec<String> = String::from_utf8_lossy(bytes).split(' ').map(Into::into).collect();
    let _ = aqmtc::cli::Command::parse(&words);
}

fn command_seeds() -> Vec<Vec<u8>> {
    let lines = [
        "q a dev x parent 1:a handle 2: fifa bandwidth 1.5e3mibps target 2ms alpha 10% maxbytes 4kb noecn base pi rtt-table f",
        "shape dev x upload 1mbit download off fifa overhead -4 ether-vlan docsis split-gso auto",
        "qdisc show dev x root invisible",
        "watch dev x interval 1s count 2",
"top dev x rows 3",
"qdisc add dev x root fifa diffserv4 flows hosts ack-filter fwmark 0x7 rtt 1s ce_threshold_selector 1/3",
        "eaqm agent --key-file k --dev x --peer [::1]:5=10.0.0.0/8,::/0 --peer edge.example:9 --source ::1 --interval 50ms",
        "complete -n x qdisc add green ecn",
    ];
    lines.map(Into::into).into()
}

fn table_text(bytes: &[u8]) {
    let Ok(prefixes) = rtt_table::parse(&text::decode(bytes)) else { return };
    // Whatever the tool accepts, the modules must.
    let mut upload = Upload::<Tables>::default();
    for (number, chunk) in netlink::table_chunks(1, &prefixes) {
        let payload =
            [&(4 + chunk.len() as u16).to_ne_bytes(), &number.to_ne_bytes(), &chunk[..]].concat();
        assert!(Plan::<Fifa<Tables>, ()>::new(None, &mut upload, &payload).is_ok());
    }
    let table = upload.commit(1).expect("the table is whole");
    assert!(prefixes
        .iter()
        .all(|prefix| prefix.length < 96 || table.find(prefix.address).is_some()));
}

fn table_seeds() -> Vec<Vec<u8>> {
    vec![
        "prefix,rtt_ms\n10.0.0.0/8,5\r\n::/0 1.5s # c\n::ffff:1.2.3.4 100 us".into(),
        "Title;\nsite #;RTT (ms);net\n\"a\nb\";1.234,5;10.0.0.0/8\nc #1;1,250;::/0;us".into(),
        b"\xff\xfe:\0:\0 \x001\0s\0".into(),
    ]
}

#[cfg(test)]
mod tests {
    /// The quick form: every seed, and seeded mutations without coverage.
    #[test]
    fn mutated_seeds_cause_no_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for target in &super::TARGETS {
            let seeds = (target.seeds)();
            seeds.iter().for_each(|seed| (target.run)(seed));
            for _ in 0..20_000 {
                let mut bytes = random.choice(&seeds).unwrap().clone();
                for _ in 0..random.usize(1..4) {
                    let at = random.usize(..bytes.len());
                    bytes[at] = [0, 0xff, random.u8(..), bytes[random.usize(..bytes.len())]]
                        [random.usize(..4)];
                }
                bytes.truncate(random.usize(..bytes.len() * 4));
                (target.run)(&bytes);
            }
        }
    }
}
