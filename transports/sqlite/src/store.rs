//! The changes that a transaction makes to messages and leases.
//!
//! Every search names its index, so that no statistics can talk SQLite into scanning the backlog.
//! The triggers in `schema.sql` pass a key's turn on and return an owner's messages.

use std::time::{Duration, SystemTime};

use rusqlite::{Connection, params};
use wirecall_core::{
    Message,
    transport::{Mark, Receipt, Settlement},
};

use crate::{
    address::LEASES,
    error::{self, Failure},
    lease::{Owner, OwnerId, Record},
    topology::{self, QueueId},
    wire,
};

/// The most due messages that one transaction moves into a queue.
const MAX_WOKEN: u32 = 1024;

/// The wall clock, in Unix milliseconds.
pub(crate) fn wall_clock() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, millis)
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

/// The file, for the length of one write transaction.
pub(crate) struct Store<'a> {
    pub(crate) db: &'a Connection,
    pub(crate) now: i64,
    last_id: Option<i64>,
    woken: Vec<QueueId>,
}

impl<'a> Store<'a> {
    pub(crate) fn new(db: &'a Connection, now: i64) -> Self {
        Self { db, now, last_id: None, woken: Vec::new() }
    }

    pub(crate) fn insert(
        &mut self,
        queue: QueueId,
        message: &Message,
        delay: Duration,
    ) -> rusqlite::Result<()> {
        // What fell due before this was sent goes ahead of it, even if no worker is running.
        self.wake(queue)?;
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

    /// Makes the queue's due messages available, once in a transaction.
    pub(crate) fn wake(&mut self, queue: QueueId) -> rusqlite::Result<()> {
        if self.woken.contains(&queue) {
            return Ok(());
        }
        self.woken.push(queue);
        let due: Vec<(i64, bool)> = self
            .db
            .prepare_cached(
                "SELECT id, state = 'delayed' FROM messages INDEXED BY timers
                 WHERE queue = ?1 AND (state = 'waiting' OR state = 'delayed') AND due <= ?2
                 ORDER BY due, id LIMIT ?3",
            )?
            .query_map(params![queue, self.now, MAX_WOKEN], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        for (id, delayed) in due {
            let place = if delayed { self.next_id()? } else { id };
            self.db
                .prepare_cached(
                    "UPDATE messages
                     SET id = ?2, due = 0, state = iif(key IS NULL, 'ready', 'behind')
                     WHERE id = ?1",
                )?
                .execute([id, place])?;
        }
        Ok(())
    }

    pub(crate) fn settle(&mut self, owner: &Owner, settlement: &Settlement) -> Result<(), Failure> {
        match *settlement {
            Settlement::Done(receipt) => self.remove(owner, receipt),
            Settlement::Release(receipt) => self.change_loan(
                "UPDATE messages INDEXED BY loans
                 SET state = iif(key IS NOT NULL, 'behind', iif(due = 0, 'ready', 'waiting')),
                     owner = NULL, receipt = NULL
                 WHERE owner = ?1 AND receipt = ?2",
                params![owner.id, number(receipt)],
            ),
            Settlement::Retry { receipt, attempts, wait, .. } => self.change_loan(
                "UPDATE messages INDEXED BY loans
                 SET state = iif(key IS NOT NULL, 'behind', iif(?4 = 0, 'ready', 'waiting')),
                     owner = NULL, receipt = NULL, redelivered = 0, attempts = ?3, due = ?4
                 WHERE owner = ?1 AND receipt = ?2",
                params![owner.id, number(receipt), attempts, self.due(wait)],
            ),
            Settlement::Hold { receipt, attempts, wait, .. } => self.change_loan(
                "UPDATE messages INDEXED BY loans SET attempts = ?3, due = ?4
                 WHERE owner = ?1 AND receipt = ?2",
                params![owner.id, number(receipt), attempts, self.due(wait)],
            ),
            Settlement::DeadLetter { receipt, ref copy, .. } => {
                let name = topology::dead_letter_queue(&owner.location.queue);
                if !owner.location.provision && topology::find_queue(self.db, &name)?.is_none() {
                    return Err(topology::missing_queue(&name).into());
                }
                self.dead_letter(owner, receipt, copy)
            }
        }
    }

    pub(crate) fn mark(&self, owner: &Owner, mark: &Mark) -> rusqlite::Result<()> {
        self.db
            .prepare_cached(
                "UPDATE messages INDEXED BY loans SET crashes = ?3 WHERE owner = ?1 AND receipt = ?2",
            )?
            .execute(params![owner.id, number(mark.receipt), mark.crashes])
            .map(drop)
    }

    pub(crate) fn dead_letter(
        &mut self,
        owner: &Owner,
        receipt: Option<Receipt>,
        copy: &Message,
    ) -> Result<(), Failure> {
        // Both happen or neither. In this order the copy reuses the original's pages.
        if let Some(receipt) = receipt {
            self.remove(owner, receipt)?;
        }
        let name = topology::dead_letter_queue(&owner.location.queue);
        Ok(self.insert(topology::ensure_queue(self.db, &name)?, copy, Duration::ZERO)?)
    }

    /// Renews the owner's lease if it has anything on loan, and returns whether it does.
    /// Otherwise it drops the lease, so that an idle receiver has nothing to write.
    pub(crate) fn renew(&self, owner: &Owner) -> rusqlite::Result<bool> {
        let holds = self
            .db
            .prepare_cached("SELECT 1 FROM messages INDEXED BY loans WHERE owner = ?1")?
            .exists([owner.id])?;
        if holds {
            self.db
                .prepare_cached(
                    "INSERT INTO owners (id, lease, renewed) VALUES (?1, ?2, ?3)
                     ON CONFLICT DO UPDATE SET renewed = ?3",
                )?
                .execute([owner.id, millis(owner.location.lease), self.now])?;
        } else {
            self.give_back(owner.id)?;
        }
        Ok(holds)
    }

    /// Ends a lease, and returns its messages to their places.
    pub(crate) fn give_back(&self, owner: OwnerId) -> rusqlite::Result<()> {
        self.db.prepare_cached("DELETE FROM owners WHERE id = ?1")?.execute([owner]).map(drop)
    }

    /// As [`give_back`](Self::give_back), for an owner that died or froze.
    pub(crate) fn expire(&self, owner: OwnerId) -> rusqlite::Result<()> {
        self.db
            .prepare_cached(
                "UPDATE messages INDEXED BY loans SET crashes = max(crashes, 1)
                 WHERE owner = ?1",
            )?
            .execute([owner])?;
        self.give_back(owner)
    }

    fn remove(&self, owner: &Owner, receipt: Receipt) -> Result<(), Failure> {
        self.change_loan(
            "DELETE FROM messages INDEXED BY loans WHERE owner = ?1 AND receipt = ?2",
            [owner.id, number(receipt)],
        )
    }

    fn change_loan(&self, sql: &str, params: impl rusqlite::Params) -> Result<(), Failure> {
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

    /// A place behind every message. It also serves as the id of new contents, since no message
    /// refers to contents with a higher id than its own.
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

    /// Zero stands for no wait, which no change of the clock can turn into one.
    fn due(&self, wait: Duration) -> i64 {
        // Both figures were rounded down, and a wait must never be cut short.
        if wait.is_zero() { 0 } else { self.now.saturating_add(millis(wait)).saturating_add(2) }
    }
}

fn number(receipt: Receipt) -> i64 {
    receipt.0.cast_signed()
}

pub(crate) fn leases(db: &Connection) -> rusqlite::Result<Vec<Record>> {
    db.prepare_cached("SELECT id, lease, renewed FROM owners")?
        .query_map([], |row| {
            let (owner, length, renewed): (_, i64, _) = row.try_into()?;
            let length = Duration::from_millis(length.try_into().unwrap_or(0));
            Ok(Record { owner, length: length.clamp(*LEASES.start(), *LEASES.end()), renewed })
        })?
        .collect()
}
