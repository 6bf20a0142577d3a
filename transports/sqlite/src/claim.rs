//! Choosing what to lend.
//!
//! Only the first message of a key is ever `ready`, so a claim reads no row that it does not lend,
//! but for the one that ends each search.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering},
};

use rusqlite::{Connection, Row, params};
use wirecall_core::{
    Message, Reason,
    transport::{Delivery, Receipt, Room, header},
};

use crate::{
    error::Failure,
    lease::Owner,
    store::Store,
    topology::QueueId,
    wire::{self, Stored},
};

/// The most messages in one claim, whatever the room, so that the write lock is soon free again.
const MAX_CLAIM: usize = 1024;

/// Row ids come round again once a queue is empty. These never do.
static NEXT_RECEIPT: AtomicU64 = AtomicU64::new(1);

/// When a claim on the queue will next find something to do, unless the file changes before.
pub(crate) fn next_chance(db: &Connection, queue: QueueId) -> rusqlite::Result<Option<i64>> {
    db.prepare_cached(
        "SELECT coalesce(
             (SELECT 0 FROM messages INDEXED BY ready WHERE queue = ?1 AND state = 'ready'),
             (SELECT min(due) FROM messages INDEXED BY timers
              WHERE queue = ?1 AND (state = 'waiting' OR state = 'delayed')))",
    )?
    .query_row([queue], |row| row.get(0))
}

/// Lends `owner` what fits in `room`, in queue order. The caller renews its lease afterwards.
pub(crate) fn claim(
    store: &mut Store<'_>,
    owner: &Owner,
    room: Room,
) -> Result<Vec<Delivery>, Failure> {
    store.wake(owner.queue)?;
    let mut left = Left { messages: room.messages.min(MAX_CLAIM), bytes: room.bytes };
    let mut picks = heads(store.db, owner.queue, &mut left)?;

    // A run is handled one message at a time. If it could take all the room, one slow key would
    // shut out every key that arrives after it.
    let left = Left { messages: left.messages.div_ceil(2), bytes: left.bytes.div_ceil(2) };
    picks.extend(runs(store, owner.queue, &picks, left)?);
    picks.sort_unstable_by_key(|pick| pick.id);

    let first = NEXT_RECEIPT.fetch_add(picks.len() as u64, Ordering::Relaxed);
    let mut deliveries = Vec::with_capacity(picks.len());
    let mut damaged = Vec::new();
    let mut lend = store.db.prepare_cached(
        "UPDATE OR FAIL messages SET state = 'lent', owner = ?2, receipt = ?3, due = 0
         WHERE id = ?1",
    )?;
    for (pick, receipt) in picks.iter().zip(first..) {
        lend.execute([pick.id, owner.id, receipt.cast_signed()])?;
        match wire::read(store.db, pick.content, pick.key.as_deref())? {
            Stored::Intact(message) => {
                let mut delivery = Delivery::new(Receipt(receipt), message);
                delivery.attempts = pick.attempts;
                delivery.redelivered = pick.redelivered;
                delivery.crashes = pick.crashes.max(pick.redelivered.into());
                deliveries.push(delivery);
            }
            Stored::Damaged(remains) => damaged.push((Receipt(receipt), remains, pick.attempts)),
        }
    }
    // Only now, as removing a key's first message would pass the turn to one that is being lent.
    for (receipt, remains, attempts) in damaged {
        park(store, owner, receipt, remains, attempts)?;
    }
    Ok(deliveries)
}

/// The oldest messages that may run now: one of each key, and any that have none.
fn heads(db: &Connection, queue: QueueId, left: &mut Left) -> rusqlite::Result<Vec<Pick>> {
    let mut select = db.prepare_cached(
        "SELECT id, key, due, attempts, redelivered, content, size, crashes
         FROM messages INDEXED BY ready
         WHERE queue = ?1 AND state = 'ready' ORDER BY id",
    )?;
    let mut heads = Vec::new();
    for pick in select.query_map([queue], Pick::read)? {
        let pick = pick?;
        if !left.fits(&pick) && !heads.is_empty() {
            break;
        }
        left.take(&pick);
        heads.push(pick);
    }
    Ok(heads)
}

/// The messages behind `heads`. Keys get equal shares, and what one leaves is shared out again.
fn runs(
    store: &Store<'_>,
    queue: QueueId,
    heads: &[Pick],
    mut left: Left,
) -> rusqlite::Result<Vec<Pick>> {
    let mut select = store.db.prepare_cached(
        "SELECT id, key, due, attempts, redelivered, content, size, crashes
         FROM messages INDEXED BY keys
         WHERE queue = ?1 AND key = ?2 AND state <> 'delayed' AND state = 'behind' AND id > ?3
         ORDER BY id",
    )?;
    let mut open: VecDeque<_> =
        heads.iter().filter_map(|head| Some((head.key.as_deref()?, head.id))).collect();
    let mut picks = Vec::new();
    while left.messages > 0
        && let Some((key, mut last)) = open.pop_front()
    {
        let share = left.messages.div_ceil(open.len() + 1);
        let mut taken = 0;
        for pick in select.query_map(params![queue, key, last], Pick::read)?.take(share) {
            let pick = pick?;
            if pick.due > store.now || !left.fits(&pick) {
                break;
            }
            left.take(&pick);
            (last, taken) = (pick.id, taken + 1);
            picks.push(pick);
        }
        if taken == share {
            open.push_back((key, last));
        }
    }
    Ok(picks)
}

/// Moves what is left of a damaged message to the dead letters. A handler must not see it: with
/// its operation or its body gone, it could pass for another message.
fn park(
    store: &mut Store<'_>,
    owner: &Owner,
    receipt: Receipt,
    remains: Message,
    attempts: u32,
) -> Result<(), Failure> {
    let source = format!("net.sqlite:{}#{}", owner.location.path.display(), owner.location.queue);
    tracing::error!(source, id = remains.id(), "a damaged message goes to the dead letters");
    let fault: String = store.db.query_row(
        "SELECT json_object('version', 1, 'reason', ?1, 'error', 'its row in the file is damaged',
                            'attempts', ?2, 'source', ?3, 'at', strftime('%Y-%m-%dT%H:%M:%fZ'))",
        params![Reason::Undecodable.to_string(), attempts, source],
        |row| row.get(0),
    )?;
    store.dead_letter(owner, Some(receipt), &remains.with_header(header::FAULT, fault))
}

/// A row of `messages` that may be lent.
struct Pick {
    id: i64,
    key: Option<Vec<u8>>,
    due: i64,
    attempts: u32,
    redelivered: bool,
    crashes: u32,
    content: i64,
    size: usize,
}

impl Pick {
    /// The table is strict about types, but a number may have been set to anything.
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

/// The room that is left, which unlike a [`Room`] may be none.
struct Left {
    messages: usize,
    bytes: usize,
}

impl Left {
    fn fits(&self, pick: &Pick) -> bool {
        self.messages > 0 && pick.size <= self.bytes
    }

    fn take(&mut self, pick: &Pick) {
        self.messages = self.messages.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(pick.size);
    }
}
