//! Chooses the messages for one `receive` call, and marks them as in flight.
//!
//! The *head* of a key is its oldest message, and its *followers* are the later ones. A message
//! with no key is a head too. Only heads are ever in the state `ready`, so a dequeue reads only the
//! rows that it delivers, and one more to end each query.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering},
};

use rusqlite::{Connection, Row, params};
use wirecall_core::{
    Message, Reason,
    transport::{Delivery, Receipt, Room, header},
};

use super::{Consumer, Store};
use crate::{
    error::StoreError,
    topology::QueueId,
    wire::{self, StoredMessage},
};

/// The most messages in one dequeue, however large the `Room`, so that the write lock is soon free
/// again.
const MAX_DEQUEUE: usize = 1024;

/// Receipts come from this counter, which never repeats. Row ids would not do, because they are
/// reused once a queue is empty.
static NEXT_RECEIPT: AtomicU64 = AtomicU64::new(1);

/// The time in Unix milliseconds at which a dequeue will next find a ready or due message, unless
/// the file changes first. It is zero if a message is ready now.
pub(crate) fn next_available_at(
    db: &Connection,
    consumer: &Consumer,
) -> rusqlite::Result<Option<i64>> {
    if next_blocked_key_to_move(db, consumer)?.is_some() {
        return Ok(Some(0));
    }
    db.prepare_cached(
        "SELECT coalesce(
             (SELECT 0 FROM messages INDEXED BY ready WHERE queue = ?1 AND state = 'ready'),
             (SELECT min(due) FROM messages INDEXED BY timers
              WHERE queue = ?1 AND (state = 'waiting' OR state = 'delayed')))",
    )?
    .query_row([consumer.queue], |row| row.get(0))
}

/// If the consumer serves a move, returns the earliest due time of a blocked key that it has yet to
/// take. A key that another worker blocks meanwhile may be passed over until it is due.
fn next_blocked_key_to_move(db: &Connection, consumer: &Consumer) -> rusqlite::Result<Option<i64>> {
    let Some(cursor) = &consumer.move_cursor else { return Ok(None) };
    let (next, last): (Option<i64>, Option<i64>) = db
        .prepare_cached(
            "SELECT (SELECT due FROM messages INDEXED BY timers
                     WHERE queue = ?1 AND (state = 'waiting' OR state = 'delayed') AND due >= ?2
                         AND state <> 'delayed' AND key IS NOT NULL
                     ORDER BY due LIMIT 1),
                    (SELECT max(due) FROM messages INDEXED BY timers
                     WHERE queue = ?1 AND (state = 'waiting' OR state = 'delayed'))",
        )?
        .query_row([consumer.queue, cursor.load(Ordering::Relaxed)], |row| row.try_into())?;
    cursor.store(next.or(last.map(|due| due.saturating_add(1))).unwrap_or(0), Ordering::Relaxed);
    Ok(next)
}

/// Delivers to `consumer` the messages that fit in `room`, in queue order. The caller must then
/// renew the consumer's lease.
pub(crate) fn dequeue(
    store: &mut Store<'_>,
    consumer: &Consumer,
    room: Room,
) -> Result<Vec<Delivery>, StoreError> {
    store.promote_due(consumer.queue)?;
    let mut remaining =
        RemainingRoom { messages: room.messages.min(MAX_DEQUEUE), bytes: room.bytes };
    let mut selected = select_heads(store.db, consumer, &mut remaining)?;

    // A key's messages run one at a time, so slow keys that filled the worker's buffer would stop
    // every key that arrives after them. Followers therefore leave the reserved bytes free, and
    // take only half of the room that is left.
    let remaining = RemainingRoom {
        messages: remaining.messages.div_ceil(2),
        bytes: remaining.bytes.saturating_sub(consumer.reserved_bytes).div_ceil(2),
    };
    selected.extend(select_followers(store, consumer.queue, &selected, remaining)?);
    selected.sort_unstable_by_key(|candidate| candidate.id);

    let first_receipt = NEXT_RECEIPT.fetch_add(selected.len() as u64, Ordering::Relaxed);
    let mut deliveries = Vec::with_capacity(selected.len());
    let mut damaged = Vec::new();
    let mut mark_in_flight = store.db.prepare_cached(
        "UPDATE OR FAIL messages SET state = 'lent', owner = ?2, receipt = ?3, due = ?4
         WHERE id = ?1",
    )?;
    for (candidate, receipt) in selected.iter().zip(first_receipt..) {
        // If a move gives a message back, its key must be blocked for as long as before.
        let due = if candidate.due > store.now { candidate.due } else { 0 };
        mark_in_flight.execute([candidate.id, consumer.id, receipt.cast_signed(), due])?;
        match wire::read(store.db, candidate.content, candidate.key.as_deref())? {
            StoredMessage::Intact(message) => {
                let mut delivery = Delivery::new(Receipt(receipt), message);
                delivery.attempts = candidate.attempts;
                delivery.redelivered = candidate.redelivered;
                delivery.crashes = candidate.crashes.max(candidate.redelivered.into());
                deliveries.push(delivery);
            }
            StoredMessage::Damaged(partial) => {
                damaged.push((Receipt(receipt), partial, candidate.attempts))
            }
        }
    }
    // This must come after the loop. Deleting a key's head makes the next message of that key
    // ready, and the loop may be about to deliver that message.
    for (receipt, partial, attempts) in damaged {
        dead_letter_damaged(store, consumer, receipt, partial, attempts)?;
    }
    Ok(deliveries)
}

