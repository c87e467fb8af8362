// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whom the rounds signal and whom they leave alone, and the limits.

mod common;

use aqm::laws::Controller;
use aqm::packet::Packet;
use aqm::{Nanos, Outcome};
use aqm_proto::shared::{self, BANDWIDTH, GUARD, LIMIT, MAX_BYTES, MEMORY_LIMIT};
use aqm_proto::table::mapped;
use aqm_proto::{rtt, Opt};
use common::sources::{every, run, Got, STEP};
use common::*;
use std::collections::VecDeque;

const MBIT: u64 = 125_000;

fn shaped<L: Controller>(mbit: u64, more: &[(&Opt, u64)]) -> Qdisc<L> {
    Qdisc::new(&[&[(&BANDWIDTH, mbit * MBIT)], more].concat())
}

/// Of the flow 1: `frame` packets 30 times a second, and `key` packets once a second.
fn video(frame: u64, key: u64) -> impl Fn(u64) -> Option<Packet<'static>> {
    move |step| (step % 333 < if step / 333 % 30 == 0 { key } else { frame }).then(|| udp(1, 1200))
}

#[track_caller]
fn assert_whole(got: Got) {
    // The last frame may still be waiting.
    assert!(got.offered > 0 && got.bytes + 30_000 >= got.offered, "{got:?}");
}

fn spares_a_video_beside_floods<L: Controller>() {
    let mut qdisc = shaped::<L>(15, &[]);
    let got =
        run(&mut qdisc, 20, &[&video(10, 60), &every(7, udp(2, 1500)), &every(9, udp(3, 1500))]);
    assert!(got[&1].longest_wait > Nanos::millis(30), "{got:?}");
    assert_whole(got[&1]);
}

#[test]
fn a_video_under_its_share_loses_nothing_to_its_key_frames() {
    spares_a_video_beside_floods::<Green>();
    spares_a_video_beside_floods::<Fifa>();
}

#[test]
fn a_video_loses_nothing_while_others_burst_and_take_its_share() {
    let mut qdisc = shaped::<Green>(20, &[]);
    // Every 3 s, 20 new flows send 60 KB each.
    let pages = |step: u64| {
        let page = (step / 30_000) as u32 * 20;
        (step > 30_000 && step % 30_000 < 800).then(|| udp(100 + page + step as u32 % 20, 1500))
    };
    let got = run(&mut qdisc, 20, &[&video(8, 8), &pages]);
    assert!(got[&1].longest_wait > Nanos::millis(100), "{:?}", got[&1]);
    assert_eq!(qdisc.stat(&shared::EARLY_DROPS) + qdisc.stat(&shared::TAIL_DROPS), 0);
}

#[test]
fn a_steady_flow_does_not_wait_for_anothers_burst() {
    let mut qdisc = shaped::<Green>(50, &[]);
    let burst = |step: u64| (step % 10_000 < 1000).then(|| udp(2, 1500));
    let got = run(&mut qdisc, 6, &[&every(8, udp(1, 1500)), &burst]);
    assert!(
        got[&1].longest_wait < Nanos::millis(1) && got[&2].longest_wait > Nanos::millis(100),
        "{got:?}"
    );
    assert_whole(got[&1]);
}

fn flood<L: Controller>(ecn: u8, more: &[(&Opt, u64)]) -> (Got, Qdisc<L>) {
    let (mut qdisc, mut packet) = (shaped::<L>(2, more), udp(1, 1500));
    packet.headers.ecn = ecn;
    // 60 times the link's rate, which fills the buffer before it can be told from a burst.
    (run(&mut qdisc, 10, &[&every(1, packet)])[&1], qdisc)
}

#[test]
fn a_flood_is_held_to_a_short_queue_with_or_without_ecn() {
    for got in
        [0, 2].into_iter().flat_map(|ecn| [flood::<Green>(ecn, &[]).0, flood::<Fifa>(ecn, &[]).0])
    {
        assert!(got.longest_wait < Nanos::millis(80), "{got:?}");
        assert_within(got.bytes as f64, 5.0 * 2.0 * MBIT as f64, 0.01);
    }
}

#[test]
fn without_the_guard_a_flow_that_ignores_marks_gets_only_marks() {
    let (_, qdisc) = flood::<Green>(2, &[(&GUARD, 0)]);
    assert!(qdisc.stat(&shared::ECN_MARKS) > 0);
    assert_eq!(qdisc.stat(&shared::EARLY_DROPS), 0);
}

#[test]
fn a_flood_that_has_no_entry_of_its_own_is_held_too() {
    let mut qdisc = shaped::<Green>(10, &[(&rtt::FLOWS, 16)]);
    let crowd = |step: u64| (step % 15 == 0).then(|| udp(100 + (step / 15 % 40) as u32, 1500));
    let late = |step: u64| (step > 20_000 && step % 4 == 0).then(|| udp(1, 1500));
    let got = run(&mut qdisc, 16, &[&crowd, &late]);
    assert!(qdisc.stat(&rtt::UNTRACKED) > 30_000);
    assert!(got[&1].bytes > 0 && got[&1].longest_wait < Nanos::millis(200), "{:?}", got[&1]);
}

#[test]
fn the_guard_holds_a_flood_from_ever_new_ports() {
    let mut qdisc = shaped::<Green>(10, &[]);
    run(&mut qdisc, 10, &[&|step| (step % 4 == 0).then(|| udp(10 + step as u32, 1500))]);
    assert!(qdisc.stat(&shared::QUEUE_DELAY) < 100_000);
    assert!(qdisc.stat(&shared::GUARD_DROPS) > 10_000);
}

fn takes_a_burst_of_queries<L: Controller>() {
    let mut qdisc = shaped::<L>(1, &[]);
    assert_eq!((0..1000).filter_map(|flow| qdisc.enqueue(&udp(flow, 80))).count(), 0);
}

