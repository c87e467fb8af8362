// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The pilot on simulated lines.

mod world;

use super::panel::Standing;
use super::plan::Bounds;
use world::{noise, Clock, Detour, World, MBIT, STEADY};

const STEPS: World = World {
    rates: |time| {
        let is_high = |shift: f64| (time + shift) % 30.0 < 15.0;
        [if is_high(0.0) { 10.0 } else { 3.0 }, if is_high(5.0) { 24.0 } else { 8.0 }]
    },
    ..STEADY
};

#[test]
fn it_finds_any_rate_within_ten_seconds() {
    let lines: [fn(f64) -> [f64; 2]; 3] = [STEADY.rates, |_| [1.0, 4.0], |_| [300.0, 2000.0]];
    for rates in lines {
        World { rates, ..STEADY }.run(30).follows(10, 95.0, 15.0);
    }
}

#[test]
fn it_follows_steps_with_timestamps_and_with_echoes() {
    STEPS.run(75).follows(15, 85.0, 25.0);
    let run = World { clock: |_, _| None, ..STEPS }.run(75);
    run.follows(15, 85.0, 30.0);
    assert_eq!(run.pilot.panel.best(run.now), Standing::RoundTrip);
}

#[test]
fn echoes_do_not_slow_a_direction_that_is_idle() {
    let run = World { clock: |_, _| None, demand: |_| [0.02, 1e4], ..STEPS }.run(60);
    assert!(run.between(0, 60).iter().all(|it| it.rates[0] == 100.0));
    let (used, queue) = run.figures(15, 60);
    assert!(used[1] > 85.0 && queue < 35.0, "{used:?} {queue}");
}

#[test]
fn it_keeps_within_its_bounds() {
    let bounds =
        [(4.0, 6.0), (12.0, 12.0)].map(|(min, max)| Bounds { min: min * MBIT, max: max * MBIT });
    let run = World { bounds, ..STEPS }.run(60);
    let rates = |way: usize| run.between(0, 60).iter().map(move |it| it.rates[way]);
    let range = |way: usize| (rates(way).fold(f64::MAX, f64::min), rates(way).fold(0.0, f64::max));
    assert_eq!([range(0), range(1)], [(4.0, 6.0), (12.0, 12.0)]);
}

#[test]
fn a_clock_may_pass_midnight_drift_jump_or_swap_its_bytes() {
    let clocks: [Clock; 4] = [
        |_, time| Some((86_370_000 + (time * 1e3) as u32) % 86_400_000),
        |reflector, time| Some((time * [999.7, 1000.3, 1000.1][reflector]) as u32),
        |_, time| Some((time * 1e3) as u32 + if time > 30.0 { 3_600_000 } else { 0 }),
        |_, time| Some((7_000_000 + (time * 1e3) as u32).swap_bytes()),
    ];
    for clock in clocks {
        let run = World { clock, ..STEADY }.run(200);
        run.follows(10, 95.0, 10.0);
        assert!(run.pilot.panel.standings(run.now).all(|it| it == Standing::OneWay));
    }
}

#[test]
fn timestamps_that_are_lies_count_as_echoes() {
    let clocks: [Clock; 3] = [
        |_, _| Some(0),
        |_, time| Some(time as u32),
        |reflector, time| Some((noise(time, reflector) * 8e7) as u32),
    ];
    for clock in clocks {
        let run = World { clock, ..STEADY }.run(40);
        run.follows(10, 80.0, 25.0);
        assert!(run.pilot.panel.standings(run.now).all(|it| it == Standing::RoundTrip));
    }
}

