//! The minimal broker's receiver.

use std::{mem, sync::Arc, time::Duration};

use tokio::time::Instant;
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use super::queue::{BrokerQueue, QueueState, SettleMode};

pub(super) struct MinimalReceiver {
    id: u64,
    queue: Arc<BrokerQueue>,
    dead_letters: Arc<BrokerQueue>,
}

impl MinimalReceiver {
    pub(super) fn new(queue: Arc<BrokerQueue>, dead_letters: Arc<BrokerQueue>) -> Self {
        Self { id: queue.update(QueueState::next_number), queue, dead_letters }
    }

    async fn wait_while_hanging(&self) {
        self.queue.wait(|state| (state.settle_mode != SettleMode::Hang).then_some(())).await;
    }

    fn apply(&self, settlement: &Settlement, state: &mut QueueState) -> Result<()> {
        if state.settle_mode == SettleMode::Refuse {
            state.refusals += 1;
            return Err(Error::new(ErrorKind::Refused, "the broker refuses"));
        }
        if let Some(receipt) = settlement.receipt() {
            let stale = || Error::new(ErrorKind::Stale, "the broker has it back");
            let item = state.in_flight.get_mut(&receipt).ok_or_else(stale)?;
            assert_eq!(item.receiver_id, self.id, "a receipt has reached the wrong receiver");
            match *settlement {
                Settlement::Release(_) => {}
                Settlement::Hold { attempts, wait, .. } => {
                    (item.attempts, item.due) = (attempts, Instant::now() + wait);
                }
                _ => drop(state.in_flight.remove(&receipt)),
            }
        }
        match settlement {
            Settlement::Retry { message, attempts, wait, .. } => {
                state.push(Arc::clone(message), *attempts, *wait);
            }
            Settlement::DeadLetter { copy, .. } => {
                self.dead_letters.update(|dead| dead.push(Arc::clone(copy), 0, Duration::ZERO));
            }
            _ => {}
        }
        Ok(())
    }

    fn requeue_all(&self) {
        self.queue.update(|state| {
            let deliveries = state.in_flight.iter().filter(|(_, item)| item.receiver_id == self.id);
            for receipt in Vec::from_iter(deliveries.map(|(receipt, _)| *receipt)) {
                state.requeue(receipt);
            }
        });
    }
}

#[async_trait]
impl Receiver for MinimalReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        Ok(self.queue.wait(|state| non_empty(state.dequeue(self.id, room))).await)
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        Ok(self.queue.wait(|state| non_empty(mem::take(&mut state.recalls))).await)
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        self.wait_while_hanging().await;
        self.queue
            .update(|state| batch.iter().map(|settlement| self.apply(settlement, state)).collect())
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.wait_while_hanging().await;
        self.queue.update(|state| {
            for mark in marks {
                state.in_flight.entry(mark.receipt).and_modify(|item| item.crashes = mark.crashes);
            }
        });
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        self.wait_while_hanging().await;
        self.requeue_all();
        Ok(())
    }
}

impl Drop for MinimalReceiver {
    fn drop(&mut self) {
        self.requeue_all();
    }
}

fn non_empty<T>(items: Vec<T>) -> Option<Vec<T>> {
    (!items.is_empty()).then_some(items)
}
