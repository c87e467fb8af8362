// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The flow count, the prefix table and the RTT sources.

mod common;

use aqm::engine::FifoId;
use aqm::packet::{flags, Packet};
use aqm::prefix_table::Upload;
use aqm::Nanos;
use aqm_proto::rtt::{self, flow, LABEL_PREFIX};
use aqm_proto::shared::{self, CAPACITY, LIMIT};
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{green, Cause, Request, Settings};
use common::*;
use proptest::prelude::*;

#[test]
fn flows_are_counted_within_five_percent_in_fixed_memory() {
    let mut queue = Qdisc::<Green>::fifo(&[(&CAPACITY, 12_500_000_000), (&rtt::FLOWS, 512)]);
    let memory = queue.stat(&shared::MEMORY);
    for flows in [100_000, 1, 2, 3, 10, 20, 30, 100, 1000, 10_000, 50_000] {
        queue.now = queue.now + Nanos::millis(3000);
        for index in 0..2 * flows {
            // Consecutive ports and addresses, and as many flows again that only acknowledge.
            let mut packet = data(index % flows / 1000, 0);
            packet.headers.ports = index % flows % 1000;
            queue.offer(Nanos(1), 0, &packet);
            (packet.headers.source, packet.headers.payload) = (7, 0);
            queue.offer(Nanos(1), 0, &packet);
        }
        assert_within(queue.stat(&green::FLOW_COUNT) as f64, flows.into(), 0.05);
    }
    assert!(memory < 128 << 10 && memory == queue.stat(&shared::MEMORY));
}

fn host_bits(length: u8) -> u128 {
    u128::MAX.checked_shr(length.into()).unwrap_or(0)
}

/// Addresses that share long prefixes, in both families.
fn address() -> impl Strategy<Value = u128> {
    (any::<bool>(), any::<u32>()).prop_map(|(ipv4, bits)| {
        if ipv4 {
            mapped(bits & 0xc030_0403)
        } else {
            u128::from(bits & 0xc000_0301) * ((1 << 96) + 1)
        }
    })
}

proptest! {
    #![proptest_config(config(1000))]

    #[test]
    fn the_longest_prefix_wins(wanted in prop::collection::vec((address(), 0..=128u8), 0..80), probes in prop::collection::vec(address(), 50), step in 1..9usize) {
        let mut prefixes: Vec<_> = (0..).zip(wanted).map(|(value, (address, length))| Prefix { address: address & !host_bits(length), length, value }).collect();
        prefixes.sort();
        prefixes.dedup_by_key(|it| (it.address, it.length));
        let mut upload = Upload::<TestHeap>::default();
        for offset in (0..prefixes.len().max(1)).step_by(step) {
            let bytes = chunk(5, prefixes.len(), offset, &prefixes[offset..prefixes.len().min(offset + step)]);
            let request = Request::parse(&green::KIND, &Settings::default(), &bytes).unwrap();
            upload.append(&request.chunk.unwrap(), 0..=u32::MAX).unwrap();
        }
        let table = upload.commit(5).unwrap();
        for probe in probes {
            let least = if probe >> 32 == 0xffff { 96 } else { 0 };
            let contains = |it: &&Prefix| it.length >= least && probe & !host_bits(it.length) == it.address;
            prop_assert_eq!(table.find(probe), prefixes.iter().filter(contains).map(|it| (it.length, it.value)).max());
        }
    }
}

#[test]
fn a_faulty_or_overtaken_upload_never_takes_effect() {
    let at = |address, length| Prefix { address: mapped(address), length, value: 1000 };
    let mut queue = Qdisc::<Fifa>::fifo(&[]);
    queue.change(&table(&[at(0, 96)])).unwrap();
    for faulty in [
        &[at(2, 128), at(1, 128)][..],
        &[at(1, 128), at(1, 128)],
        &[at(1, 120)],
        &[at(0, 129)],
        &[Prefix { value: 1, ..at(0, 96) }],
    ] {
        assert_eq!(queue.change(&table(faulty)).unwrap_err().cause, Cause::Invalid);
    }
    assert_eq!(queue.change(&chunk(2, 1_000_001, 0, &[])).unwrap_err().cause, Cause::Invalid);
    queue.change(&chunk(2, 2, 0, &[at(1, 128)])).unwrap();
    assert_eq!(queue.change(&commit(2)).unwrap_err().cause, Cause::Stale);
    queue.change(&chunk(3, 2, 0, &[at(1, 128)])).unwrap();
    assert_eq!(queue.change(&chunk(2, 2, 1, &[at(2, 128)])).unwrap_err().cause, Cause::Stale);
    assert_eq!(queue.stat(&rtt::PREFIXES), 1);
    queue.change(&[chunk(3, 2, 1, &[at(2, 128)]), commit(3)].concat()).unwrap();
    assert_eq!(queue.stat(&rtt::PREFIXES), 2);
}

