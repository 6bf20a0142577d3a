use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;
use tokio::time::{Instant, timeout_at};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use crate::{
    queue::{Item, Queue},
    topology::SharedQueue,
};

pub(crate) struct MemoryReceiver {
    queue: Arc<SharedQueue>,
    dead_letters: Arc<SharedQueue>,
    /// By receipt.
    lent: Mutex<Slab<Item>>,
}

impl MemoryReceiver {
    pub(crate) fn new(queue: Arc<SharedQueue>, dead_letters: Arc<SharedQueue>) -> Self {
        Self { queue, dead_letters, lent: Mutex::default() }
    }

    fn record(&self, items: Vec<Item>) -> Vec<Delivery> {
        let mut lent = self.lent.lock();
        let deliveries = items.into_iter().map(|item| {
            let place = lent.vacant_entry();
            let mut delivery =
                Delivery::new(Receipt(place.key() as u64), Arc::clone(&item.message));
            (delivery.attempts, delivery.redelivered) = (item.attempts, item.redelivered);
            delivery.crashes = item.crashes.max(item.redelivered.into());
            place.insert(item);
            delivery
        });
        deliveries.collect()
    }

    fn apply(
        &self,
        settlement: &Settlement,
        lent: &mut Slab<Item>,
        queue: &mut Queue,
    ) -> Option<()> {
        let index = |receipt: &Receipt| receipt.0 as usize;
        match settlement {
            Settlement::Done(receipt) => queue.remove(&lent.try_remove(index(receipt))?),
            Settlement::Release(receipt) => queue.give_back(lent.try_remove(index(receipt))?),
            Settlement::Retry { receipt, attempts, wait, .. } => {
                let mut item = lent.try_remove(index(receipt))?;
                (item.attempts, item.due) = (*attempts, Some(Instant::now() + *wait));
                item.redelivered = false;
                queue.give_back(item);
            }
            Settlement::Hold { receipt, attempts, wait, .. } => {
                let item = lent.get_mut(index(receipt))?;
                (item.attempts, item.due) = (*attempts, Some(Instant::now() + *wait));
            }
            Settlement::DeadLetter { receipt, copy, .. } => {
                if let Some(receipt) = receipt {
                    queue.remove(&lent.try_remove(index(receipt))?);
                }
                // Locks nest only from a name to a longer one, so they cannot deadlock.
                self.dead_letters.state.lock().push(Arc::clone(copy), None);
                self.dead_letters.changed.notify_waiters();
            }
        }
        Some(())
    }

    fn give_all_back(&self) {
        let (mut lent, mut queue) = (self.lent.lock(), self.queue.state.lock());
        for mut item in lent.drain() {
            item.redelivered = true;
            queue.give_back(item);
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
                (queue.lend(room, Instant::now()), queue.next_due())
            };
            match due {
                _ if !items.is_empty() => return Ok(self.record(items)),
                Some(due) => _ = timeout_at(due, changed).await,
                None => changed.await,
            }
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let unknown = || Error::new(ErrorKind::Stale, "the delivery is not lent to this receiver");
        let results = {
            let (mut lent, mut queue) = (self.lent.lock(), self.queue.state.lock());
            let applied = batch.iter().map(|one| self.apply(one, &mut lent, &mut queue));
            applied.map(|applied| applied.ok_or_else(unknown)).collect()
        };
        self.queue.changed.notify_waiters();
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        let mut lent = self.lent.lock();
        for mark in marks {
            lent.get_mut(mark.receipt.0 as usize)
                .into_iter()
                .for_each(|it| it.crashes = mark.crashes);
        }
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        self.give_all_back();
        Ok(())
    }
}

impl Drop for MemoryReceiver {
    fn drop(&mut self) {
        self.give_all_back();
    }
}
