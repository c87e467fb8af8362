// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A pool's cells under every order in which CPUs may reach them.

#[allow(dead_code)]
#[path = "../src/pool/cells.rs"]
mod cells;

use cells::{Closed, Mark, Tally};
use loom::sync::atomic::AtomicU64;
use loom::sync::Arc;

/// Runs `action` on two CPUs at once, with their numbers.
fn race<S: Send + Sync + 'static, T: 'static>(shared: &Arc<S>, action: fn(&S, u64) -> T) -> [T; 2] {
    let theirs = shared.clone();
    let other = loom::thread::spawn(move || action(&theirs, 1));
    [action(shared, 0), other.join().unwrap()]
}

#[test]
fn no_link_time_is_sold_twice() {
    loom::model(|| {
        let link = Arc::new(Mark::default());
        let starts = race(&link, |it, cpu| [it.take(100 + 5 * cpu, 10), it.take(0, 10)]);
        let mut starts = starts.concat();
        starts.sort_unstable();
        assert!(starts[0] >= 100 && starts.windows(2).all(|it| it[1] - it[0] >= 10), "{starts:?}");
        assert_eq!(link.get(), starts[3] + 10);
    });
}

#[test]
fn a_mark_is_never_lowered() {
    loom::model(|| {
        let mark = Arc::new(Mark::default());
        let seen = race(&mark, |it, cpu| {
            it.raise(7 + cpu);
            it.get()
        });
        assert!(seen.iter().all(|&it| it >= 7 && mark.get() >= it));
    });
}

/// Counts the epochs that were closed in the thousands, beside the last one's sum.
fn report(tally: &Tally, tag: u32, epoch: u16, amount: u64) -> Option<u64> {
    let close = |it: Closed| it.result / 1000 * 1000 + 1000 + it.sums[0];
    tally.report(tally.subject(), (tag, epoch), [amount, 0, 0], close)
}

#[test]
fn an_epoch_is_closed_once_and_with_only_its_own_reports() {
    loom::model(|| {
        let tally = Arc::new(Tally::default());
        report(&tally, 1, 5, 100);
        let results = race(&tally, |it, cpu| report(it, 1, 6, 1 + cpu));
        assert!(results.iter().all(|it| matches!(it, Some(0 | 1100))), "{results:?}");
        assert_eq!([report(&tally, 1, 6, 0), report(&tally, 1, 7, 0)], [Some(1100), Some(2003)]);
    });
}

#[test]
fn a_report_from_a_cpu_that_is_an_epoch_behind_is_counted_once() {
    let orders: [fn(&Tally, u64) -> Option<u64>; 2] = [
        |it, cpu| report(it, 1, 5 + cpu as u16, 1 + cpu),
        |it, cpu| report(it, 1, 6 - cpu as u16, 1 + cpu),
    ];
    for order in orders {
        loom::model(move || {
            let tally = Arc::new(Tally::default());
            report(&tally, 1, 5, 100);
            race(&tally, order);
            let results = [6, 7, 8].map(|epoch| report(&tally, 1, epoch, 0).unwrap());
            assert_eq!(results.map(|it| it / 1000), [1, 2, 3]);
            assert_eq!(results.iter().map(|it| it % 1000).sum::<u64>(), 103);
        });
    }
}

#[test]
fn of_two_hosts_that_found_a_place_free_only_one_gets_it() {
    loom::model(|| {
        let tally = Tally::default();
        let shared = Arc::new((tally.subject(), tally));
        let results = race(&shared, |(free, it), cpu| {
            it.report(*free, (1 + cpu as u32, 5), [1 + cpu, 0, 0], |_| 999)
        });
        let winner = shared.1.subject().tag();
        assert_eq!(results.map(|it| it.is_some()), [winner == 1, winner == 2]);
        assert_eq!(report(&shared.1, winner, 6, 0), Some(1000 + u64::from(winner)));
    });
}
