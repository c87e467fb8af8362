// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The one-way delay estimator on simulated paths. Times are in seconds, delays in milliseconds.

use aqmtc::eaqm::delay::{OneWayDelay, Sample};

/// Between 0 and 1, and different for every `time` and `salt`.
fn noise(time: f64, salt: f64) -> f64 {
    ((time * 12.9898 + salt * 78.233).sin() * 43_758.545).rem_euclid(1.0)
}

/// A queue of TCP traffic around `mean`, from the 10th second on. It never empties.
fn standing(time: f64, mean: f64) -> f64 {
    if time < 10.0 {
        0.0
    } else {
        mean * (0.8 + 0.1 * (time * 0.9).sin() + 0.4 * noise(time, mean))
    }
}

#[derive(Clone, Copy)]
struct Path {
    drift_ppm: f64,
    jitter: f64,
    queue: fn(f64) -> f64,
    back_queue: fn(f64) -> f64,
    distance: fn(f64) -> [f64; 2],
}

const BUSY: Path = Path {
    drift_ppm: 0.0,
    jitter: 0.03,
    queue: |time| standing(time, 20.0),
    back_queue: |_| 0.0,
    distance: |_| [30.0, 30.0],
};

/// The worst error from `from` to the end of half an hour.
fn worst_error(path: Path, from: f64) -> f64 {
    let mut estimator = OneWayDelay::default();
    let error = |step: u32| {
        let time = f64::from(step) / 10.0;
        let (offset, [out, back]) =
            (5.0 * 3600e3 + time * path.drift_ppm / 1e3, (path.distance)(time));
        let forward = out + (path.queue)(time) + path.jitter * noise(time, 1.0) + offset;
        let backward = back + (path.back_queue)(time) + path.jitter * noise(time, 2.0) - offset;
        let sample = Sample {
            at: (time * 1e9) as u64,
            forward: (forward * 1e6) as i64,
            backward: (backward * 1e6) as i64,
            ..Sample::default()
        };
        (estimator.add(sample) as f64 / 1e6 - (path.queue)(time)).abs()
            * f64::from(u8::from(time >= from))
    };
    (0..18_000).map(error).fold(0.0, f64::max)
}

#[track_caller]
fn assert_tracks(path: Path, from: f64, bound: f64) {
    for drift_ppm in [0.0, 100.0, -100.0] {
        let error = worst_error(Path { drift_ppm, ..path }, from);
        assert!(error < bound, "{error} ms at {drift_ppm} ppm");
    }
}

#[test]
fn a_queue_that_stands_for_half_an_hour_is_not_distance() {
    assert_tracks(BUSY, 0.0, 1.5);
    assert_tracks(Path { jitter: 1.5, ..BUSY }, 0.0, 3.0);
}

#[test]
fn congestion_on_the_way_back_is_ignored() {
    assert_tracks(
        Path { queue: |_| 0.0, back_queue: |time| standing(time, 50.0), ..BUSY },
        0.0,
        1.5,
    );
    // With neither direction calm, drift is extrapolated from the first minute.
    assert_tracks(Path { back_queue: |time| standing(time - 50.0, 50.0), ..BUSY }, 0.0, 3.0);
}

#[test]
fn a_route_change_leaves_no_lasting_error() {
    let longer: fn(f64) -> [f64; 2] = |time| [if time < 100.0 { 30.0 } else { 90.0 }, 30.0];
    assert_tracks(Path { queue: |_| 0.0, distance: longer, ..BUSY }, 101.0, 1.5);
    // Under a queue that never empties, the step is known only to within the queue's own movement.
    assert_tracks(Path { distance: longer, ..BUSY }, 101.0, 8.0);
    assert_tracks(
        Path { distance: |time| [if time < 100.0 { 90.0 } else { 30.0 }, 30.0], ..BUSY },
        101.0,
        8.0,
    );
    assert_tracks(
        Path { distance: |time| [30.0, if time < 100.0 { 30.0 } else { 70.0 }], ..BUSY },
        120.0,
        2.0,
    );
    assert_tracks(
        Path { distance: |time| [30.0, if time < 100.0 { 70.0 } else { 30.0 }], ..BUSY },
        120.0,
        2.0,
    );
}

