//! Where every message of an endpoint is. No I/O, and no clock but the one passed in.

use std::{
    collections::{HashSet, VecDeque},
    mem,
    sync::Arc,
};

use tokio::time::Instant;

use super::{
    admit::{Budget, Limits},
    job::{Attempt, Ending, Job},
    schedule::{Keyed, Scheduler},
    settle::{Action, Lane, Outbox, Pending},
};
use crate::{
    Error, ErrorKind, Health, Message, Outcome, Report, Result, Status,
    transport::{Capabilities, Delivery, MAX_WAIT, Receipt, Room, Settlement},
};

/// The settings that change which way a message goes.
pub(super) struct Rules {
    pub(super) at_most_once: bool,
    /// Dead letters go to another address, so the original is removed in a second step.
    pub(super) forwards_dead_letters: bool,
    pub(super) reports_success: bool,
    pub(super) reports_failure: bool,
    pub(super) capabilities: Capabilities,
}

impl Rules {
    /// A retry may be a copy, and a crash could leave both it and its original to run. A broker
    /// that counts deliveries needs no copy.
    fn may_hand_back(&self) -> bool {
        !self.at_most_once || self.capabilities.counts_deliveries
    }

    fn request_size(&self) -> usize {
        self.capabilities.request_size.map_or(1, usize::from)
    }
}

pub(super) struct Ledger {
    rules: Rules,
    budget: Budget,
    scheduler: Scheduler<Job>,
    outbox: Outbox,
    /// What each runner is running.
    slots: Vec<Option<Job>>,
    /// The slots that were running when a connection was lost.
    orphans: Vec<usize>,
    /// Under at most once, the jobs that the broker has removed and that wait for a runner.
    claimed: VecDeque<Job>,
    /// Those, and the ones that it is removing.
    claims: usize,
    /// Under at most once, the dead letters that are not stored yet, of which we have the only copy.
    unparked: usize,
    /// Settled attempts whose callbacks have not started.
    reports: Vec<Report>,
    draining: bool,
    status: Status,
}

impl Ledger {
    pub(super) fn new(address: String, rules: Rules, limits: Limits) -> Self {
        Self {
            budget: Budget::new(limits, rules.request_size(), Instant::now()),
            rules,
            scheduler: Scheduler::new(),
            outbox: Outbox::default(),
            slots: (0..limits.concurrency).map(|_| None).collect(),
            orphans: Vec::new(),
            claimed: VecDeque::new(),
            claims: 0,
            unparked: 0,
            reports: Vec::new(),
            draining: false,
            status: Status::new(address),
        }
    }

    pub(super) fn room(&mut self, now: Instant) -> Option<Room> {
        let runnable = self.scheduler.ready() + self.claims + self.status.running;
        self.budget.room(runnable, now).filter(|_| !self.draining)
    }

    pub(super) fn admit(&mut self, deliveries: Vec<Delivery>, now: Instant) {
        for delivery in deliveries {
            if delivery.redelivered && self.adopt(&delivery) {
                continue;
            }
            let Delivery { receipt, mut message, attempts, wait, .. } = delivery;
            if message.id().is_none() {
                Arc::make_mut(&mut message).ensure_id();
            }
            let job = Job {
                size: message.size(),
                message,
                receipt: Some(receipt),
                attempts,
                recalled: false,
            };
            self.budget.charge(job.size);

            let wait = wait.min(MAX_WAIT);
            if wait.is_zero() {
                self.scheduler.push(job, None);
            } else if attempts > 0 && job.key().is_some() {
                self.scheduler.push(job, Some(now + wait));
            } else if wait < self.rules.capabilities.shortest_wait || !self.rules.may_hand_back() {
                self.scheduler.push_at(job, now + wait);
            } else {
                self.ask(job, Action::Retry(wait), None, false);
            }
        }
    }

    /// Gives a redelivery to the handler that is still running it from a lost connection, so that
    /// a handler slower than the broker's patience can finish, and runs once.
    fn adopt(&mut self, delivery: &Delivery) -> bool {
        // With earlier messages of its key in line again, it must run again too, after them.
        let found = self.orphans.iter().position(|&slot| {
            self.slots[slot].as_ref().is_some_and(|job| {
                job.message.is_same(&delivery.message) && !self.scheduler.has_followers(job)
            })
        });
        let slot = found.map(|index| self.orphans.swap_remove(index));
        let job = slot.and_then(|slot| self.slots[slot].as_mut());
        job.map(|job| job.receipt = Some(delivery.receipt)).is_some()
    }