#[test]
fn one_reflector_may_be_slow_go_away_or_be_on_this_side() {
    let slow: Detour =
        |reflector, time| Some([if reflector == 1 { 300.0 * noise(time, 0) } else { 0.0 }, 0.0]);
    let gone: Detour = |reflector, time| (reflector != 1 || time < 5.0).then_some([0.0; 2]);
    for (detour, standing) in [(slow, Standing::Odd), (gone, Standing::Gone)] {
        let run = World { detour, ..STEADY }.run(30);
        run.follows(10, 93.0, 15.0);
        assert_eq!(run.pilot.panel.standings(run.now).nth(1), Some(standing));
        let wasted = run.between(10, 30).iter().filter(|it| it.probed == Some(1)).count();
        assert!((5..=11).contains(&wasted), "{wasted}");
    }
    World { near: Some(0), ..STEADY }.run(30).follows(10, 93.0, 15.0);
}

#[test]
fn jitter_and_lost_probes_are_no_queue() {
    let detour =
        |_, time| (noise(time, 2) > 0.2).then(|| [0, 1].map(|way| 25.0 * noise(time, way)));
    let run = World { detour, ..STEADY }.run(60);
    run.follows(10, 90.0, 40.0);
    assert!((15_000_000..40_000_000).contains(&run.pilot.panel.jitter(0)));
}

#[test]
fn a_longer_route_costs_a_few_seconds() {
    let detours: [Detour; 3] = [
        |_, time| Some([if time > 20.0 { 60.0 } else { 0.0 }, 0.0]),
        |_, time| Some([(time - 20.0).clamp(0.0, 1.0) * 50.0; 2]),
        |_, time| Some([0.0, if time < 20.0 { 60.0 } else { 0.0 }]),
    ];
    for detour in detours {
        World { detour, ..STEADY }.run(50).follows(26, 93.0, 15.0);
    }
}

#[test]
fn a_queue_that_stands_at_the_start_is_not_taken_for_distance() {
    World { backlog: 500.0, ..STEADY }.run(30).follows(10, 95.0, 10.0);
}

#[test]
fn without_answers_it_keeps_the_usual_rates_and_then_goes_on() {
    let silent: Detour = |_, time| (!(21.0..40.0).contains(&time)).then_some([0.0; 2]);
    let rates = |time| if (20.0..30.0).contains(&time) { [0.1; 2] } else { [8.0, 20.0] };
    let run = World { detour: silent, rates, ..STEADY }.run(60);
    let is_usual =
        |rates: [f64; 2]| (7.0..8.5).contains(&rates[0]) && (17.0..21.0).contains(&rates[1]);
    assert!(
        run.between(35, 40).iter().all(|it| is_usual(it.rates)),
        "{:?}",
        run.between(35, 36)[0].rates
    );
    run.follows(45, 93.0, 15.0);
}

#[test]
fn an_idle_line_is_probed_rarely_and_its_delay_moves_no_rate() {
    let demand = |time| if (20.0..80.0).contains(&time) { [0.01; 2] } else { [1e4; 2] };
    let detour = |_, time| {
        Some([if (40.0..60.0).contains(&time) { 100.0 * noise(time, 0) } else { 0.0 }; 2])
    };
    let run = World { demand, detour, ..STEADY }.run(100);
    assert_eq!(run.probes(30, 70), 20);
    assert!(run.between(30, 80).iter().all(|it| it.rates[0] > 7.0 && it.rates[1] > 17.0));
    assert!(run.probes(81, 82) > 20);
    run.follows(81, 93.0, 15.0);
}

#[test]
fn a_spike_beside_light_traffic_is_forgiven() {
    let demand = |time| if time > 20.0 { [1.0; 2] } else { [1e4; 2] };
    let detour = |_, time| Some([(80.0 - 400.0 * f64::abs(time - 30.2)).max(0.0); 2]);
    let run = World { demand, detour, ..STEADY }.run(32);
    assert!(run.between(30, 31).iter().any(|it| it.rates[1] < 2.0));
    assert!(run.between(31, 32).iter().all(|it| it.rates[1] > 17.0));
}

#[test]
fn probes_take_under_a_hundredth_of_a_slow_line() {
    let run = World { rates: |_| [0.3, 2.0], ..STEADY }.run(70);
    let share = run.probes(10, 70) as f64 * 54.0 / (60.0 * 0.3 * MBIT);
    assert!((0.005..0.01).contains(&share), "{share}");
}
