// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One rate over several transmit queues.

mod common;

use aqm::engine::Plan;
use aqm::laws::Controller;
use aqm::prefix_table::Upload;
use aqm::Nanos;
use aqm_proto::rtt::{class, hosts, DIFFSERV, FLOWS, HOSTS, ROUNDS};
use aqm_proto::shared::{BANDWIDTH, DRAIN_RATE, PRESET};
use aqm_proto::table::mapped;
use aqm_proto::{green, Opt};
use common::device::Device;
use common::{assert_within, config, options, udp, Fifa, Green, Qdisc};
use proptest::prelude::*;

const MBIT: u64 = 125_000;
const BULK: u8 = 8;
const VIDEO: u8 = 34;
const VOICE: u8 = 46;

/// UDP at a steady rate. Its number is its place in the list.
#[derive(Clone, Copy, Debug)]
struct Source {
    queue: usize,
    /// Its part of the link's rate.
    load: f64,
    bytes: u32,
    dscp: u8,
    host: u32,
}

/// One that wants more than a share of up to `load`.
fn source(queue: usize, load: f64) -> Source {
    Source { queue, load, bytes: 1500, dscp: 0, host: 0 }
}

/// So many flows in each queue, each of which wants one and a half shares.
fn spread(flows: &[usize]) -> Vec<Source> {
    let load = 1.5 / flows.iter().sum::<usize>() as f64;
    (flows.iter().enumerate())
        .flat_map(|(queue, &count)| vec![source(queue, load); count])
        .collect()
}

fn device<C: Controller>(queues: usize, mbit: u64, more: &[(&Opt, u64)]) -> Device<C> {
    Device::new(queues, &options(&[&[(&BANDWIDTH, mbit * MBIT)], more].concat()))
}

/// Runs the sources for a time, and returns the part of the link that each had.
fn run<C: Controller>(device: &mut Device<C>, sources: &[Source], millis: u64) -> Vec<f64> {
    let (start, time, rate) = (device.now, Nanos::millis(millis), device.rate().0 as f64);
    let period = |it: &Source| f64::from(it.bytes) / (it.load * rate) * 1e9;
    let mut arrivals = Vec::new();
    for (flow, it) in sources.iter().enumerate() {
        let phase = (flow as f64 * 0.618).fract();
        let times = (0..).map(|count| ((f64::from(count) + phase) * period(it)) as u64);
        arrivals.extend(times.take_while(|&at| at < time.0).map(|at| (at, flow)));
    }
    arrivals.sort_unstable();
    device.sent.clear();
    for (at, flow) in arrivals {
        device.advance(start + Nanos(at) - device.now);
        let (it, mut packet) = (sources[flow], udp(flow as u32, sources[flow].bytes));
        packet.headers.source = mapped(it.host);
        device.queues[it.queue].qdisc.tags.dscp = it.dscp;
        device.enqueue(it.queue, &packet);
    }
    device.advance(start + time - device.now);
    let mut shares = vec![0.0; sources.len()];
    for (packet, _) in &device.sent {
        if let Some(share) = shares.get_mut(packet.flow as usize) {
            *share += f64::from(packet.size.bytes) / (rate * millis as f64 / 1e3);
        }
    }
    shares
}

fn jain(shares: &[f64]) -> f64 {
    let squares: f64 = shares.iter().map(|it| it * it).sum();
    shares.iter().sum::<f64>().powi(2) / (shares.len() as f64 * squares)
}

/// The longest queue that the last run would have made in a modem of exactly the rate.
fn modem_queue<C: Controller>(device: &Device<C>) -> Nanos {
    let (mut free, mut longest, rate) = (Nanos::ZERO, Nanos::ZERO, device.rate());
    for &(packet, left) in &device.sent {
        longest = longest.max(free - left);
        free = free.max(left) + Nanos(rate.byte_time().scale(packet.size.bytes.into()));
    }
    longest
}

/// The longest wait of a flow in the last run.
fn longest_wait<C: Controller>(device: &Device<C>, flow: usize) -> Nanos {
    let own = device.sent.iter().filter(|it| it.0.flow == flow as u32);
    own.map(|it| it.1 - it.0.arrived).max().unwrap_or(Nanos::SECOND)
}

/// The time that a full packet takes.
fn packet_time<C: Controller>(device: &Device<C>) -> Nanos {
    Nanos(device.rate().byte_time().scale(1500))
}

