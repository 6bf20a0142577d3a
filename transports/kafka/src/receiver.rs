use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Intent, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use crate::{
    address::Settings,
    book::{Change, Shared},
    copies::Copies,
    error::stopped,
    member::{self, Left},
    partition::Role,
    topology::Purpose,
};

pub(crate) struct KafkaReceiver {
    shared: Arc<Shared>,
    copies: Copies,
    at_most_once: bool,
    members: Mutex<Vec<Left>>,
}

impl KafkaReceiver {
    pub(crate) async fn connect(settings: Arc<Settings>, intent: Intent) -> Result<Self> {
        // Made first, so that its drop ends the members however this returns.
        let receiver = Self {
            shared: Arc::default(),
            copies: Copies::connect(Arc::clone(&settings)).await?,
            at_most_once: intent.at_most_once,
            members: Mutex::default(),
        };
        receiver.shared.book.lock().guards = intent.guards;
        if !settings.is_pattern() {
            receiver.copies.reach(&settings.topic, Purpose::Main).await?;
        }
        // Without it, a retry could not be stored, and one stored later would not be read.
        receiver.copies.reach(&settings.delay_topic(), Purpose::Delay).await?;
        let dead_letters = settings.dead_letter_topic(&settings.topic);
        if intent.dead_letters
            && !settings.is_pattern()
            && let Err(error) = receiver.copies.reach(&dead_letters, Purpose::DeadLetters).await
        {
            tracing::warn!(%error, "a message that is given up on will stay uncommitted");
        }

        let join = |role| member::join(Arc::clone(&receiver.shared), Arc::clone(&settings), role);
        let (main, delay) = tokio::try_join!(join(Role::Main), join(Role::Delay))?;
        *receiver.members.lock() = vec![main, delay];
        Ok(receiver)
    }

    /// Whether a settlement counts only once it is committed. A success need not wait: if its
    /// commit is lost, so are those of all that followed it in its partition.
    fn needs_commit(&self, settlement: &Settlement) -> bool {
        match settlement {
            Settlement::Done(_) => self.at_most_once,
            Settlement::Release(_) => false,
            _ => true,
        }
    }

    async fn until_committed(&self, change: &Change) -> bool {
        loop {
            let committed = self.shared.committed.notified();
            if let Some(verdict) = self.shared.book.lock().is_committed(change) {
                return verdict;
            }
            committed.await;
        }
    }
}

fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the partition has gone to another worker")
}

fn needs_copy(settlement: &Settlement) -> bool {
    matches!(settlement, Settlement::Retry { .. } | Settlement::DeadLetter { .. })
}

#[async_trait]
impl Receiver for KafkaReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        loop {
            let lendable = self.shared.lendable.notified();
            let (lent, soonest) = {
                let mut book = self.shared.book.lock();
                let lent = book.failure.clone().map_or_else(|| book.lend(room), Err)?;
                if book.urgent.contains(&true) {
                    self.shared.commit_wanted.notify_all();
                }
                if book.has_drained() {
                    self.shared.drained.notify_all();
                }
                lent
            };
            match soonest {
                _ if !lent.is_empty() => return Ok(lent),
                Some(wait) => _ = timeout(wait, lendable).await,
                None => lendable.await,
            }
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        loop {
            let alarm = self.shared.alarm.notified();
            let recalled = {
                let mut book = self.shared.book.lock();
                book.failure.clone().map_or_else(|| Ok(book.recall()), Err)?
            };
            if !recalled.is_empty() {
                return Ok(recalled);
            }
            alarm.await;
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let mut results = vec![Ok(()); batch.len()];
        if batch.iter().any(needs_copy) {
            // A record that has gone to another worker is that worker's to copy.
            let (places, to_copy): (Vec<_>, Vec<_>) = {
                let book = self.shared.book.lock();
                let is_live = |one: &Settlement| one.receipt().is_none_or(|r| book.is_live(r));
                batch.iter().enumerate().filter(|(_, one)| needs_copy(one) && is_live(one)).unzip()
            };
            let stored = self.copies.store(&to_copy).await;
            places.into_iter().zip(stored).for_each(|(place, result)| results[place] = result);
        }

        let mut changes = Vec::new();
        {
            let mut book = self.shared.book.lock();
            for (place, (settlement, result)) in batch.iter().zip(&mut results).enumerate() {
                let (Some(receipt), Ok(())) = (settlement.receipt(), &result) else { continue };
                match book.settle(receipt, settlement) {
                    None => *result = Err(stale()),
                    Some(partition) if self.needs_commit(settlement) => {
                        changes
                            .extend(book.hurry(partition).map(|change| (place, receipt, change)));
                    }
                    Some(_) => {}
                }
            }
        }
        self.shared.settled.notify_all();
        self.shared.lendable.notify_waiters();
        if !changes.is_empty() {
            self.shared.commit_wanted.notify_all();
        }
        for (place, receipt, change) in changes {
            if !self.until_committed(&change).await {
                self.shared.book.lock().forget(receipt);
                results[place] = Err(stale());
            }
        }
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        let changes: Vec<_> = {
            let mut book = self.shared.book.lock();
            marks.iter().filter_map(|mark| book.mark(mark)).collect()
        };
        self.shared.commit_wanted.notify_all();
        for change in changes {
            self.until_committed(&change).await;
        }
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        self.shared.book.lock().close_partitions();
        self.shared.close();
        let members = std::mem::take(&mut *self.members.lock());
        let mut left = join_all(members).await.into_iter();
        left.try_for_each(|left| left.unwrap_or_else(|_| Err(stopped("close"))))
    }
}

impl Drop for KafkaReceiver {
    fn drop(&mut self) {
        self.shared.close();
    }
}
