//! Whether an attempt may start.

use std::time::Duration;

use tokio::time::Instant;

use super::{admit::HORIZON, breaker::Breaker, rate::Rate};

/// All that can hold back a message that is ready and has a free handler.
pub(super) struct Gate {
    pub(super) paused: bool,
    pub(super) breaker: Option<Breaker>,
    rate: Option<Rate>,
}

impl Gate {
    pub(super) fn new(
        rate: Option<(u32, Duration)>,
        breaker: Option<(u32, Duration)>,
        now: Instant,
    ) -> Self {
        Self {
            paused: false,
            breaker: breaker.map(|(faults, pause)| Breaker::new(faults, pause, now)),
            rate: rate.map(|(attempts, period)| Rate::new(attempts, period)),
        }
    }

    pub(super) fn is_tripped(&self) -> bool {
        self.breaker.as_ref().is_some_and(Breaker::is_open)
    }

    /// How many attempts may start now.
    pub(super) fn allowance(&self) -> usize {
        let by_rate = self.rate.as_ref().map_or(usize::MAX, Rate::allowance);
        let by_breaker = self.breaker.as_ref().map_or(usize::MAX, Breaker::allowance);
        if self.paused { 0 } else { by_rate.min(by_breaker) }
    }

    /// How many messages are worth having ready to start.
    pub(super) fn appetite(&self) -> usize {
        let by_rate = self.rate.as_ref().map_or(usize::MAX, |rate| rate.allowance_within(HORIZON));
        // The next probe: the messages that have failed may all be bad ones.
        let by_breaker = if self.is_tripped() { 1 } else { usize::MAX };
        if self.paused { 0 } else { by_rate.min(by_breaker) }
    }

    /// Counts a start. Returns whether it is a probe.
    pub(super) fn start(&mut self, now: Instant) -> bool {
        if let Some(rate) = &mut self.rate {
            rate.start(now);
        }
        self.breaker.as_mut().is_some_and(Breaker::start)
    }

    /// Returns whether one of the breaker's pauses has ended.
    pub(super) fn advance(&mut self, now: Instant) -> bool {
        if let Some(rate) = &mut self.rate {
            rate.advance(now);
        }
        self.breaker.as_mut().is_some_and(|breaker| breaker.advance(now))
    }

    pub(super) fn next_due(&self, has_benched: bool) -> Option<Instant> {
        let breaker = self.breaker.as_ref().and_then(|breaker| breaker.next_due(has_benched));
        self.rate.as_ref().and_then(Rate::next_due).into_iter().chain(breaker).min()
    }
}