fn shares_evenly<C: Controller>(flows: &[usize], mbit: u64, lateness: u64) {
    let (mut device, sources) = (device::<C>(flows.len(), mbit, &[]), spread(flows));
    device.lateness = Nanos::micros(lateness);
    run(&mut device, &sources, 1500);
    let shares = run(&mut device, &sources, 1000);
    assert_within(shares.iter().sum(), 1.0, 0.01);
    assert!(jain(&shares) >= 0.99, "{shares:?}");
}

/// Whatever happens, among a few queues.
#[derive(Clone, Debug)]
enum Event {
    Burst { queue: usize, flow: u32, packets: u32, bytes: u32, dscp: u8 },
    Pause(u64),
    Stop(usize),
    Start(usize),
    Rounds(bool),
}

const QUEUES: usize = 5;

fn event() -> impl Strategy<Value = Event> {
    let dscp = prop::sample::select(&[0, 0, BULK, VIDEO, VOICE][..]);
    let burst = (0..QUEUES, 0..12u32, 1..40u32, 64..1515u32, dscp).prop_map(
        |(queue, flow, packets, bytes, dscp)| Event::Burst { queue, flow, packets, bytes, dscp },
    );
    prop_oneof![
        8 => burst,
        4 => (0..25u32, 1..100u64).prop_map(|(shift, time)| Event::Pause((time << shift) / 16)),
        1 => (0..QUEUES).prop_map(Event::Stop),
        1 => (0..QUEUES).prop_map(Event::Start),
        1 => any::<bool>().prop_map(Event::Rounds),
    ]
}

proptest! {
    #![proptest_config(config(16))]

    #[test]
    fn flows_share_the_rate_evenly_however_they_are_spread(
        flows in prop::collection::vec(prop_oneof![Just(0), Just(1), 1..12usize], 2..=16),
        mbit in 20..300u64,
        lateness in 0..200u64,
        is_green: bool,
    ) {
        prop_assume!(flows.iter().any(|&it| it != 0));
        let check = if is_green { shares_evenly::<Green> } else { shares_evenly::<Fifa> };
        check(&flows, mbit, lateness);
    }
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn the_rate_is_never_exceeded_and_no_packet_is_left_behind(
        events in prop::collection::vec(event(), 1..80),
        mbit in prop::sample::select(&[1, 10, 100, 2000][..]),
        scheme in 0..5u64,
    ) {
        let mut device = device::<Green>(QUEUES, mbit, &[(&DIFFSERV, scheme)]);
        for event in events {
            match event {
                Event::Burst { queue, flow, packets, bytes, dscp } => {
                    device.queues[queue].qdisc.tags.dscp = dscp;
                    (0..packets).for_each(|_| _ = device.enqueue(queue, &udp(flow, bytes)));
                }
                Event::Pause(time) => device.advance(Nanos(time)),
                Event::Stop(queue) => device.queues[queue].is_stopped = true,
                Event::Start(queue) => device.start(queue),
                Event::Rounds(on) => device.change(&options(&[(&ROUNDS, on.into())])),
            }
        }
        (0..QUEUES).for_each(|queue| device.start(queue));
        // The link does not idle for long while any queue has packets.
        let bytes = device.queues.iter().flat_map(|it| it.qdisc.queued()).map(|it| u64::from(it.size.bytes));
        let needed = Nanos(device.rate().byte_time().scale(bytes.sum()));
        let slack = Nanos::millis(12) + Nanos(packet_time(&device).0 * 2 * QUEUES as u64);
        device.advance(needed + Nanos(needed.0 / 20) + slack);
        prop_assert!(device.queues.iter().all(|it| it.qdisc.len() == 0));
        prop_assert!(modem_queue(&device) <= slack, "{:?}", modem_queue(&device));
    }
}

#[test]
fn timers_that_are_very_late_cost_neither_rate_nor_fairness() {
    for (flows, mbit) in [(&[20, 1, 1, 3][..], 300), (&[12, 1, 1, 1, 1, 1, 1], 24)] {
        for lateness in [1000, 3000] {
            shares_evenly::<Green>(flows, mbit, lateness);
        }
    }
}

#[test]
fn what_a_queue_does_not_use_goes_to_the_others() {
    let mut device = device::<Green>(3, 50, &[]);
    let sources = [vec![source(0, 0.02); 8], vec![source(1, 0.6), source(2, 0.6)]].concat();
    run(&mut device, &sources, 2000);
    let shares = run(&mut device, &sources, 2000);
    shares[..8].iter().for_each(|&it| assert_within(it, 0.02, 0.01));
    shares[8..].iter().for_each(|&it| assert_within(it, 0.42, 0.02));
}

