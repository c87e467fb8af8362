// SPDX-License-Identifier: GPL-2.0 OR MIT

//! When EAQM changes its mode, under scripted delays and rates. Times are in seconds.

use super::eaqm::equation_6;
use super::*;
use aqm_proto::eaqm_edge::aggregate::{MODE, PROBABILITY};
use common::assert_within;
use common::eaqm::Ingress;
use Mode::{Competing, Controlling, Testing};
use Rate::{Overflowing, Steady, Uneven};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Controlling,
    Competing,
    Testing,
}

/// The packets per second of one flow. Beside other traffic they are uneven.
#[derive(Clone, Copy)]
enum Rate {
    Steady(u32),
    Uneven(u32),
    /// Steady, but the core drops a burst every 3 s, which the edge takes for delivered.
    Overflowing(u32),
}

/// From this time on, the delay in milliseconds and the rate.
type Phase = (f64, u32, Rate);
type Changes = Vec<(f64, Mode)>;

/// Other traffic arrives at 10 s. With a path of 40 ms, patience runs out at 13 s.
const INVADED: [Phase; 2] = [(0.0, 10, Uneven(400)), (10.0, 100, Uneven(100))];
const GIVES_UP: (f64, Mode) = (13.0, Competing);

/// Returns the changes of mode, and the last probability. The delay wavers a little, as a queue's does.
fn play(distance: f64, script: &[&[Phase]], end: f64) -> (Changes, f64) {
    play_with(|step| f64::from(step % 4) * 15e-5, distance, script, end)
}

/// `extra` is added to each probe's delay.
fn play_with(
    extra: fn(u32) -> f64,
    distance: f64,
    script: &[&[Phase]],
    end: f64,
) -> (Changes, f64) {
    let (mut edge, script) = (Ingress::new(&[]), script.concat());
    let (mut changes, mut mode, mut owed) = (Vec::new(), Controlling, 0.0);
    for step in 0..(end * 10.0) as u32 {
        let time = f64::from(step) / 10.0;
        let &(_, delay, rate) = script.iter().rfind(|it| it.0 <= time).unwrap();
        owed += match rate {
            Steady(rate) => f64::from(rate) * 0.1,
            Uneven(rate) => f64::from(rate) * if step % 45 < 6 { 0.086 } else { 0.102 },
            Overflowing(rate) => f64::from(rate) * if step % 30 < 5 { 0.12 } else { 0.1 },
        };
        edge.deliver(1, owed as u32);
        owed = owed.fract();
        let delay = f64::from(delay) / 1e3 + extra(step);
        edge.probe(distance + delay, delay);
        let now = [Controlling, Competing, Testing][edge.stat(&MODE) as usize];
        if std::mem::replace(&mut mode, now) != now {
            changes.push((time, now));
        }
        assert!(now != Competing || edge.stat(&PROBABILITY) == 0);
    }
    (changes, edge.decimal(&PROBABILITY))
}

/// Each change must come within `slack` of its time. A rate is measured over 0.6 s.
#[track_caller]
fn expect(distance: f64, script: &[&[Phase]], end: f64, slack: f64, want: &[(f64, Mode)]) {
    let got = play(distance, script, end).0;
    let agree = |(got, want): (&(f64, Mode), &(f64, Mode))| {
        got.1 == want.1 && (got.0 - want.0).abs() < slack
    };
    assert!(got.len() == want.len() && got.iter().zip(want).all(agree), "{got:?} is not {want:?}");
}

#[test]
fn it_competes_once_a_long_queue_has_outlasted_its_yielding() {
    expect(0.04, &[&INVADED], 20.0, 0.2, &[GIVES_UP]);
    expect(0.3, &[&INVADED], 20.0, 0.2, &[(13.7, Competing)]);
    let calm = &INVADED[..1];
    // Flows that keep half their rate are first signalled at over 0.4.
    expect(
        0.04,
        &[&[(0.0, 5, Uneven(2000)), (10.0, 100, Uneven(1000))]],
        20.0,
        0.3,
        &[(15.2, Competing)],
    );
    expect(0.04, &[calm, &[(10.0, 44, Uneven(120))]], 30.0, 0.0, &[]);
    let falling: Vec<Phase> = (0..11)
        .map(|at| (10.0 + f64::from(at), (600.0 * 0.75f64.powi(at)) as u32, Steady(120)))
        .collect();
    expect(0.04, &[calm, &falling], 30.0, 0.0, &[]);
}

