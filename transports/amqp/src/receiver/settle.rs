//! Applies the core's settlements: it stores copies and journal entries first, and then acks.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Mark, Progress, Receipt, Settlement},
};

use super::{
    retry::{
        copy_for,
        journal::{self, Fingerprint, TakenEntries},
    },
    shared::ReceiverShared,
};
use crate::Properties;

/// The settling half of a receiver.
pub(super) struct Settler {
    shared: Arc<ReceiverShared>,
    taken: Mutex<TakenEntries>,
    /// When the last batch of only `Done` settlements was acked.
    last_acks: Mutex<Instant>,
    warned_of_journal: AtomicBool,
}

impl Settler {
    pub(super) fn new(shared: Arc<ReceiverShared>) -> Self {
        Self {
            shared,
            taken: Mutex::default(),
            last_acks: Mutex::new(Instant::now()),
            warned_of_journal: AtomicBool::new(false),
        }
    }

    /// Applies `batch`, and returns a result for each settlement.
    pub(super) async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let stale = || Err(Error::new(ErrorKind::Stale, "the channel is closed"));
        self.delay_acks(batch).await;
        if !self.shared.channel.is_open() {
            return vec![stale(); batch.len()];
        }
        let mut results = self.store_before_ack(batch).await;
        let stored = || batch.iter().zip(&results).filter(|(_, result)| result.is_ok());

        // Clear each dead letter's journal entry. It may be redriven, and must not inherit its old
        // attempts.
        let dead_lettered = stored().filter_map(|(settlement, _)| match settlement {
            Settlement::DeadLetter { receipt, .. } => self.fingerprint((*receipt)?),
            _ => None,
        });
        let tags: Vec<_> = stored().filter_map(|(settlement, _)| tag_to_ack(settlement)).collect();
        let cleared = dead_lettered.chain(self.suspects_without_id(&tags));
        let cleared: Vec<_> = cleared.map(|cleared| (cleared, Progress::default())).collect();

