// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs GREEN in user space: `cargo run -p aqm --example flood`.
//!
//! Two UDP flows, of 6 and 12 Mbit/s, meet at a link of 10 Mbit/s for ten simulated seconds.

use aqm::engine::{Engine, FifoId, Note, Plan, Size};
use aqm::laws::Green;
use aqm::packet::{Headers, Packet, UDP};
use aqm::prefix_table::Upload;
use aqm::{Admission, Frames, Heap, Nanos, Outcome, Seed};
use aqm_proto::{shared, Record, Refusal};
use std::collections::{HashMap, VecDeque};

/// Where the law gets its tables. The kernel's heap can refuse; this one does not.
struct Boxes;

impl Heap for Boxes {
    type Slice<T: Copy + Send> = Box<[T]>;

    fn slice<T: Copy + Send>(length: usize, value: T) -> Result<Box<[T]>, Refusal> {
        Ok(vec![value; length].into())
    }
}

const SIZE: Size = Size::new(1500, 1, 2048);
const STEP: Nanos = Nanos::micros(100);
/// A real one is secret and random.
const SEED: Seed = [0x9e37_79b9_7f4a_7c15; 8];

/// Options arrive as netlink attributes, as they do in the kernel.
fn green(bytes_per_second: u64) -> Result<Engine<Green<Boxes>, ()>, Refusal> {
    let mut options = Record::default();
    options.set(shared::BANDWIDTH.attribute, Some(bytes_per_second));
    let (mut buffer, mut upload) = ([0; Record::ENCODED_SIZE], Upload::default());
    let mut plan = Plan::new(None, &mut upload, options.encode(&mut buffer))?;
    Engine::new(&mut plan, 1514, &SEED, Nanos::ZERO)
}

fn main() -> Result<(), Refusal> {
    let mut engine = green(1_250_000)?;
    // The engine only counts. The packets, here just the numbers of their flows, stay with us.
    let mut fifos: HashMap<FifoId, VecDeque<(usize, Note)>> = HashMap::new();
    let mut delivered = [0u32; 2];
    for step in 0..100_000 {
        let now = Nanos(step * STEP.0);
        for flow in (0..2).filter(|&flow| step % [20, 10][flow] == 0) {
            let (ports, payload) = (flow as u32, SIZE.bytes - 42);
            let headers =
                Headers { version: 4, protocol: UDP, ports, payload, ..Headers::default() };
            let packet = Packet { length: SIZE.bytes, headers, ..Packet::default() };
            let mut decision = engine.offer(now, &packet, SIZE, 0);
            match decision.admission {
                Admission::Queue => {
                    let (fifo, (), note) = engine.commit(&decision, SIZE);
                    fifos.entry(fifo).or_default().push_back((flow, note));
                }
                // These packets cannot be marked.
                Admission::Mark => engine.settle(now, &mut decision, &packet, Outcome::Early),
                Admission::Drop(why) => engine.settle(now, &mut decision, &packet, why),
            }
        }
        let is_due = engine.regulator().departure_time() <= Some(now);
        let Some(fifo) = engine.next().filter(|_| is_due) else { continue };
        if let Some((flow, note)) = fifos.entry(fifo).or_default().pop_front() {
            delivered[flow] += SIZE.bytes;
            engine.set_time(now);
            engine.charge(SIZE, Frames::default());
            // Only ECN and `wash` would have something written into the packet.
            _ = engine.sent(engine.way_out(fifo), SIZE, note);
        }
    }
    println!("Mbit/s: {:.1?}", delivered.map(|bytes| f64::from(bytes) * 8e-7));
    Ok(())
}
