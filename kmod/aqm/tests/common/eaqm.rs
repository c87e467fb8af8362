// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An `eaqm_edge` with one aggregate, and the agent's side of it.

use super::{attribute, data, table, Edge, Qdisc};
use aqm::Nanos;
use aqm_proto::feedback::{self, Measurement, Report};
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{Opt, Stat};

/// A report on the first aggregate of the table with this token.
pub fn batch(token: u64, measurement: Measurement) -> Vec<u8> {
    let report = Report { aggregate: 0, peer: 1, port: 1, measurement };
    attribute(feedback::BATCH, &[&token.to_ne_bytes()[..], &report.encode()].concat())
}

pub fn report(queue: &mut Qdisc<Edge>, measurement: Measurement) {
    queue.change(&batch(1, measurement)).unwrap();
}

pub struct Ingress {
    pub queue: Qdisc<Edge>,
}

impl Ingress {
    /// The aggregate has the flows below 65,536.
    pub fn new(options: &[(&Opt, u64)]) -> Self {
        let mut queue = Qdisc::fifo(options);
        queue.change(&table(&[Prefix { address: mapped(0), length: 112, value: 0 }])).unwrap();
        Self { queue }
    }

    pub fn report(&mut self, measurement: Measurement) {
        report(&mut self.queue, measurement);
    }

    /// Offers a packet without ECN.
    pub fn passes(&mut self, flow: u32) -> bool {
        self.queue.enqueue(&data(flow, 0));
        self.queue.dequeue().is_some()
    }

    /// Reports a probe that came back 100 ms after the last. Times are in seconds.
    pub fn probe(&mut self, rtt: f64, delay: f64) {
        let [rtt, queue_delay] = [rtt, delay].map(|seconds| (seconds * 1e6).round() as u32);
        self.queue.now = self.queue.now + Nanos::millis(100);
        self.report(Measurement::Answered { rtt, queue_delay });
    }

    /// Offers packets until `count` have passed.
    pub fn deliver(&mut self, flow: u32, count: u32) {
        (0..count).for_each(|_| while !self.passes(flow) {});
    }

    pub fn stat(&self, stat: &Stat) -> u64 {
        self.queue.engine.entry(self.queue.now, 0).unwrap().get(stat.attribute).unwrap()
    }

    pub fn decimal(&self, stat: &Stat) -> f64 {
        self.stat(stat) as f64 / 1e9
    }
}
