use std::{mem, sync::Arc, time::Duration};

use tokio::time::Instant;
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use super::broker::{Broker, Mood, State};

pub(super) struct PlainReceiver {
    number: u64,
    queue: Arc<Broker>,
    dead_letters: Arc<Broker>,
}

impl PlainReceiver {
    pub(super) fn new(queue: Arc<Broker>, dead_letters: Arc<Broker>) -> Self {
        Self { number: queue.update(State::next), queue, dead_letters }
    }

    async fn heard(&self) {
        self.queue.wait(|state| (state.mood != Mood::Silent).then_some(())).await;
    }

    fn apply(&self, settlement: &Settlement, state: &mut State) -> Result<()> {
        if state.mood == Mood::Refusing {
            state.refusals += 1;
            return Err(Error::new(ErrorKind::Refused, "the broker refuses"));
        }
        if let Some(receipt) = settlement.receipt() {
            let stale = || Error::new(ErrorKind::Stale, "the broker has it back");
            let item = state.lent.get_mut(&receipt).ok_or_else(stale)?;
            assert_eq!(item.borrower, self.number, "a receipt has reached the wrong receiver");
            match *settlement {
                Settlement::Release(_) => {}
                Settlement::Hold { attempts, wait, .. } => {
                    (item.attempts, item.due) = (attempts, Instant::now() + wait);
                }
                _ => drop(state.lent.remove(&receipt)),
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

    fn give_all_back(&self) {
        self.queue.update(|state| {
            let loans = state.lent.iter().filter(|(_, item)| item.borrower == self.number);
            for receipt in Vec::from_iter(loans.map(|(receipt, _)| *receipt)) {
                state.give_back(receipt);
            }
        });
    }
}

#[async_trait]
impl Receiver for PlainReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        Ok(self.queue.wait(|state| non_empty(state.lend(self.number, room))).await)
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        Ok(self.queue.wait(|state| non_empty(mem::take(&mut state.recalls))).await)
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        self.heard().await;
        self.queue.update(|state| batch.iter().map(|one| self.apply(one, state)).collect())
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.heard().await;
        self.queue.update(|state| {
            for mark in marks {
                state.lent.entry(mark.receipt).and_modify(|item| item.crashes = mark.crashes);
            }
        });
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        self.heard().await;
        self.give_all_back();
        Ok(())
    }
}

impl Drop for PlainReceiver {
    fn drop(&mut self) {
        self.give_all_back();
    }
}

fn non_empty<T>(items: Vec<T>) -> Option<Vec<T>> {
    (!items.is_empty()).then_some(items)
}
