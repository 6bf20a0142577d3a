//! Whether one runner does better than several.
//!
//! Passing a message and the ledger's lock between two cores takes longer than a quick handler
//! does. So while handlers are quick and never wait, one runner takes every message.

use std::time::Duration;

use tokio::time::Instant;

/// The mean time of an attempt, with its decoding, below which a second thread gains nothing.
const QUICK: Duration = Duration::from_micros(4);
/// The credit at which one runner takes over.
const EARNED: Duration = Duration::from_millis(1);
/// The most credit, and so how long handlers that have turned slow run one at a time. It is longer
/// than the system keeps a thread from its core.
const PATIENCE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Solo {
    /// How far ahead of the [`QUICK`] pace the latest attempts are.
    credit: Duration,
    /// Whether the driver has seen the credit, and will look again. Only then may a solo begin.
    is_on: bool,
    /// The runner that takes every message, and when it last took one.
    soloist: Option<(usize, Instant)>,
}

impl Solo {
    /// How many runners are worth waking, on a runtime with so many threads.
    pub(super) fn wanted(&self, threads: usize) -> usize {
        if self.is_on { usize::from(self.soloist.is_none()) } else { threads }
    }

    pub(super) fn admits(&self, slot: usize) -> bool {
        self.soloist.is_none_or(|(soloist, _)| soloist == slot)
    }

    /// Notes that a runner which it admits has started an attempt. Returns whether as the soloist.
    pub(super) fn start(&mut self, slot: usize, now: Instant) -> bool {
        self.soloist = self.is_on.then_some((slot, now));
        self.soloist.is_some()
    }

    /// Notes that a runner has nothing to do.
    pub(super) fn rest(&mut self, slot: usize) {
        self.soloist.take_if(|(soloist, _)| *soloist == slot);
    }

    /// Counts an attempt that never waited.
    pub(super) fn count(&mut self, elapsed: Duration) {
        self.credit = (self.credit + QUICK).saturating_sub(elapsed).min(PATIENCE);
        if self.credit < EARNED {
            (self.is_on, self.soloist) = (false, None);
        }
    }

    pub(super) fn end(&mut self) {
        *self = Self::default();
    }

    /// The driver's look, which lets a solo begin, and ends one whose handler blocks its thread.
    /// Returns when to look again. Tokio may not fire that timer while a thread is blocked, and then
    /// this one call holds up the endpoint.
    pub(super) fn watch(&mut self, has_work: bool, now: Instant) -> Option<Instant> {
        if self.soloist.is_some_and(|(_, since)| now >= since + PATIENCE) {
            self.end();
        }
        self.is_on = self.credit >= EARNED && (has_work || self.soloist.is_some());
        self.is_on.then(|| self.soloist.map_or(now, |(_, since)| since) + PATIENCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn playing(now: Instant) -> Solo {
        let mut solo = Solo::default();
        (0..10_000).for_each(|_| solo.count(QUICK / 2));
        assert!(!solo.start(0, now) && solo.wanted(8) == 8, "nobody is watching yet");
        assert_eq!(solo.watch(true, now), Some(now + PATIENCE));
        assert!(solo.wanted(8) == 1 && solo.start(3, now));
        solo
    }

    #[test]
    fn quick_handlers_get_one_runner_at_a_time() {
        let mut solo = playing(Instant::now());
        solo.rest(0);
        assert!(solo.admits(3) && !solo.admits(0) && solo.wanted(8) == 0);
        solo.rest(3);
        assert!(solo.admits(0) && solo.wanted(8) == 1);
    }

    #[test]
    fn handlers_that_turn_slow_soon_get_every_thread() {
        let mut solo = playing(Instant::now());
        (0..10).for_each(|_| solo.count(PATIENCE / 10));
        assert!(solo.admits(0) && solo.wanted(8) == 8);
    }

    #[test]
    fn a_handler_that_blocks_its_thread_ends_the_solo() {
        let now = Instant::now();
        let mut solo = playing(now);
        let due = solo.watch(false, now).unwrap();
        assert_eq!(solo.watch(true, due), None);
        assert!(solo.admits(0) && solo.wanted(8) == 8);
    }
}