#[test]
fn the_default_limit_lets_small_packets_fill_the_buffer() {
    takes_a_burst_of_queries::<Green>();
    takes_a_burst_of_queries::<Purple>();
    takes_a_burst_of_queries::<TwoRegion>();
    assert_eq!(shaped::<Green>(1, &[(&shared::PRESET, 1)]).option(&LIMIT), 64);
}

fn memory_held<L: Controller>(more: &[(&Opt, u64)]) -> u64 {
    let mut qdisc = shaped::<L>(1, more);
    qdisc.overhead = 16_000;
    (0..1000).for_each(|_| _ = qdisc.enqueue(&udp(1, 64)));
    qdisc.stat(&shared::QUEUED_MEMORY)
}

#[test]
fn small_packets_in_large_buffers_meet_the_bound_on_memory() {
    assert_eq!(memory_held::<Green>(&[(&MEMORY_LIMIT, 100_000)]), 6 * 16_064);
    assert_eq!(memory_held::<Purple>(&[]), (4 << 20) / 16_064 * 16_064);
}

#[test]
fn at_the_limit_the_longest_queue_loses() {
    let mut qdisc = shaped::<Green>(10, &[(&MAX_BYTES, 150_000), (&shared::EXPRESS, 0)]);
    // More flows than one search covers lie before it.
    (10..60).for_each(|flow| _ = qdisc.enqueue(&udp(flow, 1500)));
    assert_eq!(
        (0..100).filter_map(|_| qdisc.enqueue(&udp(1, 1500))).last(),
        Some(Outcome::Overflow)
    );
    assert_eq!((0..10).filter_map(|_| qdisc.enqueue(&udp(2, 1500))).count(), 0);
    let held = |flow| qdisc.queued().filter(|it| it.flow == flow).count();
    assert_eq!((held(1), held(2), qdisc.len()), (40, 10, 100));
}

#[test]
fn hosts_keep_their_shares_and_a_call_its_lane_while_the_table_is_resized() {
    let mut qdisc = shaped::<Green>(10, &[(&rtt::HOSTS, 1)]);
    let mut lone = udp(100, 1500);
    lone.headers.source = mapped(7);
    let (mut bytes, mut longest_call) = (0, Nanos::ZERO);
    for step in 0..200_000 {
        if step % 2000 == 0 {
            qdisc.change(&options(&[(&rtt::FLOWS, 500 + step / 2000 % 2 * 1500)])).unwrap();
        }
        let busy = (step % 7 == 0).then(|| udp((step / 7 % 8) as u32, 1500));
        for packet in [every(13, lone)(step), busy, every(10, udp(200, 64))(step)].iter().flatten()
        {
            qdisc.enqueue(packet);
        }
        for (packet, wait) in qdisc.advance(STEP).into_iter().filter(|_| step > 100_000) {
            bytes += if packet.flow == 100 { packet.size.bytes } else { 0 };
            longest_call = longest_call.max(if packet.flow == 200 { wait } else { Nanos::ZERO });
        }
    }
    assert_within(bytes.into(), 10.0 * 4.75 * MBIT as f64, 0.1);
    assert!(longest_call < Nanos::micros(1500), "{longest_call:?}");
}

#[test]
fn a_rate_that_is_tuned_does_not_resize_the_table_again_and_again() {
    let mut qdisc = shaped::<Green>(21, &[]);
    let sizes = [19, 21, 200, 19].map(|mbit| {
        qdisc.change(&options(&[(&BANDWIDTH, mbit * MBIT)])).unwrap();
        qdisc.option(&rtt::FLOWS)
    });
    assert_eq!(sizes, [2048, 2048, 16_384, 512]);
}

#[test]
fn a_flow_keeps_its_entry_when_its_alias_changes() {
    let mut qdisc = shaped::<Green>(10, &[]);
    for alias in [5, 5, 5, 1 << 31, 1 << 31, 0, 5] {
        qdisc.alias = alias;
        qdisc.enqueue(&udp(1, 1500));
    }
    assert_eq!(qdisc.entries().count(), 1);
    assert!(
        qdisc.engine.recall(5).is_some() && qdisc.engine.recall(5) == qdisc.engine.recall(1 << 31)
    );
    assert_eq!(qdisc.engine.recall(6), None);
}

/// The marks that a flow with a window of 56 packets gets from a page whose `objects` have ten
/// each for 300 ms. A packet is followed by another 30 ms after it has left.
fn marks_beside_a_page(objects: u32) -> u32 {
    let (mut qdisc, start) = (shaped::<Green>(20, &[]), 20_000);
    let mut due: VecDeque<(u64, u32)> = (0..56).map(|it| (it * 5, 1)).collect();
    let (mut sequence, mut marks) = (0, 0);
    for step in 0..start + 6000 {
        if step == start {
            (0..10 * objects).for_each(|it| due.push_front((step, 100 + it % objects)));
        }
        while let Some(&(_, flow)) = due.front().filter(|it| it.0 <= step) {
            due.pop_front();
            sequence += 1448;
            let mut packet = data(flow, sequence);
            packet.headers.ecn = 2;
            marks += u32::from(qdisc.enqueue(&packet).is_some() && flow == 1 && step >= start);
        }
        let left = qdisc.advance(STEP).into_iter().map(|it| it.0.flow);
        due.extend(left.filter(|it| *it == 1 || step < start + 3000).map(|it| (step + 300, it)));
    }
    marks
}

#[test]
fn a_flow_gets_no_second_mark_while_the_first_waits_behind_a_page() {
    assert_eq!([8, 15, 30].map(marks_beside_a_page), [1, 1, 1]);
}