#[test]
fn a_flow_that_moves_to_an_idle_queue_has_its_share_within_20_ms() {
    let (mut device, mut sources) = (device::<Green>(3, 100, &[]), spread(&[5, 1]));
    run(&mut device, &sources, 2000);
    sources[0].queue = 2;
    // What it left in the old queue drains meanwhile.
    run(&mut device, &sources, 10);
    let before = device.queues[2].qdisc.class(2, &class::BYTES);
    run(&mut device, &sources, 10);
    let bytes = device.queues[2].qdisc.class(2, &class::BYTES) - before;
    assert_within(bytes as f64 / 125_000.0, 1.0 / 6.0, 0.2);
}

#[test]
fn a_ping_waits_for_one_packet_at_most_in_any_queue() {
    let ping = |queue| Source { bytes: 100, ..source(queue, 0.001) };
    let (mut device, sources) =
        (device::<Green>(4, 12, &[]), [vec![ping(0), ping(3)], spread(&[9, 1, 3])].concat());
    run(&mut device, &sources, 2000);
    run(&mut device, &sources, 5000);
    assert!((0..2).all(|flow| longest_wait(&device, flow) <= packet_time(&device)));
    assert!(modem_queue(&device) <= Nanos(3 * packet_time(&device).0));
}

#[test]
fn a_smooth_flow_with_a_queue_to_itself_is_not_taken_for_a_light_one() {
    let (mut device, sources) = (device::<Green>(16, 2, &[]), spread(&[1; 16]));
    run(&mut device, &sources, 10_000);
    assert!(jain(&run(&mut device, &sources, 10_000)) > 0.99);
}

fn class_shares(scheme: u64, classes: &[(u8, usize, f64)], queues: usize) -> Vec<f64> {
    let mut device = device::<Green>(queues, 64, &[(&DIFFSERV, scheme)]);
    let flows =
        classes.iter().flat_map(|&(dscp, flows, load)| vec![(dscp, load / flows as f64); flows]);
    let sources = flows
        .enumerate()
        .map(|(index, (dscp, load))| Source { dscp, ..source(index * index % queues, load) });
    let sources = Vec::from_iter(sources);
    run(&mut device, &sources, 2000);
    let shares = run(&mut device, &sources, 2000);
    let of = |dscp| {
        Vec::from_iter(sources.iter().zip(&shares).filter(|it| it.0.dscp == dscp).map(|it| *it.1))
    };
    classes
        .iter()
        .map(|it| of(it.0))
        .inspect(|it| assert!(jain(it) > 0.98, "{it:?}"))
        .map(|it| it.iter().sum())
        .collect()
}

#[test]
fn classes_get_their_thresholds_and_the_greatest_the_rest() {
    for queues in [1, 7] {
        let check = |scheme, classes: &[(u8, usize, f64)], wanted: &[f64]| {
            let shares = class_shares(scheme, classes, queues);
            shares.iter().zip(wanted).for_each(|(&got, &wanted)| assert_within(got, wanted, 0.05));
        };
        check(1, &[(0, 2, 1.0), (BULK, 6, 0.2), (VOICE, 3, 0.4)], &[11.0 / 16.0, 1.0 / 16.0, 0.25]);
        check(1, &[(BULK, 6, 0.2), (VOICE, 2, 1.2)], &[1.0 / 16.0, 15.0 / 16.0]);
        check(1, &[(0, 2, 0.3), (BULK, 6, 1.0)], &[0.3, 0.7]);
        check(2, &[(0, 5, 1.0), (VIDEO, 1, 0.1), (VOICE, 2, 0.4)], &[0.65, 0.1, 0.25]);
        check(3, &[(0, 5, 1.0), (VOICE, 2, 0.7)], &[0.551, 0.449]);
    }
}

#[test]
fn hosts_get_equal_shares_wherever_their_flows_are() {
    let mut device = device::<Green>(4, 60, &[(&HOSTS, hosts::DUAL_SOURCE)]);
    let queues: [&[usize]; 3] = [&[0], &[0, 0, 0, 0, 0, 1], &[0, 1, 2, 3]];
    let flows = (1..).zip(queues).flat_map(|(host, queues)| {
        queues.iter().map(move |&queue| Source { host, ..source(queue, 0.5 / queues.len() as f64) })
    });
    let sources = Vec::from_iter(flows);
    run(&mut device, &sources, 4000);
    let shares = run(&mut device, &sources, 2000);
    for host in [&shares[..1], &shares[1..7], &shares[7..]] {
        assert_within(host.iter().sum(), 1.0 / 3.0, 0.05);
    }
}

