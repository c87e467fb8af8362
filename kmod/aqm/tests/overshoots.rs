// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a TCP flow gets for a queue that is too long, and when it is held for that.

mod common;

use aqm_proto::shared::BANDWIDTH;
use common::sources::STEP;
use common::*;
use std::collections::VecDeque;

const MIB: u32 = 1 << 20;
/// Windows for a path that holds 50 packets. They leave no queue, a short one, and an overshoot.
const IDLE: usize = 10;
const SHORT: usize = 64;
const LONG: usize = 100;

/// A stretch of a flow's life: its milliseconds, its window, and how far its sequence numbers leap first.
type Stretch = (u64, usize, u32);

/// The times, in steps, of the signals to a flow that is alone on 20 Mbit/s with an RTT of 30 ms.
/// It takes marks once it has had so many `drops`.
fn signals(stretches: &[Stretch], drops: usize) -> Vec<u64> {
    let mut qdisc = Qdisc::<Green>::new(&[(&BANDWIDTH, 2_500_000)]);
    let (mut step, mut sequence, mut signals) = (0, 0u32, Vec::new());
    let mut returning = VecDeque::new();
    for &(millis, window, leap) in stretches {
        sequence = sequence.wrapping_add(leap);
        for _ in 0..10 * millis {
            returning.retain(|&at| at > step);
            if qdisc.len() + returning.len() < window {
                sequence = sequence.wrapping_add(1448);
                let mut packet = data(1, sequence);
                packet.headers.ecn = if signals.len() < drops { 0 } else { 2 };
                signals.extend(qdisc.enqueue(&packet).map(|_| step));
            }
            returning.extend(qdisc.advance(STEP).iter().map(|_| step + 300));
            step += 1;
        }
    }
    signals
}

/// Only a flow that is held gets signals on packets that follow one another.
fn is_held(signals: &[u64]) -> bool {
    signals.windows(4).any(|it| it[3] - it[0] < 50)
}

#[test]
fn signals_do_not_depend_on_the_first_sequence_number() {
    let from = |first| signals(&[(400, LONG, first)], 0);
    let usual = from(MIB);
    assert!(!usual.is_empty());
    for first in (1..=12).map(|it| 16 * MIB - it * MIB / 8) {
        assert_eq!(from(first), usual, "from {first}");
    }
}

#[test]
fn new_data_is_not_taken_for_the_repair_of_an_old_drop() {
    let after = |leap| {
        signals(&[(200, LONG, MIB), (600, IDLE, 0), (600, IDLE, 8 * MIB), (400, LONG, leap)], 1)
    };
    let usual = after(0);
    assert!(usual[0] < 2000 && usual[usual.len() - 1] > 14_000, "{usual:?}");
    for leap in (1..=20).map(|it| 8 * MIB - it * MIB / 8) {
        assert_eq!(after(leap), usual, "after {leap}");
    }
}

#[test]
fn a_flow_is_held_only_for_overshoots_in_a_row() {
    let with = |pause| signals(&[(280, LONG, MIB), (300, pause, 0), (170, LONG, 0)], 0);
    assert!(is_held(&with(LONG)), "{:?}", with(LONG));
    // Its answer leaves it above the target, as CUBIC's does after a slow start.
    assert!(with(SHORT).len() >= 3 && !is_held(&with(SHORT)), "{:?}", with(SHORT));
}
