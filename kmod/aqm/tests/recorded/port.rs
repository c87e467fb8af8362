// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The qdisc under test, what drains it, and the digest of all that it does.

use crate::common::device::Device;
use crate::common::{eaqm, options, table, Qdisc, Queued};
use crate::traffic::{Group, Sender};
use aqm::engine::Tags;
use aqm::laws::Controller;
use aqm::packet::Packet;
use aqm::{Nanos, Rate};
use aqm_proto::feedback::Measurement;
use aqm_proto::shared::{self, MEMORY};
use aqm_proto::table::{mapped, Prefix};

#[derive(Clone)]
pub struct Situation {
    pub name: &'static str,
    pub millis: u64,
    pub groups: Vec<Group>,
    /// The link's rate from each of these times on.
    pub mbit: Vec<(u64, u64)>,
    /// Pairs of an option and its number on the wire, from each of these times on. `rate` is the link's.
    pub words: Vec<(u64, &'static str)>,
    /// Unless this is 0, they are in a pool.
    pub queues: usize,
    pub player: fn(&Self) -> String,
}

impl Situation {
    pub fn play(&self) -> String {
        (self.player)(self)
    }
}

enum Shape<C: Controller> {
    One(Box<Qdisc<C>>),
    Pool(Device<C>),
}

pub struct Port<C: Controller> {
    shape: Shape<C>,
    pub now: Nanos,
    rate: Rate,
    /// Until when a parent, or EAQM's core, is busy.
    busy: Nanos,
    digest: u64,
}

fn payload<C: Controller>(words: &str, rate: Rate) -> Vec<u8> {
    let words = Vec::from_iter(words.split_whitespace());
    let pair = |pair: &[&str]| {
        let option = C::KIND.options().find(|it| it.name == pair[0]).expect(pair[0]);
        (option, if pair[1] == "rate" { rate.0 } else { pair[1].parse().unwrap() })
    };
    options(&Vec::from_iter(words.chunks(2).map(pair)))
}

impl<C: Controller> Port<C> {
    fn is_edge() -> bool {
        C::KIND.name == "eaqm_edge"
    }

