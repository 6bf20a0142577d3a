//! Settlements, and what the broker answers to them.

use std::mem;

use tokio::time::Instant;

use super::Ledger;
use crate::{
    error::{Error, ErrorKind, Result},
    outcome::{Outcome, Report},
    transport::Settlement,
    worker::settle::{Action, Lane, Pending},
};

impl Ledger {
    pub(in crate::worker) fn next_batch(
        &mut self,
        lane: Lane,
        now: Instant,
    ) -> Option<Vec<Settlement>> {
        if self.guard.is_lowering() {
            return None;
        }
        let more_to_come = self.status.running + self.scheduler.ready() > 0 && !self.draining;
        // A handler waits for each claim, and a key for each failure.
        let may_linger = more_to_come && lane == Lane::Plain && !self.rules.at_most_once;
        self.outbox.send(lane, if may_linger { self.rules.request_size() } else { 1 }, now)
    }

    /// Takes the broker's answer to a batch. Returns an error, if any settlement must be repeated.
    pub(in crate::worker) fn settled(
        &mut self,
        lane: Lane,
        results: Vec<Result<()>>,
        now: Instant,
    ) -> Option<Error> {
        let (mut failed, mut last_error) = (Vec::new(), None);
        let mut results = results.into_iter();
        for pending in self.outbox.answered(lane) {
            let unanswered = || Err(Error::new(ErrorKind::Other, "the transport gave no result"));
            match results.next().unwrap_or_else(unanswered) {
                Ok(()) => self.confirmed(pending, now),
                Err(error) => {
                    let lent = pending.job.receipt.is_some();
                    let stale = error.kind() == ErrorKind::Stale;
                    // A copy that cannot be made need not hold up a shutdown.
                    if lent && (stale || (self.draining && lane != Lane::Plain)) {
                        self.abandon(pending);
                    } else {
                        failed.push(pending);
                    }
                    last_error = Some(error).filter(|_| !(lent && stale)).or(last_error);
                }
            }
        }
        if let Some(error) = last_error.clone().filter(|_| !failed.is_empty()) {
            self.outbox.defer(failed, error, now);
        }
        last_error
    }

    fn confirmed(&mut self, pending: Pending, now: Instant) {
        let Pending { mut job, action, report, owns_key, .. } = pending;
        if let Some(receipt) = job.receipt.filter(|_| mem::take(&mut job.convicted)) {
            self.guard.parked(receipt, &job.message);
        }
        match action {
            Action::DeadLetter(_) if self.rules.forwards_dead_letters && job.receipt.is_some() => {
                return self.ask(job, Action::Remove, report, owns_key);
            }
            Action::DeadLetter(_) => {
                self.unparked -= usize::from(job.receipt.is_none());
                self.forget(&job, owns_key);
            }
            Action::Claim => {
                job.receipt = None;
                self.claimed.push_back(job);
            }
            Action::Hold(_) if self.draining || job.recalled => {
                self.ask(job, Action::Release, None, true)
            }
            Action::Hold(wait) => self.scheduler.hold(job, now + wait),
            _ => self.forget(&job, owns_key),
        }
        if let Some(report) = report {
            self.record(report);
        }
    }

    /// Lets go of a settlement that did not happen, and leaves its message to the broker.
    pub(super) fn abandon(&mut self, pending: Pending) {
        if matches!(pending.action, Action::Claim) {
            self.claims -= 1;
            tracing::warn!(id = pending.job.message.id(), "an at-most-once message may be lost");
        }
        // Whatever is behind a recalled message now has been delivered anew, in its right order.
        if pending.owns_key && !pending.job.recalled {
            self.release_followers(&pending.job);
        }
        self.forget(&pending.job, pending.owns_key);
    }

    pub(super) fn record(&mut self, report: Report) {
        let Self { status, rules, .. } = self;
        let (count, wanted) = match report.outcome {
            Outcome::Handled => (&mut status.handled, rules.reports_success),
            Outcome::Retrying(_) => (&mut status.retried, rules.reports_failure),
            Outcome::DeadLettered(_) => (&mut status.dead_lettered, rules.reports_failure),
            Outcome::Discarded(_) => (&mut status.discarded, rules.reports_failure),
        };
        *count += 1;
        self.counters.count(report.outcome);
        if wanted {
            self.budget.charge(report.message.size());
            self.reports.push(report);
        }
    }

    /// The reports to call back with. They count as held until [`reported`](Self::reported).
    pub(in crate::worker) fn take_reports(&mut self) -> Vec<Report> {
        mem::take(&mut self.reports)
    }

    pub(in crate::worker) fn reported(&mut self, reports: usize, bytes: usize) {
        self.budget.refund(reports, bytes);
    }
}
