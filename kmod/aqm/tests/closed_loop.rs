// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The controllers with senders that answer them: a sign or a gain that is wrong shows as an idle
//! link, a long queue or unequal rates. The guard is off, because it would hide that.

mod common;
#[path = "common/reno.rs"]
mod reno;

use aqm::laws::Controller;
use aqm_proto::shared::{BANDWIDTH, GUARD, LIMIT, PRESET};
use aqm_proto::{fifa, green, rtt, Opt};
use common::Qdisc;
use common::{Fifa, Green, Purple, TwoRegion};
use reno::{Figures, Sender};

const PAPER: (&Opt, u64) = (&PRESET, 1);

/// Flows with round trips from 20 to 200 ms.
fn spread(count: u32) -> Vec<Sender> {
    (0..count).map(|index| Sender::new(20 + 180 * index / (count - 1))).collect()
}

fn run<L: Controller>(options: &[(&Opt, u64)], senders: Vec<Sender>) -> Figures {
    let options = [&[(&BANDWIDTH, 1_250_000), (&GUARD, 0)], options].concat();
    reno::run(Qdisc::<L>::new(&options), senders)
}

#[track_caller]
fn assert_controls(it: &Figures, most_delay_ms: f64) {
    assert!(it.utilisation > 0.9 && it.delay_ms < most_delay_ms && it.overflows == 0, "{it:?}");
}

#[track_caller]
fn assert_evens_out<L: Controller>(options: &[(&Opt, u64)], flows: u32, least_jain: f64) {
    let figures = run::<L>(options, spread(flows));
    assert_controls(&figures, 30.0);
    assert!(figures.jain > least_jain, "{figures:?}");
}

#[test]
fn a_plain_base_controls_the_queue_but_favours_short_round_trips() {
    for base in 0..3 {
        let plain = [(&fifa::BASE, base), (&fifa::ALPHA, 0), (&fifa::BETA, 0)];
        let figures = run::<Fifa>(&plain, spread(20));
        assert_controls(&figures, 25.0);
        assert!(figures.jain < 0.8, "{figures:?}");
    }
}

#[test]
fn green_and_fifa_even_out_round_trips() {
    for flows in [8, 30] {
        assert_evens_out::<Green>(&[], flows, 0.95);
        (0..3).for_each(|base| assert_evens_out::<Fifa>(&[(&fifa::BASE, base)], flows, 0.95));
    }
}

#[test]
fn the_round_trip_alone_evens_them_out() {
    // Among many more, the equations count on timeouts, which these senders do not have.
    assert_evens_out::<Green>(&[(&rtt::TRIM, 0)], 8, 0.9);
    assert_evens_out::<Fifa>(&[(&rtt::TRIM, 0)], 8, 0.85);
}

#[test]
fn trim_alone_evens_them_out() {
    // The table is empty, so no flow has an RTT.
    let options = [(&rtt::SOURCE, 3), (&rtt::ROUNDS, 0)];
    assert_evens_out::<Green>(&options, 20, 0.9);
    assert_evens_out::<Fifa>(&options, 20, 0.9);
}

#[test]
fn green_controls_both_of_its_queues() {
    let mut senders = spread(20);
    senders.iter_mut().step_by(4).for_each(|it| it.tells_rtt = false);
    let figures = run::<Green>(&[(&green::TWO_QUEUES, 1), (&rtt::SOURCE, 1)], senders);
    assert_controls(&figures, 25.0);
    let second: f64 = figures.shares.iter().step_by(4).sum();
    assert!((0.2..0.3).contains(&second), "{figures:?}");
}

#[test]
fn purple_and_2rred_keep_a_short_queue_with_marks_and_with_drops() {
    for (flows, ecn) in [(8, false), (8, true), (30, false), (30, true)] {
        let senders = || spread(flows).into_iter().map(|it| Sender { ecn, ..it }).collect();
        assert_controls(&run::<Purple>(&[], senders()), 25.0);
        assert_controls(&run::<TwoRegion>(&[], senders()), 25.0);
    }
}

#[test]
fn the_published_green_fills_the_link_among_slow_flows() {
    let mut senders = vec![Sender::new(60), Sender::new(120)];
    senders.extend((0..40).map(|_| Sender { most_window: 1.0, ..Sender::new(400) }));
    let figures = run::<Green>(&[PAPER, (&LIMIT, 80)], senders);
    assert!(figures.utilisation > 0.85, "{figures:?}");
}

#[test]
fn the_published_bases_fill_the_link() {
    for base in 0..3 {
        let figures = run::<Fifa>(&[PAPER, (&fifa::BASE, base), (&LIMIT, 120)], spread(8));
        assert!(figures.utilisation > 0.85 && figures.delay_ms < 60.0, "{base}: {figures:?}");
    }
}

#[test]
fn preset_paper_gives_what_it_gave_in_earlier_releases() {
    fn figures<L: Controller>(more: &[(&Opt, u64)], ecn: bool) -> [u64; 3] {
        let senders = spread(12).into_iter().map(|it| Sender { ecn, ..it }).collect();
        let it = run::<L>(&[&[PAPER], more].concat(), senders);
        [it.utilisation * 1e5, it.delay_ms * 1e3, it.jain * 1e5].map(|it| it.round() as u64)
    }
    let got = [
        figures::<Green>(&[], false),
        figures::<Fifa>(&[(&fifa::BASE, 0)], false),
        figures::<Fifa>(&[(&fifa::BASE, 1)], true),
        figures::<Fifa>(&[(&fifa::BASE, 2)], false),
        figures::<Purple>(&[], true),
        figures::<TwoRegion>(&[], true),
    ];
    let released = [
        [99672, 39695, 77036],
        [99474, 17921, 95987],
        [100002, 53735, 97889],
        [99144, 20448, 97968],
        [99318, 20686, 76241],
        [100002, 54771, 85858],
    ];
    assert_eq!(got, released);
}
