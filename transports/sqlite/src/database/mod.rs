//! The SQLite connection to one file. It opens the file, shares the write lock fairly with other
//! processes, and limits the size of the write-ahead log (WAL).

pub(crate) mod disk_space;
mod path;

use std::{
    path::Path,
    thread,
    time::{Duration, Instant},
};

pub(crate) use path::resolve_path;
use path::{OpenedPath, check_before_open};
use rusqlite::{
    Connection, MAIN_DB, OpenFlags, Transaction, TransactionBehavior, config::DbConfig,
};
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    error::{self, StoreError},
    topology,
};

/// How long to wait for another process's lock before reporting it.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
/// How often to try for the lock during that time. SQLite's own busy handler backs off to 100 ms,
/// which lets every new waiter overtake the process that has waited longest.
const BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(1);
/// SQLite does not queue the waiters for its lock. So after writing without a break for
/// `MAX_WRITE_BURST`, a connection leaves the lock free for `WRITE_PAUSE`, which is long enough for
/// every waiter to try once.
const MAX_WRITE_BURST: Duration = Duration::from_millis(50);
const WRITE_PAUSE: Duration = Duration::from_millis(2);

/// How long a checkpoint may wait for readers, and how long to wait before the next checkpoint if
/// the readers stay.
const CHECKPOINT_TIMEOUT: Duration = Duration::from_millis(100);
const CHECKPOINT_RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// This is twice SQLite's default, which halves the writes for a batch. Larger pages make a dequeue
/// more expensive.
const PAGE_SIZE: u32 = 8192;
/// The page cache holds a whole batch, so that no page is written to the WAL twice in one
/// transaction.
const CACHE_KIB: i32 = 16 * 1024;

/// An open connection, with the paths of its file and its WAL.
pub(crate) struct Database {
    db: Connection,
    main_file: OpenedPath,
    wal: OpenedPath,
    burst_started: Instant,
    last_write: Instant,
    next_checkpoint: Instant,
}

impl Database {
    /// Opens the file at `path`, which must come from [`resolve_path`]. A file that is not a
    /// wirecall database is refused and left unchanged.
    pub(crate) fn open(path: &Path, create: bool) -> Result<Self, StoreError> {
        check_before_open(path, create)?;
        let wal = disk_space::wal_path(path);

        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, create);
        let mut db = Connection::open_with_flags(path, flags)?;
        let main_file = OpenedPath::new(path.into())?;
        if db.is_readonly(MAIN_DB)? {
            return Err(error::read_only().into());
        }
        set_busy_timeout(&mut db, BUSY_TIMEOUT)?;

        // The file may be another application's database. Without this setting, closing the
        // connection would checkpoint that application's WAL into it.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, wal.exists())?;
        let has_schema = topology::has_schema(&db)?;
        if !has_schema && !create {
            return Err(topology::missing("the queue").into());
        }
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;

        configure(&db)?;
        let pages = disk_space::autocheckpoint_size(path).div_ceil(PAGE_SIZE.into());
        db.pragma_update(None, "wal_autocheckpoint", pages.cast_signed())?;
        switch_to_wal(&db)?;
        // Check the schema again, because another process may have created it meanwhile. This read
        // also opens the WAL.
        if !topology::has_schema(&db)? {
            let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if !topology::has_schema(&transaction)? {
                topology::create_schema(&transaction)?;
            }
            transaction.commit()?;
        }

