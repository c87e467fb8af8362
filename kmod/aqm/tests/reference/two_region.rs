// SPDX-License-Identifier: GPL-2.0 OR MIT

//! 2RegionRED, sections 4.3 and 5.2.

use super::*;
use aqm_proto::shared::LIMIT;
use aqm_proto::two_region::*;
use common::{assert_within, options, TwoRegion};

fn thresholds(queue: &Qdisc<TwoRegion>) -> [u64; 4] {
    [&BMIN, &BFLAT, &BTARGET, &BMAX].map(|it| queue.option(it))
}

#[test]
fn thresholds_match_the_thesis() {
    // Tables 6.1 and 6.4.
    for (mbit, bmin, bflat, pipe) in
        [(155, 89, 134, 1292), (622, 357, 446, 5183), (1000, 575, 687, 8333)]
    {
        for preset in [0, 1] {
            let [min, flat, target, max] =
                thresholds(&Qdisc::fifo(&[(&PRESET, preset), (&CAPACITY, mbit * MBIT)]));
            assert!(
                min.abs_diff(bmin) <= 1 && flat.abs_diff(bflat) <= 1 && max == pipe,
                "{min} {flat} {max}"
            );
            assert!(preset == 0 || target == flat + 100);
        }
    }
    // W in Tables 4.1, 8.1 and 8.2.
    for (mbit, flows, window) in
        [(1000, 2, 3333), (1000, 40, 140), (1000, 200, 28), (155, 20, 44), (622, 100, 35)]
    {
        let queue = Qdisc::fifo(&[PAPER, (&CAPACITY, mbit * MBIT), (&N_BMIN, flows)]);
        assert_eq!(thresholds(&queue)[0], window);
    }
    // N_1DPR in Table 4.2.
    for (mbit, flows) in [(100_000, 745.4), (10_000, 235.7), (60, 18.3), (10, 7.5)] {
        let [min, flat, ..] = thresholds(&Qdisc::fifo(&[PAPER, (&CAPACITY, mbit * MBIT)]));
        assert!(((flat - min) as f64 - 1.5 * flows).abs() <= 1.0, "{mbit}: {min} {flat}");
    }
}

#[test]
fn thresholds_stay_ordered_at_every_rate() {
    for (preset, step) in
        [0, 1].into_iter().flat_map(|preset| (0..150).map(move |step| (preset, step)))
    {
        let queue =
            Qdisc::fifo(&[(&PRESET, preset), (&CAPACITY, (8000.0 * 1.1f64.powi(step)) as u64)]);
        let all = thresholds(&queue);
        assert!(
            all[0] >= 1 && all.is_sorted_by(|a, b| a < b) && all[3] <= queue.option(&LIMIT),
            "{all:?}"
        );
    }
}

