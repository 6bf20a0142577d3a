//! Lists blocked keys, and retries or skips their first messages.
//!
//! Whether a key is blocked is read from the `messages` table alone, so it is right whichever
//! version of wirecall the workers have.

use std::time::{Duration, SystemTime};

use rusqlite::{Connection, OptionalExtension, params};
use wirecall_core::{
    Bytes, Error, ErrorKind,
    transport::{Address, BlockedKey, KeyCommand, KeyOutcome, skipped_letter},
};

use super::{MAX_BATCH_BYTES, read_message};
use crate::{
    address::Settings,
    error::StoreError,
    store::{Store, faults},
    topology::{self, QueueId},
    wire,
};

/// The most keys in one transaction, so that the write lock is soon free again.
const MAX_BATCH_KEYS: usize = 1024;

/// The SQL condition that a row of `messages` blocks its key. A retry that is due becomes `ready`,
/// and still blocks its key until a worker takes it.
pub(super) const IS_BLOCKING: &str =
    "(state = 'waiting' OR attempts > 0 AND state = 'ready') AND key IS NOT NULL";

/// The SQL expression for the number of messages that have the key of the row `head`. It reads only
/// the index.
pub(super) const KEY_LENGTH: &str = "(SELECT count(*) FROM messages INDEXED BY keys
     WHERE queue = head.queue AND key = head.key AND state <> 'delayed')";

pub(crate) fn list(db: &Connection, queue: QueueId) -> rusqlite::Result<Vec<BlockedKey>> {
    let mut select = db.prepare_cached(&format!(
        "SELECT key, attempts, due, content, {KEY_LENGTH},
                (SELECT message_id FROM contents WHERE id = head.content)
         FROM messages AS head NOT INDEXED WHERE {IS_BLOCKING} AND queue = ?1"
    ))?;
    let keys = select.query_map([queue], |row| {
        let attempts = row.get::<_, i64>(1)?.try_into().unwrap_or(0);
        let mut blocked = BlockedKey::new(row.get::<_, Vec<u8>>(0)?.into(), attempts);
        blocked.due = match row.get::<_, i64>(2)?.try_into() {
            Ok(due @ 1..) => SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(due)),
            _ => Some(SystemTime::now()),
        };
        blocked.error = faults::read(db, row.get(3)?, attempts)?;
        blocked.waiting = Some(row.get::<_, i64>(4)?.cast_unsigned());
        blocked.id = row.get_ref(5)?.as_bytes().ok().map(|id| String::from_utf8_lossy(id).into());
        Ok(blocked)
    })?;
    keys.collect()
}

pub(super) fn is_blocked(db: &Connection, queue: QueueId, key: &[u8]) -> rusqlite::Result<bool> {
    Ok(Head::find(db, queue, key)?.is_some_and(|head| head.is_blocking))
}

/// The message that the rest of its key is `behind`.
struct Head {
    id: i64,
    content: i64,
    attempts: u32,
    is_in_flight: bool,
    is_blocking: bool,
}

impl Head {
    fn find(db: &Connection, queue: QueueId, key: &[u8]) -> rusqlite::Result<Option<Self>> {
        let mut select = db.prepare_cached(&format!(
            "SELECT id, content, attempts, state = 'lent', {IS_BLOCKING}
             FROM messages INDEXED BY keys
             WHERE queue = ?1 AND key = ?2 AND state <> 'delayed' AND state > 'behind' LIMIT 1"
        ))?;
        let head = select.query_row(params![queue, key], |row| {
            let (id, content, attempts, is_in_flight, is_blocking) = row.try_into()?;
            let attempts = <u32 as TryFrom<i64>>::try_from(attempts).unwrap_or(0);
            Ok(Self { id, content, attempts, is_in_flight, is_blocking })
        });
        head.optional()
    }
}

/// An operator's command, with the queue that it is for.
pub(crate) struct KeyCommands {
    pub(crate) command: KeyCommand,
    pub(crate) address: Address,
    pub(crate) settings: Settings,
    pub(crate) queue: QueueId,
}

impl KeyCommands {
    /// Applies the command to as many of `keys` as suit one transaction, and returns their
    /// outcomes.
    pub(crate) fn apply_some(
        &self,
        store: &mut Store<'_>,
        keys: &[Bytes],
    ) -> Result<Vec<KeyOutcome>, StoreError> {
        let (mut outcomes, mut bytes) = (Vec::new(), 0);
        for key in keys.iter().take(MAX_BATCH_KEYS) {
            outcomes.push(match Head::find(store.db, self.queue, key)? {
                Some(head) if head.is_blocking => {
                    bytes += self.apply(store, key, &head)?;
                    KeyOutcome::Applied
                }
                Some(head) if head.is_in_flight => KeyOutcome::InFlight,
                _ => KeyOutcome::NotBlocked,
            });
            if bytes >= MAX_BATCH_BYTES {
                break;
            }
        }
        Ok(outcomes)
    }

    /// Returns how many bytes of messages it has written.
    fn apply(&self, store: &mut Store<'_>, key: &[u8], head: &Head) -> Result<usize, StoreError> {
        let db = store.db;
        match self.command {
            KeyCommand::Retry => {
                db.prepare_cached("UPDATE messages SET state = 'ready', due = 0 WHERE id = ?1")?
                    .execute([head.id])?;
                Ok(0)
            }
            KeyCommand::Skip => {
                topology::check_dead_letter_queue(db, &self.settings)?;
                let message = read_message(db, head.content, Some(key.into()))?;
                let error = faults::read(db, head.content, head.attempts)?.unwrap_or_default();
                let letter = skipped_letter(&message, head.attempts, &error, &self.address);
                db.prepare_cached("DELETE FROM messages WHERE id = ?1")?.execute([head.id])?;
                store.insert_dead_letter(&self.settings, &letter)?;
                Ok(wire::size(&letter))
            }
            _ => Err(Error::new(ErrorKind::Unsupported, "unknown key command").into()),
        }
    }
}