    /// How many attempts could start now.
    pub(super) fn startable(&self) -> usize {
        if self.rules.at_most_once { self.claimed.len() } else { self.scheduler.ready() }
    }

    pub(super) fn start(&mut self, slot: usize) -> Option<Attempt> {
        let job = if self.rules.at_most_once {
            self.claimed.pop_front().inspect(|_| self.claims -= 1)
        } else {
            self.scheduler.pop()
        }?;
        self.status.running += 1;
        Some(self.slots[slot].insert(job).attempt())
    }

    /// Ends what is running or claimed, in place of runners that are gone.
    pub(super) fn finish_all(&mut self, conclude: impl Fn(Attempt) -> Ending) {
        for slot in 0..self.slots.len() {
            let running = self.slots[slot].as_ref().map(Job::attempt);
            if let Some(attempt) = running.or_else(|| self.start(slot)) {
                self.finish(slot, conclude(attempt));
            }
        }
    }

    pub(super) fn finish(&mut self, slot: usize, ending: Ending) {
        let Some(mut job) = self.slots[slot].take() else { return };
        self.status.running -= 1;
        self.budget.count_finished();
        if job.receipt.is_none() && !self.rules.at_most_once {
            // The broker has the message back, and will deliver it again.
            self.orphans.retain(|&orphan| orphan != slot);
            return self.forget(&job, true);
        }
        let Ending::Decided(report, dead_letter) = ending else {
            self.release_followers(&job);
            return self.ask(job, Action::Release, None, true);
        };

        let action = match (report.outcome, dead_letter) {
            (_, Some(copy)) => {
                self.unparked += usize::from(job.receipt.is_none());
                Action::DeadLetter(copy)
            }
            _ if job.receipt.is_none() => {
                self.record(report);
                return self.forget(&job, true);
            }
            (Outcome::Retrying(wait), None) => {
                job.attempts = report.attempt;
                if self.must_hold(&job) {
                    Action::Hold(wait)
                } else {
                    self.release_followers(&job);
                    Action::Retry(wait)
                }
            }
            (_, None) => Action::Remove,
        };
        // After a success the key's next message need not wait for the broker. After a failure it
        // must: if the settlement were lost, this one could come back and succeed out of turn.
        let owns_key = report.outcome != Outcome::Handled;
        if !owns_key {
            self.scheduler.unlock(&job);
        }
        self.ask(job, action, Some(report), owns_key);
    }

    /// Whether handing a failed job back would put its key out of order, or charge the rest of it.
    fn must_hold(&self, job: &Job) -> bool {
        let Capabilities { retries_in_key_order, counts_deliveries, .. } = self.rules.capabilities;
        (job.key().is_some() && !retries_in_key_order)
            || (counts_deliveries && self.scheduler.has_followers(job))
    }

