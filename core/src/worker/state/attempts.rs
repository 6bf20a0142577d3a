//! Starting attempts, and turning their results into settlements.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    WorkerState,
    job::{DeliveryState, Job, Stage},
    scheduler::Keyed,
    settle_queue::Action,
};
use crate::{
    message::Message,
    outcome::{Fault, Health, Outcome, Report},
    transport::{Capabilities, DEAD_LETTERED},
    worker::{
        attempt::{Attempt, AttemptResult},
        policy::{NextStart, SuspectResult, can_block_key},
    },
};

impl WorkerState {
    /// How many attempts could start now.
    pub(in crate::worker) fn startable(&self) -> usize {
        // An acked job has passed the throttle, and nothing may hold back the only copy.
        if self.settings.at_most_once {
            return self.at_most_once.ready_count();
        }
        let ready = match self.next_start() {
            NextStart::First => self.scheduler.ready_count(),
            NextStart::Only(_) => 1,
            NextStart::Nothing => 0,
        };
        ready.min(self.free_slots())
    }

    fn next_start(&self) -> NextStart {
        self.crash_guard.next_start(|| self.scheduler.first().and_then(Job::receipt))
    }

    /// Whether the crash guard keeps the next job from starting.
    pub(in crate::worker) fn waits_for_crash_guard(&self) -> bool {
        self.next_start() == NextStart::Nothing
    }

    /// How many more attempts the concurrency and the throttle allow.
    pub(super) fn free_slots(&self) -> usize {
        // A runner that is aborted on another thread can still ask for one more attempt.
        if self.status.health == Health::Stopped {
            return 0;
        }
        let taken = self.status.running + self.at_most_once.unstored_dead_letters();
        let free = self.status.concurrency.saturating_sub(taken);
        free.min(self.throttle.permits()).saturating_sub(self.at_most_once.starting())
    }

    /// Starts the next attempt in a runner's slot, if one may start.
    pub(in crate::worker) fn start(&mut self, slot: usize, now: Instant) -> Option<Attempt> {
        let mut job = if self.settings.at_most_once {
            self.at_most_once.next_job()?
        } else if self.free_slots() > 0 {
            match self.next_start() {
                NextStart::First => self.scheduler.pop()?,
                NextStart::Only(it) => self.scheduler.pick(|job| job.receipt() == Some(it))?,
                NextStart::Nothing => return None,
            }
        } else {
            return None;
        };
        job.enter(Stage::Running);
        self.throttle.attempt_started(&mut job.breaker, now);
        self.status.running += 1;
        let over_crash_limit = job.receipt().and_then(|receipt| self.crash_guard.start(receipt));
        Some(Attempt { over_crash_limit, ..self.slots.insert(slot, job, now).attempt() })
    }

    /// Tells the circuit breaker of a retryable fault, before the attempt's
    /// [`finish`](Self::finish). Returns whether the message is suspended instead of retried.
    pub(in crate::worker) fn fault(&mut self, slot: usize, now: Instant) -> bool {
        let (Some(breaker), Some(job)) = (self.throttle.breaker(), self.slots.get_mut(slot)) else {
            return false;
        };
        let id = job.message.id().unwrap_or_default();
        breaker.retryable_fault(id, &mut job.breaker, now) && !self.settings.at_most_once
    }

    /// Ends the attempt in a runner's slot.
    pub(in crate::worker) fn finish(&mut self, slot: usize, result: AttemptResult, now: Instant) {
        let Some(mut job) = self.slots.take(slot, now) else { return };
        self.status.running -= 1;
        self.tell_policies(&job, &result);
        if job.delivery() == DeliveryState::Orphaned {
            return self.remove(job);
        }
        match result {
            AttemptResult::Decided(report, _) if report.outcome == Outcome::Handled => {
                job.enter(Stage::SettlingSuccess);
                self.scheduler.unlock(&job);
                self.ack(job, report);
            }
            AttemptResult::Decided(report, dead_letter) => self.failed(job, report, dead_letter),
            // The broker is not told, since some brokers count a released message as an attempt.
            AttemptResult::Suspended(wait) if !self.draining && !job.is_revoked() => {
                job.enter(Stage::Waiting);
                self.counters.uncounted_faults.increment(1);
                self.scheduler.suspend(job, now + wait);
            }
            AttemptResult::Suspended(_) | AttemptResult::Cancelled => {
                job.enter(Stage::SettlingFailure);
                self.release_followers(&job);
                self.queue_settlement(job, Action::Release, None);
            }
        }
    }

