// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Senders. They count in integers, so that every machine plays the same traffic.

use crate::common::{data, udp};
use crate::port::Port;
use aqm::engine::Tags;
use aqm::laws::Controller;
use aqm::packet::{flags, Packet};
use aqm::Nanos;
use aqm_proto::rtt::LABEL_PREFIX;
use aqm_proto::table::mapped;
use std::collections::VecDeque;

/// A packet, in the units of a window.
const PACKET: u32 = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    Reno,
    /// It gives way by half a packet for each mark.
    Scalable,
    /// It gives way to drops alone.
    Deaf,
    /// So many microseconds apart, so many packets of this length.
    Bursts(u64, u32, u32),
    /// The same, each from a new port.
    Spray(u64, u32, u32),
    Acks(u64),
}

/// Times are in milliseconds. Each flow's RTT and start are a step beyond those of the one before.
#[derive(Clone, Copy)]
pub struct Group {
    pub load: Load,
    pub count: u32,
    pub rtt: [u64; 2],
    pub start: [u64; 2],
    pub stop: u64,
    /// What a TCP flow has to send.
    pub packets: u32,
    pub segments: u32,
    /// ACKs come back in slots of this length.
    pub slot: u64,
    pub ecn: u8,
    pub dscp: u8,
    pub mark: u32,
    pub classid: u32,
    pub host: u32,
    pub socket: bool,
    pub label: bool,
    pub alias: bool,
    /// Whether it belongs to no aggregate.
    pub outside: bool,
}

pub const RENO: Group = Group {
    load: Load::Reno,
    count: 1,
    rtt: [40, 23],
    start: [0, 37],
    stop: u64::MAX,
    packets: u32::MAX,
    segments: 1,
    slot: 0,
    ecn: 0,
    dscp: 0,
    mark: 0,
    classid: 0,
    host: 0,
    socket: false,
    label: false,
    alias: true,
    outside: false,
};

#[derive(Clone, Copy)]
struct Segment {
    /// That of the queued packet that holds it; 0 if it was dropped at once.
    number: u64,
    sequence: u32,
    is_marked: bool,
}

pub struct Sender {
    group: Group,
    pub address: u32,
    rtt: Nanos,
    /// When it starts, or next sends a burst.
    due: Nanos,
    stop: Nanos,
    is_open: bool,
    sent: u32,
    window: u32,
    threshold: u32,
    /// Signals on data before this have been answered.
    recovery: u32,
    owes_cwr: bool,
    heard: Nanos,
    timeouts: u32,
    unanswered: VecDeque<Segment>,
    /// When it hears of a segment, and whether that has arrived.
    answers: VecDeque<(Nanos, Segment, bool)>,
    lost: VecDeque<u32>,
}

impl Sender {
    pub fn new(group: Group, index: u64, number: u32, now: Nanos) -> Self {
        let stepped = |[first, step]: [u64; 2]| Nanos::millis(first + step * index);
        Self {
            group,
            address: number + if group.outside { 1 << 16 } else { 0 },
            rtt: stepped(group.rtt),
            due: now + stepped(group.start),
            stop: now + Nanos::millis(group.stop),
            is_open: false,
            sent: 0,
            window: if group.packets == u32::MAX { 2 } else { 10 } * PACKET,
            timeouts: 0,
            threshold: u32::MAX,
            recovery: 0,
            owes_cwr: false,
            heard: now + stepped(group.start),
            unanswered: VecDeque::new(),
            answers: VecDeque::new(),
            lost: VecDeque::new(),
        }
    }

    fn offer<C: Controller>(
        &self,
        port: &mut Port<C>,
        packet: Packet<'_>,
        segments: u32,
    ) -> (u64, u32, bool) {
        let (it, micros) = (&self.group, self.rtt.as_micros() as u32);
        let label = [&LABEL_PREFIX[..], &((micros / 100) as u16).to_be_bytes()].concat();
        let mut packet = Packet { socket_rtt: if it.socket { micros } else { 0 }, ..packet };
        let headers = &mut packet.headers;
        (headers.source, headers.ports) = (mapped(!it.host), headers.ports + self.address);
        headers.ecn = if headers.payload == 0 { 0 } else { it.ecn };
        headers.options = if it.label { &label } else { &[] };
        let mut tags = Tags::default();
        (tags.dscp, tags.mark, tags.classid) = (it.dscp, it.mark, it.classid);
        let alias = if it.alias { headers.ports.wrapping_mul(0x9e37_79b1) } else { 0 };
        port.offer(self.address, (&packet, segments), tags, alias)
    }