#[test]
fn a_stopped_queue_leaves_its_share_and_comes_back_to_it() {
    let (mut device, sources) = (device::<Green>(2, 50, &[]), [source(0, 1.2), source(1, 0.7)]);
    run(&mut device, &sources, 1000);
    device.queues[1].is_stopped = true;
    run(&mut device, &sources, 500);
    assert_within(run(&mut device, &sources, 2000)[0], 1.0, 0.01);
    device.start(1);
    // Tolls make up for some of what a flow has missed.
    run(&mut device, &sources, 5000);
    run(&mut device, &sources, 2000).into_iter().for_each(|it| assert_within(it, 0.5, 0.1));
}

#[test]
fn each_law_steers_its_own_queue_to_the_target_at_its_share() {
    let (mut device, sources) = (device::<Green>(2, 100, &[]), spread(&[9, 1]));
    run(&mut device, &sources, 6000);
    run(&mut device, &sources, 1000);
    // A flood is held to three targets of 4 ms, and would wait ten times as long at the whole rate's.
    assert!(longest_wait(&device, 9) < Nanos::millis(80), "{:?}", longest_wait(&device, 9));
    assert_eq!(device.queues[1].qdisc.stat(&DRAIN_RATE), 100 * MBIT);
}

#[test]
fn no_long_burst_follows_when_a_crowd_leaves() {
    for pause in 0..20 {
        let (mut device, mut sources) = (device::<Green>(2, 100, &[]), spread(&[1, 60]));
        sources[0].load = 1.0;
        run(&mut device, &sources, 300 + pause);
        device.queues[1].is_stopped = true;
        assert!(run(&mut device, &sources[..1], 50)[0] > 0.8);
        assert!(modem_queue(&device) < Nanos::micros(2500), "{:?}", modem_queue(&device));
    }
}

#[test]
fn the_published_law_divides_the_link_by_the_flows_of_all_queues() {
    let probability = |flows: &[usize]| {
        let mut device = device::<Green>(flows.len(), 20, &[(&PRESET, 1)]);
        // They leave the link half idle, so no queue ever waits for another.
        let sources = Vec::from_iter(
            spread(flows).into_iter().map(|it| Source { load: it.load / 3.0, ..it }),
        );
        run(&mut device, &sources, 1500);
        Vec::from_iter(device.queues.iter().map(|it| it.qdisc.decimal(&green::PROBABILITY)))
    };
    let whole = probability(&[8])[0];
    probability(&[6, 2]).into_iter().for_each(|it| assert_within(it, whole, 0.2));
}

#[test]
fn a_new_rate_holds_at_once() {
    let mut device = Device::<Green>::new(2, &options(&[(&BANDWIDTH, 125)]));
    (0..20).for_each(|flow| _ = device.enqueue(flow as usize % 2, &udp(flow, 1500)));
    device.change(&options(&[(&BANDWIDTH, 12 * MBIT)]));
    device.advance(Nanos::micros(10_500));
    assert!((10..=12).contains(&device.sent.len()), "{}", device.sent.len());
}

#[test]
fn the_pool_is_asked_seldom_and_sets_few_timers_on_a_fast_link() {
    for (flows, load) in [(&[5, 1][..], 1.0), (&[1; 16], 1.0), (&[3; 4], 0.3)] {
        let mut device = device::<Green>(flows.len(), 2000, &[]);
        let sources = Vec::from_iter(
            spread(flows).into_iter().map(|it| Source { load: it.load * load, ..it }),
        );
        run(&mut device, &sources, 600);
        let work = |it: &Device<Green>| [it.timers, it.queues.iter().map(|it| it.asked).sum()];
        let before = work(&device);
        run(&mut device, &sources, 100);
        let [timers, asked] =
            [0, 1].map(|it| (work(&device)[it] - before[it]) as f64 / device.sent.len() as f64);
        assert!(timers < 0.06 && asked < 0.15, "{flows:?}: {timers} timers, asked {asked}");
    }
}

#[test]
fn each_of_many_queues_has_a_smaller_table() {
    let flows = |queues, more: &[(&Opt, u64)]| {
        let (mut qdisc, payload) =
            (Qdisc::<Green>::new(&[]), options(&[&[(&BANDWIDTH, 10_000 * MBIT)], more].concat()));
        let mut current = qdisc.engine.current();
        current.spread_over(queues);
        let mut plan = Plan::new(Some(&current), &mut Upload::default(), &payload).unwrap();
        qdisc.engine.apply(&mut plan, 1514, qdisc.now);
        qdisc.option(&FLOWS)
    };
    assert_eq!(
        [flows(4, &[]), flows(64, &[]), flows(4096, &[]), flows(64, &[(&FLOWS, 9000)])],
        [32768, 2048, 512, 9000]
    );
}