/// Selects the oldest messages that may run now: the head of each key, and messages with no key.
/// A move also gets the heads of blocked keys. The first message is selected even if it is larger
/// than the room.
fn select_heads(
    db: &Connection,
    consumer: &Consumer,
    remaining: &mut RemainingRoom,
) -> rusqlite::Result<Vec<MessageRow>> {
    let mut select = db.prepare_cached(
        "SELECT id, key, due, attempts, redelivered, content, size, crashes
         FROM messages INDEXED BY ready
         WHERE queue = ?1 AND state = 'ready' ORDER BY id",
    )?;
    let mut heads = Vec::new();
    remaining.fill(&mut heads, select.query_map([consumer.queue], MessageRow::read)?)?;
    if let Some(due) = next_blocked_key_to_move(db, consumer)? {
        let mut select = db.prepare_cached(
            "SELECT id, key, due, attempts, redelivered, content, size, crashes
             FROM messages INDEXED BY timers
             WHERE queue = ?1 AND (state = 'waiting' OR state = 'delayed') AND due >= ?2
                 AND state <> 'delayed' AND key IS NOT NULL
             ORDER BY due",
        )?;
        remaining.fill(&mut heads, select.query_map([consumer.queue, due], MessageRow::read)?)?;
    }
    Ok(heads)
}

/// Selects the followers of `heads`. Each key gets an equal share of the room, and room that one
/// key does not use is divided among the others.
fn select_followers(
    store: &Store<'_>,
    queue: QueueId,
    heads: &[MessageRow],
    mut remaining: RemainingRoom,
) -> rusqlite::Result<Vec<MessageRow>> {
    let mut select = store.db.prepare_cached(
        "SELECT id, key, due, attempts, redelivered, content, size, crashes
         FROM messages INDEXED BY keys
         WHERE queue = ?1 AND key = ?2 AND state <> 'delayed' AND state = 'behind' AND id > ?3
         ORDER BY id",
    )?;
    let mut open_keys: VecDeque<_> =
        heads.iter().filter_map(|head| Some((head.key.as_deref()?, head.id))).collect();
    let mut selected = Vec::new();
    while remaining.messages > 0
        && let Some((key, mut last)) = open_keys.pop_front()
    {
        let share = remaining.messages.div_ceil(open_keys.len() + 1);
        let mut taken = 0;
        for candidate in select.query_map(params![queue, key, last], MessageRow::read)?.take(share)
        {
            let candidate = candidate?;
            if candidate.due > store.now || !remaining.fits(&candidate) {
                break;
            }
            remaining.take(&candidate);
            (last, taken) = (candidate.id, taken + 1);
            selected.push(candidate);
        }
        if taken == share {
            open_keys.push_back((key, last));
        }
    }
    Ok(selected)
}

/// Moves the readable part of a damaged message to the dead-letter queue. A handler must not see
/// it: without its operation or its body, it could be mistaken for another message.
fn dead_letter_damaged(
    store: &mut Store<'_>,
    consumer: &Consumer,
    receipt: Receipt,
    partial: Message,
    attempts: u32,
) -> Result<(), StoreError> {
    let source =
        format!("net.sqlite:{}#{}", consumer.settings.path.display(), consumer.settings.queue);
    tracing::error!(source, id = partial.id(), "a damaged message goes to the dead letters");
    let fault: String = store.db.query_row(
        "SELECT json_object('version', 1, 'reason', ?1, 'error', 'its row in the file is damaged',
                            'attempts', ?2, 'source', ?3, 'at', strftime('%Y-%m-%dT%H:%M:%fZ'))",
        params![Reason::Undecodable.to_string(), attempts, source],
        |row| row.get(0),
    )?;
    store.dead_letter(consumer, Some(receipt), &partial.with_header(header::FAULT, fault))
}

/// A row of the `messages` table that may be delivered.
struct MessageRow {
    id: i64,
    key: Option<Vec<u8>>,
    due: i64,
    attempts: u32,
    redelivered: bool,
    crashes: u32,
    content: i64,
    size: usize,
}

impl MessageRow {
    /// The table enforces column types, but someone may have set a number to any value. A count
    /// that is out of range is read as zero.
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let count = |column| row.get(column).map(|n: i64| u32::try_from(n).unwrap_or(0));
        Ok(Self {
            id: row.get(0)?,
            key: row.get(1)?,
            due: row.get(2)?,
            attempts: count(3)?,
            redelivered: row.get(4)?,
            content: row.get(5)?,
            size: count(6)? as usize,
            crashes: count(7)?,
        })
    }
}

/// The part of a [`Room`] that is not yet used. Unlike a `Room`, it can be zero.
struct RemainingRoom {
    messages: usize,
    bytes: usize,
}

impl RemainingRoom {
    /// Adds `candidates` to `heads` until one does not fit. The first head always fits.
    fn fill(
        &mut self,
        heads: &mut Vec<MessageRow>,
        candidates: impl Iterator<Item = rusqlite::Result<MessageRow>>,
    ) -> rusqlite::Result<()> {
        for candidate in candidates {
            let candidate = candidate?;
            if !self.fits(&candidate) && !heads.is_empty() {
                break;
            }
            self.take(&candidate);
            heads.push(candidate);
        }
        Ok(())
    }

    fn fits(&self, candidate: &MessageRow) -> bool {
        self.messages > 0 && candidate.size <= self.bytes
    }

    fn take(&mut self, candidate: &MessageRow) {
        self.messages = self.messages.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(candidate.size);
    }
}
