//! Counting, reading and removing rows, on a connection that is apart from the writer's.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, params};
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    admin::Stats,
    transport::{Admin, Found, Receipt, Scan, Search, Sender, async_trait},
};

use crate::{
    address::Location,
    error::Failure,
    file::{self, File},
    sender::SqliteSender,
    store,
    topology::{self, QueueId},
    wire::{self, Stored},
};

/// The bytes of messages at which a batch is full.
const BATCH_BYTES: usize = 8 << 20;

pub(crate) struct SqliteAdmin {
    file: SharedFile,
    location: Location,
    queue: QueueId,
}

#[derive(Clone)]
struct SharedFile(Arc<Mutex<File>>);

impl SharedFile {
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut File) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T> {
        let file = Arc::clone(&self.0);
        blocking(move || {
            let mut file = file.lock();
            file.check()?;
            // Afterwards, since a read holds no lock against an upgrade.
            let done = work(&mut file);
            topology::check_version(file.db()).and(done)
        })
        .await
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    Ok(done
        .map_err(|error| Error::new(ErrorKind::Other, format!("cannot use the file: {error}")))??)
}

impl SqliteAdmin {
    pub(crate) async fn open(location: Location) -> Result<Self> {
        blocking(move || {
            let file = File::open(&file::resolve(&location.path)?, false)?;
            let queue = topology::find_queue(file.db(), &location.queue)?;
            let queue = queue.ok_or_else(|| topology::missing_queue(&location.queue))?;
            Ok(Self { file: SharedFile(Arc::new(Mutex::new(file))), location, queue })
        })
        .await
    }
}

#[async_trait]
impl Admin for SqliteAdmin {
    async fn stats(&self) -> Result<Stats> {
        let (queue, dead_letters) = (self.queue, topology::dead_letter_queue(&self.location.queue));
        let count = move |file: &mut File| {
            let dead_letters = topology::find_queue(file.db(), &dead_letters)?;
            let counts: (i64, i64, i64, i64) = file.db().query_row(
                "SELECT count(*) FILTER (WHERE queue = ?1 AND state <> 'lent' AND due <= ?3),
                        count(*) FILTER (WHERE queue = ?1 AND state = 'lent'),
                        count(*) FILTER (WHERE queue = ?1 AND state <> 'lent' AND due > ?3),
                        count(*) FILTER (WHERE queue = ?2)
                 FROM messages",
                params![queue, dead_letters, store::wall_clock()],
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
        let (own, dead_letters) = (self.queue, topology::dead_letter_queue(&self.location.queue));
        let measure = move |file: &mut File| {
            let db = file.db();
            let queue = if search.dead_letters {
                topology::find_queue(db, &dead_letters)?
            } else {
                Some(own)
            };
            let (total, last): (i64, i64) = db.query_row(
                "SELECT count(*), ifnull(max(id), 0) FROM messages WHERE queue = ?1 AND state <> 'lent'",
                [queue],
                |row| row.try_into(),
            )?;
            Ok((queue, total.cast_unsigned(), last))
        };
        let (queue, total, last) = self.file.run(measure).await?;
        let (file, shown) = (self.file.clone(), HashMap::new());
        Ok(Box::new(SqliteScan { file, queue, total, after: 0, last, shown }))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(
            SqliteSender::open(Location { provision: false, ..self.location.clone() }).await?,
        ))
    }
}

struct SqliteScan {
    file: SharedFile,
    queue: Option<QueueId>,
    total: u64,
    /// The rows that are left are past `after`, and up to `last`.
    after: i64,
    last: i64,
    /// The last batch, by row.
    shown: HashMap<i64, Message>,
}

#[async_trait]
impl Scan for SqliteScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        let (queue, after, last) = (self.queue, self.after, self.last);
        let read = move |file: &mut File| {
            let mut select = file.db().prepare_cached(
                "SELECT id, content, key FROM messages NOT INDEXED
                 WHERE id > ?2 AND id <= ?3 AND queue = ?1 AND state <> 'lent' ORDER BY id",
            )?;
            let (mut rows, mut batch, mut bytes) =
                (select.query(params![queue, after, last])?, Vec::new(), 0);
            while batch.len() < most
                && bytes < BATCH_BYTES
                && let Some(row) = rows.next()?
            {
                let (id, content, key): (i64, _, _) = row.try_into()?;
                let message = contents(file.db(), content, key)?;
                bytes += wire::size(&message);
                batch.push((id, message));
            }
            Ok(batch)
        };
        let batch = self.file.run(read).await?;
        self.after = batch.last().map_or(self.last, |(id, _)| *id);
        self.shown = batch.iter().cloned().collect();
        Ok(batch.into_iter().map(|(id, it)| Found::new(Receipt(id.cast_unsigned()), it)).collect())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let rows = receipts.iter().filter_map(|it| self.shown.remove_entry(&it.0.cast_signed()));
        let (queue, rows) = (self.queue, rows.collect::<Vec<_>>());
        let remove = move |file: &mut File| {
            file.write(|db, _| {
                Ok(rows.iter().try_for_each(|(id, shown)| remove(db, queue, *id, shown))?)
            })?;
            file.bound_log();
            Ok(())
        };
        self.file.run(remove).await
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

fn contents(db: &Connection, content: i64, key: Option<Vec<u8>>) -> rusqlite::Result<Message> {
    let (Stored::Intact(message) | Stored::Damaged(message)) =
        wire::read(db, content, key.as_deref())?;
    Ok(message)
}

/// Rows' ids are reused, so if another process has removed this one, a stranger may have its id.
fn remove(
    db: &Connection,
    queue: Option<QueueId>,
    id: i64,
    shown: &Message,
) -> rusqlite::Result<()> {
    let row = db
        .prepare_cached(
            "SELECT content, key FROM messages WHERE id = ?1 AND queue = ?2 AND state <> 'lent'",
        )?
        .query_row(params![id, queue], |row| row.try_into())
        .optional()?;
    let Some((content, key)) = row else { return Ok(()) };
    let found = contents(db, content, key)?;
    if (found.id(), found.body()) == (shown.id(), shown.body())
        && found.headers().eq(shown.headers())
    {
        db.prepare_cached("DELETE FROM messages WHERE id = ?1")?.execute([id])?;
    }
    Ok(())
}