#[test]
fn a_lone_flow_that_halves_its_window_is_not_a_shorter_route() {
    let sawtooth = |time: f64| (time % 8.0 * 3.0 - 10.0).max(0.0);
    assert_tracks(Path { queue: sawtooth, ..BUSY }, 0.0, 1.5);
}

#[test]
fn a_core_that_slows_is_not_a_longer_route() {
    let tenfold = |time: f64| standing(time, 8.0) + if time < 100.0 { 0.0 } else { 400.0 };
    assert_tracks(Path { queue: tenfold, ..BUSY }, 0.0, 1.5);
    // A smaller jump shows as a queue only when the senders give up a part of it.
    let twofold = |time: f64| match time {
        ..100.0 => standing(time, 8.0),
        ..101.0 => standing(time, 8.0) + 50.0,
        _ => standing(time, 8.0) + 25.0,
    };
    assert_tracks(Path { queue: twofold, ..BUSY }, 101.0, 1.5);
}

#[test]
fn flows_that_start_with_a_burst_and_fill_the_buffer_are_not_a_longer_route() {
    let queue = |time: f64| {
        let theirs = if time < 100.0 { 0.0 } else { 66.0 + 40.0 * (time - 100.0).min(12.0) };
        standing(time, 20.0) + theirs
    };
    assert_tracks(Path { queue, ..BUSY }, 103.0, 1.5);
}

#[test]
fn a_restless_queue_that_jumps_by_less_than_its_height_is_not_a_longer_route() {
    let queue = |time: f64| match time {
        ..10.0 => 0.0,
        ..100.0 => 18.0 + 4.0 * noise(time, 3.0),
        _ => 34.0 + 4.0 * noise(time, 3.0),
    };
    assert_tracks(Path { queue, ..BUSY }, 0.0, 1.5);
}

#[test]
fn a_small_route_change_shows_under_a_smooth_queue() {
    let queue = |time: f64| if time < 10.0 { 0.0 } else { 20.0 + 1.5 * noise(time, 3.0) };
    let distance = |time| [if time < 100.0 { 30.0 } else { 46.0 }, 30.0];
    assert_tracks(Path { queue, distance, ..BUSY }, 101.0, 3.0);
}

#[test]
fn a_longer_route_stands_if_the_queue_climbs_only_later() {
    let distance = |time| [if time < 100.0 { 30.0 } else { 70.0 }, 30.0];
    let late = |time: f64| standing(time, 20.0) + 20.0 * (time - 106.0).clamp(0.0, 5.0);
    assert_tracks(Path { queue: late, distance, ..BUSY }, 101.0, 8.0);
    // The flows first fall short of the longer route, and then overshoot.
    let rebound = |time: f64| {
        let change = match time {
            ..100.0 => 0.0,
            ..102.5 => -12.0 * (time - 100.0),
            _ => -30.0 + 45.0 * (time - 102.5).min(3.0),
        };
        standing(time, 20.0) + 3.0 * (time - 10.0).clamp(0.0, 10.0) + change
    };
    assert_tracks(Path { queue: rebound, distance, ..BUSY }, 101.0, 8.0);
}

#[test]
fn a_route_change_too_small_to_see_is_found_when_the_queue_empties() {
    let queue = |time: f64| if (200.0..215.0).contains(&time) { 0.0 } else { standing(time, 20.0) };
    assert_tracks(
        Path { queue, distance: |time| [if time < 100.0 { 30.0 } else { 36.0 }, 30.0], ..BUSY },
        220.0,
        1.5,
    );
}

#[test]
fn a_restart_under_load_inherits_the_floor() {
    let mut estimator = OneWayDelay::default();
    estimator.inherit(60_000_000);
    assert_eq!(
        estimator.add(Sample {
            forward: 1_050_000_000,
            backward: -970_000_000,
            ..Sample::default()
        }),
        20_000_000
    );
    // The egress reboots, with another clock.
    let sample = Sample {
        forward: -450_000_000,
        backward: 530_000_000,
        new_clock: true,
        ..Sample::default()
    };
    assert_eq!(estimator.add(sample), 20_000_000);
}