    /// Ends every attempt that is running or acked, in place of runners that were aborted.
    pub(in crate::worker) fn finish_all(
        &mut self,
        now: Instant,
        result_of: impl Fn(Attempt) -> AttemptResult,
    ) {
        for slot in 0..self.slots.len() {
            let running = self.slots.get_mut(slot).map(Job::attempt);
            if let Some(attempt) = running.or_else(|| self.start(slot, now)) {
                self.finish(slot, result_of(attempt), now);
            }
        }
    }

    fn tell_policies(&mut self, job: &Job, result: &AttemptResult) {
        self.prefetch.count_finished();
        if let Some(breaker) = self.throttle.breaker() {
            let to_resume = breaker.attempt_ended(job.breaker, result.is_success());
            (0..to_resume).for_each(|_| self.scheduler.resume_one());
        }
        if let Some(receipt) = job.receipt() {
            let result = match result {
                AttemptResult::Cancelled => SuspectResult::NotRun,
                _ if result.is_success() => SuspectResult::Handled,
                _ => SuspectResult::Failed,
            };
            self.crash_guard.clear_suspect(receipt, result);
        }
    }

    fn failed(&mut self, mut job: Job, report: Report, dead_letter: Option<Arc<Message>>) {
        job.enter(Stage::SettlingFailure);
        let action = match (dead_letter, report.outcome) {
            (Some(copy), Outcome::DeadLettered(reason))
                if self.settings.blocks_key_on_dead_letter
                    && can_block_key(&job.message, reason) =>
            {
                job.attempts = report.attempt | DEAD_LETTERED;
                Action::DeadLetterCopy(copy)
            }
            (Some(copy), _) => {
                self.at_most_once.dead_letter_queued(&job);
                Action::DeadLetter(copy)
            }
            (None, Outcome::Retrying(wait)) => {
                // A message in a newer format keeps its attempts for the version that can read it.
                if !report.fault().is_some_and(Fault::is_permanent) {
                    job.attempts = report.attempt;
                }
                self.retry_action(&mut job, wait)
            }
            // The message is discarded.
            (None, _) => return self.ack(job, report),
        };
        self.queue_settlement(job, action, Some(report));
    }

    /// Chooses where a failed job waits for its retry. It waits in the worker if giving it back to
    /// the broker would put its key out of order, or cost the rest of its key an attempt.
    ///
    /// The second reason holds only while the buffer has room to spare, since other keys must not
    /// wait for the sake of this key's attempts.
    pub(super) fn retry_action(&mut self, job: &mut Job, wait: Duration) -> Action {
        let Capabilities { retries_in_key_order, counts_deliveries, unordered, .. } =
            self.settings.capabilities;
        let moving =
            self.scheduler.ready_count() + self.status.running + self.settle_queue.ack_count();
        if unordered {
            job.enter(Stage::SettlingUnorderedRetry);
            self.scheduler.unlock(job);
            Action::Retry(wait)
        } else if (job.key().is_some() && !retries_in_key_order)
            || (counts_deliveries
                && self.scheduler.has_followers(job)
                && !self.prefetch.is_half_full(moving))
        {
            Action::Hold(wait)
        } else {
            self.release_followers(job);
            Action::Retry(wait)
        }
    }

    /// Queues the job's ack, unless it was acked before it ran.
    fn ack(&mut self, job: Job, report: Report) {
        if job.is_acked() {
            self.record(report);
            self.remove(job);
        } else {
            self.queue_settlement(job, Action::Ack, Some(report));
        }
    }
}