/// The only flow's RTT in milliseconds, and its source.
fn belief(queue: &Qdisc<Fifa>) -> (u64, u64) {
    let entry = queue.entries().next().unwrap();
    (
        (entry.get(flow::RTT.attribute).unwrap() + 500) / 1000,
        entry.get(flow::SOURCE.attribute).unwrap(),
    )
}

fn syn(extra_flags: u16) -> Packet<'static> {
    let mut packet = data(1, 99);
    (packet.headers.flags, packet.headers.payload) = (flags::SYN | extra_flags, 0);
    packet
}

#[test]
fn auto_takes_socket_label_table_and_passive_in_that_order() {
    let label = [&[1, 1][..], &LABEL_PREFIX, &200u16.to_be_bytes()].concat();
    let mut queue = Qdisc::<Fifa>::fifo(&[]);
    let mut packet = data(1, 100);
    queue.offer(Nanos(0), 0, &syn(0));
    let see = |queue: &mut Qdisc<Fifa>, packet: &Packet<'_>| {
        queue.offer(Nanos::millis(400), 0, packet);
        belief(queue)
    };
    assert_eq!(see(&mut queue, &packet), (400, 4));
    queue.change(&table(&[Prefix { address: mapped(1), length: 128, value: 30_000 }])).unwrap();
    assert_eq!(see(&mut queue, &packet), (30, 3));
    packet.headers.options = &label;
    assert_eq!(see(&mut queue, &packet), (20, 2));
    packet.socket_rtt = 10_000;
    assert_eq!(see(&mut queue, &packet), (10, 1));
    for (source, rtt) in [(2, 20), (3, 30), (4, 400)] {
        queue.change(&options(&[(&rtt::SOURCE, source)])).unwrap();
        assert_eq!(see(&mut queue, &packet), (rtt, source));
    }
}

#[test]
fn the_longer_prefix_wins_and_then_the_destination() {
    for (source_length, rtt) in [(120, 10), (124, 10), (128, 70)] {
        let mut queue = Qdisc::<Fifa>::fifo(&[]);
        let destination = Prefix { address: mapped(0), length: 124, value: 10_000 };
        let source = Prefix { address: mapped(0xffff_ff00), length: source_length, value: 70_000 };
        queue.change(&table(&[destination, source])).unwrap();
        queue.offer(Nanos(0), 0, &data(1, 0));
        assert_eq!(belief(&queue), (rtt, 3));
    }
}

/// Loses a packet to the limit, sends `followers` more, and retransmits it `after` the first of them.
fn lose_and_retransmit(queue: &mut Qdisc<Fifa>, sequence: u32, followers: u32, after: Nanos) {
    assert!(queue.offer(Nanos::millis(500), 1, &data(1, sequence)).is_some());
    (1..=followers)
        .for_each(|index| _ = queue.offer(Nanos(1), 0, &data(1, sequence + 1448 * index)));
    queue.offer(after, 0, &data(1, sequence));
}

#[test]
fn passive_sees_through_think_time_and_timeouts() {
    let mut queue = Qdisc::<Fifa>::fifo(&[(&LIMIT, 1), (&shared::GUARD, 0), (&CAPACITY, 1 << 32)]);
    queue.offer(Nanos(0), 0, &syn(flags::ACK));
    queue.offer(Nanos::millis(900), 0, &data(1, 100));
    assert_eq!(belief(&queue), (900, 4));
    lose_and_retransmit(&mut queue, 10_000, 0, Nanos::millis(250));
    assert_eq!(belief(&queue), (900, 4));
    lose_and_retransmit(&mut queue, 20_000, 3, Nanos::millis(50));
    assert_eq!(belief(&queue), (50, 4));
    // One wild sample either way moves it little.
    lose_and_retransmit(&mut queue, 30_000, 3, Nanos::millis(700));
    lose_and_retransmit(&mut queue, 40_000, 3, Nanos::millis(1));
    assert!((43..=55).contains(&belief(&queue).0));
}

#[test]
fn two_queues_are_served_by_their_flow_counts() {
    let mut queue =
        Qdisc::<Green>::fifo(&[(&green::TWO_QUEUES, 1), (&CAPACITY, 1 << 32), (&LIMIT, 1000)]);
    for index in 0..800 {
        queue.offer(
            Nanos::millis(1),
            1000,
            &Packet {
                socket_rtt: if index % 4 == 0 { 0 } else { 1_000_000 },
                ..data(index % 4, 0)
            },
        );
    }
    let second = (0..400).filter(|_| queue.dequeue().unwrap().fifo == FifoId::SECOND).count();
    assert!((99..=101).contains(&second), "{second}");
}
