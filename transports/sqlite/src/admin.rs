//! Counts, scans and removes messages for the operator's tools. It uses its own connection, not the
//! writer thread's.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, params};
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    admin::Stats,
    transport::{Admin, Found, Receipt, Scan, Search, Sender, async_trait},
};

use crate::{
    address::Settings,
    database::{self, Database},
    error::StoreError,
    sender::SqliteSender,
    store,
    topology::{self, QueueId},
    wire::{self, StoredMessage},
};

/// A scan's batch takes no more messages once it has this many bytes.
const MAX_BATCH_BYTES: usize = 8 << 20;

pub(crate) struct SqliteAdmin {
    file: SharedDatabase,
    settings: Settings,
    queue: QueueId,
}

/// The connection that an admin and its scans share. It is used on tokio's blocking threads.
#[derive(Clone)]
struct SharedDatabase(Arc<Mutex<Database>>);

impl SharedDatabase {
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Database) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T> {
        let file = Arc::clone(&self.0);
        blocking(move || {
            let mut file = file.lock();
            file.check_not_replaced()?;
            // Check the format version afterwards, because a read holds no lock that would keep
            // another program from upgrading the file.
            let done = work(&mut file);
            topology::check_version(file.db()).and(done)
        })
        .await
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    Ok(done
        .map_err(|error| Error::new(ErrorKind::Other, format!("cannot use the file: {error}")))??)
}

impl SqliteAdmin {
    pub(crate) async fn open(settings: Settings) -> Result<Self> {
        blocking(move || {
            let file = Database::open(&database::resolve_path(&settings.path)?, false)?;
            let queue = topology::find_queue(file.db(), &settings.queue)?;
            let queue = queue.ok_or_else(|| topology::missing_queue(&settings.queue))?;
            Ok(Self { file: SharedDatabase(Arc::new(Mutex::new(file))), settings, queue })
        })
        .await
    }
}

#[async_trait]
impl Admin for SqliteAdmin {
    async fn stats(&self) -> Result<Stats> {
        let (queue, dead_letters) = (self.queue, topology::dead_letter_queue(&self.settings.queue));
        let count = move |file: &mut Database| {
            let dead_letters = topology::find_queue(file.db(), &dead_letters)?;
            let counts: (i64, i64, i64, i64) = file.db().query_row(
                "SELECT count(*) FILTER (WHERE queue = ?1 AND state <> 'lent' AND due <= ?3),
                        count(*) FILTER (WHERE queue = ?1 AND state = 'lent'),
                        count(*) FILTER (WHERE queue = ?1 AND state <> 'lent' AND due > ?3),
                        count(*) FILTER (WHERE queue = ?2)
                 FROM messages",
                params![queue, dead_letters, store::unix_millis()],
                |row| row.try_into(),
            )?;
            let mut stats = Stats::default();
            [stats.ready, stats.in_flight, stats.delayed, stats.dead] =
                <[i64; 4]>::from(counts).map(|count| Some(count.cast_unsigned()));
            Ok(stats)
        };
        self.file.run(count).await
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let (main_queue, dead_letters) =
            (self.queue, topology::dead_letter_queue(&self.settings.queue));
        let measure = move |file: &mut Database| {
            let db = file.db();
            let queue = if search.dead_letters {
                topology::find_queue(db, &dead_letters)?
            } else {
                Some(main_queue)
            };
            let (total, last_id): (i64, i64) = db.query_row(
                "SELECT count(*), ifnull(max(id), 0) FROM messages WHERE queue = ?1 AND state <> 'lent'",
                [queue],
                |row| row.try_into(),
            )?;
            Ok((queue, total.cast_unsigned(), last_id))
        };
        let (queue, total, last_id) = self.file.run(measure).await?;
        let (file, last_batch) = (self.file.clone(), HashMap::new());
        Ok(Box::new(SqliteScan { file, queue, total, after_id: 0, last_id, last_batch }))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(
            SqliteSender::open(Settings { provision: false, ..self.settings.clone() }).await?,
        ))
    }
}

struct SqliteScan {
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

#[async_trait]
impl Scan for SqliteScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, limit: usize) -> Result<Vec<Found>> {
        let (queue, after_id, last_id) = (self.queue, self.after_id, self.last_id);
        let read = move |file: &mut Database| {
            let mut select = file.db().prepare_cached(
                "SELECT id, content, key FROM messages NOT INDEXED
                 WHERE id > ?2 AND id <= ?3 AND queue = ?1 AND state <> 'lent' ORDER BY id",
            )?;
            let (mut rows, mut batch, mut bytes) =
                (select.query(params![queue, after_id, last_id])?, Vec::new(), 0);
            while batch.len() < limit
                && bytes < MAX_BATCH_BYTES
                && let Some(row) = rows.next()?
            {
                let (id, content, key): (i64, _, _) = row.try_into()?;
                let message = read_message(file.db(), content, key)?;
                bytes += wire::size(&message);
                batch.push((id, message));
            }
            Ok(batch)
        };
        let batch = self.file.run(read).await?;
        self.after_id = batch.last().map_or(self.last_id, |(id, _)| *id);
        self.last_batch = batch.iter().cloned().collect();
        Ok(batch
            .into_iter()
            .map(|(id, message)| Found::new(Receipt(id.cast_unsigned()), message))
            .collect())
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

fn read_message(db: &Connection, content: i64, key: Option<Vec<u8>>) -> rusqlite::Result<Message> {
    let (StoredMessage::Intact(message) | StoredMessage::Damaged(message)) =
        wire::read(db, content, key.as_deref())?;
    Ok(message)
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
