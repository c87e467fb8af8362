// SPDX-License-Identifier: GPL-2.0 OR MIT

//! PURPLE, section 2.

use super::*;
use aqm::packet::flags;
use aqm_proto::purple::*;
use aqm_proto::shared::LIMIT;
use common::{assert_within, Purple};

/// Bytes a second: 1400 in every 250 µs.
const RATE: f64 = 5.6e6;
const BUFFER: u64 = 2000;

/// The packet numbers of an event, and its rate over the last 16 (section 2.3).
#[derive(Default)]
struct Events(Vec<f64>);

impl Events {
    fn rate(&self, packets: f64) -> f64 {
        let oldest = self.0.len().checked_sub(16).map_or(0.0, |index| self.0[index]);
        self.0.len().min(16) as f64 / (packets - oldest + 1.0)
    }
}

#[derive(Default)]
struct Model {
    published: bool,
    drains: bool,
    alpha: f64,
    target: f64,
    packets: f64,
    ce: Events,
    cwr: Events,
    load: f64,
    queue: f64,
    /// Of the last round trip.
    p: f64,
    before: f64,
    after: f64,
    local: f64,
    /// p_k in each millisecond of this one.
    applied: Vec<f64>,
    round: f64,
    p_k: f64,
}

impl Model {
    /// Algorithm 2. `queue` and `buffer` are in seconds.
    fn tick(&mut self, load: f64, queue: f64, buffer: f64, rtt: f64) {
        self.load += (load - self.load) / 32.0;
        self.queue += (queue - self.queue) / 32.0;
        self.applied.push(self.p_k);
        if self.applied.len() as f64 / 1e3 >= self.round {
            self.measure();
            self.round = rtt;
        } else if !self.drains {
            return;
        }
        // Equation 4.
        let excess = if self.drains { self.queue - self.target } else { 0.0 };
        let buffer = if self.published { buffer } else { rtt + self.target };
        let gamma = 1.0 / (self.alpha * (1.0 + excess / buffer)) / self.load;
        let gamma = if self.published { gamma } else { gamma.clamp(1.0 / 1.4, 1.0 / 0.7) };
        let (mut p, others) = (self.p, self.before + self.after);
        if self.queue > self.target && gamma < 1.0 {
            p = p.max(others + 0.25 / (RATE * rtt / 1500.0).floor());
        }
        // Equation 3.
        self.p_k = (p / gamma.powi(2) - others).clamp(0.0, 1.0);
    }

    fn measure(&mut self) {
        self.p = self.cwr.rate(self.packets);
        self.after = (self.p - self.local - self.before).max(0.0);
        self.before = self.ce.rate(self.packets);
        self.local = self.applied.iter().sum::<f64>() / self.applied.len() as f64;
        self.applied.clear();
        if !self.published {
            (self.before, self.after) = (self.before.min(self.local), self.after.min(self.local));
            self.p = self.local + self.before + self.after;
        }
    }
}