    /// Does what has come due.
    pub(super) fn advance(&mut self, now: Instant) {
        self.scheduler.wake(now);
        self.outbox.wake(now);
        // Claim only what can start at once, since a crash loses whatever is claimed.
        while self.rules.at_most_once
            && self.claims + self.status.running + self.unparked < self.slots.len()
            && let Some(job) = self.scheduler.pop()
        {
            self.claims += 1;
            self.ask(job, Action::Claim, None, true);
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.scheduler.next_due().into_iter().chain(self.outbox.next_due()).min()
    }

    pub(super) fn next_batch(&mut self, lane: Lane, now: Instant) -> Option<Vec<Settlement>> {
        let more_to_come = self.status.running + self.scheduler.ready() > 0 && !self.draining;
        // A handler waits for each claim, and a key for each failure.
        let may_linger = more_to_come && lane == Lane::Plain && !self.rules.at_most_once;
        self.outbox.send(lane, if may_linger { self.rules.request_size() } else { 1 }, now)
    }

    /// Takes the broker's answer to a batch. Returns an error, if any settlement must be repeated.
    pub(super) fn settled(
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
    fn abandon(&mut self, pending: Pending) {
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

    /// Gives back those of `receipts` that have not started, and the rest of their keys, which
    /// would otherwise run ahead of them.
    pub(super) fn recall(&mut self, receipts: Vec<Receipt>) {
        let receipts: HashSet<_> = receipts.into_iter().map(Some).collect();
        let mut jobs = self.scheduler.extract(|job| receipts.contains(&job.receipt));
        let mut keys: HashSet<_> = jobs.iter().filter_map(Job::key).cloned().collect();
        let started = self.slots.iter_mut().flatten().chain(self.outbox.jobs());
        for job in started.filter(|job| receipts.contains(&job.receipt)) {
            job.recalled = true;
            keys.extend(job.key().cloned());
        }
        let rest = self.scheduler.extract(|job| job.key().is_some_and(|key| keys.contains(key)));
        jobs.extend(rest);
        self.release(jobs);
    }

    /// Forgets every receipt, since the broker takes back all that a lost connection held.
    pub(super) fn disconnected(&mut self, error: Error) {
        (self.status.health, self.status.error) = (Health::Reconnecting, Some(error));
        for job in self.scheduler.extract(|_| true) {
            self.forget(&job, false);
        }
        let goes_on = self.rules.at_most_once && self.rules.forwards_dead_letters;
        for pending in self.outbox.take_all(goes_on.then_some(Lane::DeadLetter)) {
            match pending.job.receipt {
                Some(_) => self.abandon(pending),
                // We have the only copy.
                None => self.outbox.push(pending),
            }
        }
        for (slot, job) in self.slots.iter_mut().enumerate() {
            if job.as_mut().and_then(|job| job.receipt.take()).is_some() {
                self.orphans.push(slot);
            }
        }
    }

    pub(super) fn reconnected(&mut self) {
        (self.status.health, self.status.error) = (Health::Consuming, None);
        self.status.reconnects += 1;
    }

    /// Stops intake, and gives back all that has not started.
    pub(super) fn drain(&mut self) {
        self.draining = true;
        self.outbox.hurry();
        let jobs = self.scheduler.extract(|_| true);
        self.release(jobs);
    }

    /// Ends the endpoint. Returns the messages of which the broker may have no copy.
    pub(super) fn stop(&mut self) -> Vec<Arc<Message>> {
        (self.status.health, self.status.error) = (Health::Stopped, None);
        let at_risk = self.outbox.take_all(None).into_iter().filter(|pending| {
            pending.job.receipt.is_none() || matches!(pending.action, Action::Claim)
        });
        let jobs = at_risk.map(|pending| pending.job).chain(self.claimed.drain(..));
        jobs.map(|job| job.message).collect()
    }

    /// Whether nothing is left, down to the callbacks.
    pub(super) fn is_empty(&self) -> bool {
        self.budget.held() == 0 && self.outbox.is_empty()
    }

    /// The reports to call back with. They count as held until [`reported`](Self::reported).
    pub(super) fn take_reports(&mut self) -> Vec<Report> {
        mem::take(&mut self.reports)
    }

    pub(super) fn reported(&mut self, reports: usize, bytes: usize) {
        self.budget.refund(reports, bytes);
    }

    pub(super) fn status(&self, now: Instant) -> Status {
        let mut status = Status { held: self.budget.held(), ..self.status.clone() };
        if self.draining && status.health != Health::Stopped {
            status.health = Health::Draining;
        } else if let (Health::Consuming, Some(error)) = (status.health, self.outbox.trouble(now)) {
            (status.health, status.error) = (Health::Degraded, Some(error.at(&status.address)));
        }
        status
    }

    fn record(&mut self, report: Report) {
        let Self { status, rules, .. } = self;
        let (count, wanted) = match report.outcome {
            Outcome::Handled => (&mut status.handled, rules.reports_success),
            Outcome::Retrying(_) => (&mut status.retried, rules.reports_failure),
            Outcome::DeadLettered(_) => (&mut status.dead_lettered, rules.reports_failure),
            Outcome::Discarded(_) => (&mut status.discarded, rules.reports_failure),
        };
        *count += 1;
        if wanted {
            self.budget.charge(report.message.size());
            self.reports.push(report);
        }
    }

    fn ask(&mut self, job: Job, action: Action, report: Option<Report>, owns_key: bool) {
        self.outbox.push(Pending { job, action, report, owns_key, failures: 0 });
    }

    /// A message that goes back to the broker takes the rest of its key along, or they would run
    /// ahead of it.
    fn release_followers(&mut self, job: &Job) {
        let followers = self.scheduler.take_followers(job);
        self.release(followers);
    }

    fn release(&mut self, jobs: Vec<Job>) {
        jobs.into_iter().for_each(|job| self.ask(job, Action::Release, None, false));
    }

    fn forget(&mut self, job: &Job, owns_key: bool) {
        if owns_key {
            self.scheduler.unlock(job);
        }
        self.budget.refund(1, job.size);
    }
}
