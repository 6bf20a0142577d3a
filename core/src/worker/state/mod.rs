//! The worker's state machine. It does no I/O and reads no clock: the time is an argument.
//!
//! Each message is one [`Job`], which is in exactly one place at a time: the [`scheduler`], a
//! runner's [slot](slots), the [`settle_queue`], or [`at_most_once`]'s list of acked jobs.
//!
//! | Module | Moves jobs when |
//! |---|---|
//! | [`deliveries`] | the broker delivers or revokes messages, or the connection is lost |
//! | [`attempts`] | a runner starts or ends an attempt |
//! | [`settlements`] | the broker confirms or refuses settlements |
//!
//! [`health`] moves no job, and reports on them.
//!
//! The driver comes in through [`WorkerState::step`], and runners through
//! [`start`](WorkerState::start) and [`finish`](WorkerState::finish).

mod at_most_once;
mod attempts;
mod deliveries;
mod health;
mod job;
mod scheduler;
mod settle_queue;
mod settlements;
mod slots;

use std::{iter, sync::Arc};

use at_most_once::AtMostOnce;
pub(super) use health::Findings;
use job::{Job, Stage};
use scheduler::Scheduler;
pub(super) use settle_queue::BatchKind;
use settle_queue::{Action, SettleQueue};
use slots::Slots;
use tokio::time::Instant;

use super::policy::{CrashGuard, Prefetch, Throttle};
use crate::{
    endpoint::Limits,
    error::{Error, Result},
    message::Message,
    outcome::{Health, Report, Status},
    telemetry::Counters,
    transport::{Address, Capabilities, Delivery, Mark, Receipt, ReceiverStatus, Room, Settlement},
};

/// What the broker's connection tells the state machine.
pub(super) enum Event {
    Received(Vec<Delivery>),
    /// The broker wants these deliveries back.
    Revoked(Vec<Receipt>),
    /// The result of each settlement in a batch.
    Settled(BatchKind, Vec<Result<()>>),
    /// The crash guard's counts are stored, or will not be.
    Marked,
    /// The connection is gone, or an attempt to reconnect has failed.
    Disconnected(Error),
    Reconnected,
}

/// What the state machine asks of the broker's connection. Each method only starts a request, whose
/// answer comes later as an [`Event`].
pub(super) trait Requests {
    /// Asks for messages, unless such a request is under way.
    fn receive(&mut self, room: Room);
    fn can_settle(&self, kind: BatchKind) -> bool;
    fn settle(&mut self, kind: BatchKind, batch: Vec<Settlement>);
    /// Stores the crash guard's counts.
    fn mark(&mut self, marks: Vec<Mark>);
}

/// The settings that decide how a message is settled.
pub(super) struct Settings {
    pub(super) at_most_once: bool,
    /// The original of a keyed dead letter stays in the queue, where it blocks its key.
    pub(super) blocks_key_on_dead_letter: bool,
    /// Dead letters go to another address, so the original is acked in a second step.
    pub(super) forwards_dead_letters: bool,
    pub(super) reports_success: bool,
    pub(super) reports_failure: bool,
    pub(super) capabilities: Capabilities,
}

impl Settings {
    /// Whether a message that is not due yet may go back to the broker as a retry.
    ///
    /// A retry may be a copy, and a crash could leave both the copy and the original to run, which
    /// at most once forbids. A broker that counts deliveries needs no copy.
    fn may_return_early_delivery(&self) -> bool {
        !self.at_most_once || self.capabilities.counts_deliveries
    }

    fn request_size(&self) -> usize {
        self.capabilities.request_size.map_or(1, usize::from)
    }
}

/// Every message that one endpoint holds, and the policies that decide what happens to them next.
pub(super) struct WorkerState {
    settings: Settings,
    // The places where a job can be.
    scheduler: Scheduler<Job>,
    at_most_once: AtMostOnce,
    slots: Slots,
    settle_queue: SettleQueue,
    // The policies.
    prefetch: Prefetch,
    throttle: Throttle,
    crash_guard: CrashGuard,
    /// The reports of settled attempts whose callbacks have not started.
    reports: Vec<Report>,
    /// How many reports count against the buffer, because their callbacks have not ended.
    unfinished_callbacks: usize,
    draining: bool,
    status: Status,
    /// What the receiver last reported. Its `stall` is the endpoint's, whatever the cause.
    receiver: ReceiverStatus,
    counters: Counters,
}

impl WorkerState {
    pub(super) fn new(
        address: &Address,
        settings: Settings,
        limits: Limits,
        throttle: Throttle,
        crash_guard: CrashGuard,
        now: Instant,
    ) -> Self {
        let mut slots = Slots::default();
        slots.grow_to(limits.concurrency);
        Self {
            prefetch: Prefetch::new(limits, settings.request_size(), now),
            settings,
            scheduler: Scheduler::new(),
            at_most_once: AtMostOnce::default(),
            slots,
            settle_queue: SettleQueue::default(),
            throttle,
            crash_guard,
            reports: Vec::new(),
            unfinished_callbacks: 0,
            draining: false,
            status: Status::new(address.to_string(), limits.concurrency),
            receiver: ReceiverStatus::default(),
            counters: Counters::new(address),
        }
    }

