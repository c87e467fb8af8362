// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Idealised Reno senders around a qdisc. They learn of every signal one round trip later, halve
//! their window at most once in a round trip, and never time out.

use crate::common::data;
use crate::common::Qdisc;
use aqm::laws::Controller;
use aqm::packet::{flags, Packet};
use aqm::{Nanos, Outcome};
use aqm_proto::shared::{BANDWIDTH, TAIL_DROPS};
use std::collections::VecDeque;

const STEP: Nanos = Nanos::millis(1);
const WARMUP_STEPS: u32 = 20_000;
const MEASURED_STEPS: u32 = 20_000;

pub struct Sender {
    pub rtt: Nanos,
    pub ecn: bool,
    /// Whether its packets carry their socket's RTT.
    pub tells_rtt: bool,
    pub most_window: f64,
}

impl Sender {
    pub fn new(rtt_ms: u32) -> Self {
        Self { rtt: Nanos::millis(rtt_ms.into()), ecn: false, tells_rtt: true, most_window: 1e9 }
    }
}

#[derive(Clone, Copy)]
struct Sent {
    /// Counts the flow's transmissions.
    number: u32,
    sequence: u32,
    outcome: Option<Outcome>,
}

#[derive(Default)]
struct Connection {
    window: f64,
    sent: u32,
    /// Signals on packets up to this one have been answered. 0 in slow start.
    recovery: u32,
    owes_cwr: bool,
    lost: VecDeque<u32>,
    /// With the numbers that the qdisc gave them.
    queued: VecDeque<(u64, Sent)>,
    /// Packets that have left the queue, and when the sender hears of them.
    returning: VecDeque<(Nanos, Sent)>,
}

impl Connection {
    fn hear(&mut self, packet: Sent, sender: &Sender) {
        if packet.outcome.is_none() {
            self.window += if self.recovery == 0 { 1.0 } else { 1.0 / self.window };
        } else if packet.number > self.recovery {
            (self.window, self.recovery, self.owes_cwr) =
                (self.window / 2.0, self.sent, sender.ecn);
        }
        self.window = self.window.clamp(1.0, sender.most_window);
        if packet.outcome.is_some_and(|it| it != Outcome::Marked) {
            self.lost.push_back(packet.sequence);
        }
    }

    fn send<L: Controller>(&mut self, flow: u32, sender: &Sender, qdisc: &mut Qdisc<L>) {
        self.sent += 1;
        let sequence = self.lost.pop_front().unwrap_or(self.sent * 1448);
        let socket_rtt = if sender.tells_rtt { sender.rtt.as_micros() as u32 } else { 0 };
        let mut packet = Packet { socket_rtt, ..data(flow, sequence) };
        packet.headers.ports += flow;
        packet.headers.ecn = if sender.ecn { 2 } else { 0 };
        packet.headers.flags |= if std::mem::take(&mut self.owes_cwr) { flags::CWR } else { 0 };
        let sent = Sent { number: self.sent, sequence, outcome: qdisc.enqueue(&packet) };
        match sent.outcome {
            None | Some(Outcome::Marked) => self.queued.push_back((qdisc.arrivals, sent)),
            _ => self.returning.push_back((qdisc.now + sender.rtt, sent)),
        }
    }

    /// Finds the packets that a full qdisc threw out to make room.
    fn miss<L: Controller>(&mut self, sender: &Sender, qdisc: &Qdisc<L>) {
        self.queued.retain(|&(number, sent)| {
            let there = qdisc.queued().any(|it| it.number == number);
            let lost = Sent { outcome: Some(Outcome::Overflow), ..sent };
            self.returning.extend((!there).then_some((qdisc.now + sender.rtt, lost)));
            there
        });
    }
}

#[derive(Debug)]
pub struct Figures {
    pub utilisation: f64,
    /// The mean wait of a packet.
    pub delay_ms: f64,
    pub overflows: u64,
    pub jain: f64,
    /// Each flow's part of what was sent.
    pub shares: Vec<f64>,
}

/// The flows start 50 ms apart. The qdisc must shape.
pub fn run<L: Controller>(mut qdisc: Qdisc<L>, senders: Vec<Sender>) -> Figures {
    let mut connections: Vec<_> =
        senders.iter().map(|_| Connection { window: 1.0, ..Connection::default() }).collect();
    let (mut delivered, mut waited, mut overflows) = (vec![0.0; senders.len()], 0.0, 0);
    for step in 0..WARMUP_STEPS + MEASURED_STEPS {
        if step == WARMUP_STEPS {
            delivered.fill(0.0);
            (waited, overflows) = (0.0, qdisc.stat(&TAIL_DROPS));
        }
        for (flow, (it, sender)) in (0..=step / 50).zip(connections.iter_mut().zip(&senders)) {
            while let Some(&(_, packet)) = it.returning.front().filter(|it| it.0 <= qdisc.now) {
                it.returning.pop_front();
                it.hear(packet, sender);
            }
            while (it.queued.len() + it.returning.len() + 1) as f64 <= it.window {
                it.send(flow, sender, &mut qdisc);
            }
        }
        if connections.iter().map(|it| it.queued.len()).sum::<usize>() > qdisc.queued().count() {
            connections.iter_mut().zip(&senders).for_each(|(it, sender)| it.miss(sender, &qdisc));
        }
        for (packet, wait) in qdisc.advance(STEP) {
            let flow = packet.flow as usize;
            let (_, sent) = connections[flow].queued.pop_front().unwrap();
            connections[flow].returning.push_back((qdisc.now + senders[flow].rtt, sent));
            delivered[flow] += 1.0;
            waited += wait.0 as f64 / 1e6;
        }
    }
    let total: f64 = delivered.iter().sum();
    let shares: Vec<f64> = delivered.iter().map(|it| it / total).collect();
    Figures {
        utilisation: total * 1500.0
            / (qdisc.option(&BANDWIDTH) as f64 * f64::from(MEASURED_STEPS) / 1e3),
        delay_ms: waited / total,
        overflows: qdisc.stat(&TAIL_DROPS) - overflows,
        jain: 1.0 / (shares.len() as f64 * shares.iter().map(|it| it * it).sum::<f64>()),
        shares,
    }
}
