//! Whether a message whose attempt has failed is retried, dead-lettered or discarded.

use std::{sync::Arc, time::Duration};

use crate::{
    endpoint::Retries,
    message::Message,
    outcome::{DeadLetter, Fault, Outcome, Reason, Report, RetryAction},
    transport::{Address, MAX_WAIT, backoff},
    worker::attempt::{Attempt, AttemptResult},
};

/// Turns a handler's fault into the result of its attempt, and logs the decision.
#[derive(Clone)]
pub(in crate::worker) struct RetryPolicy {
    retries: Retries,
    address: Address,
}

impl RetryPolicy {
    pub(in crate::worker) fn new(retries: Retries, address: Address) -> Self {
        Self { retries, address }
    }

    /// `is_cancelled` says whether a shutdown has cancelled the handlers. `breaker_suspends` is
    /// called for a retryable fault, and says whether the circuit breaker keeps it from counting.
    pub(in crate::worker) fn classify(
        &self,
        attempt: Attempt,
        fault: Fault,
        elapsed: Duration,
        is_cancelled: bool,
        breaker_suspends: impl FnOnce() -> bool,
    ) -> AttemptResult {
        // Under at most once a cancelled message cannot be released, so it is dead-lettered.
        if is_cancelled && !self.retries.at_most_once {
            return AttemptResult::Cancelled;
        }
        let error = fault.summary();
        let Attempt { message, number, .. } = &attempt;
        let (address, id, op) = (&self.address, message.id(), message.op());
        let key = message.key_for_log();
        let key = key.as_deref();
        let least_wait = match fault.retry_action() {
            RetryAction::Retry => Some(Duration::ZERO),
            RetryAction::RetryAfter(wait) => Some(wait.min(MAX_WAIT)),
            RetryAction::GiveUp(_) => None,
        };
        if let Some(wait) = least_wait
            && breaker_suspends()
        {
            tracing::warn!(%address, id, op, key, attempt = number, error, "will retry, uncharged");
            return AttemptResult::Suspended(wait);
        }
        let outcome = self.retries.decide(fault.retry_action(), *number, fastrand::f64());
        let mut dead_letter = None;
        match outcome {
            Outcome::DeadLettered(reason) => {
                tracing::error!(
                    %address, id, op, key, attempt = number, %reason, error,
                    "dead-lettering; mend the cause, then `wirecall dlq redrive`",
                );
                let blocks_key =
                    self.retries.block_key_on_dead_letter && can_block_key(message, reason);
                let source = address.to_string();
                let copy = DeadLetter::copy(message, reason, error, *number, source, blocks_key);
                dead_letter = Some(Arc::new(copy));
            }
            Outcome::Discarded(reason) => {
                tracing::error!(%address, id, op, key, attempt = number, %reason, error, "discarding");
            }
            Outcome::Retrying(wait) => {
                tracing::warn!(%address, id, op, key, attempt = number, ?wait, error, "will retry");
            }
            Outcome::Handled => {}
        }
        let report = Report { fault: Some(Arc::new(fault)), ..attempt.report(outcome, elapsed) };
        AttemptResult::Decided(report, dead_letter)
    }
}

/// Whether the dead letter of `message` blocks its key, on an endpoint that asks for that.
pub(in crate::worker) fn can_block_key(message: &Message, reason: Reason) -> bool {
    message.key_bytes().is_some() && reason != Reason::Skipped
}

impl Retries {
    /// `attempt` counts from 1, and `jitter` is from 0 to 1.
    fn decide(&self, action: RetryAction, attempt: u32, jitter: f64) -> Outcome {
        let give_up = if self.discard { Outcome::Discarded } else { Outcome::DeadLettered };
        match action {
            // A later version can read the message, so it waits in the queue and is not discarded.
            RetryAction::GiveUp(Reason::NewerFormat) if self.discard && !self.at_most_once => {
                Outcome::Retrying(self.max_backoff.max(Duration::from_secs(1)))
            }
            RetryAction::GiveUp(reason) => give_up(reason),
            _ if self.at_most_once || attempt >= self.attempts => give_up(Reason::Exhausted),
            RetryAction::RetryAfter(wait) => Outcome::Retrying(wait.min(MAX_WAIT)),
            RetryAction::Retry => {
                Outcome::Retrying(backoff(self.min_backoff, self.max_backoff, attempt, jitter))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn duration() -> impl Strategy<Value = Duration> {
        prop_oneof![0..1000u64, 0..10_000_000_000u64, 0..MAX_WAIT.as_nanos() as u64]
            .prop_map(Duration::from_nanos)
    }

    fn policy() -> impl Strategy<Value = Retries> {
        (1..80u32, duration(), duration(), any::<bool>()).prop_map(|(attempts, a, b, discard)| {
            let (min_backoff, max_backoff) = (a.min(b), a.max(b));
            Retries {
                at_most_once: false,
                crashes: 3,
                attempts,
                min_backoff,
                max_backoff,
                discard,
                block_key_on_dead_letter: false,
            }
        })
    }

    fn end(policy: Retries, reason: Reason) -> Outcome {
        if policy.discard { Outcome::Discarded(reason) } else { Outcome::DeadLettered(reason) }
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn a_failing_message_runs_exactly_its_attempts_with_growing_bounded_waits(
            policy in policy(),
            jitter in 0.0..=1.0,
        ) {
            let mut last = Duration::ZERO;
            for attempt in 1..policy.attempts {
                let Outcome::Retrying(wait) = policy.decide(RetryAction::Retry, attempt, jitter) else {
                    panic!("gave up at attempt {attempt}");
                };
                prop_assert!((policy.min_backoff..=policy.max_backoff).contains(&wait));
                prop_assert!(wait >= last.mul_f64(0.9999));
                let doubled = policy.min_backoff.as_secs_f64() * 2f64.powi(attempt.min(64) as i32 - 1);
                let least = doubled.min(policy.max_backoff.as_secs_f64() / 1.5);
                prop_assert!(wait.as_secs_f64() >= least * 0.999 - 2e-9, "{wait:?} < {least}");
                last = wait;
            }
            for attempt in [policy.attempts, u32::MAX] {
                let outcome = policy.decide(RetryAction::Retry, attempt, jitter);
                prop_assert_eq!(outcome, end(policy, Reason::Exhausted));
            }
        }

        #[test]
        fn a_named_wait_is_kept_but_uses_an_attempt(policy in policy(), wait in duration()) {
            let outcome = policy.decide(RetryAction::RetryAfter(wait), 1, 0.5);
            let last = policy.attempts == 1;
            let expected = if last { end(policy, Reason::Exhausted) } else { Outcome::Retrying(wait) };
            prop_assert_eq!(outcome, expected);
        }

        #[test]
        fn a_permanent_fault_and_at_most_once_never_retry(policy in policy(), attempt in 1..9u32) {
            let outcome = policy.decide(RetryAction::GiveUp(Reason::Rejected), attempt, 0.5);
            prop_assert_eq!(outcome, end(policy, Reason::Rejected));
            let once = Retries { at_most_once: true, ..policy };
            prop_assert_eq!(once.decide(RetryAction::Retry, attempt, 0.5), end(policy, Reason::Exhausted));
        }
    }
}
