//! Applies the core's settlements: it stores copies and journal entries first, and then acks.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout},
};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Mark, Progress, Receipt, Settlement},
};

use super::{
    parking::{parked_tag, state::key::Slot},
    retry::{
        copy_for,
        journal::{self, Fingerprint, TakenEntries},
    },
    shared::ReceiverShared,
};

/// A hold with at least this long a wait is confirmed only once the table of blocked keys has it,
/// or after this long. So an operator sees the key even if the worker dies at once.
const LISTING_WAIT: Duration = Duration::from_secs(2);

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
        let acks: Vec<_> = stored().filter_map(|(settlement, _)| to_ack(settlement)).collect();
        let cleared = dead_lettered.chain(self.suspects_without_id(&acks));
        let cleared: Vec<_> = cleared.map(|cleared| (cleared, Progress::default())).collect();

        if self.shared.ack(acks).await.is_err() {
            // Whatever the error was, the broker must requeue these deliveries before the core
            // forgets them.
            self.shared.connection.abort();
            let acked = batch
                .iter()
                .zip(&mut results)
                .filter(|(settlement, _)| to_ack(settlement).is_some());
            acked.for_each(|(_, result)| *result = stale());
        } else if let Err(error) = self.write_journal(cleared).await {
            tracing::debug!(%error, "cannot clear the journal's entries");
        }
        let applied =
            || batch.iter().zip(&results).filter(|(_, result)| result.is_ok()).map(|(it, _)| it);
        self.record_holds(applied()).await;
        self.record_returns(applied());
        results
    }

    /// Tells the blocked keys of each hold.
    async fn record_holds(&self, settlements: impl Iterator<Item = &Settlement>) {
        let (mut holds, mut longest_wait) = (Vec::new(), Duration::ZERO);
        for settlement in settlements {
            if let Settlement::Hold { receipt, attempts, wait, error, .. } = settlement
                && let Some(slot) = self.shared.kept(*receipt)
                && slot.message.key_bytes().is_some()
            {
                holds.push((
                    Slot { progress: Progress::after(*attempts, *wait), ..slot },
                    error.clone(),
                ));
                longest_wait = longest_wait.max(*wait);
            }
        }
        if holds.is_empty() {
            return;
        }
        self.shared.with_keys(|keys, _| {
            holds.into_iter().for_each(|(slot, error)| keys.hold(&slot, error))
        });
        let (waiter, listed) = oneshot::channel();
        let waiter = (longest_wait >= LISTING_WAIT).then_some(waiter);
        {
            let mut waiters = self.shared.parking.listing_waiters.lock();
            waiters.retain(|waiter| !waiter.is_closed());
            waiters.extend(waiter);
        }
        self.shared.parking.changed.notify_one();
        _ = timeout(LISTING_WAIT, listed).await;
    }

    /// Tells the blocked keys of each delivery that has left the core. A released one may be
    /// delivered again with the same receipt, so the core must get its result before anything else.
    fn record_returns<'a>(&self, settlements: impl Iterator<Item = &'a Settlement>) {
        let mut buffer = self.shared.buffer.lock();
        if buffer.keys.is_empty() {
            return;
        }
        for settlement in settlements {
            match (settlement, to_ack(settlement)) {
                (Settlement::Release(receipt), _) => buffer.keys.released(*receipt),
                (_, Some(receipt)) => buffer.keys.acked(receipt),
                (_, None) => {}
            }
        }
        if self.shared.follow_up(&mut buffer) {
            self.shared.parking.changed.notify_one();
        }
    }

    /// Writes the crash guard's counts to the journal.
    pub(super) async fn store_crash_counts(&self, marks: &[Mark]) -> Result<()> {
        // Fingerprint the message as it was delivered, because the core adds an id to a message
        // that has none.
        let entries = marks.iter().map(|mark| {
            let original = self.shared.kept(mark.receipt).map(|slot| slot.message);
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
        let message = self.shared.kept(receipt)?.message;
        self.shared.is_journaled(&message).then(|| Fingerprint::of(&message))
    }

    /// Returns the crash-count fingerprints of the suspects among `receipts` that arrived with no
    /// id.
    ///
    /// The core's copy of such a message has an id. Once the original is acked, a [`Mark`] could no
    /// longer identify its entry, so the entry has to be cleared here.
    fn suspects_without_id(&self, receipts: &[Receipt]) -> Vec<Fingerprint> {
        let parked = self.shared.parking.channel();
        let suspects: Vec<_> = {
            let (main, parked) =
                (self.shared.channel.unacked(), parked.as_ref().map(|it| it.unacked()));
            let slots = receipts.iter().filter_map(|&receipt| match parked_tag(receipt) {
                Some(tag) => parked.as_ref()?.get(tag),
                None => main.get(receipt.0),
            });
            slots.filter(|slot| slot.crashes > 0 && slot.message.id().is_none()).cloned().collect()
        };
        suspects.iter().map(|slot| Fingerprint::for_crash_count(&slot.message)).collect()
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
}

/// Returns the delivery to ack for `settlement`. A released message stays unacked until it is
/// parked or its channel closes, because only closing requeues messages in order.
fn to_ack(settlement: &Settlement) -> Option<Receipt> {
    match settlement {
        Settlement::Release(_) | Settlement::Hold { .. } => None,
        other => other.receipt(),
    }
}
