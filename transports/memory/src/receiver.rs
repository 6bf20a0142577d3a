//! The receiver, which holds its in-flight messages until they are settled.
//!
//! Locks are taken in this order: the receiver's in-flight messages, the queue, and then the
//! queue's dead-letter queue.

use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;
use tokio::time::{Instant, timeout_at};
use wirecall_core::{
    Result,
    transport::{Delivery, Intent, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use crate::{
    error,
    queue::{QueueState, QueuedMessage},
    topology::SharedQueue,
};

pub(crate) struct MemoryReceiver {
    queue: Arc<SharedQueue>,
    dead_letters: Arc<SharedQueue>,
    intent: Intent,
    /// The messages in flight. A receipt is an index into this slab.
    in_flight: Mutex<Slab<QueuedMessage>>,
}

impl MemoryReceiver {
    pub(crate) fn new(
        queue: Arc<SharedQueue>,
        dead_letters: Arc<SharedQueue>,
        intent: Intent,
    ) -> Self {
        Self { queue, dead_letters, intent, in_flight: Mutex::default() }
    }

    fn track_in_flight(&self, items: Vec<QueuedMessage>) -> Vec<Delivery> {
        let mut in_flight = self.in_flight.lock();
        let deliveries = items.into_iter().map(|item| {
            let entry = in_flight.vacant_entry();
            let mut delivery =
                Delivery::new(Receipt(entry.key() as u64), Arc::clone(&item.message));
            (delivery.attempts, delivery.redelivered) = (item.attempts, item.redelivered);
            delivery.crashes = item.crashes.max(item.redelivered.into());
            entry.insert(item);
            delivery
        });
        deliveries.collect()
    }

    /// Applies one settlement. Returns `None` if its receipt is stale.
    fn apply(
        &self,
        settlement: &Settlement,
        in_flight: &mut Slab<QueuedMessage>,
        queue: &mut QueueState,
    ) -> Option<()> {
        let index = |receipt: &Receipt| receipt.0 as usize;
        match settlement {
            Settlement::Done(receipt) => queue.remove(&in_flight.try_remove(index(receipt))?),
            Settlement::Release(receipt) => queue.requeue(in_flight.try_remove(index(receipt))?),
            Settlement::Retry { receipt, attempts, wait, error, .. } => {
                let mut item = in_flight.try_remove(index(receipt))?;
                (item.attempts, item.due) = (*attempts, Some(Instant::now() + *wait));
                (item.last_error, item.redelivered) = (error.clone(), false);
                queue.requeue(item);
            }
            Settlement::Hold { receipt, attempts, wait, error, .. } => {
                let item = in_flight.get_mut(index(receipt))?;
                (item.attempts, item.due) = (*attempts, Some(Instant::now() + *wait));
                item.last_error.clone_from(error);
            }
            Settlement::DeadLetter { receipt, copy, .. } => {
                if let Some(receipt) = receipt {
                    queue.remove(&in_flight.try_remove(index(receipt))?);
                }
                // A queue's lock is held only while locking a queue with a longer name, so these
                // locks cannot deadlock.
                self.dead_letters.state.lock().push(Arc::clone(copy), None);
                self.dead_letters.changed.notify_waiters();
            }
        }
        Some(())
    }

    fn requeue_all(&self) {
        let (mut in_flight, mut queue) = (self.in_flight.lock(), self.queue.state.lock());
        for mut item in in_flight.drain() {
            item.redelivered = true;
            queue.requeue(item);
        }
        self.queue.changed.notify_waiters();
    }
}

#[async_trait]
impl Receiver for MemoryReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        loop {
            let changed = self.queue.changed.notified();
            let (items, due) = {
                let mut queue = self.queue.state.lock();
                (queue.dequeue(room, &self.intent, Instant::now()), queue.next_due())
            };
            match due {
                _ if !items.is_empty() => return Ok(self.track_in_flight(items)),
                Some(due) => _ = timeout_at(due, changed).await,
                None => changed.await,
            }
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let results = {
            let (mut in_flight, mut queue) = (self.in_flight.lock(), self.queue.state.lock());
            let applied =
                batch.iter().map(|settlement| self.apply(settlement, &mut in_flight, &mut queue));
            applied.map(|applied| applied.ok_or_else(error::stale)).collect()
        };
        self.queue.changed.notify_waiters();
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        let mut in_flight = self.in_flight.lock();
        for mark in marks {
            in_flight
                .get_mut(mark.receipt.0 as usize)
                .into_iter()
                .for_each(|item| item.crashes = mark.crashes);
        }
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        self.requeue_all();
        Ok(())
    }
}

impl Drop for MemoryReceiver {
    fn drop(&mut self) {
        self.requeue_all();
    }
}
