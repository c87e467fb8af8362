// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The count of bottlenecks on simulated paths. Times are in milliseconds.

use aqmtc::eaqm::hops::Hops;

/// Between 0 and 1, and different for every `step` and `salt`.
fn noise(step: u64, salt: usize) -> f64 {
    ((step as f64 * 12.9898 + salt as f64 * 78.233).sin() * 43_758.545).rem_euclid(1.0)
}

#[derive(Clone, Copy)]
struct Path {
    /// The mean queue on each link. A router lies between each two.
    queues: &'static [f64],
    /// When the queues appear.
    busy_from: u64,
    /// How late the router with this hop limit answers at this time, if it does.
    slowness: fn(usize, u64) -> Option<f64>,
}

const PATH: Path =
    Path { queues: &[0.0, 20.0, 0.0, 0.0], busy_from: 2000, slowness: |_, _| Some(0.0) };

/// The count after 5 minutes of probes, and the scouts that it took.
fn survey(path: Path) -> (f64, usize) {
    let (mut hops, mut scouts) = (Hops::default(), 0);
    let nanos = |ms: f64| (ms * 1e6) as u64;
    for step in 0..3000 {
        let (time, now) = (step * 100, nanos(step as f64 * 100.0));
        let before = |hop: usize| -> f64 {
            let queue = |link: usize| path.queues[link] * (0.6 + 0.8 * noise(step, link));
            (0..hop).filter(|_| time >= path.busy_from).map(queue).sum()
        };
        if let Some(hop) = hops.scout(now, step, !step).map(usize::from) {
            scouts += 1;
            if let Some(late) = (path.slowness)(hop, time).filter(|_| hop < path.queues.len()) {
                let arrived = now + nanos(5.0 * hop as f64 + before(hop) + late);
                hops.expired(step, [10, 0, 0, 99].into(), now);
                hops.expired(!step, [10, 0, 0, hop as u8].into(), arrived);
            }
        }
        hops.probed(step, nanos(before(path.queues.len())) as i64);
    }
    (hops.bottlenecks(), scouts)
}

#[test]
fn the_count_is_the_whole_delay_over_the_longest_queue() {
    let cases: [(&[f64], f64); 4] = [
        (&[0.0, 20.0, 20.0, 0.0], 2.0),
        (&[20.0, 0.0, 0.0, 20.0], 2.0),
        (&[0.0, 20.0, 0.0, 10.0], 1.5),
        (&[0.0, 15.0, 15.0, 0.0, 15.0, 0.0], 3.0),
    ];
    for (queues, count) in cases {
        let found = survey(Path { queues, ..PATH }).0;
        assert!((found / count - 1.0).abs() < 0.1, "{found} on {queues:?}");
    }
}

#[test]
fn one_queue_never_counts_as_more() {
    let routers: [fn(usize, u64) -> Option<f64>; 4] = [
        PATH.slowness,
        |hop, time| Some(if noise(time, hop) < 0.3 { 50.0 } else { noise(time, hop) }),
        |hop, time| Some(if hop == 1 && time > 60_000 { 10.0 } else { 0.0 }),
        |hop, _| (hop != 2).then_some(0.0),
    ];
    for (index, slowness) in routers.into_iter().enumerate() {
        // Also if the queue has never been seen empty.
        for busy_from in [0, 2000] {
            assert_eq!(survey(Path { busy_from, slowness, ..PATH }).0, 1.0, "{index} {busy_from}");
        }
    }
}

#[test]
fn scouts_are_few_without_a_queue_or_without_answers() {
    assert!((900..=1050).contains(&survey(PATH).1));
    assert_eq!(survey(Path { busy_from: u64::MAX, ..PATH }), (1.0, 5 * 7));
    let queues = &[0.0, 20.0, 20.0, 0.0];
    assert_eq!(survey(Path { queues, slowness: |_, _| None, ..PATH }), (1.0, 5 * 4));
}

#[test]
fn an_answer_that_quotes_no_token_needs_a_scout_that_is_alone() {
    let (mut hops, second) = (Hops::default(), 1_000_000_000);
    assert_eq!(hops.only_scout(0), None);
    assert!(hops.scout(second, 1, 11).is_some() && hops.scout(2 * second, 2, 22).is_some());
    assert_eq!(
        [0, 2 * second, 3 * second].map(|since| hops.only_scout(since)),
        [None, Some(22), None]
    );
}