        if !tags.is_empty() && self.ack(tags).await.is_err() {
            // Whatever the error was, the broker must requeue these deliveries before the core
            // forgets them.
            self.shared.connection.abort();
            let acked = batch
                .iter()
                .zip(&mut results)
                .filter(|(settlement, _)| tag_to_ack(settlement).is_some());
            acked.for_each(|(_, result)| *result = stale());
        } else if let Err(error) = self.write_journal(cleared).await {
            tracing::debug!(%error, "cannot clear the journal's entries");
        }
        results
    }

    /// Writes the crash guard's counts to the journal.
    pub(super) async fn store_crash_counts(&self, marks: &[Mark]) -> Result<()> {
        // Fingerprint the message as it was delivered, because the core adds an id to a message
        // that has none.
        let entries = marks.iter().map(|mark| {
            let original = self.shared.channel.unacked().message(mark.receipt.0);
            let fingerprint =
                Fingerprint::for_crash_count(original.as_ref().unwrap_or(&mark.message));
            (fingerprint, Progress::new(mark.crashes, 0))
        });
        self.write_journal(entries.collect()).await
    }

    /// Cancels all remaining `TAKEN` entries. Call it only once the broker has every ack.
    pub(super) async fn cancel_taken_entries(&self) -> Result<()> {
        let safe = self.taken.lock().cancel(Duration::ZERO);
        self.write_journal(safe).await
    }

    /// Publishes the copies and journal entries that must be durable before any ack. Returns a
    /// result for each settlement.
    async fn store_before_ack(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let mut results = vec![Ok(()); batch.len()];
        let (mut copies, mut copied) = (Vec::new(), Vec::new());
        let (mut entries, mut journaled) = (Vec::new(), Vec::new());
        for (index, settlement) in batch.iter().enumerate() {
            match copy_for(settlement) {
                Some(Ok(copy)) => {
                    copies.push(copy);
                    copied.push(index);
                }
                Some(Err(error)) => results[index] = Err(error),
                None => {
                    if let Some(entry) = self.journal_entry_for(settlement) {
                        entries.push(entry);
                        journaled.push(index);
                    }
                }
            }
        }
        let taken: Vec<_> = entries.iter().filter(|(_, entry)| *entry == journal::TAKEN).collect();
        if !taken.is_empty() {
            let mut tracked = self.taken.lock();
            let safe = tracked.cancel(TakenEntries::SAFE_AFTER);
            taken.into_iter().for_each(|(fingerprint, _)| tracked.add(*fingerprint));
            entries.splice(..0, safe);
        }
        let (stored, written) =
            tokio::join!(self.shared.republisher.publish(&copies), self.write_journal(entries));
        copied.into_iter().zip(stored).for_each(|(index, result)| results[index] = result);
        journaled.into_iter().for_each(|index| results[index] = written.clone());
        results
    }

    /// Returns the journal entry that `settlement` needs, if any.
    fn journal_entry_for(&self, settlement: &Settlement) -> Option<(Fingerprint, Progress)> {
        let (receipt, progress) = match *settlement {
            Settlement::Hold { receipt, attempts, wait, .. } => {
                (receipt, Progress::after(attempts, wait))
            }
            Settlement::Done(receipt) if self.shared.intent.at_most_once => {
                (receipt, journal::TAKEN)
            }
            _ => return None,
        };
        Some((self.fingerprint(receipt)?, progress))
    }

    fn fingerprint(&self, receipt: Receipt) -> Option<Fingerprint> {
        let message = self.shared.channel.unacked().message(receipt.0)?;
        Some(Fingerprint::of(&message))
    }

    /// Returns the crash-count fingerprints of the suspects among `tags` that arrived with no id.
    ///
    /// The core's copy of such a message has an id. Once the original is acked, a [`Mark`] could no
    /// longer identify its entry, so the entry has to be cleared here.
    fn suspects_without_id(&self, tags: &[u64]) -> Vec<Fingerprint> {
        let originals: Vec<_> = {
            let unacked = self.shared.channel.unacked();
            tags.iter().filter_map(|&tag| unacked.message(tag)).collect()
        };
        let is_suspect = |message: &Message| {
            self.shared.is_suspect(message.properties().is_some_and(Properties::redelivered))
        };
        let without_id = originals.iter().filter(|it| it.id().is_none() && is_suspect(it));
        without_id.map(|message| Fingerprint::for_crash_count(message)).collect()
    }

    /// Writes `entries` to the journal. If the journal is missing or access is denied, this warns
    /// once and succeeds, so that the worker can continue without it.
    async fn write_journal(&self, entries: Vec<(Fingerprint, Progress)>) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        match self.shared.republisher.publish(&[journal::record(entries)]).await.pop() {
            Some(Err(error)) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Denied) => {
                if !self.warned_of_journal.swap(true, Ordering::Relaxed) {
                    tracing::warn!(%error, "going on as with `journal=false`");
                }
                Ok(())
            }
            result => result.unwrap_or(Ok(())),
        }
    }

    /// Delays a busy worker's acks, so that each covers more deliveries. The core collects the next
    /// batch meanwhile.
    async fn delay_acks(&self, batch: &[Settlement]) {
        let is_done = |settlement: &Settlement| matches!(settlement, Settlement::Done(_));
        // Under at most once, acks are not delayed, because handlers wait for them before they run.
        if self.shared.intent.at_most_once || !batch.iter().all(is_done) {
            return;
        }
        let interval = self.shared.channel.unacked().ack_interval(batch.len());
        let wait = interval.saturating_sub(self.last_acks.lock().elapsed());
        if !wait.is_zero() {
            sleep(wait).await;
        }
        *self.last_acks.lock() = Instant::now();
    }

    async fn ack(&self, tags: Vec<u64>) -> Result<()> {
        let channel = &self.shared.channel;
        channel.ack(tags).await?;
        if self.shared.intent.at_most_once {
            // A reply proves that the channel was still open after the journal entry was written.
            // So any redelivery comes later, and will find the entry.
            channel.ready_count().await?;
        }
        Ok(())
    }
}

/// Returns the delivery tag to ack for `settlement`. A released message stays unacked until the
/// channel closes, because only closing requeues messages in order.
fn tag_to_ack(settlement: &Settlement) -> Option<u64> {
    match settlement {
        Settlement::Release(_) | Settlement::Hold { .. } => None,
        other => other.receipt().map(|receipt| receipt.0),
    }
}