    /// Applies an event, does what has come due, and starts the requests that follow from both.
    /// Returns the error of a settlement that the broker refused, if the event has one.
    pub(super) fn step(
        &mut self,
        event: Option<Event>,
        now: Instant,
        broker: &mut impl Requests,
    ) -> Option<Error> {
        let mut refusal = None;
        match event {
            Some(Event::Received(deliveries)) => self.received(deliveries, now),
            Some(Event::Revoked(receipts)) => self.revoked(receipts),
            Some(Event::Settled(kind, results)) => refusal = self.settled(kind, results, now),
            Some(Event::Marked) => self.crash_guard.marked(),
            Some(Event::Disconnected(error)) => self.disconnected(error),
            Some(Event::Reconnected) => self.reconnected(),
            None => {}
        }
        self.advance(now);
        if let Some(marks) = self.crash_guard.next_marks() {
            broker.mark(marks);
        }
        for kind in BatchKind::ALL {
            if broker.can_settle(kind)
                && let Some(batch) = self.next_batch(kind, now)
            {
                broker.settle(kind, batch);
            }
        }
        if let Some(room) = self.room(now) {
            broker.receive(room);
        }
        refusal
    }

    /// Fires the timers that are due, and prepares the jobs that are next to start.
    fn advance(&mut self, now: Instant) {
        if self.throttle.advance(now, self.scheduler.ready_count() > 0) {
            self.scheduler.resume_one();
        }
        self.scheduler.wake(now);
        self.settle_queue.wake(now);
        // Only what can start at once is acked, since a crash loses whatever is acked.
        while self.settings.at_most_once
            && self.free_slots() > 0
            && let Some(mut job) = self.scheduler.pop()
        {
            self.at_most_once.begin_ack(&mut job);
            self.queue_settlement(job, Action::AckBeforeRun, None);
        }
        let next = self.scheduler.first().and_then(Job::receipt).filter(|_| self.free_slots() > 0);
        self.crash_guard.prepare(next, self.status.running == 0, now);
    }

    /// When [`step`](Self::step) must next be called, even if nothing happens until then.
    pub(super) fn next_due(&self) -> Option<Instant> {
        let throttle = self.throttle.next_due(self.scheduler.has_suspended());
        // No settlement is sent while the crash guard lowers a count, and that ends with an event.
        let settlements = self.settle_queue.next_due().filter(|_| !self.crash_guard.is_lowering());
        let timers =
            [self.scheduler.next_due(), settlements, throttle, self.crash_guard.next_due()];
        timers.into_iter().flatten().min()
    }

    pub(super) fn set_paused(&mut self, paused: bool) {
        self.throttle.set_paused(paused);
        if paused {
            self.crash_guard.cancel_isolation();
        }
    }

    pub(super) fn set_concurrency(&mut self, handlers: usize) {
        if !self.draining && self.status.health != Health::Stopped {
            self.status.concurrency = handlers;
            self.prefetch.set_concurrency(handlers);
            self.slots.grow_to(handlers);
        }
    }

    /// Begins a shutdown: receives no more, and releases every job that has not started.
    pub(super) fn drain(&mut self) {
        self.draining = true;
        self.settle_queue.flush();
        let jobs = self.scheduler.extract(|_| true);
        self.release(jobs);
    }

    /// Ends the endpoint. Returns the messages of which the broker may have no copy.
    pub(super) fn stop(&mut self) -> Vec<Arc<Message>> {
        (self.status.health, self.status.error) = (Health::Stopped, None);
        self.crash_guard.disconnected();
        let unsettled = self.settle_queue.take_all(None).into_iter().map(|pending| pending.job);
        let at_risk =
            unsettled.filter(|job| job.is_acked() || job.stage() == Stage::AckingBeforeRun);
        at_risk
            .chain(iter::from_fn(|| self.at_most_once.next_job()))
            .map(|job| job.message)
            .collect()
    }

    /// How many runners there must be.
    pub(super) fn runners(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn is_breaker_open(&self) -> bool {
        self.throttle.is_breaker_open()
    }

    /// Whether nothing is left, down to the callbacks.
    pub(super) fn is_empty(&self) -> bool {
        self.prefetch.held() == 0 && self.settle_queue.is_empty()
    }

    /// The end of every job: frees its key and its share of the buffer.
    fn remove(&mut self, job: Job) {
        if job.holds_key() {
            self.scheduler.unlock(&job);
        }
        self.prefetch.remove(1, job.size);
    }
}
