// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The target `netlink`: requests to the engine that the modules run, with packets in it.

use aqm::engine::{Engine, Note, Packets, Plan, Size};
use aqm::laws::{Controller, Edge, Fifa, Green, Purple, TwoRegion};
use aqm::packet::{Headers, Packet};
use aqm::prefix_table::Upload;
use aqm::{Admission, Heap, Nanos, Outcome};
use aqm_proto::feedback::{self, Measurement, Report};
use aqm_proto::table::{self, mapped, Prefix};
use aqm_proto::{refusal, rtt, Refusal};
use aqmtc::netlink;

/// Has room for the largest flow table. It refuses only prefix tables that announce more entries
/// than any input could bring.
pub struct Tables;

impl Heap for Tables {
    type Slice<T: Copy + Send> = Vec<T>;

    fn slice<T: Copy + Send>(length: usize, value: T) -> Result<Vec<T>, Refusal> {
        let fits = length as u64 <= 2 * rtt::FLOWS.max;
        fits.then(|| vec![value; length]).ok_or(refusal!(NoMemory, "too large"))
    }
}

/// The packets in a FIFO, which are all alike.
#[derive(Clone, Copy, Default)]
struct Count(u32);

impl Packets for Count {
    fn append(&mut self, other: &mut Self) {
        self.0 += std::mem::take(&mut other.0);
    }
}

/// Separates the messages of one input.
const BREAK: u8 = 0xee;
const SIZE: Size = Size::new(9000, 1, 16_384);

fn offer<C: Controller>(engine: &mut Engine<C, Count>, now: Nanos, flow: u32) {
    let headers =
        Headers { version: 4, payload: 1, destination: mapped(flow), ..Headers::default() };
    let packet = Packet { length: SIZE.bytes, headers, ..Packet::default() };
    engine.arrive(|| now);
    let flow = engine.may_pass(SIZE, 0).then(|| engine.find_or_open(&packet, SIZE)).flatten();
    if let Some((_, count, _)) = flow.and_then(|flow| engine.pass(engine.way_in(flow)?, SIZE)) {
        count.0 += 1;
        return;
    }
    let mut decision = engine.judge(&packet, SIZE, 0);
    match decision.admission {
        Admission::Queue => engine.commit(&decision, SIZE).1 .0 += 1,
        Admission::Mark => engine.settle(now, &mut decision, &packet, Outcome::Early),
        Admission::Drop(outcome) => engine.settle(now, &mut decision, &packet, outcome),
    }
}

/// An `add`, then `change`s, with packets after each. Returns the flows that it has room for.
fn configure<C: Controller>(bytes: &[u8]) -> Option<usize> {
    let (mut upload, mut messages) = (Upload::default(), bytes.split(|&byte| byte == BREAK));
    let mut plan = Plan::<C, Count>::new(None, &mut upload, messages.next()?).ok()?;
    let mut engine = Engine::new(&mut plan, 1514, &[3; 8], Nanos::ZERO).ok()?;
    for (second, message) in (1..4).zip(messages) {
        let now = Nanos::millis(1000 * second);
        if let Ok(mut plan) = Plan::new(Some(&engine.current()), &mut upload, message) {
            engine.apply(&mut plan, 1514, now);
        }
        while let Some(fifo) = engine.fullest().filter(|_| engine.regulator().is_over_limit(0)) {
            engine.packets(fifo).0 -= 1;
            engine.evicted(fifo, SIZE, Outcome::Overflow);
        }
        [9, 9, 9, 10].into_iter().for_each(|flow| offer(&mut engine, now, flow));
    }
    std::hint::black_box((engine.options(), engine.stats(Nanos::SECOND)));
    std::hint::black_box((0..).map_while(|index| engine.class(index)).count());
    while let Some(fifo) = engine.next() {
        let count = engine.packets(fifo);
        count.0 = count.0.checked_sub(1).expect("the next FIFO has a packet");
        _ = engine.sent(engine.way_out(fifo), SIZE, Note::default());
    }
    Some(engine.entry_count())
}

fn run(bytes: &[u8]) -> Option<usize> {
    match bytes {
        [0, rest @ ..] => configure::<Green<Tables>>(rest),
        [1, rest @ ..] => configure::<Fifa<Tables>>(rest),
        [2, rest @ ..] => configure::<Purple<Tables>>(rest),
        [3, rest @ ..] => configure::<TwoRegion<Tables>>(rest),
        [4, rest @ ..] => configure::<Edge<Tables>>(rest),
        _ => None,
    }
}

pub fn attributes(bytes: &[u8]) {
    run(bytes);
}

fn encode((number, bytes): netlink::Attribute) -> Vec<u8> {
    [&(4 + bytes.len() as u16).to_ne_bytes(), &number.to_ne_bytes(), &bytes[..]].concat()
}

pub fn attribute_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (index, kind) in (0..).zip(aqm_proto::KINDS) {
        let options: Vec<_> =
            kind.options().map(|it| encode(netlink::integer(it.attribute, it.min))).collect();
        seeds.extend(
            options.iter().map(|option| [&[index][..], option, &[BREAK], &options[1]].concat()),
        );
        let prefixes = [96, 120].map(|length| Prefix { address: mapped(0), length, value: 100 });
        let report = Report {
            aggregate: 100,
            peer: 1,
            port: 1,
            measurement: Measurement::Answered { rtt: 9000, queue_delay: 900 },
        };
        let feedback =
            encode((feedback::BATCH, [&1u64.to_ne_bytes()[..], &report.encode()].concat()));
        let table = netlink::table_chunks(1, &prefixes)
            .chain([netlink::integer(table::COMMIT, 1)])
            .flat_map(encode);
        seeds.push([index].into_iter().chain(table).chain([BREAK]).chain(feedback).collect());
    }
    seeds
}

#[cfg(test)]
mod tests {
    use super::*;
    use aqm_proto::shared::BANDWIDTH;

    #[test]
    fn no_kind_is_skipped_at_any_rate() {
        for kind in 0..5 {
            let fastest = encode(netlink::integer(BANDWIDTH.attribute, BANDWIDTH.max));
            let flows = run(&[&[kind][..], &fastest, &[BREAK]].concat());
            assert_eq!(flows, Some(if kind < 2 { rtt::FLOWS.max as usize } else { 0 }));
        }
    }
}
