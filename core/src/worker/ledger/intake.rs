//! Taking messages in, and giving back those that have not started.

use std::{collections::HashSet, sync::Arc};

use tokio::time::Instant;

use super::Ledger;
use crate::{
    error::Error,
    outcome::Health,
    transport::{Delivery, MAX_WAIT, Receipt, Room},
    worker::{
        breaker::Run,
        job::Job,
        schedule::Keyed,
        settle::{Action, Lane},
    },
};

impl Ledger {
    pub(in crate::worker) fn room(&mut self, now: Instant) -> Option<Room> {
        let waiting = self.scheduler.ready() + self.claims;
        let room = self.budget.room(waiting + self.status.running, self.outbox.plain(), now)?;
        let messages = room.messages.min(self.gate.appetite().saturating_sub(waiting));
        (messages > 0 && !self.draining).then_some(Room { messages, ..room })
    }

    pub(in crate::worker) fn admit(&mut self, deliveries: Vec<Delivery>, now: Instant) {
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

    /// Gives back those of `receipts` that have not started, and the rest of their keys, which
    /// would otherwise run ahead of them.
    pub(in crate::worker) fn recall(&mut self, receipts: Vec<Receipt>) {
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
    pub(in crate::worker) fn disconnected(&mut self, error: Error) {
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

    pub(in crate::worker) fn reconnected(&mut self) {
        (self.status.health, self.status.error) = (Health::Consuming, None);
        self.status.reconnects += 1;
        self.counters.reconnects.increment(1);
    }

    /// Stops intake, and gives back all that has not started.
    pub(in crate::worker) fn drain(&mut self) {
        self.draining = true;
        self.outbox.hurry();
        let jobs = self.scheduler.extract(|_| true);
        self.release(jobs);
    }
}
