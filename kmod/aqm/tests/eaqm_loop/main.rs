// SPDX-License-Identifier: GPL-2.0 OR MIT

//! EAQM's default controller and its modes, among simulated senders that answer it.

#[path = "../common/mod.rs"]
mod common;
mod network;
mod tcp;

use aqm_proto::eaqm_edge::{COMPETE, TRACE};
use network::{Figures, Group, Network};
use std::cell::RefCell;
use std::ops::Range;
use tcp::Control::{self, Cubic, Reno};

/// Calls `check` with each sender and two seeds. The core's buffer holds 200 ms.
fn each(mbit: f64, check: impl Fn(Control, Network)) {
    for (control, seed) in [(Reno, 1), (Reno, 2), (Cubic, 3), (Cubic, 4)] {
        let buffer = (mbit * 0.2 / 0.012) as usize;
        let (groups, options) = (Vec::new(), Vec::new());
        check(
            control,
            Network { mbit: vec![mbit], buffer, groups, options, measured: 20.0..60.0, seed },
        );
    }
}

#[track_caller]
fn expect(network: &Network, holds: impl Fn(&Figures) -> bool) -> Figures {
    let figures = network.run();
    assert!(holds(&figures), "seed {}: {figures:?}", network.seed);
    figures
}

fn outside(count: usize, control: Control, active: Range<f64>) -> Group {
    Group { outside: true, active, ..Group::new(count, 40, control) }
}

#[test]
fn any_number_of_flows_fills_the_core_behind_a_short_queue() {
    for count in [1, 2, 4, 60] {
        each(30.0, |control, mut network| {
            network.groups = vec![Group::new(count, 40, control)];
            let least = if (count, control) == (1, Reno) { 0.85 } else { 0.92 };
            expect(&network, |it| {
                it.utilisation > least && it.delay_ms < 25.0 && it.controlling == 1.0
            });
        });
    }
}

#[test]
fn the_queue_rests_where_the_map_allows_the_flows_their_rate() {
    // 100 packets a second at 15 ms, and an eighth of that at twice the delay.
    for (count, delay_ms) in [(10, 15.0), (40, 23.8)] {
        each(12.0, |control, mut network| {
            network.groups = vec![Group::new(count, 100, control)];
            expect(&network, |it| (it.delay_ms / delay_ms - 1.0).abs() < 0.2);
        });
    }
}

#[test]
fn aggregates_six_times_apart_in_rtt_get_equal_rates() {
    each(20.0, |control, mut network| {
        network.groups = vec![Group::new(20, 40, control), Group::new(20, 240, control)];
        network.measured = 40.0..100.0;
        expect(&network, |it| {
            it.min_max() > 0.85 && it.utilisation > 0.95 && it.controlling == 1.0
        });
    });
}

#[test]
fn trace_leaves_the_papers_share_across_two_bottlenecks() {
    each(20.0, |control, mut network| {
        let across = |rtt, links| Group { links, ..Group::new(15, rtt, control) };
        network.groups = vec![across(160, 0..2), across(80, 0..1), across(80, 1..2)];
        network.measured = 40.0..100.0;
        expect(&network, |it| (0.6..0.85).contains(&it.min_max()));
        network.options = vec![(&TRACE, 0), (&COMPETE, 0)];
        expect(&network, |it| it.min_max() < 0.3);
    });
}

#[test]
fn it_follows_a_core_that_steps_tenfold() {
    each(30.0, |control, mut network| {
        network.groups = vec![Group::new(8, 40, control)];
        (network.mbit, network.measured) = (vec![50.0, 5.0], 15.0..105.0);
        expect(&network, |it| it.utilisation > 0.88 && it.delay_ms < 40.0 && it.controlling > 0.95);
    });
}

#[test]
fn it_keeps_its_share_beside_flows_that_pass_no_edge() {
    for count in [1, 8] {
        each(10.0, |control, mut network| {
            network.groups =
                vec![Group::new(4, 40, control), outside(count, control, 20.0..f64::MAX)];
            network.measured = 20.0..140.0;
            let share = 10.0 / 0.012 / (4 + count) as f64;
            expect(&network, |it| it.rates[0] > 0.7 * share && it.controlling < 0.25);
            network.options = vec![(&COMPETE, 0)];
            expect(&network, |it| it.rates[0] < 0.2 * share && it.controlling == 1.0);
        });
    }
}

#[test]
fn the_queue_is_short_again_20_s_after_they_have_left() {
    for count in [1, 8] {
        each(10.0, |control, mut network| {
            network.groups = vec![Group::new(4, 40, control), outside(count, control, 20.0..60.0)];
            network.measured = 80.0..100.0;
            expect(&network, |it| it.delay_ms < 25.0 && it.utilisation > 0.92);
        });
    }
}

/// Here the outside flows have a small share, and the buffer overflows every few seconds.
#[test]
fn it_notices_that_a_few_among_many_flows_have_left() {
    for (count, buffer) in [(8, 200), (30, 100)] {
        for left in [45.0, 60.0, 80.0] {
            each(4.0, |control, mut network| {
                network.groups =
                    vec![Group::new(count, 40, control), outside(1, control, 15.0..left)];
                (network.buffer, network.measured) = (buffer, left + 20.0..left + 30.0);
                expect(&network, |it| it.controlling == 1.0 && it.delay_ms < 40.0);
            });
        }
    }
}

#[test]
fn two_edges_have_a_short_queue_again_after_their_next_test() {
    each(10.0, |control, mut network| {
        let edge = |rtt| Group::new(4, rtt, control);
        network.groups = vec![edge(40), edge(80), outside(2, control, 20.0..60.0)];
        // Neither is alone in the core, so they may wait for the test that is due after two minutes.
        network.measured = 160.0..180.0;
        expect(&network, |it| it.delay_ms < 25.0 && it.controlling == 1.0);
    });
}

/// To each of them, the other looks like traffic that passes no edge, so they must test together.
#[test]
fn two_edges_seldom_keep_each_other_competing() {
    let runs = RefCell::new(Vec::new());
    for (count, near, far) in [(1, 20, 80), (3, 30, 180), (8, 30, 180)] {
        each(20.0, |control, mut network| {
            let edge = |rtt| Group::new(count, rtt, control);
            network.groups = vec![edge(near), edge(far), outside(2, control, 10.0..25.0)];
            network.measured = 30.0..180.0;
            runs.borrow_mut().push(network.run());
        });
    }
    let runs = runs.into_inner();
    let mean = |read: fn(&Figures) -> f64| runs.iter().map(read).sum::<f64>() / runs.len() as f64;
    let (controlling, delay_ms) = (mean(|it| it.controlling), mean(|it| it.delay_ms));
    // Drop-tail's delay is about 170 ms.
    assert!(controlling > 0.7 && delay_ms < 40.0, "{controlling} {delay_ms}");
}
