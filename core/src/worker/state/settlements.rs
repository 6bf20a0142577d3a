//! Sending acks, releases, retries and dead letters in batches, and applying the broker's results.

use std::mem;

use tokio::time::Instant;

use super::{
    WorkerState,
    job::{Job, Stage},
    settle_queue::{Action, BatchKind, PendingSettlement},
};
use crate::{
    error::{Error, ErrorKind, Result},
    outcome::{Outcome, Reason, Report},
    transport::{MAX_WAIT, Settlement},
    worker::policy::SuspectResult,
};

impl WorkerState {
    /// `report` is of the attempt that led to the settlement, if one did.
    pub(super) fn queue_settlement(&mut self, job: Job, action: Action, report: Option<Report>) {
        if let (Stage::Returning, Some(receipt)) = (job.stage(), job.receipt()) {
            self.crash_guard.clear_suspect(receipt, SuspectResult::NotRun);
        }
        self.settle_queue.push(PendingSettlement::new(job, action, report));
    }

    /// Gives jobs that were taken out of the scheduler back to the broker.
    pub(super) fn release(&mut self, jobs: Vec<Job>) {
        for mut job in jobs {
            job.enter(Stage::Returning);
            self.queue_settlement(job, Action::Release, None);
        }
    }

    /// Releases the later messages of a job's key. A job that goes back to the broker must take
    /// them along, or they would run ahead of it.
    pub(super) fn release_followers(&mut self, job: &Job) {
        // A revoked job's followers are released already. Any that it has now were delivered
        // afterwards, in their right order, and releasing them would let later ones overtake them.
        if !job.is_revoked() {
            let followers = self.scheduler.take_followers(job);
            self.release(followers);
        }
    }

    pub(super) fn next_batch(&mut self, kind: BatchKind, now: Instant) -> Option<Vec<Settlement>> {
        if self.crash_guard.is_lowering() {
            return None;
        }
        let more_to_come = self.status.running + self.scheduler.ready_count() > 0 && !self.draining;
        // Only plain acks may wait to fill a request. Under at most once a handler waits for each
        // ack, and a key waits for each retry or dead letter.
        let may_linger = more_to_come && kind == BatchKind::Ack && !self.settings.at_most_once;
        let multiple = if may_linger { self.settings.request_size() } else { 1 };
        self.settle_queue.next_batch(kind, multiple, now)
    }

    /// Applies the broker's results for a batch. Returns the last error that is worth logging.
    pub(super) fn settled(
        &mut self,
        kind: BatchKind,
        results: Vec<Result<()>>,
        now: Instant,
    ) -> Option<Error> {
        let (mut refused, mut last_error) = (Vec::new(), None);
        let mut results = results.into_iter();
        for pending in self.settle_queue.take_in_flight(kind) {
            let missing = || Err(Error::new(ErrorKind::Other, "the transport gave no result"));
            let Err(error) = results.next().unwrap_or_else(missing) else {
                self.confirmed(pending, now);
                continue;
            };
            let broker_has_it = !pending.job.is_acked();
            if broker_has_it && error.kind() == ErrorKind::Stale {
                self.abandon(pending.job);
                continue;
            }
            last_error = Some(error);
            // A retry or a dead letter that cannot be stored need not hold up a shutdown.
            if broker_has_it && self.draining && kind != BatchKind::Ack {
                self.abandon(pending.job);
            } else {
                refused.push(pending);
            }
        }
        if let Some(error) = last_error.clone().filter(|_| !refused.is_empty()) {
            self.settle_queue.defer(refused, error, now);
        }
        last_error
    }

    fn confirmed(&mut self, pending: PendingSettlement, now: Instant) {
        let PendingSettlement { mut job, action, report, .. } = pending;
        let outcome = report.as_ref().map(Report::outcome);
        match (&action, outcome, job.receipt()) {
            (
                Action::DeadLetter(_) | Action::DeadLetterCopy(_),
                Some(Outcome::DeadLettered(Reason::Crashed)),
                Some(receipt),
            )
            | (Action::Ack, Some(Outcome::Discarded(Reason::Crashed)), Some(receipt)) => {
                self.crash_guard.reset_count(receipt, &job.message);
            }
            _ => {}
        }
        match action {
            Action::DeadLetter(_) if self.settings.forwards_dead_letters && !job.is_acked() => {
                return self.queue_settlement(job, Action::Ack, report);
            }
            Action::DeadLetterCopy(_) => {
                let action = self.retry_action(&mut job, MAX_WAIT);
                return self.queue_settlement(job, action, report);
            }
            Action::DeadLetter(_) => {
                self.at_most_once.dead_letter_stored(&job);
                self.remove(job);
            }
            Action::AckBeforeRun => self.at_most_once.ack_confirmed(job),
            Action::Hold(_) if self.draining || job.is_revoked() => {
                self.queue_settlement(job, Action::Release, None);
            }
            Action::Hold(wait) => {
                job.enter(Stage::Waiting);
                self.scheduler.hold(job, now + wait);
            }
            Action::Ack | Action::Release | Action::Retry(_) => self.remove(job),
        }
        if let Some(report) = report {
            self.record(report);
        }
    }

    /// Gives up on a job's settlement, and leaves the message to the broker.
    pub(super) fn abandon(&mut self, job: Job) {
        if job.stage() == Stage::AckingBeforeRun {
            self.at_most_once.ack_abandoned(&job);
        }
        if job.holds_key() {
            self.release_followers(&job);
        }
        self.remove(job);
    }

    /// Counts a settled attempt, and keeps its report if a callback wants it.
    pub(super) fn record(&mut self, report: Report) {
        let Self { status, settings, .. } = self;
        let (count, wanted) = match report.outcome {
            Outcome::Handled => (&mut status.handled, settings.reports_success),
            Outcome::Retrying(_) => (&mut status.retried, settings.reports_failure),
            Outcome::DeadLettered(_) => (&mut status.dead_lettered, settings.reports_failure),
            Outcome::Discarded(_) => (&mut status.discarded, settings.reports_failure),
        };
        *count += 1;
        self.counters.count(report.outcome);
        if wanted {
            self.prefetch.add(report.message.size());
            self.unfinished_callbacks += 1;
            self.reports.push(report);
        }
    }

    /// The reports for the callbacks. They count against the buffer until
    /// [`callbacks_ended`](Self::callbacks_ended).
    pub(in crate::worker) fn take_reports(&mut self) -> Vec<Report> {
        mem::take(&mut self.reports)
    }

    pub(in crate::worker) fn callbacks_ended(&mut self, reports: usize, bytes: usize) {
        self.unfinished_callbacks -= reports;
        self.prefetch.remove(reports, bytes);
    }
}
