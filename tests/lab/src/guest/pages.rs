// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Page loads: a group's flows are the objects of one page, which is loaded again and again.

use std::time::Duration;

/// When something began, and how long it took.
pub type Completion = (Duration, Duration);

/// A size from a log-normal distribution.
pub fn log_normal(random: &mut fastrand::Rng, median: u64, sigma: f64) -> u64 {
    let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
    let normal = radius * (std::f64::consts::TAU * random.f64()).cos();
    1 + (median as f64 * (sigma * normal).exp()) as u64
}

pub struct Page {
    /// When the present load began, or the next will.
    pub began: Duration,
    objects: usize,
    interval: Duration,
    /// The objects of this load that have yet to end.
    pub missing: usize,
}

impl Page {
    pub fn new(began: Duration, objects: usize, interval: Duration) -> Self {
        Self { began, objects, interval, missing: objects }
    }

    /// Draws the size of a flow's object. It does not depend on how earlier loads went, so every
    /// qdisc meets the same pages.
    pub fn size(&self, seed: u64, flow: usize, median: u64, sigma: f64) -> u64 {
        let seed = seed ^ ((self.began.as_millis() as u64) << 32) ^ ((flow as u64) << 8);
        log_normal(&mut fastrand::Rng::with_seed(seed), median, sigma)
    }

    /// Counts an object that has ended. After the last, the next load takes the next free turn.
    pub fn finish_object(&mut self, now: Duration) -> Option<Completion> {
        self.missing -= 1;
        let (began, took) = (self.began, now.saturating_sub(self.began));
        (self.missing == 0).then(|| {
            self.began += self.interval * (1 + took.div_duration_f64(self.interval) as u32);
            self.missing = self.objects;
            (began, took)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_ends_with_its_last_object_and_a_slow_one_skips_turns() {
        let [one, two, six, seven] = [1, 2, 6, 7].map(Duration::from_secs);
        let mut page = Page::new(one, 2, two);
        assert_eq!(page.finish_object(two), None);
        assert_eq!(page.finish_object(six), Some((one, six - one)));
        assert_eq!((page.began, page.missing), (seven, 2));
    }
}
