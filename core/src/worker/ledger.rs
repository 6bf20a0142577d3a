//! Where every message of an endpoint is. No I/O, and no clock but the one passed in.

use std::{
    collections::{HashSet, VecDeque},
    mem,
    sync::Arc,
};

use tokio::time::Instant;

use super::{
    admit::{Budget, Limits},
    breaker::Run,
    gate::Gate,
    guard::{Clearance, Exit, Guard},
    job::{Attempt, Ending, Job},
    schedule::{Keyed, Scheduler},
    settle::{Action, Lane, Outbox, Pending},
};
use crate::{
    Error, ErrorKind, Health, Message, Outcome, Report, Result, Status,
    telemetry::{Counters, Reading},
    transport::{Address, Capabilities, Delivery, MAX_WAIT, Mark, Receipt, Room, Settlement},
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
    gate: Gate,
    guard: Guard,
    /// Whether the next probe comes from the bench, even if an untried message is ready.
    bench_is_next: bool,
    outbox: Outbox,
    /// What each runner is running. There are as many as the highest concurrency so far.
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
    counters: Counters,
}

impl Ledger {
    pub(super) fn new(
        address: &Address,
        rules: Rules,
        limits: Limits,
        gate: Gate,
        guard: Guard,
    ) -> Self {
        Self {
            budget: Budget::new(limits, rules.request_size(), Instant::now()),
            rules,
            scheduler: Scheduler::new(),
            gate,
            guard,
            bench_is_next: false,
            outbox: Outbox::default(),
            slots: (0..limits.concurrency).map(|_| None).collect(),
            orphans: Vec::new(),
            claimed: VecDeque::new(),
            claims: 0,
            unparked: 0,
            reports: Vec::new(),
            draining: false,
            status: Status::new(address.to_string(), limits.concurrency),
            counters: Counters::new(address),
        }
    }

    pub(super) fn set_paused(&mut self, paused: bool) {
        self.gate.paused = paused;
        if paused {
            self.guard.stand_down();
        }
    }

    pub(super) fn set_concurrency(&mut self, handlers: usize) {
        if !self.draining && self.status.health != Health::Stopped {
            self.status.concurrency = handlers;
            self.budget.set_concurrency(handlers);
            self.slots.resize_with(handlers.max(self.slots.len()), || None);
        }
    }

