//! Whether an attempt may start.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    circuit_breaker::{BreakerFlags, CircuitBreaker},
    prefetch::PREFETCH_WINDOW,
    rate_limit::RateLimit,
};

/// The pause, the rate limit and the circuit breaker, which can each hold back a message that is
/// ready and has a free slot.
pub(in crate::worker) struct Throttle {
    paused: bool,
    rate_limit: Option<RateLimit>,
    breaker: Option<CircuitBreaker>,
}

impl Throttle {
    pub(in crate::worker) fn new(
        rate_limit: Option<(u32, Duration)>,
        breaker: Option<(u32, Duration)>,
        now: Instant,
    ) -> Self {
        Self {
            paused: false,
            rate_limit: rate_limit.map(|(attempts, period)| RateLimit::new(attempts, period)),
            breaker: breaker.map(|(faults, pause)| CircuitBreaker::new(faults, pause, now)),
        }
    }

    pub(in crate::worker) fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
    }

    pub(in crate::worker) fn is_paused(&self) -> bool {
        self.paused
    }

    /// The circuit breaker, if there is one, to tell it how attempts end.
    pub(in crate::worker) fn breaker(&mut self) -> Option<&mut CircuitBreaker> {
        self.breaker.as_mut()
    }

    pub(in crate::worker) fn is_breaker_open(&self) -> bool {
        self.breaker.as_ref().is_some_and(CircuitBreaker::is_open)
    }

    /// How many attempts may start now.
    pub(in crate::worker) fn permits(&self) -> usize {
        let by_rate = self.rate_limit.as_ref().map_or(usize::MAX, RateLimit::permits);
        let by_breaker = self.breaker.as_ref().map_or(usize::MAX, CircuitBreaker::permits);
        if self.paused { 0 } else { by_rate.min(by_breaker) }
    }

    /// How many messages are worth having ready to start.
    pub(in crate::worker) fn prefetch_limit(&self) -> usize {
        let rate_limit = self.rate_limit.as_ref();
        let by_rate = rate_limit.map_or(usize::MAX, |it| it.permits_within(PREFETCH_WINDOW));
        // An open breaker wants a new message as a probe, since those that failed may all be bad.
        let by_breaker = if self.is_breaker_open() { 1 } else { usize::MAX };
        if self.paused { 0 } else { by_rate.min(by_breaker) }
    }

    /// Uses one permit.
    pub(in crate::worker) fn attempt_started(&mut self, job: &mut BreakerFlags, now: Instant) {
        if let Some(rate_limit) = &mut self.rate_limit {
            rate_limit.start(now);
        }
        if let Some(breaker) = &mut self.breaker {
            breaker.attempt_started(job);
        }
    }

    /// Fires the timers that are due. Returns whether to resume one suspended job. `has_ready` says
    /// whether any other job could start.
    pub(in crate::worker) fn advance(&mut self, now: Instant, has_ready: bool) -> bool {
        if let Some(rate_limit) = &mut self.rate_limit {
            rate_limit.advance(now);
        }
        self.breaker.as_mut().is_some_and(|breaker| breaker.advance(now, has_ready))
    }

    pub(in crate::worker) fn next_due(&self, has_suspended: bool) -> Option<Instant> {
        let breaker = self.breaker.as_ref().and_then(|breaker| breaker.next_due(has_suspended));
        self.rate_limit.as_ref().and_then(RateLimit::next_due).into_iter().chain(breaker).min()
    }
}