    fn note(&mut self, values: impl IntoIterator<Item = u64>) {
        for value in values {
            self.digest = (self.digest.rotate_left(23) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
    }

    fn qdiscs(&self) -> Vec<&Qdisc<C>> {
        match &self.shape {
            Shape::One(it) => vec![it],
            Shape::Pool(it) => it.queues.iter().map(|it| &it.qdisc).collect(),
        }
    }

    fn change(&mut self, payload: &[u8]) {
        match &mut self.shape {
            Shape::One(it) => it.change(payload).unwrap(),
            Shape::Pool(it) => it.change(payload),
        }
    }

    /// Returns the number of the first packet that was queued for it, how many were, and whether any
    /// segment was marked or dropped.
    pub fn offer(
        &mut self,
        flow: u32,
        (packet, segments): (&Packet<'_>, u32),
        tags: Tags,
        alias: u32,
    ) -> (u64, u32, bool) {
        let (qdisc, queue) = match &mut self.shape {
            Shape::One(it) => (&mut **it, 0),
            Shape::Pool(it) => {
                // The first queues get more flows.
                let queue = flow.trailing_zeros() as usize % it.queues.len();
                (&mut it.queues[queue].qdisc, queue)
            }
        };
        (qdisc.now, qdisc.tags, qdisc.alias, qdisc.overhead) = (self.now, tags, alias, 500);
        let before = qdisc.arrivals;
        let (signals, piece) = match segments {
            1 => (qdisc.enqueue(packet).map_or(0, |it| 1 + it as usize), 0),
            _ => {
                let size = aqm::engine::Size::new(packet.length, segments, 0);
                let signals = qdisc.enqueue_gso(packet, segments);
                (
                    signals,
                    if qdisc.engine.must_split(size.bytes) { qdisc.engine.piece(size) } else { 0 },
                )
            }
        };
        let (queued, judged) = (qdisc.arrivals - before, qdisc.judged);
        if let Shape::Pool(it) = &mut self.shape {
            it.run(queue);
        }
        self.note([signals as u64, piece.into(), judged]);
        (before + 1, queued as u32, signals != 0)
    }

    /// Lets time pass. Returns what has left, and when.
    fn advance(&mut self, step: Nanos) -> Vec<(Queued, Nanos)> {
        let (start, end) = (self.now, self.now + step);
        self.now = end;
        let qdisc = match &mut self.shape {
            Shape::Pool(it) => {
                it.advance(step);
                return std::mem::take(&mut it.sent);
            }
            Shape::One(it) => it,
        };
        if qdisc.engine.regulator().departure_time().is_some() {
            return qdisc
                .advance(step)
                .into_iter()
                .map(|(it, wait)| (it, it.arrived + wait))
                .collect();
        }
        let mut left = Vec::new();
        qdisc.engine.set_time(start);
        while self.busy < end || Self::is_edge() {
            let Some(packet) = qdisc.dequeue() else { break };
            // The core's buffer holds 200 ms.
            if self.busy < start + Nanos::millis(200) {
                let time = self.rate.byte_time().scale(packet.size.bytes.into());
                self.busy = self.busy.max(start) + Nanos(time);
                left.push((packet, self.busy));
            }
        }
        qdisc.now = end;
        left
    }

    fn probe(&mut self) {
        let queue_delay = (self.busy - self.now).as_micros() as u32;
        let measurement = match queue_delay {
            195_000.. => Measurement::Lost,
            _ => Measurement::Answered { rtt: 40_000 + queue_delay, queue_delay },
        };
        self.change(&eaqm::batch(1, measurement));
    }

    fn note_statistics(&mut self) {
        let mut values = Vec::new();
        for qdisc in self.qdiscs() {
            let mut stats = qdisc.engine.stats(self.now);
            // That depends on the compiler.
            stats.set(MEMORY.attribute, None);
            let classes = (0..).map_while(|it| qdisc.engine.class(it));
            for record in [stats, qdisc.engine.options()]
                .into_iter()
                .chain(classes)
                .chain(qdisc.entries().take(24))
            {
                values.extend(
                    record.iter().map(|(key, value)| value.rotate_left(8) ^ u64::from(key)),
                );
            }
        }
        self.note(values);
    }
}

pub fn play<C: Controller>(it: &Situation) -> String {
    let rate_of = |mbit: u64| Rate(mbit * 125_000);
    let rate = rate_of(it.mbit[0].1);
    let first = payload::<C>(it.words[0].1, rate);
    let shape = match it.queues {
        0 => Shape::One(Box::new(Qdisc::<C>::try_new(&first).unwrap())),
        queues => Shape::Pool(Device::new(queues, &first)),
    };
    let mut port = Port { shape, now: Nanos::ZERO, rate, busy: Nanos::ZERO, digest: 0 };
    let start = port.qdiscs()[0].now;
    port.now = start;
    if Port::<C>::is_edge() {
        port.change(&table(&[Prefix { address: mapped(0), length: 112, value: 0 }]));
    } else if C::PROFILES {
        port.change(&table(&[Prefix { address: mapped(4), length: 127, value: 70_000 }]));
    }
    let flows =
        it.groups.iter().flat_map(|group| (0..group.count).map(move |index| (group, index)));
    let sender = |((group, index), number): ((&Group, u32), u32)| {
        Sender::new(*group, index.into(), number, start)
    };
    let mut senders = Vec::from_iter(flows.zip(1..).map(sender));

    let steps = it.mbit[0].1.div_ceil(12);
    let (mut sent, mut waited) = (0, Nanos::ZERO);
    for millis in 1..=it.millis {
        for _ in 0..steps {
            senders.iter_mut().for_each(|sender| sender.act(&mut port));
            for (packet, time) in port.advance(Nanos(1_000_000 / steps)) {
                port.note([packet.flow.into(), packet.number, time.0, packet.ds_field.into()]);
                (sent, waited) = (sent + 1, waited + (time - packet.arrived));
                senders[(packet.flow & 0xffff) as usize - 1].delivered(
                    packet.number,
                    packet.ds_field % 4 == 3,
                    time,
                );
            }
        }
        if let Some(&(_, mbit)) = it.mbit.iter().find(|it| it.0 == millis) {
            port.rate = rate_of(mbit);
        }
        if let Some((_, words)) = it.words.iter().find(|it| it.0 == millis) {
            port.change(&payload::<C>(words, port.rate));
        }
        if Port::<C>::is_edge() && millis % 100 == 0 {
            port.probe();
        }
        if millis % (it.millis / 8) == 0 {
            port.note_statistics();
        }
    }
    let [marked, early, guard, full] =
        [shared::ECN_MARKS, shared::EARLY_DROPS, shared::GUARD_DROPS, shared::TAIL_DROPS]
            .map(|stat| port.qdiscs().iter().map(|it| it.stat(&stat)).sum::<u64>());
    let (kind, pool) = (C::KIND.name, if it.queues == 0 { "" } else { "_mq" });
    format!(
        "{}, {kind}{pool} {}: sent {sent}, mean wait {} us, marked {marked}, dropped {early} + {guard} + {full}, digest {:08x}",
        it.name,
        it.words[0].1,
        waited.as_micros() / sent,
        port.digest >> 32
    )
}