fn with_cwr(mut packet: Packet<'static>, sequence: u32) -> Packet<'static> {
    (packet.headers.flags, packet.headers.sequence) = (flags::ACK | flags::CWR, sequence);
    packet
}

/// One flow answers our marks after 40 ms. Others bring marks from upstream and CWRs from
/// downstream, while the load and the queue change.
fn follows(options: Options<'_>, mut model: Model) {
    let link = [(&CAPACITY, RATE as u64), (&LIMIT, BUFFER)];
    let mut queue = marking::<Purple>(&[&link, options].concat());
    let (mut answer, mut bytes, mut index) = (None, 0.0, 0);
    let (mut marks, mut expected) = (0.0, 0.0);
    // The packets' length, the standing queue, and one in how many has CE, and CWR.
    let phases = [
        (1500, 120, u32::MAX, u32::MAX),
        (1500, 200, 400, 90),
        (1400, 40, 100, 30),
        (1280, 0, 900, 200),
        (1450, 70, 700, 50),
    ];
    for (length, standing, ce, cwr) in phases {
        for _ in 0..2400 {
            queue.cut_to(standing);
            if index % 4 == 0 && index != 0 {
                let backlog = queue.queued().map(|it| it.size.bytes).sum::<u32>();
                let size = backlog.checked_div(queue.len() as u32).unwrap_or(1500);
                let buffer = (BUFFER * u64::from(size)) as f64 / RATE;
                let load = std::mem::take(&mut bytes) * 1e3 / RATE;
                model.tick(load, f64::from(backlog) / RATE, buffer, queue.stat(&RTT) as f64 / 1e6);
            }
            (index, model.packets) = (index + 1, model.packets + 1.0);
            bytes += f64::from(length);
            let mut arriving = packet(1);
            if answer.take_if(|due| *due <= index).is_some() {
                arriving = with_cwr(arriving, index * 9999);
            } else if index % cwr == 0 {
                arriving = with_cwr(packet(2), index * 9999);
            } else if index % ce == 1 && index != 1 {
                arriving.headers.ecn = 3;
                model.ce.0.push(model.packets);
            }
            let answers = arriving.headers.flags & flags::CWR != 0;
            model.cwr.0.extend(answers.then_some(model.packets));
            let marked = queue.enqueue(&Packet { length, ..arriving }) == Some(Outcome::Marked);
            if marked && !answers {
                answer.get_or_insert(index + 160);
            }
            (marks, expected) = (marks + f64::from(u8::from(marked)), expected + model.p_k);
            if index % 20 == 1 {
                let got = queue.decimal(&PROBABILITY);
                assert!((got - model.p_k).abs() <= 0.01 * model.p + 1e-5, "{got}, {}", model.p_k);
                assert_agrees(queue.decimal(&LOAD), model.load, 0.001);
                assert_agrees(queue.decimal(&P_TOTAL), model.p, 0.01);
                assert_agrees(queue.decimal(&P_BEFORE), model.ce.rate(model.packets), 0.0);
            }
            queue.now = queue.now + Nanos::micros(250);
        }
    }
    assert!(expected > 20.0 && (marks - expected).abs() < 3.0 * expected.sqrt(), "{marks}");
    assert_eq!(queue.stat(&CE_SEEN), model.ce.0.len() as u64);
    assert_eq!(queue.stat(&CWR_SEEN), model.cwr.0.len() as u64);
}

fn published() -> Model {
    Model { published: true, drains: true, alpha: 1.0, ..Model::default() }
}

#[test]
fn p_k_follows_equations_3_and_4() {
    follows(&[PAPER], published());
    follows(&[PAPER, (&ALPHA, ONE / 10 * 11)], Model { alpha: 1.1, ..published() });
}

#[test]
fn nodrain_leaves_out_equation_4() {
    follows(&[PAPER, (&DRAIN, 0)], Model { drains: false, ..published() });
}

#[test]
fn the_defaults_sum_p_from_its_parts_and_bound_gamma() {
    follows(&[(&TARGET, 15_000)], Model { published: false, target: 0.015, ..published() });
}

#[test]
fn the_rtt_is_the_mean_of_32_samples_without_the_outer_tenths() {
    // So overloaded a link that every packet is soon marked.
    let mut queue = marking::<Purple>(&[PAPER, (&CAPACITY, MBIT), (&ALPHA, 2 * ONE)]);
    assert_eq!(queue.stat(&RTT), 100_000);
    let mut samples = Vec::new();
    for index in 1..=50 {
        while !queue.meet(GAP, 1, &packet(1)).1 {}
        let rtt = [30 + index, 900, 5, 60, 70 + index % 7][index as usize % 5];
        // Another flow's CWR is no answer.
        queue.offer(Nanos::millis(2), 1, &with_cwr(packet(2), 9999 * index));
        queue.offer(Nanos::millis(u64::from(rtt) + 18), 1, &with_cwr(packet(1), 9999 * index));
        samples.push(f64::from(rtt + 20));

        let mut window = samples[samples.len().saturating_sub(32)..].to_vec();
        window.sort_by(f64::total_cmp);
        let kept = &window[window.len() / 10..window.len() - window.len() / 10];
        let mean = kept.iter().sum::<f64>() / kept.len() as f64;
        assert_eq!(queue.stat(&RTT_SAMPLES), index.into());
        assert_agrees(queue.stat(&RTT) as f64 / 1e3, mean, 0.003);
    }
}

#[test]
fn accurate_ecn_is_not_read_as_window_reductions() {
    let mut queue = marking::<Purple>(&[PAPER]);
    // Its counter can stand at 2, which looks like CWR, for packet after packet.
    for index in 0..100 {
        for flow in 1..=3 {
            queue.offer(GAP, 0, &with_cwr(packet(flow), flow * 77 + index * 1448));
        }
    }
    assert_eq!(queue.stat(&CWR_SEEN), 3);
}

#[test]
fn packets_without_ecn_are_dropped_only_by_default() {
    for (preset, want) in [(0, 1.0 / 6.0), (1, 0.0)] {
        let mut queue = marking::<Purple>(&[(&PRESET, preset), (&CAPACITY, 10 * MBIT)]);
        let mut arrive = |index: u32| {
            (index % 6 != 0).then(|| queue.dequeue());
            queue.offer(GAP, usize::MAX, &data(1, 0)) == Some(Outcome::Early)
        };
        (0..10_000).for_each(|index| _ = arrive(index));
        // The link sends five packets of every six.
        let drops = (0..6000).filter(|&index| arrive(index)).count();
        assert_agrees(drops as f64 / 6000.0, want, 0.05);
    }
}

#[test]
fn the_target_is_at_most_a_sixteenth_of_the_buffer() {
    for (limit, bytes) in [(1000, 19_500.0), (80, 7500.0)] {
        let queue = marking::<Purple>(&[(&LIMIT, limit), (&TARGET, 13_000)]);
        assert_within(queue.law().setpoint() as f64, bytes, 0.001);
    }
}

#[test]
fn a_packet_that_arrives_marked_is_signalled_again_only_in_overload() {
    for (capacity, overloaded) in [(11 * MBIT, false), (MBIT, true)] {
        let mut queue = marking::<Purple>(&[(&CAPACITY, capacity)]);
        let mut marked = packet(2);
        marked.headers.ecn = 3;
        while queue.decimal(&PROBABILITY) < if overloaded { 0.7 } else { 0.1 } {
            queue.meet(GAP, 30, &packet(1));
        }
        assert_eq!((0..100).any(|_| queue.meet(Nanos(1), 30, &marked).1), overloaded);
    }
}

#[test]
fn a_flow_that_never_answers_holds_its_watch_for_2_s() {
    for (silence, samples) in [(1900, 0), (2100, 1)] {
        let mut queue = marking::<Purple>(&[PAPER, (&CAPACITY, MBIT), (&ALPHA, 2 * ONE)]);
        while !queue.meet(GAP, 1, &packet(1)).1 {}
        let mut unwatched = packet(3);
        unwatched.headers.ports += 1;
        (0..silence).for_each(|_| _ = queue.meet(GAP, 1, &unwatched));
        // The flows 1 and 2 have the same ports, and so the same watch.
        while !queue.meet(Nanos(1), 1, &packet(2)).1 {}
        queue.offer(Nanos::millis(50), 1, &with_cwr(packet(2), 9999));
        assert_eq!(queue.stat(&RTT_SAMPLES), samples);
    }
}

#[test]
fn the_load_is_averaged_over_64_packets_on_a_slow_link() {
    // The milliseconds in which the average comes half way.
    for (mbit, half_life) in [(6, 128.0), (48, 22.0)] {
        let mut queue = marking::<Purple>(&[(&CAPACITY, mbit * MBIT)]);
        let full = Packet { length: mbit as u32 * 125, ..packet(1) };
        let half_way = |_: &u32| queue.meet(GAP, 0, &full).1 || queue.decimal(&LOAD) >= 0.5;
        assert_within((0..2000).find(half_way).unwrap().into(), half_life, 0.05);
    }
}
