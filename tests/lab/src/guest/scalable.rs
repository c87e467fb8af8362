// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A scalable sender, as L4S expects one (RFC 9331): paced, and with DCTCP's answer to marks (RFC 8257).
//!
//! DCTCP would take minutes to fill a long, fast path. So this one grows faster for each further round
//! trip without a mark.

use std::collections::VecDeque;
use std::time::Duration;

const INITIAL: f64 = 10.0;
/// It is paced, so its window can be less than a packet.
const LEAST: f64 = 0.25;
/// On a shorter path it gains no more rate in a second than on one of this round trip.
const LEAST_RTT: Duration = Duration::from_millis(25);
/// A round trip's weight in the share of packets that are marked.
const GAIN: f64 = 1.0 / 16.0;
/// After so many round trips without a mark, each further one adds this part of the window to its growth.
const CALM_ROUNDS: u32 = 4;
const HASTE: f64 = 0.002;
/// Without any answer for this long, it starts again.
const PATIENCE: Duration = Duration::from_secs(4);

/// What the receiver says of a packet, and when the sender hears it.
pub struct Answer {
    pub at: Duration,
    pub number: u64,
    pub marked: bool,
    pub rtt: Duration,
}

/// Counts in packets. The path keeps their order, so a gap in the answers is a loss.
pub struct Scalable {
    window: f64,
    starting: bool,
    /// The moving average of the share of packets that are marked.
    alpha: f64,
    rtt: Duration,
    /// The next number to be answered, and the first that was sent after the last reduction.
    expected: u64,
    recovery: u64,
    /// The number that ends this round trip, with its answers and its marks so far.
    round: (u64, u32, u32),
    calm_rounds: u32,
    heard: Duration,
    next: Duration,
    pub answers: VecDeque<Answer>,
}

impl Scalable {
    pub fn new(now: Duration, rtt: Duration) -> Self {
        Self {
            window: INITIAL,
            starting: true,
            alpha: 1.0,
            rtt: rtt.max(Duration::from_millis(1)),
            expected: 0,
            recovery: 0,
            round: (0, 0, 0),
            calm_rounds: 0,
            heard: now,
            next: now,
            answers: VecDeque::new(),
        }
    }

    /// When the packet after the `sent` ones leaves, if that is from `now` up to `until`.
    pub fn departure(&mut self, sent: u64, now: Duration, until: Duration) -> Option<Duration> {
        let mut at = self.next.max(now);
        loop {
            while let Some(answer) = self
                .answers
                .front()
                .is_some_and(|it| it.at <= at)
                .then(|| self.answers.pop_front())
                .flatten()
            {
                self.hear(&answer, sent);
            }
            if at > self.heard + PATIENCE {
                *self = Self { expected: sent, recovery: sent, ..Self::new(at, self.rtt) };
            }
            if at > until {
                return None;
            } else if ((sent - self.expected) as f64) < self.window + 1.0 {
                self.next = at + self.rtt.div_f64(self.window);
                return Some(at);
            }
            at = self.answers.front()?.at;
        }
    }

    fn hear(&mut self, answer: &Answer, sent: u64) {
        let lost = answer.number > self.expected.max(self.recovery);
        (self.heard, self.expected) = (answer.at, self.expected.max(answer.number + 1));
        self.rtt = (7 * self.rtt + answer.rtt.max(Duration::from_micros(100))) / 8;
        let (end, answers, marks) = self.round;
        self.round = (end, answers + 1, marks + u32::from(answer.marked));
        if answer.number >= end {
            self.alpha += GAIN * (f64::from(self.round.2) / f64::from(self.round.1) - self.alpha);
            (self.round, self.calm_rounds) = ((sent, 0, 0), self.calm_rounds + 1);
        }
        if !lost && !answer.marked {
            let haste = HASTE * f64::from(self.calm_rounds.saturating_sub(CALM_ROUNDS));
            let pace = self.rtt.div_duration_f64(LEAST_RTT).min(1.0).powi(2);
            self.window +=
                if self.starting { 1.0 } else { pace * (1.0 / self.window + haste).min(1.0) };
            return;
        }
        (self.starting, self.calm_rounds) = (false, 0);
        if answer.number >= self.recovery {
            let cut = if lost { 0.5 } else { self.alpha / 2.0 };
            (self.window, self.recovery) = ((self.window * (1.0 - cut)).max(LEAST), sent);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window after a minute at 30 ms in which one packet in so many is marked.
    fn window(one_in: u64) -> f64 {
        let (rtt, end) = (Duration::from_millis(30), Duration::from_secs(60));
        let (mut sender, mut number, mut sum) = (Scalable::new(Duration::ZERO, rtt), 0, 0.0);
        while let Some(at) = sender.departure(number, Duration::ZERO, end) {
            sender.answers.push_back(Answer {
                at: at + rtt,
                number,
                marked: number % one_in == 9,
                rtt,
            });
            (number, sum) = (number + 1, sum + sender.window);
        }
        sum / number as f64
    }

    #[test]
    fn it_gets_about_two_marks_in_a_round_trip_at_any_rate() {
        for one_in in [10, 100] {
            let marks = window(one_in) / one_in as f64;
            assert!((1.5..3.5).contains(&marks), "{marks}");
        }
    }
}