#[test]
fn in_a_small_buffer_it_competes_once_most_of_its_rate_has_gone() {
    let (calm, starved) = (&INVADED[..1], [(10.0, 30, Uneven(60))]);
    expect(0.04, &[calm, &starved], 24.0, 0.7, &[(18.7, Competing)]);
    // A pause makes up for a quarter of its length.
    let paused = [(17.0, 0, Uneven(60)), (21.0, 30, Uneven(60))];
    expect(0.04, &[calm, &starved, &paused], 30.0, 0.7, &[(24.9, Competing)]);
    // These are a slower core, a short queue, and a smaller loss.
    for other in [(10.0, 30, Steady(60)), (10.0, 21, Uneven(60)), (10.0, 30, Uneven(120))] {
        expect(0.04, &[calm, &[other]], 24.0, 0.0, &[]);
    }
    let deep = [(20.0, 70, Uneven(60)), (22.0, 80, Uneven(60))];
    expect(0.04, &[calm, &starved, &deep], 23.0, 0.7, &[(18.7, Competing), (22.0, Controlling)]);
}

#[test]
fn it_controls_again_when_the_queue_stays_short() {
    // The smoothed delay takes 3 s to reach the target.
    let want = [GIVES_UP, (20.5, Controlling)];
    expect(0.04, &[&INVADED, &[(13.5, 10, Uneven(100))]], 25.0, 0.3, &want);
}

#[test]
fn without_a_sign_it_tests_in_rounds_counted_from_the_last_short_queue() {
    let in_vain = |at: f64| [GIVES_UP, (at, Testing), (at + 4.5, Competing)];
    expect(0.04, &[&INVADED, &[(14.0, 100, Uneven(50))]], 50.0, 0.2, &in_vain(39.9));
    // Faster flows take longer to regain their windows.
    let fast = [(0.0, 10, Uneven(1600)), (10.0, 100, Uneven(400))];
    expect(0.04, &[&fast], 80.0, 0.2, &in_vain(69.9));
    expect(0.04, &[&[(0.0, 10, Steady(400)), INVADED[1]]], 140.0, 0.2, &in_vain(129.9));
    // 20 s after it was last alone, that no longer counts.
    let long_ago = [(0.0, 10, Steady(400)), (10.0, 10, Uneven(400)), (33.0, 100, Uneven(100))];
    expect(0.04, &[&long_ago], 64.0, 0.2, &[(36.0, Competing), (62.9, Testing)]);
    // A queue within two targets starts the count again and again.
    let small = [(0.0, 10, Uneven(400)), (10.0, 29, Uneven(60))];
    expect(0.04, &[&small], 80.0, 0.7, &[(18.7, Competing), (78.7, Testing)]);
    expect(0.04, &[&INVADED, &[(14.0, 100, Uneven(4))]], 80.0, 0.2, &[GIVES_UP]);
}

#[test]
fn a_shorter_queue_or_a_steady_rate_brings_a_test_forward() {
    let then = |distance, phase: Phase, end, slack, at: &[f64]| {
        let mut want = vec![(12.8 + 3.0 * distance, Competing)];
        want.extend(at.iter().map(|&at| (at, Testing)));
        expect(distance, &[&INVADED, &[phase]], end, slack, &want);
    };
    then(0.04, (35.0, 60, Uneven(100)), 36.0, 0.2, &[35.0]);
    then(0.04, (35.0, 70, Uneven(100)), 39.0, 0.2, &[]);
    // It takes 11 s to learn the flows' own sawtooth.
    then(0.04, (22.0, 60, Uneven(100)), 39.0, 0.2, &[]);
    // On a long path the round trip hardly shows it.
    then(0.3, (35.0, 40, Uneven(100)), 37.0, 0.2, &[36.2]);
    // A higher rate is believed after 2.4 s, and must then hold for 4 s, or for 6 s and 5 round trips.
    then(0.04, (20.0, 100, Steady(400)), 28.0, 0.7, &[26.4]);
    then(0.04, (20.0, 100, Steady(150)), 31.0, 0.7, &[29.1]);
    then(0.3, (20.0, 100, Steady(150)), 32.0, 0.7, &[30.7]);
}

#[test]
fn losses_in_the_core_do_not_hide_a_steady_rate() {
    let want = [GIVES_UP, (26.4, Testing)];
    expect(0.04, &[&INVADED, &[(20.0, 100, Overflowing(400))]], 28.0, 0.7, &want);
}

/// Until 10 s the aggregate has the core to itself.
const ALONE_INVADED: [Phase; 2] = [(0.0, 10, Steady(400)), INVADED[1]];

#[test]
fn the_rate_that_it_had_alone_does_not_fade() {
    for (rate, at) in [(390, 96.4), (370, 99.1), (340, 103.1)] {
        let script: &[&[Phase]] = &[&ALONE_INVADED, &[(90.0, 100, Steady(rate))]];
        expect(0.04, script, at + 1.0, 0.7, &[GIVES_UP, (at, Testing)]);
    }
}

