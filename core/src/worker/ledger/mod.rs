//! Where every message of an endpoint is. No I/O, and no clock but the one passed in.

mod answers;
mod intake;
mod runs;

use std::{collections::VecDeque, sync::Arc};

use tokio::time::Instant;

use super::{
    admit::Budget,
    gate::Gate,
    guard::{Exit, Guard},
    job::Job,
    schedule::Scheduler,
    settle::{Action, Outbox, Pending},
};
use crate::{
    endpoint::Limits,
    message::Message,
    outcome::{Health, Report, Status},
    telemetry::{Counters, GaugeValues},
    transport::{Address, Capabilities, Mark},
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

    pub(super) fn status(&self, now: Instant) -> Status {
        let GaugeValues { health, held, .. } = self.reading(now);
        let mut status = Status { health, held, ..self.status.clone() };
        if health == Health::Degraded {
            status.error = self.outbox.trouble(now).map(|error| error.at(&status.address));
        }
        status
    }

    pub(super) fn reading(&self, now: Instant) -> GaugeValues {
        let health = match self.status.health {
            Health::Stopped => Health::Stopped,
            _ if self.draining => Health::Draining,
            Health::Reconnecting => Health::Reconnecting,
            _ if self.outbox.trouble(now).is_some() => Health::Degraded,
            _ if self.gate.paused => Health::Paused,
            _ if self.gate.is_tripped() => Health::Tripped,
            _ => Health::Consuming,
        };
        GaugeValues { health, held: self.budget.held(), concurrency: self.status.concurrency }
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
