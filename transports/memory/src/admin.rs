//! Counts, scans and removes messages, and frees blocked keys, for the operator's tools.

use std::{collections::HashSet, sync::Arc, time::SystemTime, vec};

use tokio::time::Instant;
use wirecall_core::{
    Bytes, Error, ErrorKind, Message, Result,
    admin::Stats,
    transport::{
        Address, Admin, BlockedKey, Found, KeyCommand, KeyOutcome, Progress, Receipt, Scan, Search,
        Sender, async_trait, skipped_letter,
    },
};

use crate::{
    address::Settings,
    queue::{QueuedMessage, Waiting},
    sender::MemorySender,
    topology::{self, SharedQueue},
};

pub(crate) struct MemoryAdmin {
    address: Address,
    queue: Arc<SharedQueue>,
    dead_letters: Arc<SharedQueue>,
    capacity: usize,
}

impl MemoryAdmin {
    pub(crate) fn open(address: &Address) -> Result<Self> {
        let settings = Settings { provision: false, ..Settings::parse(address)? };
        Ok(Self {
            address: address.clone(),
            queue: topology::open(&settings)?,
            dead_letters: topology::dead_letters(&settings.name),
            capacity: settings.capacity,
        })
    }

    fn store_skipped(&self, QueuedMessage { message, attempts, last_error, .. }: QueuedMessage) {
        let last_error = last_error.as_deref().unwrap_or_default();
        let letter = skipped_letter(&message, attempts, last_error, &self.address);
        self.dead_letters.state.lock().push(Arc::new(letter), None);
        self.dead_letters.changed.notify_waiters();
    }
}

#[async_trait]
impl Admin for MemoryAdmin {
    async fn stats(&self) -> Result<Stats> {
        let mut stats = Stats::default();
        stats.dead = Some(self.dead_letters.state.lock().len() as u64);
        let queue = self.queue.state.lock();
        let (in_flight, delayed) = (queue.in_flight(), queue.delayed(Instant::now()));
        let (keys, parked) = (queue.blocked_keys())
            .fold((0, 0), |(keys, parked), (.., waiting)| (keys + 1, parked + waiting));
        [stats.ready, stats.in_flight, stats.delayed, stats.blocked_keys, stats.parked] =
            [queue.len() - in_flight - delayed, in_flight, delayed, keys, parked]
                .map(|count| Some(count as u64));
        Ok(stats)
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let queue = Arc::clone(if search.dead_letters { &self.dead_letters } else { &self.queue });
        let mut remaining: Vec<_> = queue.state.lock().waiting().collect();
        remaining.sort_by_key(|waiting| waiting.position);
        Ok(Box::new(MemoryScan {
            queue,
            total: remaining.len() as u64,
            remaining: remaining.into_iter(),
        }))
    }

    async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        let queue = self.queue.state.lock();
        let keys = queue.blocked_keys().map(|(key, head, waiting)| {
            let mut blocked = BlockedKey::new(key.clone(), head.attempts);
            (blocked.id, blocked.waiting) =
                (head.message.id().map(Into::into), Some(waiting as u64));
            blocked.due = head.due.map(system_time);
            blocked.error = head.last_error.as_deref().map(Into::into);
            blocked
        });
        Ok(keys.collect())
    }

    async fn command_keys(&self, command: KeyCommand, keys: &[Bytes]) -> Result<Vec<KeyOutcome>> {
        let outcomes = keys.iter().map(|key| {
            // The lock is held until the dead letter is stored, so the message is always in one of
            // the two queues.
            let mut queue = self.queue.state.lock();
            let applied = match command {
                KeyCommand::Retry => queue.retry_key(key, Instant::now()),
                KeyCommand::Skip => queue.skip_key(key).map(|head| self.store_skipped(head)),
                _ => return Err(Error::new(ErrorKind::Unsupported, "unknown key command")),
            };
            Ok(applied.err().unwrap_or(KeyOutcome::Applied))
        });
        let outcomes = outcomes.collect();
        self.queue.changed.notify_waiters();
        outcomes
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(MemorySender { queue: Arc::clone(&self.queue), capacity: self.capacity }))
    }
}

struct MemoryScan {
    queue: Arc<SharedQueue>,
    total: u64,
    /// The messages that are still to be scanned.
    remaining: vec::IntoIter<Waiting>,
}

#[async_trait]
impl Scan for MemoryScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, limit: usize) -> Result<Vec<Found>> {
        Ok(self.remaining.by_ref().take(limit).map(to_found).collect())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let positions: HashSet<_> = receipts.iter().map(|receipt| receipt.0).collect();
        self.queue.state.lock().remove_waiting(&positions);
        self.queue.changed.notify_waiters();
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

fn to_found(waiting: Waiting) -> Found {
    let due =
        waiting.due.and_then(|due| system_time(due).duration_since(SystemTime::UNIX_EPOCH).ok());
    let mut found = Found::new(Receipt(waiting.position), Message::clone(&waiting.message));
    found.progress =
        Some(Progress::new(waiting.attempts, due.unwrap_or_default().as_millis() as u64));
    found.last_error = waiting.last_error.as_deref().map(Into::into);
    found.is_blocked = waiting.is_blocked;
    found
}

/// Converts a due time from tokio's clock, which may be paused. A time that has passed becomes now.
fn system_time(due: Instant) -> SystemTime {
    SystemTime::now() + due.saturating_duration_since(Instant::now())
}