/// A test begins at 35 s.
const TESTED: [Phase; 3] = [INVADED[0], INVADED[1], (35.0, 60, Steady(100))];

#[test]
fn a_test_ends_when_the_queue_or_the_rate_gives_way() {
    let ends = |phase: Phase, slack, end: (f64, Mode)| {
        expect(0.04, &[&TESTED, &[phase]], end.0 + 1.0, slack, &[GIVES_UP, (35.0, Testing), end]);
    };
    ends((36.0, 22, Steady(100)), 0.2, (36.0, Controlling));
    // The round trip must fall by 15% within 4 s and 3 round trips, again and again.
    ends((36.0, 47, Steady(100)), 0.2, (39.4, Competing));
    ends((37.0, 43, Steady(100)), 0.2, (41.3, Competing));
    // What it loses may have gone to another edge that tests.
    ends((35.5, 60, Steady(70)), 0.2, (39.4, Competing));
}

#[test]
fn the_test_of_an_aggregate_that_was_alone_ends_with_a_tenth_of_its_rate() {
    for (rate, end) in [(350, 31.9), (370, 34.2)] {
        let phases = [(23.0, 100, Steady(400)), (31.0, 100, Steady(rate))];
        let want = [GIVES_UP, (29.6, Testing), (end, Competing)];
        expect(0.04, &[&ALONE_INVADED, &phases], 35.0, 0.7, &want);
    }
}

#[test]
fn a_test_signals_ever_harder() {
    let script: &[&[Phase]] = &[&TESTED, &[(35.5, 45, Steady(100)), (38.5, 30, Steady(100))]];
    for (age, rtt, per_second) in [(1.0, 0.085, 0.8), (3.2, 0.085, 3.2), (7.0, 0.07, 2.0 / 0.07)] {
        let want = equation_6(rtt, 100.0) + per_second / 100.0;
        assert_within(play(0.04, script, 35.15 + age).1, want, 0.03);
    }
}

#[test]
fn a_test_eases_as_the_rate_falls() {
    let at = |rate| {
        let phases = [(20.0, 100, Steady(1000)), (26.6, 100, Steady(rate))];
        // The signals to a flow in a second.
        play(0.04, &[&INVADED, &phases], 29.5).1 * f64::from(rate)
    };
    assert_within(at(910), at(1000) / 2.0, 0.05);
    assert_eq!(at(840), 0.0);
}

#[test]
fn a_falling_queue_excuses_some_loss_unless_the_aggregate_was_alone() {
    let at = |invaded: &[Phase], rate| {
        let phases = [(20.0, 100, Steady(1000)), (26.6, 50, Steady(rate))];
        play(0.04, &[invaded, &phases], 29.5).1
    };
    // The round trip has fallen to 0.64 of itself, and the root of that is 0.8.
    assert!(at(&INVADED, 790) > at(&INVADED, 1000));
    assert_eq!(at(&INVADED, 670), 0.0);
    assert!(at(&ALONE_INVADED, 920) < at(&ALONE_INVADED, 1000));
}

#[test]
fn a_dead_still_delay_is_left_to_the_agent_for_20_s() {
    let gives_up = |extra| play_with(extra, 0.04, &[&INVADED], 32.0).0[0].0;
    assert_within(gives_up(|_| 0.0), 29.9, 0.005);
    // Now and then a probe meets a packet.
    assert_within(gives_up(|step| if step % 5 == 0 { 0.002 } else { 0.0 }), 29.9, 0.005);
    // This is one fast Reno flow.
    assert!(gives_up(|step| f64::from(step) * 25e-6) < 13.5);
}

#[test]
fn after_a_test_less_evidence_will_do_for_10_s() {
    let passed = [(36.0, 10, Uneven(100))];
    let then = |phase: Phase, relapse: &[(f64, Mode)]| {
        let want = [&[GIVES_UP, (35.0, Testing), (36.0, Controlling)], relapse].concat();
        expect(0.04, &[&TESTED, &passed, &[phase]], phase.0 + 4.0, 0.7, &want);
    };
    then((40.0, 40, Uneven(40)), &[(41.6, Competing)]);
    for phase in [(46.0, 40, Uneven(40)), (40.0, 29, Uneven(40)), (40.0, 40, Uneven(60))] {
        then(phase, &[]);
    }
}

#[test]
fn a_queue_that_grew_during_a_silence_does_not_use_up_its_patience() {
    for silence in [3900, 9000] {
        let mut edge = Ingress::new(&[]);
        (0..20).for_each(|_| edge.probe(0.05, 0.01));
        edge.queue.now = edge.queue.now + Nanos::millis(silence);
        (0..10).for_each(|_| edge.probe(0.24, 0.2));
        assert_eq!((edge.stat(&MODE), edge.decimal(&PROBABILITY)), (0, 0.5));
    }
}
