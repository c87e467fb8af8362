// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each law under any valid options and any sequence of events: no panic, no broken limit.

mod common;

use aqm::laws::Controller;
use aqm::packet::{Headers, Packet};
use aqm::{Nanos, Outcome};
use aqm_proto::feedback::{self, Measurement, Report};
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{rtt, shared, Kind, Unit, DECIMAL_ONE};
use common::*;
use proptest::prelude::*;

#[derive(Clone, Debug)]
enum Event {
    /// So many packets, so far apart, with so many leaving for each ten that come.
    Burst {
        packet: Packet<'static>,
        count: u32,
        gap: u64,
        drain: u32,
        flows: u32,
    },
    Wait(u64),
    Change(Vec<u8>),
    Reset,
}

/// Of any magnitude below 2 to the `bits`.
fn magnitude(bits: u32) -> impl Strategy<Value = u64> {
    (any::<u64>(), 64 - bits..64).prop_map(|(value, shift)| value >> shift)
}

fn any_options(kind: &'static Kind) -> impl Strategy<Value = Vec<u8>> {
    let all: Vec<_> = kind.options().collect();
    let one = (0..all.len(), 0..4usize, magnitude(40)).prop_map(move |(index, end, value)| {
        let option = all[index];
        let value = [option.min, option.max]
            .get(end)
            .copied()
            .unwrap_or(value.clamp(option.min, option.max));
        options(&[(option, value)])
    });
    prop::collection::vec(one, 0..6).prop_map(|all| all.concat())
}

fn packet() -> impl Strategy<Value = Packet<'static>> {
    let length = prop_oneof![Just(1500), Just(0), Just(1 << 20), magnitude(20)];
    let flags = prop_oneof![4 => Just(0x10), 1 => Just(0x90), 1 => Just(0x02), 1 => 0..0x200u16];
    let rtt = prop_oneof![Just(0), magnitude(32)];
    (length, flags, rtt, 0..4u8, prop_oneof![Just(u32::MAX - 3000), any::<u32>()]).prop_map(
        |(length, flags, rtt, ecn, sequence)| {
            let headers = Headers {
                flags,
                ecn,
                payload: (length as u32).saturating_sub(52),
                ..data(0, sequence).headers
            };
            Packet { length: length as u32, headers, local: rtt != 0, socket_rtt: rtt as u32 }
        },
    )
}

fn feedback() -> impl Strategy<Value = Vec<u8>> {
    let answered = (magnitude(32), magnitude(32)).prop_map(|(rtt, delay)| Measurement::Answered {
        rtt: rtt as u32,
        queue_delay: delay as u32,
    });
    let measurement =
        prop_oneof![4 => answered, 1 => Just(Measurement::Lost), 1 => Just(Measurement::Stopped)];
    prop::collection::vec((0..3u16, measurement), 0..40).prop_map(|reports| {
        let reports = reports.into_iter().flat_map(|(aggregate, measurement)| {
            Report { aggregate, peer: 1, port: 1, measurement }.encode()
        });
        attribute(
            feedback::BATCH,
            &1u64.to_ne_bytes().into_iter().chain(reports).collect::<Vec<_>>(),
        )
    })
}

fn events(kind: &'static Kind) -> impl Strategy<Value = Vec<Event>> {
    let burst = (packet(), 1..400u32, magnitude(28), 0..12u32, 1..40u32);
    let prefixes = prop_oneof![0..2u32, 100..6_000_000u32]
        .prop_map(|value| table(&[Prefix { address: mapped(0), length: 124, value }]));
    let event = prop_oneof![
        8 => burst.prop_map(|(packet, count, gap, drain, flows)| Event::Burst { packet, count, gap, drain, flows }),
        // Up to two years.
        2 => magnitude(56).prop_map(Event::Wait),
        2 => any_options(kind).prop_map(Event::Change),
        2 => prop_oneof![prefixes, feedback()].prop_map(Event::Change),
        1 => Just(Event::Reset),
    ];
    prop::collection::vec(event, 1..40)
}

