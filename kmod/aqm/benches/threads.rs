// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The packets a second of one thread and of two, each with an engine of its own in one pool.
//!
//! The link is too fast to hold them back. Each keeps a queue standing, and reads the real clock as
//! often as the kernel's side does.

#![allow(missing_docs)]

#[path = "../tests/common/mod.rs"]
mod common;

use aqm::engine::{Engine, Note, Packets, Plan, Size};
use aqm::pool::{Member, Pool, Step, Tally};
use aqm::prefix_table::Upload;
use aqm::{Admission, Frames, Nanos};
use aqm_proto::shared::BANDWIDTH;
use common::device::pool;
use common::{data, options, Green, SEED};
use std::time::{Duration, Instant};

const ROUNDS: usize = 31;
const ROUND: Duration = Duration::from_millis(200);
const FLOWS: u32 = 32;
const STANDING: u32 = 256;
const SIZE: Size = Size::new(1500, 1, 2048);

/// Stands for a FIFO by the note of its last packet.
#[derive(Clone, Copy, Default)]
struct Last(Option<Note>);

impl Packets for Last {
    fn append(&mut self, other: &mut Self) {
        self.0 = other.0.take().or(self.0);
    }
}

/// Returns packets a second.
fn drive(payload: &[u8], (pool, hosts): (&'static Pool, &'static [Tally]), start: Instant) -> f64 {
    let now = || Nanos::SECOND + Nanos(start.elapsed().as_nanos() as u64);
    let mut plan = Plan::new(None, &mut Upload::default(), payload).expect("the options are valid");
    let mut engine: Engine<Green, Last> =
        Engine::new(&mut plan, 1514, &SEED, now()).expect("there is memory");
    let mut member = Member::new(pool);
    member.follow(&mut engine, hosts);
    let (began, mut offered, mut queued, mut sent) = (now(), 0u32, 0, 0u32);
    while engine.now() < began + Nanos(ROUND.as_nanos() as u64) {
        let packet = data(offered % FLOWS, (offered / FLOWS).wrapping_mul(1448));
        let decision = engine.offer(now(), &packet, SIZE, 0);
        offered += 1;
        if decision.admission == Admission::Queue {
            let (_, fifo, note) = engine.commit(&decision, SIZE);
            (fifo.0, queued) = (Some(note), queued + 1);
        }
        while queued > STANDING
            && member.recall(&engine).unwrap_or_else(|| member.ask(&mut engine)) == Step::Send
        {
            let fifo = engine.next().expect("a packet is queued");
            let note = engine.packets(fifo).0.expect("the FIFO has a packet");
            engine.charge(SIZE, Frames::default());
            _ = engine.sent(engine.way_out(fifo), SIZE, note);
            (queued, sent) = (queued - 1, sent + 1);
        }
    }
    f64::from(sent) / ROUND.as_secs_f64()
}

/// Threads that are `apart` have a pool each, which shows what the machine allows.
fn measure((threads, apart): (usize, bool)) -> f64 {
    let payload = &options(&[(&BANDWIDTH, BANDWIDTH.max)]);
    let (shared, start) = (pool::<Green>(payload), Instant::now());
    let run = || drive(payload, if apart { pool::<Green>(payload) } else { shared }, start);
    std::thread::scope(|scope| {
        let all = Vec::from_iter((0..threads).map(|_| scope.spawn(run)));
        all.into_iter().map(|it| it.join().expect("the thread ends well")).sum()
    })
}

fn main() {
    let cases = [(1, false), (2, false), (2, true)];
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| cases.map(measure)));
    // Whatever else the machine does can only slow a round down.
    let best = |case: usize| rounds.iter().map(|round| round[case] / 1e6).fold(0.0, f64::max);
    let [one, two, apart] = [0, 1, 2].map(best);
    println!("one thread: {one:.2} million packets a second");
    println!("two: {:.2} times that, and {:.2} if they share nothing", two / one, apart / one);
}
