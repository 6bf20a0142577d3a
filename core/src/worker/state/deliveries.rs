//! Messages that arrive from the broker, and those that the broker takes back.

use std::{collections::HashSet, sync::Arc};

use tokio::time::Instant;

use super::{
    WorkerState,
    job::{DeliveryState, Job, Stage},
    scheduler::Keyed,
    settle_queue::{Action, BatchKind},
};
use crate::{
    error::Error,
    outcome::Health,
    transport::{Delivery, MAX_WAIT, Receipt, ReceiverStatus, Room},
};

impl WorkerState {
    /// How much to ask of the broker now, if anything.
    pub(super) fn room(&mut self, now: Instant) -> Option<Room> {
        let ready = self.scheduler.ready_count() + self.at_most_once.starting();
        let acks = self.settle_queue.ack_count();
        let room = self.prefetch.room(ready + self.status.running, acks, now)?;
        let messages = room.messages.min(self.throttle.prefetch_limit().saturating_sub(ready));
        (messages > 0 && !self.draining).then_some(Room { messages, ..room })
    }

    pub(super) fn received(&mut self, deliveries: Vec<Delivery>, now: Instant) {
        for delivery in deliveries {
            if delivery.redelivered && self.reattach(&delivery) {
                continue;
            }
            let Delivery { receipt, mut message, attempts, wait, crashes, sent_at, skip, .. } =
                delivery;
            if message.id().is_none() {
                Arc::make_mut(&mut message).ensure_id();
            }
            self.crash_guard.received(receipt, &message, crashes);
            let mut job = Job::new(receipt, message, attempts, sent_at);
            job.skip = skip;
            self.prefetch.add(job.size);

            let wait = wait.min(MAX_WAIT);
            if wait.is_zero() {
                self.scheduler.push(job, None);
            } else if attempts > 0 && job.key().is_some() && !self.settings.capabilities.unordered {
                // A retry keeps its place in its key's order.
                self.scheduler.push(job, Some(now + wait));
            } else if wait < self.settings.capabilities.shortest_wait
                || !self.settings.may_return_early_delivery()
            {
                self.scheduler.push_at(job, now + wait);
            } else {
                job.enter(Stage::Returning);
                self.queue_settlement(job, Action::Retry(wait), None);
            }
        }
    }

    /// Gives a redelivery to the handler that is still running the same message from a lost
    /// connection, if there is one. So a handler that outlasts the broker's ack timeout can finish,
    /// and runs once.
    fn reattach(&mut self, delivery: &Delivery) -> bool {
        // If earlier messages of the key were redelivered too, this one must run again after them.
        self.slots.reattach(delivery.receipt, |job| {
            job.message.is_same(&delivery.message) && !self.scheduler.has_followers(job)
        })
    }

    /// Releases those of `receipts` that have not started. It also releases the rest of their keys,
    /// which would otherwise run ahead of them.
    pub(super) fn revoked(&mut self, receipts: Vec<Receipt>) {
        let receipts: HashSet<_> = receipts.into_iter().collect();
        let revoked_receipt = |job: &Job| job.receipt().filter(|it| receipts.contains(it));
        let mut jobs = self.scheduler.extract(|job| revoked_receipt(job).is_some());
        let mut keys: HashSet<_> = jobs.iter().filter_map(Job::key).cloned().collect();
        for job in self.slots.jobs_mut().chain(self.settle_queue.jobs_mut()) {
            if let Some(receipt) = revoked_receipt(job) {
                job.set_delivery(DeliveryState::Revoked(receipt));
                keys.extend(job.key().cloned());
            }
        }
        let rest = self.scheduler.extract(|job| job.key().is_some_and(|key| keys.contains(key)));
        jobs.extend(rest);
        self.release(jobs);
    }

    /// Forgets every receipt, since the broker requeues all that a lost connection had not settled.
    pub(super) fn disconnected(&mut self, error: Error) {
        (self.status.health, self.status.error) = (Health::Reconnecting, Some(error));
        self.receiver = ReceiverStatus::default();
        self.crash_guard.disconnected();
        for job in self.scheduler.extract(|_| true) {
            self.remove(job);
        }
        // These dead letters travel on another connection, and their originals are acked already.
        let continues = self.settings.at_most_once && self.settings.forwards_dead_letters;
        for pending in self.settle_queue.take_all(continues.then_some(BatchKind::DeadLetter)) {
            if pending.job.is_acked() {
                self.settle_queue.push(pending);
            } else {
                self.abandon(pending.job);
            }
        }
        self.slots.orphan_all();
    }

    pub(super) fn reconnected(&mut self) {
        (self.status.health, self.status.error) = (Health::Consuming, None);
        self.status.reconnects += 1;
        self.counters.reconnects.increment(1);
    }
}
