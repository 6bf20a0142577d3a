//! Refuses settings that cannot work.

use std::time::Duration;

use super::Endpoint;
use crate::error::{Error, ErrorKind, Result};

const MAX_CONCURRENCY: usize = 65_536;

impl Endpoint {
    /// Checks the settings. The address is checked by its transport.
    pub(crate) fn check(&self) -> Result<()> {
        let is_own_address =
            |other: &Option<String>| match (self.address(), other.as_deref().map(str::parse)) {
                (Ok(own), Some(Ok(other))) => own.is_same_queue(&other),
                _ => false,
            };
        let problem = if !(1..=MAX_CONCURRENCY).contains(&self.limits.concurrency) {
            "the concurrency must be from 1 to 65,536"
        } else if self.limits.messages == 0 || self.limits.bytes == 0 {
            "the buffer must have room for a message"
        } else if self.retries.attempts == 0 {
            "there must be at least 1 attempt"
        } else if self.retries.min_backoff > self.retries.max_backoff {
            "the shortest back-off is longer than the longest"
        } else if self.retries.block_key_on_dead_letter
            && (self.retries.discard || self.retries.at_most_once)
        {
            "`block_key_on_dead_letter` cannot be combined with `discard` or `at_most_once`"
        } else if self.timeout == Some(Duration::ZERO) {
            "the timeout must be longer than zero"
        } else if self.rate_limit.is_some_and(|(count, period)| count == 0 || period.is_zero()) {
            "a rate limit needs at least 1 attempt, in a period longer than zero"
        } else if self.circuit_breaker.is_some_and(|(count, pause)| count == 0 || pause.is_zero()) {
            "a circuit breaker needs at least 1 fault, and a pause longer than zero"
        } else if is_own_address(&self.dead_letter_address) || is_own_address(&self.report_address)
        {
            "an endpoint cannot send dead letters or reports to itself"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Config, problem))
    }

    /// Checks the settings of a direct endpoint. It refuses those that only a queue supports, if
    /// ignoring them would mislead.
    pub(crate) fn check_direct(&self) -> Result<()> {
        let for_queues = [
            (self.rate_limit.is_some(), "rate_limit"),
            (self.circuit_breaker.is_some(), "circuit_breaker"),
            (self.dead_letter_address.is_some(), "dead_letter_to"),
            (self.retries.block_key_on_dead_letter, "block_key_on_dead_letter"),
            (self.report_address.is_some(), "report_to"),
            (self.callbacks.wants_success(), "on_success"),
            (self.callbacks.wants_failure(), "on_failure"),
        ];
        for_queues.into_iter().find(|(is_set, _)| *is_set).map_or_else(
            || self.check(),
            |(_, name)| {
                let text = format!("`{name}` is for queues; on a direct endpoint, use a layer");
                Err(Error::new(ErrorKind::Config, text))
            },
        )
    }
}
