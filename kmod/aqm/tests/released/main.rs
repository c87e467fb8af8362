// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Programs that were written against earlier releases: `Law`, `Discipline` and `Scheduler`.

mod calls;
#[path = "../common/mod.rs"]
mod common;

use aqm::prefix_table::Upload;
use aqm::{Admission, Arrival, Backlog, Booking, Change, Discipline, Frames, Law, Line, Link};
use aqm::{Nanos, Offer, Outcome, Random, Scheduler, Seed, Verdict};
use aqm_proto::shared::{self, BANDWIDTH};
use aqm_proto::{rtt, Kind, Record, Refusal, Settings};
use common::*;
use std::collections::{HashMap, VecDeque};

const START: Nanos = Nanos::millis(5000);

/// No bound on `L`, as none was needed.
struct Bare<L>(Discipline<L>);

fn bare<L: Law>(payload: &[u8]) -> Bare<L> {
    let mut change = Change::new(None, &mut Upload::default(), payload).unwrap();
    Bare(Discipline::new(&mut change, 1514, &SEED, START).unwrap())
}

/// A bare discipline is one FIFO, so it must signal the very packets that a module does with one.
fn agrees_with_the_module<L: Law, C: aqm::laws::Controller>() {
    let rate = [(&BANDWIDTH, 1_500_000)];
    let (Bare(mut discipline), mut qdisc) = (bare::<L>(&options(&rate)), Qdisc::<C>::fifo(&rate));
    let mut signals = 0;
    for step in 0..20_000 {
        qdisc.now = qdisc.now + Nanos::micros(900);
        let mut packet = data(step % 7, step / 7 * 1448);
        packet.socket_rtt = 20_000 * (1 + step % 7);
        let outcome = match discipline.admit(qdisc.now, &packet, Backlog::default()) {
            Admission::Queue => None,
            Admission::Mark => Some(Outcome::Early),
            Admission::Drop(outcome) => Some(outcome),
        };
        match outcome {
            None => drop(discipline.pushed(1500, 1)),
            Some(outcome) => discipline.settle(qdisc.now, &packet, outcome),
        }
        assert_eq!(qdisc.enqueue(&packet), outcome, "packet {step}");
        signals += u32::from(outcome == Some(Outcome::Early));
        if step % 10 != 0 && qdisc.dequeue().is_some() {
            discipline.sent(discipline.next_lane().unwrap(), 1500, 1);
        }
    }
    assert!(signals > 500, "{signals}");
    assert_ne!(discipline.options().get(rtt::ROUNDS.attribute), Some(1));
}

#[test]
fn a_bare_discipline_does_not_count_on_rounds() {
    agrees_with_the_module::<aqm::green::Green<TestHeap>, Green>();
    agrees_with_the_module::<aqm::fifa::Fifa<TestHeap>, Fifa>();
    agrees_with_the_module::<aqm::purple::Purple<TestHeap>, Purple>();
    agrees_with_the_module::<aqm::two_region::TwoRegion<TestHeap>, TwoRegion>();
}

/// The Mbit/s that flows of 6 and 12 Mbit/s get of 10, while the flow table changes its size.
fn shares<L: Law>() -> ([f64; 2], Scheduler<L, u32>) {
    let (mut upload, payload) = (Upload::default(), options(&[(&BANDWIDTH, 1_250_000)]));
    let mut change = Change::new(None, &mut upload, &payload).unwrap();
    let mut scheduler = Scheduler::<L, u32>::new(change.settings(), &SEED, START).unwrap();
    scheduler.apply(&mut change, 1514, START);
    let (mut fifos, mut delivered) = (HashMap::<Line, VecDeque<usize>>::new(), [0.0; 2]);
    for step in 0..100_000 {
        let now = START + Nanos::micros(100 * step);
        if step == 50_000 {
            let (current, payload) =
                (scheduler.discipline().settings(), options(&[(&rtt::FLOWS, 4000)]));
            let mut change = Change::new(Some(current), &mut upload, &payload).unwrap();
            scheduler.apply(&mut change, 1514, now);
        }
        for flow in (0..2).filter(|&flow| step % [20, 10][flow] == 0) {
            let packet = udp(flow as u32, 1500);
            match scheduler.admit(&Offer::plain(now, &packet)) {
                Admission::Queue => {
                    let (line, count, _) = scheduler.push(1500, 1);
                    *count += 1;
                    fifos.entry(line).or_default().push_back(flow);
                }
                Admission::Mark => scheduler.discipline_mut().settle(now, &packet, Outcome::Early),
                Admission::Drop(why) => scheduler.discipline_mut().settle(now, &packet, why),
            }
        }
        let is_due = scheduler.discipline().departure_time() <= Some(now);
        if let Some(line) = scheduler.next_line().filter(|_| is_due) {
            let fifo = fifos.get_mut(&line).unwrap();
            delivered[fifo.pop_front().unwrap()] += 1500.0 * 8e-7;
            *scheduler.packets(line) -= 1;
            assert_eq!(*scheduler.packets(line) as usize, fifo.len());
            scheduler.sent(line, 1500, 1);
            scheduler.charge(now, 1500, 1, Frames::default());
        }
    }
    (delivered, scheduler)
}

#[test]
fn a_scheduler_shares_the_link_keeps_the_queue_short_and_lists_its_flows() {
    let (got, scheduler) = shares::<aqm::green::Green<TestHeap>>();
    got.into_iter().for_each(|mbit| assert_within(mbit, 5.0, 0.03));
    let (law, now) = (scheduler.discipline().law(), START + Nanos::millis(10_000));
    assert_eq!(
        (law.entry_count(), (0..4000).filter_map(|it| law.entry(now, it)).count()),
        (4000, 2)
    );
    assert!(scheduler.stats(now).get(shared::QUEUE_DELAY.attribute) < Some(30_000));
}

/// Someone else's law. It drops beyond ten packets of a flow, and charges the flow 1 half as much again.
struct Stranger(Booking);

impl Law for Stranger {
    type Heap = TestHeap;
    type Row = ();
    const KIND: &'static Kind = &aqm_proto::green::KIND;
    const ROUNDS: bool = true;

    fn new(_: &Settings, _: &Seed, _: Nanos) -> Result<Self, Refusal> {
        Ok(Self(Booking::PLAIN))
    }

    fn configure(&mut self, _: &Settings, _: &Link) {}

    fn setpoint(&self) -> u64 {
        30_000
    }

    fn arrive(&mut self, arrival: &Arrival<'_>, _: &mut Random) -> Verdict {
        self.0.toll = if arrival.packet.headers.destination as u32 == 1 { 768 } else { 512 };
        if arrival.place.own > 15_000 {
            Verdict::Signal
        } else {
            Verdict::Pass
        }
    }

    fn has_rounds(&self) -> bool {
        true
    }

    fn booking(&self) -> Booking {
        self.0
    }

    fn stats(&self, _: Nanos, _: &mut Record) {}
}

#[test]
fn someone_elses_law_gets_its_flows_queue_and_sets_its_toll() {
    let ([first, second], scheduler) = shares::<Stranger>();
    assert_within(first / second, 1.5, 0.03);
    assert_eq!(scheduler.stats(START).get(shared::TAIL_DROPS.attribute), Some(0));
}