#[test]
fn thresholds_fit_slow_links_small_buffers_and_named_values() {
    let cases: [(Options<'_>, [u64; 4]); 6] = [
        // DB is 500: the defaults leave 3.6% of it for growth, and 1.2% more to the target.
        (&[], [34, 52, 58, 500]),
        (&[PAPER], [34, 62, 162, 500]),
        // A fifth of the buffer each for Bmin and for growth, and the target half way to Bmax.
        (&[PAPER, (&LIMIT, 100)], [20, 40, 70, 100]),
        (&[PAPER, (&BFLAT, 200)], [34, 200, 300, 800]),
        (&[PAPER, (&BMAX, 20)], [17, 18, 19, 20]),
        (&[PAPER, (&BMIN, 5000)], [5000, 5001, 5002, 5003]),
    ];
    for (named, want) in cases {
        let queue = marking(&[&[(&CAPACITY, 60 * MBIT)], named].concat());
        let got = thresholds(&queue);
        if want[0] == 5000 {
            assert!(got[0] == 5000 && got.is_sorted_by(|a, b| a < b), "{got:?}");
        } else {
            assert_eq!(got, want);
        }
        assert_eq!(queue.law().setpoint(), 1500 * got[2]);
    }
    for (bmax, fits) in [(12, false), (13, true)] {
        let named = options(&[(&BMIN, 10), (&BMAX, bmax)]);
        assert_eq!(Qdisc::<TwoRegion>::try_new(&named).is_ok(), fits);
    }
}

const LEVELS: Options<'_> = &[(&BMIN, 10), (&BFLAT, 20), (&BTARGET, 25), (&BMAX, 50)];

#[test]
fn each_region_has_its_signals() {
    let mut queue = marking::<TwoRegion>(&[LEVELS, &[PAPER]].concat());
    let mut settled = |standing, region| {
        signal_rates(&mut queue, &[0], standing, 2000);
        assert_eq!(queue.stat(&REGION), region);
        let singles = queue.stat(&LOW_SIGNALS);
        let signals: Vec<u32> =
            (0..8000).filter(|_| queue.meet(GAP, standing, &packet(0)).1).collect();
        let singles = queue.stat(&LOW_SIGNALS) - singles;
        assert_eq!(singles, if region == 1 { signals.len() as u64 } else { 0 });
        signals
    };
    assert_eq!(settled(9, 0), []);
    // One signal, then 1.5 to 2 RTTs of silence, to the end of a slot.
    let gaps: Vec<u32> = settled(10, 1).windows(2).map(|pair| pair[1] - pair[0]).collect();
    let (least, most) = (*gaps.iter().min().unwrap(), *gaps.iter().max().unwrap());
    assert!((150..165).contains(&least) && (190..208).contains(&most), "{gaps:?}");
    // A steady queue below the target leaves the rate at its start, one in a pipeful.
    for (standing, region, rate) in [(20, 2, 0.01), (49, 2, 0.1), (50, 3, 0.1), (75, 3, 0.55)] {
        assert_within(settled(standing, region).len() as f64 / 8000.0, rate, 0.02);
    }
}

/// A qdisc that shapes shows its law every packet, so the slots begin with the first.
const AWAKE: (&Opt, u64) = (&BANDWIDTH, 12 * MBIT);

/// A queue that swings slowly between 0 and `most` packets, with a ripple.
fn swinging(index: usize, period: usize, most: usize) -> usize {
    (index % period).min(period - index % period) * 2 * most / period + index % 7
}

#[test]
fn the_estimators_follow_chapter_5() {
    for estimator in 0..3 {
        // Slots of ten packets, and an average over the 150 in a round trip.
        let mut queue =
            marking::<TwoRegion>(&[PAPER, AWAKE, (&RTT, 150_000), (&ESTIMATOR, estimator)]);
        let (mut found, mut average) = (vec![0.0], 0.0f64);
        queue.enqueue(&packet(0));
        for index in 1..=4000 {
            let now = queue.meet(GAP, 1 + swinging(index, 1500, 200), &packet(0)).0;
            found.push(now);
            average += (now - average) / 150.0;
            average = if estimator == 2 { average.min(now) } else { average };
            let least = found.iter().rev().take(150).copied().fold(f64::MAX, f64::min);
            let want = if estimator == 0 { least } else { average };
            let got = || queue.stat(&PERSISTENT) as f64;
            assert!(index % 10 != 0 || (got() - want).abs() < 0.51, "{estimator}: {}", got());
        }
        // An idle link counts as packets that found no queue.
        queue.meet(Nanos::millis(160), 0, &packet(0));
        let left = if estimator == 1 { average * (1.0f64 - 1.0 / 150.0).powi(151) } else { 0.0 };
        assert_eq!(queue.stat(&PERSISTENT), left.round() as u64);
        let shown = queue.engine.options().get(WEIGHT.attribute);
        assert_eq!(shown, (estimator != 0).then_some(6_666_667));
    }
}

/// DB, and Bflat, Btarget and Bmax.
const PIPE: f64 = 1500.0;
const HIGH: [f64; 3] = [100.0, 200.0, 700.0];

/// The variables of Figure 4-7.
struct High {
    ppd: f64,
    ppd_old: f64,
    window: f64,
    queue_old: f64,
}

impl High {
    fn adjust(&mut self, queue: f64, published: bool) {
        let [_, target, max] = HIGH;
        let (distance, growth) = (queue - target, queue - self.queue_old);
        let effective = 0.5 * self.ppd + 0.5 * self.ppd_old;
        self.window = 0.9 * self.window + 0.1 * (2.0 / 3.0 * effective).sqrt();
        let original = (PIPE + self.queue_old) / effective;
        let change = match published {
            true => (growth + distance.max(0.0) / (max - target) * distance) / self.window,
            false => {
                ((0.5 * growth + 0.1 * distance) / self.window).clamp(-original / 4.0, original)
            }
        };
        let ppd = (PIPE + self.queue_old) / (original + change).max(0.0);
        (self.ppd_old, self.queue_old) = (self.ppd, queue);
        self.ppd = ppd.clamp(if published { 10.0 } else { 4.0 }, PIPE);
    }
}

#[test]
fn the_high_region_follows_figure_4_7() {
    for published in [true, false] {
        let [flat, target, max] = HIGH.map(|it| it as u64);
        let mut queue = marking::<TwoRegion>(&[
            (&PRESET, published.into()),
            (&BANDWIDTH, 120 * MBIT),
            (&RTT, 150_000),
            (&BMIN, 50),
            (&BFLAT, flat),
            (&BTARGET, target),
            (&BMAX, max),
        ]);
        queue.enqueue(&packet(0));
        let (mut minima, mut high) = (vec![0.0; 15], None::<High>);
        let (mut intervals, mut adjusted) = (Vec::new(), 0);
        let mut last = (0, None);
        for slot in 1..1700 {
            // Up in a leap and then slowly, down, under Bflat for a while, and up again.
            let standing = match slot {
                ..700 => 150 + swinging(slot, 700, 400),
                700..1400 => 60,
                _ => 300 + slot % 50,
            };
            let arrive = |_| queue.meet(Nanos::micros(100), standing, &packet(0)).0;
            let found: Vec<f64> = (0..100).map(arrive).collect();
            minima.push(found.iter().copied().fold(f64::MAX, f64::min));
            let recent = &minima[minima.len() - 15..];
            let least = recent.iter().copied().fold(f64::MAX, f64::min);
            let estimate = if published { least } else { recent.iter().sum::<f64>() / 15.0 };
            let inside = least >= HIGH[0];
            // The interval is random, so the model adjusts whenever the law has.
            let state = (queue.stat(&WINDOW), inside.then(|| queue.stat(&PROBABILITY)));
            let moved = state.0 != last.0 || state.1.zip(last.1).is_some_and(|(a, b)| a != b);
            match &mut high {
                Some(_) if published && !inside => high = None,
                Some(it) if moved => {
                    it.adjust(estimate, published);
                    intervals.push(slot - adjusted);
                    high.take_if(|it| !inside && it.ppd == PIPE);
                }
                None if inside => {
                    let window = (2.0 / 3.0 * PIPE).sqrt();
                    high = Some(High { ppd: PIPE, ppd_old: PIPE, window, queue_old: estimate });
                }
                _ => {}
            }
            (last, adjusted) = (state, if moved { slot } else { adjusted });
            // The defaults remember the rate under Bflat, where it fades with the queue.
            let fade = if inside { 1.0 } else { (found[99] / HIGH[0]).min(1.0) };
            let (window, rate) = high.as_ref().map_or((0.0, 0.0), |it| (it.window, fade / it.ppd));
            assert_agrees(queue.decimal(&WINDOW), window, 0.001);
            assert_agrees(queue.decimal(&PROBABILITY), rate, 0.002);
        }
        // Table 6.4: 0.96 to 1.44 round trips, here of 15 slots.
        assert_eq!((intervals.iter().min(), intervals.iter().max()), (Some(&15), Some(&22)));
    }
}
