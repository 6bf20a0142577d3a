//! The operator's tools. They use their own connection, not the writer thread's, and their reads
//! take no lock that a writer waits for.
//!
//! `scan` reads and removes messages, and `keys` lists and frees blocked keys.

pub(crate) mod keys;
mod scan;

use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, params};
use wirecall_core::{
    Bytes, Error, ErrorKind, Message, Result,
    admin::Stats,
    transport::{
        Address, Admin, BlockedKey, KeyCommand, KeyOutcome, ListedQueue, Scan, Search, Sender,
        async_trait,
    },
};

use self::{keys::KeyCommands, scan::SqliteScan};
use crate::{
    address::{self, Settings},
    database::{self, Database},
    error::StoreError,
    sender::SqliteSender,
    store::{self, Store},
    topology::{self, QueueId},
    wire::{self, StoredMessage},
};

/// A scan's batch, or a transaction that skips messages, takes no more once it has this many bytes.
const MAX_BATCH_BYTES: usize = 8 << 20;

pub(crate) struct SqliteAdmin {
    file: SharedDatabase,
    address: Address,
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

/// Lists the queues in the file at `address`, which need not name a queue.
pub(crate) async fn queues(address: &Address) -> Result<Vec<ListedQueue>> {
    let Settings { path, .. } = Settings::parse_for_queue(address, Some("any"))?;
    let names = blocking(move || {
        let file = Database::open(&database::resolve_path(&path)?, false)?;
        Ok(topology::queue_names(file.db())?)
    });
    let listed = |name: String| ListedQueue::new(&name, address::with_queue(address, &name));
    Ok(names.await?.into_iter().map(listed).collect())
}

impl SqliteAdmin {
    pub(crate) async fn open(address: &Address) -> Result<Self> {
        let (settings, address) = (Settings::parse(address)?, address.clone());
        blocking(move || {
            let file = Database::open(&database::resolve_path(&settings.path)?, false)?;
            let queue = topology::find_queue(file.db(), &settings.queue)?;
            let queue = queue.ok_or_else(|| topology::missing_queue(&settings.queue))?;
            Ok(Self { file: SharedDatabase(Arc::new(Mutex::new(file))), address, settings, queue })
        })
        .await
    }

    async fn dead_letter_queue(&self) -> Result<Option<QueueId>> {
        let name = topology::dead_letter_queue(&self.settings.queue);
        self.file.run(move |file| Ok(topology::find_queue(file.db(), &name)?)).await
    }
}

#[async_trait]
impl Admin for SqliteAdmin {
    async fn stats(&self) -> Result<Stats> {
        let (queue, dead_letters) = (self.queue, self.dead_letter_queue().await?);
        self.file.run(move |file| Ok(count(file.db(), queue, dead_letters)?)).await
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let queue =
            if search.dead_letters { self.dead_letter_queue().await? } else { Some(self.queue) };
        Ok(Box::new(SqliteScan::start(self.file.clone(), queue).await?))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(
            SqliteSender::open(Settings { provision: false, ..self.settings.clone() }).await?,
        ))
    }

    async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        let queue = self.queue;
        self.file.run(move |file| Ok(keys::list(file.db(), queue)?)).await
    }

    async fn command_keys(&self, command: KeyCommand, keys: &[Bytes]) -> Result<Vec<KeyOutcome>> {
        let (address, settings) = (self.address.clone(), self.settings.clone());
        let (commands, keys) =
            (KeyCommands { command, address, settings, queue: self.queue }, keys.to_vec());
        let apply = move |file: &mut Database| {
            let mut outcomes = Vec::with_capacity(keys.len());
            while let rest @ [_, ..] = &keys[outcomes.len()..] {
                outcomes.extend(file.write(|db, _| {
                    commands.apply_some(&mut Store::new(db, store::unix_millis()), rest)
                })?);
                file.limit_wal_size();
            }
            Ok(outcomes)
        };
        self.file.run(apply).await
    }
}

/// Counts the messages of `queue`, all as they are at one moment.
pub(crate) fn count(
    db: &Connection,
    queue: QueueId,
    dead_letters: Option<QueueId>,
) -> rusqlite::Result<Stats> {
    let (is_blocking, key_length) = (keys::IS_BLOCKING, keys::KEY_LENGTH);
    let counts: (i64, i64, i64, i64, i64, i64) = db.query_row(
        &format!(
            "SELECT count(*) FILTER (WHERE queue = ?1 AND state <> 'lent' AND due <= ?3),
                    count(*) FILTER (WHERE queue = ?1 AND state = 'lent'),
                    count(*) FILTER (WHERE queue = ?1 AND state <> 'lent' AND due > ?3),
                    count(*) FILTER (WHERE queue = ?2),
                    count(*) FILTER (WHERE {is_blocking} AND queue = ?1),
                    ifnull(sum({key_length}) FILTER (WHERE {is_blocking} AND queue = ?1), 0)
             FROM messages AS head"
        ),
        params![queue, dead_letters, store::unix_millis()],
        |row| row.try_into(),
    )?;
    let mut stats = Stats::default();
    [stats.ready, stats.in_flight, stats.delayed, stats.dead, stats.blocked_keys, stats.parked] =
        <[i64; 6]>::from(counts).map(|count| Some(count.cast_unsigned()));
    Ok(stats)
}

fn read_message(db: &Connection, content: i64, key: Option<Vec<u8>>) -> rusqlite::Result<Message> {
    let (StoredMessage::Intact(message) | StoredMessage::Damaged(message)) =
        wire::read(db, content, key.as_deref())?;
    Ok(message)
}
