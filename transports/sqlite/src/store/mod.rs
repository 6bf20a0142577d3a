//! The SQL statements that change messages and leases inside a write transaction.
//!
//! Every query names its index, so that SQLite's statistics can never make it scan the backlog. The
//! triggers in `schema.sql` make a key's next message ready, and requeue the messages of a consumer
//! whose lease is deleted.
//!
//! The schema has its own words: a message in flight is `lent`, its consumer is its `owner`, and
//! the index of in-flight messages is `loans`.
//!
//! `dequeue` chooses the messages to deliver, `lease` decides when a consumer's messages go back to
//! the queue, and `faults` keeps the errors of failed messages.

mod consumer;
pub(crate) mod dequeue;
pub(crate) mod faults;
mod lease;

use std::time::{Duration, SystemTime};

pub(crate) use consumer::{Consumer, ConsumerId};
pub(crate) use lease::{LeaseRow, LeaseTable};
use rusqlite::{Connection, params};
use wirecall_core::{
    Message,
    transport::{Mark, Receipt, Settlement},
};

use crate::{
    address::{LEASE_RANGE, Settings},
    error::{self, StoreError},
    topology::{self, QueueId},
    wire,
};

/// The most due messages that one transaction moves into a queue.
const MAX_PROMOTED: u32 = 1024;

/// The wall clock, in Unix milliseconds.
pub(crate) fn unix_millis() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, millis)
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

/// The messages and leases in the file, for the length of one write transaction.
pub(crate) struct Store<'a> {
    pub(crate) db: &'a Connection,
    /// The transaction's time, in Unix milliseconds.
    pub(crate) now: i64,
    last_id: Option<i64>,
    /// The queues on which `promote_due` has run in this transaction.
    promoted_queues: Vec<QueueId>,
}

impl<'a> Store<'a> {
    pub(crate) fn new(db: &'a Connection, now: i64) -> Self {
        Self { db, now, last_id: None, promoted_queues: Vec::new() }
    }

    pub(crate) fn insert(
        &mut self,
        queue: QueueId,
        message: &Message,
        delay: Duration,
    ) -> rusqlite::Result<()> {
        // Messages that became due before this send go ahead of it, even if no worker is running.
        self.promote_due(queue)?;
        let key = message.key_bytes().map(|key| &key[..]);
        let state = match key {
            _ if !delay.is_zero() => "delayed",
            Some(key) if self.has_key(queue, key)? => "behind",
            _ => "ready",
        };
        let id = self.next_id()?;
        let size = i64::try_from(wire::size(message)).unwrap_or(i64::MAX);
        wire::write(self.db, id, message)?;
        self.db
            .prepare_cached(
                "INSERT OR FAIL INTO messages (id, queue, key, state, due, content, size)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?1, ?6)",
            )?
            .execute(params![id, queue, key, state, self.due(delay), size])?;
        Ok(())
    }

