// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device with several transmit queues in one pool, driven as the kernel's side drives them.

use super::qdisc::Queued;
use super::{Qdisc, SEED};
use aqm::engine::Plan;
use aqm::laws::Controller;
use aqm::packet::Packet;
use aqm::pool::{Member, Pool, Step, Tally};
use aqm::prefix_table::Upload;
use aqm::{Nanos, Outcome, Rate};
use aqm_proto::shared::BANDWIDTH;

pub struct Queue<C: Controller> {
    pub qdisc: Qdisc<C>,
    member: Member,
    pub timer: Option<Nanos>,
    /// By the device.
    pub is_stopped: bool,
    /// How often it has gone to the pool.
    pub asked: u64,
}

/// A pool, with room for the hosts that these options need.
pub fn pool<C: Controller>(payload: &[u8]) -> (&'static Pool, &'static [Tally]) {
    let hosts = Plan::<C, ()>::new(None, &mut Upload::default(), payload).unwrap().pooled_hosts();
    let pool: &Pool = Box::leak(Box::default());
    pool.seed(&SEED);
    (pool, Vec::from_iter((0..hosts).map(|_| Tally::default())).leak())
}

impl<C: Controller> Queue<C> {
    pub fn new(
        index: usize,
        payload: &[u8],
        (pool, hosts): (&'static Pool, &'static [Tally]),
    ) -> Self {
        // Each has a seed of its own, as in the kernel.
        let seed = SEED.map(|it| it.rotate_left(index as u32));
        let (mut qdisc, mut member) = (Qdisc::seeded(payload, &seed).unwrap(), Member::new(pool));
        assert!(member.follow(&mut qdisc.engine, hosts));
        Self { qdisc, member, timer: None, is_stopped: false, asked: 0 }
    }

    /// As the kernel's `dequeue`.
    pub fn dequeue(&mut self) -> Option<Queued> {
        (!self.is_stopped).then_some(())?;
        match self.member.recall(&self.qdisc.engine) {
            Some(Step::Send) => return self.qdisc.dequeue(),
            Some(Step::Wait(_)) if self.timer.is_some() => return None,
            Some(Step::Rest) => return None,
            _ => self.asked += 1,
        }
        self.qdisc.engine.set_time(self.qdisc.now);
        match self.member.ask(&mut self.qdisc.engine) {
            Step::Send => return self.qdisc.dequeue(),
            Step::Wait(alarm) => {
                assert!(alarm > self.qdisc.now, "the timer would spin");
                self.timer = Some(alarm);
            }
            _ => assert_eq!(self.qdisc.len(), 0),
        }
        None
    }
}

pub struct Device<C: Controller> {
    pub queues: Vec<Queue<C>>,
    pub now: Nanos,
    shared: (&'static Pool, &'static [Tally]),
    /// What has left, and when.
    pub sent: Vec<(Queued, Nanos)>,
    pub timers: u64,
    /// By how much every timer is late.
    pub lateness: Nanos,
}

impl<C: Controller> Device<C> {
    pub fn new(queues: usize, payload: &[u8]) -> Self {
        let shared = pool::<C>(payload);
        let queues: Vec<_> = (0..queues).map(|index| Queue::new(index, payload, shared)).collect();
        let now = queues[0].qdisc.now;
        Self { queues, now, shared, sent: Vec::new(), timers: 0, lateness: Nanos::ZERO }
    }

    pub fn rate(&self) -> Rate {
        Rate(self.queues[0].qdisc.option(&BANDWIDTH))
    }

    pub fn change(&mut self, payload: &[u8]) {
        let old = self.rate();
        for it in &mut self.queues {
            it.qdisc.now = self.now;
            it.qdisc.change(payload).unwrap();
            assert!(it.member.follow(&mut it.qdisc.engine, self.shared.1));
            it.timer = Some(self.now);
        }
        self.shared.0.change_rate(self.now, old, self.rate());
    }

    /// Sends what a queue may.
    pub fn run(&mut self, queue: usize) {
        let it = &mut self.queues[queue];
        it.qdisc.now = self.now;
        while let Some(packet) = it.dequeue() {
            self.sent.push((packet, self.now));
        }
    }

    /// Lets a stopped queue go on.
    pub fn start(&mut self, queue: usize) {
        self.queues[queue].is_stopped = false;
        self.run(queue);
    }

    pub fn enqueue(&mut self, queue: usize, packet: &Packet<'_>) -> Option<Outcome> {
        self.queues[queue].qdisc.now = self.now;
        let outcome = self.queues[queue].qdisc.enqueue(packet);
        self.run(queue);
        outcome
    }

    pub fn advance(&mut self, time: Nanos) {
        let end = self.now + time;
        let due = |it: &Self| {
            let timers = it.queues.iter().enumerate();
            timers.filter_map(|(index, queue)| Some((queue.timer? + it.lateness, index))).min()
        };
        while let Some((time, queue)) = due(self).filter(|it| it.0 <= end) {
            (self.now, self.queues[queue].timer) = (time.max(self.now), None);
            self.timers += 1;
            self.run(queue);
        }
        self.now = end;
    }
}