    pub fn act<C: Controller>(&mut self, port: &mut Port<C>) {
        while self.due <= port.now && port.now < self.stop {
            let (micros, packets, length) = match self.group.load {
                Load::Bursts(micros, packets, length) | Load::Spray(micros, packets, length) => {
                    (micros, packets, length)
                }
                Load::Acks(micros) => (micros, 1, 66),
                _ => return self.transfer(port),
            };
            self.due = self.due + Nanos::micros(micros);
            for _ in 0..packets {
                let mut packet = udp(self.address, length);
                self.sent += 1;
                match self.group.load {
                    Load::Spray(..) => packet.headers.ports += self.sent << 12,
                    Load::Acks(_) => packet = self.bare(flags::ACK),
                    _ => {}
                }
                self.offer(port, packet, 1);
            }
        }
    }

    fn bare(&self, flags: u16) -> Packet<'static> {
        let mut packet = Packet { length: 66, ..data(self.address, u32::MAX) };
        (packet.headers.flags, packet.headers.payload) = (flags, 0);
        packet
    }

    fn transfer<C: Controller>(&mut self, port: &mut Port<C>) {
        if !std::mem::replace(&mut self.is_open, true) {
            let role = if self.address % 3 == 0 { flags::ACK } else { 0 };
            self.offer(port, self.bare(flags::SYN | role), 1);
            self.due = port.now + self.rtt;
            return;
        }
        while let Some(&(_, segment, arrived)) = self.answers.front().filter(|it| it.0 <= port.now)
        {
            self.answers.pop_front();
            self.hear(segment, arrived);
            (self.heard, self.timeouts) = (port.now, 0);
        }
        if port.now > self.heard + self.rtt + Nanos::millis(600 << self.timeouts)
            && !self.unanswered.is_empty()
        {
            self.timeouts += 1;
            self.lost.extend(self.unanswered.drain(..).map(|it| it.sequence));
            (self.threshold, self.window, self.heard) = (self.window / 2, PACKET, port.now);
        }
        loop {
            let flight = (self.unanswered.len() + self.answers.len()) as u32;
            let wanted = self.group.segments.min(self.window / PACKET / 2).max(1);
            let count =
                if self.lost.is_empty() { wanted.min(self.group.packets - self.sent) } else { 1 };
            if count == 0 || flight + count > self.window / PACKET {
                return;
            }
            let sequence = self.lost.pop_front().unwrap_or_else(|| {
                self.sent += count;
                (self.sent - count) * 1448
            });
            self.send(port, sequence, count);
        }
    }

    fn send<C: Controller>(&mut self, port: &mut Port<C>, sequence: u32, count: u32) {
        let mut packet = Packet { length: 1500 * count, ..data(self.address, sequence) };
        packet.headers.payload *= count;
        packet.headers.flags |= if std::mem::take(&mut self.owes_cwr) { flags::CWR } else { 0 };
        let (first, queued, is_signalled) = self.offer(port, packet, count);
        // Of a packet that was split, the last segments are taken to be the dropped ones.
        self.unanswered.extend((0..count).map(|index| Segment {
            number: match queued {
                1 if !is_signalled => first,
                _ if index < queued => first + u64::from(index),
                _ => 0,
            },
            sequence: sequence + index * 1448,
            is_marked: is_signalled && queued == count && index == 0,
        }));
    }

    fn hear(&mut self, segment: Segment, arrived: bool) {
        self.lost.extend((!arrived).then_some(segment.sequence));
        if arrived && (!segment.is_marked || self.group.load == Load::Deaf) {
            self.window +=
                if self.window < self.threshold { PACKET } else { PACKET * PACKET / self.window };
        } else if arrived && self.group.load == Load::Scalable {
            self.window = (self.window - PACKET / 2).max(2 * PACKET);
            self.threshold = self.window;
        } else if segment.sequence >= self.recovery {
            self.window = (self.window / 2).max(PACKET);
            (self.threshold, self.recovery) = (self.window, self.sent * 1448);
            self.owes_cwr = self.group.ecn != 0;
        }
    }

    /// The packet with this number has left, so the earlier ones that have not are lost.
    pub fn delivered(&mut self, number: u64, is_marked: bool, now: Nanos) {
        let Some(last) = self.unanswered.iter().rposition(|it| it.number == number) else { return };
        let time =
            Nanos((now + self.rtt).0.next_multiple_of(Nanos::millis(self.group.slot).0.max(1)));
        for mut segment in self.unanswered.drain(..=last) {
            segment.is_marked |= is_marked;
            self.answers.push_back((time, segment, segment.number == number));
        }
    }
}