        let (wal, now) = (OpenedPath::new(wal)?, Instant::now());
        Ok(Self { db, main_file, wal, burst_started: now, last_write: now, next_checkpoint: now })
    }

    pub(crate) fn db(&self) -> &Connection {
        &self.db
    }

    pub(crate) fn path(&self) -> &Path {
        &self.main_file.path
    }

    /// Runs `work` under the write lock, and commits it durably if it succeeds.
    pub(crate) fn write<T>(
        &mut self,
        work: impl FnOnce(&Connection, &Path) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if self.last_write.elapsed() >= WRITE_PAUSE {
            self.burst_started = Instant::now();
        } else if self.burst_started.elapsed() >= MAX_WRITE_BURST {
            thread::sleep(WRITE_PAUSE);
            self.burst_started = Instant::now();
        }
        let transaction = Transaction::new(&mut self.db, TransactionBehavior::Immediate)?;
        topology::check_version(&transaction)?;
        let done = work(&transaction, &self.main_file.path)?;
        transaction.commit()?;
        self.last_write = Instant::now();
        Ok(done)
    }

    /// Fails if the file or its WAL was deleted or replaced, so that new writes would not be found
    /// at the path.
    pub(crate) fn check_not_replaced(&self) -> Result<()> {
        self.main_file.metadata().and(self.wal.metadata()).map(drop)
    }

    /// A number that changes whenever another connection commits.
    pub(crate) fn data_version(&self) -> rusqlite::Result<i64> {
        self.db.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))
    }

    /// Runs a checkpoint if the WAL is over its limit. SQLite's automatic checkpoints wait for no
    /// other connection, so they never reach the end of a WAL that several processes write in turn.
    pub(crate) fn limit_wal_size(&mut self) {
        let too_long = self.wal.metadata().is_ok_and(|wal| wal.len() > disk_space::MAX_WAL_SIZE);
        if too_long && Instant::now() >= self.next_checkpoint && !self.checkpoint() {
            self.next_checkpoint = Instant::now() + CHECKPOINT_RETRY_INTERVAL;
        }
    }

    /// Tries to empty the WAL, so that the next commit reuses its space. Returns whether it
    /// succeeded.
    pub(crate) fn checkpoint(&mut self) -> bool {
        let blocked = set_busy_timeout(&mut self.db, CHECKPOINT_TIMEOUT).and_then(|()| {
            self.db.query_row("PRAGMA wal_checkpoint(RESTART)", [], |row| row.get(0))
        });
        matches!(set_busy_timeout(&mut self.db, BUSY_TIMEOUT).and(blocked), Ok(false))
    }
}

pub(crate) fn configure(db: &Connection) -> rusqlite::Result<()> {
    // Without this, SQLite compiles a statement anew whenever its `LIMIT` is bound.
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    db.set_prepared_statement_cache_capacity(64);
    db.pragma_update(None, "synchronous", "FULL")?;
    // On macOS, a plain `fsync` stops at the drive's cache.
    db.pragma_update(None, "fullfsync", true)?;
    db.pragma_update(None, "page_size", PAGE_SIZE)?;
    db.pragma_update(None, "cache_size", -CACHE_KIB)?;
    db.pragma_update(None, "temp_store", "MEMORY")?;
    db.pragma_update(None, "journal_size_limit", disk_space::MAX_WAL_SIZE.cast_signed())
}

fn set_busy_timeout(db: &mut Connection, timeout: Duration) -> rusqlite::Result<()> {
    let mut started = Instant::now();
    db.busy_handler(Some(move |tries| {
        if tries == 0 {
            started = Instant::now();
        }
        thread::sleep(BUSY_RETRY_INTERVAL);
        started.elapsed() < timeout
    }))
}

/// Turns on WAL mode, and retries while the file is busy. The switch upgrades a read lock, and when
/// two connections do that at once, SQLite fails one of them without calling the busy handler.
fn switch_to_wal(db: &Connection) -> Result<(), StoreError> {
    let started = Instant::now();
    loop {
        match db.query_row("PRAGMA journal_mode = WAL", [], |row| row.get::<_, String>(0)) {
            Ok(mode) if mode == "wal" => return Ok(()),
            Ok(_) => {
                let text = "this file system cannot hold a write-ahead log; use a local disk";
                return Err(Error::new(ErrorKind::Unsupported, text).into());
            }
            Err(error) if error::is_busy(&error) && started.elapsed() < BUSY_TIMEOUT => {
                thread::sleep(BUSY_RETRY_INTERVAL);
            }
            Err(error) => return Err(error.into()),
        }
    }
}
