//! Single-runner mode, for handlers so quick that one runner does better than several.
//!
//! Passing a message and the state's lock between two cores takes longer than a quick handler
//! does. So while handlers are quick and never wait, one runner takes every message.

use std::time::Duration;

use tokio::time::Instant;

/// The mean time of an attempt, with its decoding, below which a second thread gains nothing.
const QUICK: Duration = Duration::from_micros(4);
/// The credit at which the mode begins.
const MIN_CREDIT: Duration = Duration::from_millis(1);
/// The most credit, and so how long handlers that have turned slow run one at a time. It is longer
/// than the operating system keeps a thread off its core.
const MAX_CREDIT: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct SingleRunner {
    /// How much less time the latest attempts took than [`QUICK`] each.
    credit: Duration,
    /// Whether the mode is on. Only the driver turns it on, because it must set a timer to check it.
    is_on: bool,
    /// The slot of the runner that takes every message, and when it last took one.
    active: Option<(usize, Instant)>,
}

impl SingleRunner {
    /// How many runners are worth waking, on a runtime with so many threads.
    pub(super) fn runners_wanted(&self, threads: usize) -> usize {
        if self.is_on { usize::from(self.active.is_none()) } else { threads }
    }

    /// Whether this runner may start an attempt.
    pub(super) fn allows(&self, slot: usize) -> bool {
        self.active.is_none_or(|(active, _)| active == slot)
    }

    /// Notes that a runner has started an attempt. Returns whether it is the single runner.
    pub(super) fn start(&mut self, slot: usize, now: Instant) -> bool {
        self.active = self.is_on.then_some((slot, now));
        self.active.is_some()
    }

    /// Notes that a runner has nothing to do.
    pub(super) fn idle(&mut self, slot: usize) {
        self.active.take_if(|(active, _)| *active == slot);
    }

    /// Counts an attempt that never waited.
    pub(super) fn count(&mut self, elapsed: Duration) {
        self.credit = (self.credit + QUICK).saturating_sub(elapsed).min(MAX_CREDIT);
        if self.credit < MIN_CREDIT {
            (self.is_on, self.active) = (false, None);
        }
    }

    pub(super) fn end(&mut self) {
        *self = Self::default();
    }

    /// The driver's check, which turns the mode on, and turns it off if the single runner's handler
    /// blocks its thread. Returns when to check again. Tokio may not fire that timer while a thread
    /// is blocked, and then that one handler holds up the endpoint.
    pub(super) fn check(&mut self, has_work: bool, now: Instant) -> Option<Instant> {
        if self.active.is_some_and(|(_, since)| now >= since + MAX_CREDIT) {
            self.end();
        }
        self.is_on = self.credit >= MIN_CREDIT && (has_work || self.active.is_some());
        self.is_on.then(|| self.active.map_or(now, |(_, since)| since) + MAX_CREDIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turned_on(now: Instant) -> SingleRunner {
        let mut mode = SingleRunner::default();
        (0..10_000).for_each(|_| mode.count(QUICK / 2));
        assert!(
            !mode.start(0, now) && mode.runners_wanted(8) == 8,
            "the driver has not checked yet"
        );
        assert_eq!(mode.check(true, now), Some(now + MAX_CREDIT));
        assert!(mode.runners_wanted(8) == 1 && mode.start(3, now));
        mode
    }

    #[test]
    fn quick_handlers_get_one_runner_at_a_time() {
        let mut mode = turned_on(Instant::now());
        mode.idle(0);
        assert!(mode.allows(3) && !mode.allows(0) && mode.runners_wanted(8) == 0);
        mode.idle(3);
        assert!(mode.allows(0) && mode.runners_wanted(8) == 1);
    }

    #[test]
    fn handlers_that_turn_slow_soon_get_every_thread() {
        let mut mode = turned_on(Instant::now());
        (0..10).for_each(|_| mode.count(MAX_CREDIT / 10));
        assert!(mode.allows(0) && mode.runners_wanted(8) == 8);
    }

    #[test]
    fn a_handler_that_blocks_its_thread_ends_the_mode() {
        let now = Instant::now();
        let mut mode = turned_on(now);
        let due = mode.check(false, now).unwrap();
        assert_eq!(mode.check(true, due), None);
        assert!(mode.allows(0) && mode.runners_wanted(8) == 8);
    }
}
