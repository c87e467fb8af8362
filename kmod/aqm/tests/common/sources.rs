// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Senders that answer to nothing.

use super::Qdisc;
use aqm::laws::Controller;
use aqm::packet::Packet;
use aqm::Nanos;
use std::collections::HashMap;

pub const STEP: Nanos = Nanos::micros(100);

#[derive(Clone, Copy, Debug, Default)]
pub struct Got {
    pub offered: u64,
    pub bytes: u64,
    pub longest_wait: Nanos,
}

/// Each source gives its packet, if any, for each step of 100 µs. Returns what each address got
/// in the second half of the time.
pub fn run<L: Controller>(
    qdisc: &mut Qdisc<L>,
    seconds: u64,
    sources: &[&dyn Fn(u64) -> Option<Packet<'static>>],
) -> HashMap<u32, Got> {
    let (mut got, steps) = (HashMap::<u32, Got>::new(), seconds * 10_000);
    for step in 0..steps {
        for packet in sources.iter().filter_map(|source| source(step)) {
            qdisc.enqueue(&packet);
            got.entry(packet.headers.destination as u32).or_default().offered +=
                u64::from(packet.length);
        }
        for (packet, wait) in qdisc.advance(STEP) {
            let flow = got.entry(packet.flow).or_default();
            flow.bytes += u64::from(packet.size.bytes);
            flow.longest_wait = flow.longest_wait.max(wait);
        }
        if step == steps / 2 {
            got.clear();
        }
    }
    got
}

pub fn every(steps: u64, packet: Packet<'static>) -> impl Fn(u64) -> Option<Packet<'static>> {
    move |step| (step % steps == 0).then_some(packet)
}
