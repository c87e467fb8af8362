// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each law beside a model in floating point, written from its paper's equations and from the
//! departures that the manual lists. Both get the same packets, and must agree all along the way.

mod calls;
#[path = "../common/mod.rs"]
mod common;
mod duties;
mod eaqm;
mod eaqm_light;
mod eaqm_modes;
mod eaqm_trim;
mod fifa;
mod green;
mod link;
mod offloads;
mod options;
mod purple;
mod two_region;

use aqm::laws::Controller;
use aqm::packet::Packet;
use aqm::{Nanos, Outcome};
use aqm_proto::rtt::flow;
use aqm_proto::shared::{BANDWIDTH, CAPACITY, ECN, GUARD, PRESET};
use aqm_proto::Opt;
use common::{data, Qdisc};

type Options<'a> = &'a [(&'a Opt, u64)];

const PAPER: (&Opt, u64) = (&PRESET, 1);
const MBIT: u64 = 125_000;
const ONE: u64 = aqm_proto::DECIMAL_ONE;
/// A packet of 1500 bytes at 12 Mbit/s.
const GAP: Nanos = Nanos::millis(1);

/// A link of 1000 packets a second whose signals are all marks, so that a test decides the queue.
fn marking<L: Controller>(options: Options<'_>) -> Qdisc<L> {
    let usual = [(&CAPACITY, 12 * MBIT), (&ECN, 1), (&GUARD, 0)];
    let named = |option: &Opt| options.iter().any(|it| it.0.attribute == option.attribute);
    let is_kept =
        |option: &Opt| !named(option) && (option.name != CAPACITY.name || !named(&BANDWIDTH));
    let all: Vec<_> = usual.iter().filter(|it| is_kept(it.0)).chain(options).copied().collect();
    Qdisc::fifo(&all)
}

/// ECN-capable data of the flow that has this RTT, or none if it is 0.
fn packet(rtt_ms: u32) -> Packet<'static> {
    let mut packet = Packet { socket_rtt: rtt_ms * 1000, ..data(rtt_ms, 0) };
    packet.headers.ecn = 2;
    packet
}

/// A queue whose length is set by the test. Packets vanish from it, and do not leave by the link,
/// or the defaults would learn another rate whenever it grows.
trait Held {
    fn cut_to(&mut self, standing: usize);

    /// Offers a packet `gap` after the last, when at most `standing` are queued. Returns how many
    /// it found, and whether it was signalled.
    fn meet(&mut self, gap: Nanos, standing: usize, packet: &Packet<'_>) -> (f64, bool);
}

impl<L: Controller> Held for Qdisc<L> {
    fn cut_to(&mut self, standing: usize) {
        while self.queued().map(|it| it.size.segments as usize).sum::<usize>() > standing {
            self.evict(self.engine.fullest().unwrap(), Outcome::Overflow);
        }
    }

    fn meet(&mut self, gap: Nanos, standing: usize, packet: &Packet<'_>) -> (f64, bool) {
        self.now = self.now + gap;
        self.cut_to(standing);
        (self.len() as f64, self.enqueue(packet).is_some())
    }
}

/// The share of each flow's packets that is signalled, when the flows take turns.
fn signal_rates<L: Controller>(
    queue: &mut Qdisc<L>,
    rtts_ms: &[u32],
    standing: usize,
    rounds: u32,
) -> Vec<f64> {
    let mut rates = vec![0.0; rtts_ms.len()];
    for _ in 0..rounds {
        for (rate, &rtt) in rates.iter_mut().zip(rtts_ms) {
            if queue.meet(GAP, standing, &packet(rtt)).1 {
                *rate += 1.0 / f64::from(rounds);
            }
        }
    }
    rates
}

/// The weight of the flow with this RTT.
fn weight<L: Controller>(queue: &Qdisc<L>, rtt_ms: u32) -> f64 {
    let entry = queue
        .entries()
        .find(|entry| entry.get(flow::RTT.attribute) == Some(u64::from(rtt_ms) * 1000));
    entry.unwrap().get(flow::WEIGHT.attribute).unwrap() as f64 / 1e9
}

/// How the defaults answer a queue of `ratio` times their target: the factor on the probability,
/// and the doublings of it in a second.
fn steering(ratio: f64) -> (f64, f64) {
    (ratio * ((ratio - 2.0).clamp(0.0, 8.0) / 2.0).exp2(), (ratio - 1.0).min(8.0) / 2.0)
}

/// Within a `relative` error, or a millionth.
#[track_caller]
fn assert_agrees(got: f64, want: f64, relative: f64) {
    assert!((got - want).abs() <= relative * want.abs() + 1e-6, "{got} is not {want}");
}
