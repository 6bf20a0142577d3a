//! Reads a queue's waiting messages in order, and removes some of them.

use std::collections::HashMap;

use rusqlite::{Connection, OptionalExtension, Row, params};
use wirecall_core::{
    Message, Result,
    transport::{Found, Progress, Receipt, Scan, async_trait},
};

use super::{MAX_BATCH_BYTES, SharedDatabase, keys, read_message};
use crate::{
    database::Database,
    store::{self, faults},
    topology::QueueId,
    wire,
};

pub(super) struct SqliteScan {
    file: SharedDatabase,
    queue: Option<QueueId>,
    total: u64,
    /// The rows that are still to be scanned have ids above `after_id`, up to and including
    /// `last_id`.
    after_id: i64,
    last_id: i64,
    /// The messages of the last batch, by row id.
    last_batch: HashMap<i64, Message>,
}

impl SqliteScan {
    /// Starts a scan of `queue`. If that is `None`, the scan is empty.
    pub(super) async fn start(file: SharedDatabase, queue: Option<QueueId>) -> Result<Self> {
        let measure = move |file: &mut Database| {
            Ok(file.db().query_row(
                "SELECT count(*), ifnull(max(id), 0) FROM messages WHERE queue = ?1 AND state <> 'lent'",
                [queue],
                |row| row.try_into(),
            )?)
        };
        let (total, last_id): (i64, i64) = file.run(measure).await?;
        let (total, last_batch) = (total.cast_unsigned(), HashMap::new());
        Ok(Self { file, queue, total, after_id: 0, last_id, last_batch })
    }
}

#[async_trait]
impl Scan for SqliteScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, limit: usize) -> Result<Vec<Found>> {
        let (queue, after_id, last_id) = (self.queue, self.after_id, self.last_id);
        let read = move |file: &mut Database| {
            let db = file.db();
            let mut select = db.prepare_cached(
                "SELECT id, content, key, attempts, iif(state = 'ready' AND attempts > 0, ?4, due),
                        state = 'behind', queue
                 FROM messages NOT INDEXED
                 WHERE id > ?2 AND id <= ?3 AND queue = ?1 AND state <> 'lent' ORDER BY id",
            )?;
            let mut rows = select.query(params![queue, after_id, last_id, store::unix_millis()])?;
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while batch.len() < limit
                && bytes < MAX_BATCH_BYTES
                && let Some(row) = rows.next()?
            {
                let found = read_found(db, row)?;
                bytes += wire::size(&found.message);
                batch.push(found);
            }
            Ok(batch)
        };
        let batch: Vec<Found> = self.file.run(read).await?;
        let row_id = |found: &Found| found.receipt.0.cast_signed();
        self.after_id = batch.last().map_or(self.last_id, row_id);
        self.last_batch =
            batch.iter().map(|found| (row_id(found), found.message.clone())).collect();
        Ok(batch)
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let rows = receipts
            .iter()
            .filter_map(|receipt| self.last_batch.remove_entry(&receipt.0.cast_signed()));
        let (queue, rows) = (self.queue, rows.collect::<Vec<_>>());
        let remove = move |file: &mut Database| {
            file.write(|db, _| {
                Ok(rows
                    .iter()
                    .try_for_each(|(id, scanned)| remove_if_unchanged(db, queue, *id, scanned))?)
            })?;
            file.limit_wal_size();
            Ok(())
        };
        self.file.run(remove).await
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

fn read_found(db: &Connection, row: &Row<'_>) -> rusqlite::Result<Found> {
    let (id, content, key, attempts, due, is_behind, queue): (i64, _, _, i64, i64, bool, _) =
        row.try_into()?;
    let attempts = attempts.try_into().unwrap_or(0);
    let mut found = Found::new(Receipt(id.cast_unsigned()), read_message(db, content, key)?);
    found.progress = Some(Progress::new(attempts, due.try_into().unwrap_or(0)));
    found.last_error = faults::read(db, content, attempts)?;
    if is_behind && let Some(key) = found.message.key_bytes() {
        found.is_blocked = keys::is_blocked(db, queue, key)?;
    }
    Ok(found)
}

/// Deletes a row only if it still holds the scanned message. Row ids are reused, so if another
/// process has removed that message, a different one may have its id.
fn remove_if_unchanged(
    db: &Connection,
    queue: Option<QueueId>,
    id: i64,
    scanned: &Message,
) -> rusqlite::Result<()> {
    let row = db
        .prepare_cached(
            "SELECT content, key FROM messages WHERE id = ?1 AND queue = ?2 AND state <> 'lent'",
        )?
        .query_row(params![id, queue], |row| row.try_into())
        .optional()?;
    let Some((content, key)) = row else { return Ok(()) };
    let found = read_message(db, content, key)?;
    if (found.id(), found.body()) == (scanned.id(), scanned.body())
        && found.headers().eq(scanned.headers())
    {
        db.prepare_cached("DELETE FROM messages WHERE id = ?1")?.execute([id])?;
    }
    Ok(())
}