/// This holds after a change and after a packet is queued. In between, a limit that follows a
/// learned rate may fall below what is queued already.
fn check_limits<L: Controller>(queue: &Qdisc<L>) {
    assert!(queue.len() as u64 <= queue.option(&shared::LIMIT));
    let bytes: u64 = queue.queued().map(|it| u64::from(it.size.bytes)).sum();
    assert!(queue.len() <= 1 || bytes <= queue.option(&shared::MAX_BYTES));
    assert!(queue.len() <= 1 || bytes <= queue.option(&shared::MEMORY_LIMIT));
    assert_eq!(queue.stat(&shared::QUEUED_MEMORY), bytes);
}

fn check<L: Controller>(queue: &mut Qdisc<L>) {
    assert_eq!(queue.engine.next().is_some(), queue.len() != 0);
    for stat in L::KIND.stats() {
        let value = queue.stat(stat);
        assert!(stat.name != "probability" || value <= DECIMAL_ONE);
        assert!(!matches!(stat.unit, Unit::Choice(names) if value as usize >= names.len()));
    }
    (0..queue.engine.entry_count().min(50))
        .for_each(|index| _ = queue.engine.entry(queue.now, index));

    let classes = (0..).map_while(|index| queue.engine.class(index));
    let in_classes: u64 = classes.filter_map(|it| it.get(rtt::class::BACKLOG.attribute)).sum();
    assert!(in_classes <= queue.stat(&shared::QUEUED_MEMORY));

    // What is shown is accepted again, and shows the same.
    let shown = queue.engine.options();
    let again =
        Qdisc::<L>::try_new(shown.encode(&mut [0; aqm_proto::Record::ENCODED_SIZE])).unwrap();
    assert_eq!(again.engine.options(), shown);
}

fn run<L: Controller>(first: &[u8], events: Vec<Event>) {
    let mut queue = Qdisc::<L>::try_new(first).unwrap_or_else(|_| Qdisc::new(&[]));
    for event in events {
        match event {
            Event::Burst { mut packet, count, gap, drain, flows } => {
                for index in 0..count {
                    queue.now = queue.now + Nanos(gap);
                    packet.headers.destination = mapped(index % flows);
                    queue.tags.dscp = (index % flows * (count % 3) * 23 % 64) as u8;
                    if matches!(queue.enqueue(&packet), None | Some(Outcome::Marked))
                        && index % 16 == 0
                    {
                        check_limits(&queue);
                    }
                    if index % flows == 0 && index % 7 != 0 {
                        packet.advance();
                    }
                    (index * drain / 10..(index + 1) * drain / 10).for_each(|_| _ = queue.send());
                }
            }
            Event::Wait(time) => queue.now = queue.now + Nanos(time),
            Event::Change(payload) => {
                let before = (queue.engine.options(), queue.engine.stats(queue.now));
                if queue.change(&payload).is_err() {
                    assert_eq!((queue.engine.options(), queue.engine.stats(queue.now)), before);
                } else {
                    check_limits(&queue);
                }
            }
            Event::Reset => queue.reset(),
        }
        check(&mut queue);
    }
}

/// Fails each allocation of an `add` and of a `change` in turn.
fn survives_failed_allocations<L: Controller>(payload: &[u8]) {
    let mut failures = 0;
    for allowed in 0..20 {
        ALLOCATIONS.set(usize::MAX);
        let mut queue = Qdisc::<L>::new(&[(&shared::LIMIT, 7)]);
        ALLOCATIONS.set(allowed);
        let changed = queue.change(&[payload, &options(&[(&shared::LIMIT, 9)])].concat());
        assert_eq!(queue.option(&shared::LIMIT), if changed.is_ok() { 9 } else { 7 });
        ALLOCATIONS.set(allowed);
        failures += usize::from(Qdisc::<L>::try_new(payload).is_err());
    }
    assert!((2..20).contains(&failures));
}

#[test]
fn failed_allocations_change_nothing() {
    let payload = table(&[Prefix { address: 0, length: 0, value: 100 }]);
    survives_failed_allocations::<Green>(&payload);
    survives_failed_allocations::<Fifa>(&payload);
    survives_failed_allocations::<Edge>(&payload);
}

macro_rules! any_events {
    ($($name:ident: $law:ty),*) => {
        proptest! {
            #![proptest_config(config(300))]
            $(#[test]
            fn $name(first in any_options(<$law>::KIND), events in events(<$law>::KIND)) {
                run::<$law>(&first, events);
            })*
        }
    };
}

any_events!(green: Green, fifa: Fifa, purple: Purple, two_region: TwoRegion, eaqm_edge: Edge);
