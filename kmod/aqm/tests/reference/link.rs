// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The link's framing, its learned rate and its limits, beside the manual's figures.

use crate::common::*;
use crate::{Options, MBIT, PAPER};
use aqm::{Nanos, Outcome};
use aqm_proto::shared::*;

/// The bytes that the shaper charges for a frame with an Ethernet header.
fn charged(framing: Options<'_>, length: u32) -> u64 {
    let mut queue = Qdisc::<TwoRegion>::new(&[&[(&BANDWIDTH, 1_000_000)], framing].concat());
    queue.enqueue(&udp(1, length));
    queue.send().unwrap();
    (queue.engine.regulator().departure_time().unwrap() - queue.now).as_micros()
}

#[test]
fn a_cell_that_is_begun_is_charged_whole() {
    for (length, atm, ptm) in
        [(96, 106, 98), (97, 159, 99), (128, 159, 130), (129, 159, 132), (1500, 1696, 1524)]
    {
        assert_eq!([1, 2].map(|it| charged(&[(&FRAMING, it)], length)), [atm, ptm], "{length}");
    }
}

#[test]
fn overhead_comes_before_the_least_size_and_that_before_the_cells() {
    assert_eq!(charged(&[(&OVERHEAD, 24)], 100), 124);
    assert_eq!(charged(&[(&UNDERHEAD, 4)], 100), 96);
    assert_eq!(charged(&[(&OVERHEAD, 38), (&OVERHEAD_FROM, 1)], 100), 124);
    assert_eq!([60, 90].map(|it| charged(&[(&OVERHEAD, 10), (&MPU, 84)], it)), [84, 100]);
    assert_eq!(charged(&[(&MPU, 97), (&FRAMING, 1)], 60), 159);
}

/// A parent takes a packet every `micros`, and leaves so many.
fn drain(queue: &mut Qdisc<Green>, micros: u64, standing: usize, millis: u64) -> f64 {
    for _ in 0..millis * 1000 / micros {
        queue.now = queue.now + Nanos::micros(micros);
        while queue.len() <= standing {
            queue.enqueue(&udp(1, 1500));
        }
        queue.dequeue();
    }
    queue.stat(&DRAIN_RATE) as f64 / MBIT as f64
}

#[test]
fn the_rate_at_which_a_standing_queue_drains_is_learned() {
    let mut queue = Qdisc::new(&[]);
    assert_eq!(drain(&mut queue, 4000, 0, 1000), 0.0);
    for (micros, mbit) in [(1000, 12.0), (250, 48.0), (2000, 6.0), (20_000, 0.6)] {
        assert_within(drain(&mut queue, micros, 2, 1000 + micros / 2), mbit, 0.04);
    }
}

#[test]
fn a_queue_that_runs_dry_can_only_raise_the_rate() {
    let mut queue = Qdisc::new(&[(&CAPACITY, 12 * MBIT)]);
    assert_eq!(drain(&mut queue, 4000, 0, 1000), 12.0);
    assert_within(drain(&mut queue, 250, 0, 1000), 45.0, 0.07);
}

#[test]
fn a_given_rate_stands_within_an_eighth_and_always_under_preset_paper() {
    let given = (&CAPACITY, 12 * MBIT);
    assert_eq!(drain(&mut Qdisc::new(&[given]), 1100, 2, 2000), 12.0);
    assert_within(drain(&mut Qdisc::new(&[given]), 1200, 2, 2000), 10.0, 0.03);
    assert_eq!(drain(&mut Qdisc::new(&[given, PAPER]), 2000, 2, 2000), 12.0);
}

#[test]
fn the_default_limits_follow_the_rate() {
    let limits = |options: Options<'_>| {
        let queue = Qdisc::<Purple>::new(options);
        [&LIMIT, &MAX_BYTES, &MEMORY_LIMIT].map(|it| queue.option(it))
    };
    // 250 ms in whole frames, and at least 64.
    let frames = 1000 * MBIT / 4 / 1514;
    assert_eq!(
        limits(&[(&BANDWIDTH, 1000 * MBIT), PAPER]),
        [frames, frames * 1514, frames * 1514 * 4]
    );
    assert_eq!(limits(&[(&BANDWIDTH, MBIT)]), [1514, 64 * 1514, 4 << 20]);
    assert_eq!(limits(&[(&LIMIT, 10)]), [10, 15_140, 4 << 20]);
    assert_eq!(Qdisc::<Green>::new(&[(&BANDWIDTH, MBIT)]).option(&MAX_BYTES), 1024 * 1514);
}

#[test]
fn each_limit_can_be_filled_exactly_and_shrinks_the_queue_to_itself() {
    for limit in [(&LIMIT, 20), (&MAX_BYTES, 20_000), (&MEMORY_LIMIT, 20_000)] {
        let mut queue = Qdisc::<TwoRegion>::new(&[(&GUARD, 0), limit]);
        let outcomes = Vec::from_iter((0..21).map(|_| queue.enqueue(&udp(1, 1000))));
        assert_eq!(outcomes, [&[None; 20][..], &[Some(Outcome::Overflow)]].concat());
        let smaller = limit.1 / 20 * 17;
        queue.change(&options(&[(limit.0, smaller)])).unwrap();
        assert_eq!(
            (queue.len(), queue.stat(&TAIL_DROPS), queue.stat(&QUEUED_MEMORY)),
            (17, 4, 17_000)
        );
    }
}

#[test]
fn a_larger_frame_makes_room_for_as_many_packets() {
    let mut queue = Qdisc::<Green>::new(&[(&LIMIT, 10)]);
    queue.engine.set_frame(9014);
    assert_eq!(queue.option(&MAX_BYTES), 90_140);
}

#[test]
fn the_timer_gap_shrinks_beyond_8_gbit() {
    let gap = |mbit| Qdisc::<Green>::new(&[(&BANDWIDTH, mbit * MBIT)]).option(&TIMER_GAP);
    assert_eq!([10, 8000, 40_000].map(gap), [130, 130, 26]);
}