    /// Makes the queue's due messages available, at most once in a transaction. A delayed message
    /// goes to the back of the queue, and a retry keeps its position.
    pub(crate) fn promote_due(&mut self, queue: QueueId) -> rusqlite::Result<()> {
        if self.promoted_queues.contains(&queue) {
            return Ok(());
        }
        self.promoted_queues.push(queue);
        let due: Vec<(i64, bool)> = self
            .db
            .prepare_cached(
                "SELECT id, state = 'delayed' FROM messages INDEXED BY timers
                 WHERE queue = ?1 AND (state = 'waiting' OR state = 'delayed') AND due <= ?2
                 ORDER BY due, id LIMIT ?3",
            )?
            .query_map(params![queue, self.now, MAX_PROMOTED], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        for (id, delayed) in due {
            let new_id = if delayed { self.next_id()? } else { id };
            self.db
                .prepare_cached(
                    "UPDATE messages
                     SET id = ?2, due = 0, state = iif(key IS NULL, 'ready', 'behind')
                     WHERE id = ?1",
                )?
                .execute([id, new_id])?;
        }
        Ok(())
    }

    pub(crate) fn settle(
        &mut self,
        consumer: &Consumer,
        settlement: &Settlement,
    ) -> Result<(), StoreError> {
        match *settlement {
            Settlement::Done(receipt) => self.remove(consumer, receipt),
            Settlement::Release(receipt) => self.update_in_flight(
                "UPDATE messages INDEXED BY loans
                 SET state = iif(key IS NOT NULL, 'behind', iif(due = 0, 'ready', 'waiting')),
                     owner = NULL, receipt = NULL
                 WHERE owner = ?1 AND receipt = ?2",
                params![consumer.id, receipt_column(receipt)],
            ),
            Settlement::Retry { receipt, attempts, wait, ref error, .. } => {
                faults::write(self.db, consumer.id, receipt, attempts, error.as_deref())?;
                self.update_in_flight(
                    "UPDATE messages INDEXED BY loans
                     SET state = iif(key IS NOT NULL, 'behind', iif(?4 = 0, 'ready', 'waiting')),
                         owner = NULL, receipt = NULL, redelivered = 0, attempts = ?3, due = ?4
                     WHERE owner = ?1 AND receipt = ?2",
                    params![consumer.id, receipt_column(receipt), attempts, self.due(wait)],
                )
            }
            Settlement::Hold { receipt, attempts, wait, ref error, .. } => {
                faults::write(self.db, consumer.id, receipt, attempts, error.as_deref())?;
                self.update_in_flight(
                    "UPDATE messages INDEXED BY loans SET attempts = ?3, due = ?4
                     WHERE owner = ?1 AND receipt = ?2",
                    params![consumer.id, receipt_column(receipt), attempts, self.due(wait)],
                )
            }
            Settlement::DeadLetter { receipt, ref copy, .. } => {
                topology::check_dead_letter_queue(self.db, &consumer.settings)?;
                self.dead_letter(consumer, receipt, copy)
            }
        }
    }

    pub(crate) fn mark(&self, consumer: &Consumer, mark: &Mark) -> rusqlite::Result<()> {
        self.db
            .prepare_cached(
                "UPDATE messages INDEXED BY loans SET crashes = ?3 WHERE owner = ?1 AND receipt = ?2",
            )?
            .execute(params![consumer.id, receipt_column(mark.receipt), mark.crashes])
            .map(drop)
    }

    pub(crate) fn dead_letter(
        &mut self,
        consumer: &Consumer,
        receipt: Option<Receipt>,
        copy: &Message,
    ) -> Result<(), StoreError> {
        // The removal and the insert commit together. Removing first lets the copy reuse the pages
        // of the original.
        if let Some(receipt) = receipt {
            self.remove(consumer, receipt)?;
        }
        Ok(self.insert_dead_letter(&consumer.settings, copy)?)
    }

    /// Adds a message to the dead letters of the queue that `settings` names.
    pub(crate) fn insert_dead_letter(
        &mut self,
        settings: &Settings,
        letter: &Message,
    ) -> rusqlite::Result<()> {
        let name = topology::dead_letter_queue(&settings.queue);
        self.insert(topology::ensure_queue(self.db, &name)?, letter, Duration::ZERO)
    }

    /// Renews the consumer's lease if it has messages in flight, and returns whether it has any. If
    /// it has none, this deletes the lease, so that an idle receiver has nothing to write.
    pub(crate) fn renew(&self, consumer: &Consumer) -> rusqlite::Result<bool> {
        let has_in_flight = self
            .db
            .prepare_cached("SELECT 1 FROM messages INDEXED BY loans WHERE owner = ?1")?
            .exists([consumer.id])?;
        if has_in_flight {
            self.db
                .prepare_cached(
                    "INSERT INTO owners (id, lease, renewed) VALUES (?1, ?2, ?3)
                     ON CONFLICT DO UPDATE SET renewed = ?3",
                )?
                .execute([consumer.id, millis(consumer.settings.lease), self.now])?;
        } else {
            self.requeue_all(consumer.id)?;
        }
        Ok(has_in_flight)
    }

    /// Deletes the consumer's lease. A trigger then requeues its messages at their old positions.
    pub(crate) fn requeue_all(&self, consumer: ConsumerId) -> rusqlite::Result<()> {
        self.db.prepare_cached("DELETE FROM owners WHERE id = ?1")?.execute([consumer]).map(drop)
    }

    /// Like [`requeue_all`](Self::requeue_all), for a consumer that died or froze. It also raises
    /// the crash count of each message to at least one.
    pub(crate) fn expire(&self, consumer: ConsumerId) -> rusqlite::Result<()> {
        self.db
            .prepare_cached(
                "UPDATE messages INDEXED BY loans SET crashes = max(crashes, 1)
                 WHERE owner = ?1",
            )?
            .execute([consumer])?;
        self.requeue_all(consumer)
    }

    fn remove(&self, consumer: &Consumer, receipt: Receipt) -> Result<(), StoreError> {
        self.update_in_flight(
            "DELETE FROM messages INDEXED BY loans WHERE owner = ?1 AND receipt = ?2",
            [consumer.id, receipt_column(receipt)],
        )
    }

    /// Runs a statement on one in-flight message, and fails as stale if no row matches its receipt.
    fn update_in_flight(&self, sql: &str, params: impl rusqlite::Params) -> Result<(), StoreError> {
        match self.db.prepare_cached(sql)?.execute(params)? {
            0 => Err(error::stale().into()),
            _ => Ok(()),
        }
    }

    fn has_key(&self, queue: QueueId, key: &[u8]) -> rusqlite::Result<bool> {
        self.db
            .prepare_cached(
                "SELECT 1 FROM messages INDEXED BY keys
                 WHERE queue = ?1 AND key = ?2 AND state <> 'delayed'",
            )?
            .exists(params![queue, key])
    }

    /// Returns a position behind every message. It also serves as the id of a new `contents` row,
    /// because no message refers to contents with a higher id than its own.
    fn next_id(&mut self) -> rusqlite::Result<i64> {
        let last = match self.last_id {
            Some(last) => last,
            None => self
                .db
                .prepare_cached("SELECT ifnull(max(id), 0) FROM messages")?
                .query_row([], |row| row.get(0))?,
        };
        Ok(*self.last_id.insert(last.saturating_add(1)))
    }

    /// The value of the `due` column for a wait. No wait is stored as zero, so that setting the
    /// clock back cannot delay the message.
    fn due(&self, wait: Duration) -> i64 {
        // `now` and `wait` were both rounded down to milliseconds. Adding two makes sure that the
        // wait is never cut short.
        if wait.is_zero() { 0 } else { self.now.saturating_add(millis(wait)).saturating_add(2) }
    }
}

fn receipt_column(receipt: Receipt) -> i64 {
    receipt.0.cast_signed()
}

/// Reads every lease in the file.
pub(crate) fn leases(db: &Connection) -> rusqlite::Result<Vec<LeaseRow>> {
    db.prepare_cached("SELECT id, lease, renewed FROM owners")?
        .query_map([], |row| {
            let (consumer, length, renewed): (_, i64, _) = row.try_into()?;
            let length = Duration::from_millis(length.try_into().unwrap_or(0));
            Ok(LeaseRow {
                consumer,
                length: length.clamp(*LEASE_RANGE.start(), *LEASE_RANGE.end()),
                renewed,
            })
        })?
        .collect()
}