    /// How many runners there must be.
    pub(super) fn runners(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn is_tripped(&self) -> bool {
        self.gate.is_tripped()
    }

    pub(super) fn room(&mut self, now: Instant) -> Option<Room> {
        let waiting = self.scheduler.ready() + self.claims;
        let room = self.budget.room(waiting + self.status.running, now)?;
        let messages = room.messages.min(self.gate.appetite().saturating_sub(waiting));
        (messages > 0 && !self.draining).then_some(Room { messages, ..room })
    }

    pub(super) fn admit(&mut self, deliveries: Vec<Delivery>, now: Instant) {
        for delivery in deliveries {
            if delivery.redelivered && self.adopt(&delivery) {
                continue;
            }
            let Delivery { receipt, mut message, attempts, wait, crashes, sent_at, .. } = delivery;
            if message.id().is_none() {
                Arc::make_mut(&mut message).ensure_id();
            }
            let job = Job {
                size: message.size(),
                suspect: self.guard.admit(receipt, &message, crashes),
                message,
                receipt: Some(receipt),
                attempts,
                recalled: false,
                convicted: false,
                sent_at: sent_at.filter(|_| attempts == 0),
                run: Run::default(),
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
        // What is claimed has passed the gate, and we have the only copy, so nothing holds it back.
        if self.rules.at_most_once {
            self.claimed.len()
        } else {
            match self.clearance() {
                Clearance::First => self.scheduler.ready(),
                Clearance::Only(_) => 1,
                Clearance::Nothing => 0,
            }
            .min(self.vacancies())
        }
    }

    fn clearance(&self) -> Clearance {
        self.guard.clearance(|| self.scheduler.first().and_then(Job::as_suspect))
    }

    /// Whether only the guard keeps the next job from starting.
    pub(super) fn awaits_the_guard(&self) -> bool {
        self.clearance() == Clearance::Nothing
    }

    /// How many more attempts the concurrency and the gate allow.
    fn vacancies(&self) -> usize {
        let free = self.status.concurrency.saturating_sub(self.status.running + self.unparked);
        free.min(self.gate.allowance()).saturating_sub(self.claims)
    }

    pub(super) fn start(&mut self, slot: usize, now: Instant) -> Option<Attempt> {
        let mut job = if self.rules.at_most_once {
            self.claimed.pop_front().inspect(|_| self.claims -= 1)?
        } else if self.vacancies() > 0 {
            match self.clearance() {
                Clearance::First => self.scheduler.pop()?,
                Clearance::Only(lone) => self.scheduler.pick(|job| job.receipt == Some(lone))?,
                Clearance::Nothing => return None,
            }
        } else {
            return None;
        };
        job.run.is_probe = self.gate.start(now);
        self.status.running += 1;
        let crashed = job.as_suspect().and_then(|receipt| self.guard.start(receipt));
        job.convicted = crashed.is_some();
        Some(Attempt { crashed, ..self.slots[slot].insert(job).attempt() })
    }

    /// Ends what is running or claimed, in place of runners that are gone.
    pub(super) fn finish_all(&mut self, now: Instant, conclude: impl Fn(Attempt) -> Ending) {
        for slot in 0..self.slots.len() {
            let running = self.slots[slot].as_mut().map(Job::attempt);
            if let Some(attempt) = running.or_else(|| self.start(slot, now)) {
                self.finish(slot, conclude(attempt), now);
            }
        }
    }

    /// Tells the breaker of a fault that a retry could mend, ahead of its [`finish`](Self::finish).
    /// Returns whether the message is spared.
    pub(super) fn fault(&mut self, slot: usize, now: Instant) -> bool {
        let (Some(breaker), Some(job)) = (&mut self.gate.breaker, &mut self.slots[slot]) else {
            return false;
        };
        let spared = breaker.failed(job.message.id().unwrap_or_default(), job.run, now);
        job.run = Run { is_probe: false, was_spared: spared };
        spared && !self.rules.at_most_once
    }

    /// Tells the breaker of any other ending.
    fn inform_breaker(&mut self, run: Run, ending: &Ending) {
        let Some(breaker) = &mut self.gate.breaker else { return };
        if matches!(ending, Ending::Decided(report, _) if report.outcome == Outcome::Handled) {
            breaker.succeeded(run.is_probe);
            // All at once, the bad messages among them would fail in a row and open it again.
            if !breaker.is_open() {
                (0..2).for_each(|_| self.scheduler.unbench());
            }
        } else if run.is_probe {
            breaker.inconclusive();
        }
    }

    pub(super) fn finish(&mut self, slot: usize, ending: Ending, now: Instant) {
        let Some(mut job) = self.slots[slot].take() else { return };
        self.status.running -= 1;
        self.budget.count_finished();
        self.inform_breaker(job.run, &ending);
        if job.suspect {
            let exit = match &ending {
                Ending::Decided(report, _) if report.outcome == Outcome::Handled => Exit::Handled,
                Ending::Decided(..) | Ending::Spared(_) => Exit::Failed,
                Ending::Cancelled => Exit::Untried,
            };
            self.acquit(&mut job, exit);
        }
        if job.receipt.is_none() && !self.rules.at_most_once {
            // The broker has the message back, and will deliver it again.
            self.orphans.retain(|&orphan| orphan != slot);
            return self.forget(&job, true);
        }
        let (report, dead_letter) = match ending {
            Ending::Decided(report, dead_letter) => (report, dead_letter),
            // No broker hears of it, since some would count a message that comes back.
            Ending::Spared(wait) if !self.draining && !job.recalled => {
                self.counters.spared.increment(1);
                return self.scheduler.bench(job, now + wait);
            }
            Ending::Spared(_) | Ending::Cancelled => {
                self.release_followers(&job);
                return self.ask(job, Action::Release, None, true);
            }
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
        if self.gate.advance(now) {
            // Probes take turns between the spared and the untried, as either may all be bad.
            let tripped = self.gate.is_tripped();
            if !tripped || self.bench_is_next || self.scheduler.ready() == 0 {
                self.scheduler.unbench();
            }
            self.bench_is_next = tripped && !self.bench_is_next;
        }
        self.scheduler.wake(now);
        self.outbox.wake(now);
        // Claim only what can start at once, since a crash loses whatever is claimed.
        while self.rules.at_most_once
            && self.vacancies() > 0
            && let Some(job) = self.scheduler.pop()
        {
            self.claims += 1;
            self.ask(job, Action::Claim, None, true);
        }
        let first =
            self.scheduler.first().and_then(Job::as_suspect).filter(|_| self.vacancies() > 0);
        self.guard.prepare(first, self.status.running == 0, now);
    }

    pub(super) fn next_marks(&mut self) -> Option<Vec<Mark>> {
        self.guard.next_marks()
    }

    pub(super) fn marked(&mut self) {
        self.guard.marked();
    }

    fn acquit(&mut self, job: &mut Job, exit: Exit) {
        job.as_suspect().into_iter().for_each(|receipt| self.guard.leave(receipt, exit));
        job.suspect = false;
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        let gate = self.gate.next_due(self.scheduler.has_benched());
        // What lingers in the outbox cannot go before the guard is done, which wakes the driver.
        let outbox = self.outbox.next_due().filter(|_| !self.guard.is_lowering());
        [self.scheduler.next_due(), outbox, gate, self.guard.next_due()].into_iter().flatten().min()
    }

    pub(super) fn next_batch(&mut self, lane: Lane, now: Instant) -> Option<Vec<Settlement>> {
        if self.guard.is_lowering() {
            return None;
        }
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
        self.guard.disconnected();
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
            if let Some(job) = job
                && job.receipt.take().is_some()
            {
                job.suspect = false;
                self.orphans.push(slot);
            }
        }
    }

    pub(super) fn reconnected(&mut self) {
        (self.status.health, self.status.error) = (Health::Consuming, None);
        self.status.reconnects += 1;
        self.counters.reconnects.increment(1);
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
        self.guard.disconnected();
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
        let Reading { health, held, .. } = self.reading(now);
        let mut status = Status { health, held, ..self.status.clone() };
        if health == Health::Degraded {
            status.error = self.outbox.trouble(now).map(|error| error.at(&status.address));
        }
        status
    }

    pub(super) fn reading(&self, now: Instant) -> Reading {
        let health = match self.status.health {
            Health::Stopped => Health::Stopped,
            _ if self.draining => Health::Draining,
            Health::Reconnecting => Health::Reconnecting,
            _ if self.outbox.trouble(now).is_some() => Health::Degraded,
            _ if self.gate.paused => Health::Paused,
            _ if self.gate.is_tripped() => Health::Tripped,
            _ => Health::Consuming,
        };
        Reading { health, held: self.budget.held(), concurrency: self.status.concurrency }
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
        self.counters.count(report.outcome);
        if wanted {
            self.budget.charge(report.message.size());
            self.reports.push(report);
        }
    }

    fn ask(&mut self, mut job: Job, action: Action, report: Option<Report>, owns_key: bool) {
        self.acquit(&mut job, Exit::Untried);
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
