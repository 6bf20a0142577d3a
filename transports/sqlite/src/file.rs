//! The connection to one file: opening it, sharing its lock, and keeping its log short.

use std::{
    fs, io,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use rusqlite::{
    Connection, MAIN_DB, OpenFlags, Transaction, TransactionBehavior, config::DbConfig,
};
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    error::{self, Failure},
    space, topology,
};

/// How long to wait for another process's lock before reporting it.
const PATIENCE: Duration = Duration::from_secs(30);
/// How often to try for the lock meanwhile. SQLite's own handler backs off to 100 ms, and so lets
/// every newcomer overtake the process that has waited longest.
const RETRY: Duration = Duration::from_millis(1);
/// The lock has no queue. So after writing without a break for a `TURN`, we leave it free for a
/// `BREAK`, which is long enough for every waiter to try once.
const TURN: Duration = Duration::from_millis(50);
const BREAK: Duration = Duration::from_millis(2);

/// How long emptying the log may wait for readers, and how long to leave it if they stay.
const CHECKPOINT_PATIENCE: Duration = Duration::from_millis(100);
const CHECKPOINT_PAUSE: Duration = Duration::from_secs(1);

/// Twice SQLite's default, which halves the writes for a batch. Larger pages make claims dearer.
const PAGE_SIZE: u32 = 8192;
/// Enough for a whole batch, so that no page goes to the log twice in one transaction.
const CACHE_KIB: i32 = 16 * 1024;

pub(crate) struct File {
    db: Connection,
    database: Pinned,
    log: Pinned,
    turn_began: Instant,
    last_write: Instant,
    next_checkpoint: Instant,
}

impl File {
    /// `path` comes from [`resolve`]. A file that is not ours is left as it was.
    pub(crate) fn open(path: &Path, create: bool) -> Result<Self, Failure> {
        inspect(path, create)?;
        let log = space::log_path(path);

        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, create);
        let mut db = Connection::open_with_flags(path, flags)?;
        let database = Pinned::new(path.into())?;
        if db.is_readonly(MAIN_DB)? {
            return Err(error::read_only().into());
        }
        wait_for_locks(&mut db, PATIENCE)?;

        // Closing would otherwise fold a stranger's log into their database.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, log.exists())?;
        let has_schema = topology::has_schema(&db)?;
        if !has_schema && !create {
            return Err(topology::missing("the queue").into());
        }
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;

        configure(&db)?;
        let pages = space::usual_log(path).div_ceil(PAGE_SIZE.into());
        db.pragma_update(None, "wal_autocheckpoint", pages.cast_signed())?;
        switch_to_wal(&db)?;
        // Asked again, as another process may have come first. The read also opens the log.
        if !topology::has_schema(&db)? {
            let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if !topology::has_schema(&transaction)? {
                topology::create_schema(&transaction)?;
            }
            transaction.commit()?;
        }

        let (log, now) = (Pinned::new(log)?, Instant::now());
        Ok(Self { db, database, log, turn_began: now, last_write: now, next_checkpoint: now })
    }

    pub(crate) fn db(&self) -> &Connection {
        &self.db
    }

    pub(crate) fn path(&self) -> &Path {
        &self.database.path
    }

    /// Runs `work` under the write lock, and commits it durably if it succeeds.
    pub(crate) fn write<T>(
        &mut self,
        work: impl FnOnce(&Connection, &Path) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if self.last_write.elapsed() >= BREAK {
            self.turn_began = Instant::now();
        } else if self.turn_began.elapsed() >= TURN {
            thread::sleep(BREAK);
            self.turn_began = Instant::now();
        }
        let transaction = Transaction::new(&mut self.db, TransactionBehavior::Immediate)?;
        topology::check_version(&transaction)?;
        let done = work(&transaction, &self.database.path)?;
        transaction.commit()?;
        self.last_write = Instant::now();
        Ok(done)
    }

    /// Fails if what we write would no longer be found at the path.
    pub(crate) fn check(&self) -> Result<()> {
        self.database.metadata().and(self.log.metadata()).map(drop)
    }

    /// A number that changes whenever another connection commits.
    pub(crate) fn data_version(&self) -> rusqlite::Result<i64> {
        self.db.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))
    }

    /// SQLite's own checkpoints wait for nobody, so they never get to the end of a log that
    /// several processes write in turn.
    pub(crate) fn bound_log(&mut self) {
        let too_long = self.log.metadata().is_ok_and(|log| log.len() > space::MAX_LOG);
        if too_long && Instant::now() >= self.next_checkpoint && !self.checkpoint() {
            self.next_checkpoint = Instant::now() + CHECKPOINT_PAUSE;
        }
    }

    /// Tries to empty the log, so that the next commit reuses its space.
    pub(crate) fn checkpoint(&mut self) -> bool {
        let blocked = wait_for_locks(&mut self.db, CHECKPOINT_PATIENCE).and_then(|()| {
            self.db.query_row("PRAGMA wal_checkpoint(RESTART)", [], |row| row.get(0))
        });
        matches!(wait_for_locks(&mut self.db, PATIENCE).and(blocked), Ok(false))
    }
}

/// The one name of the file, whatever links lead to it. Being absolute, it cannot be mistaken for
/// `:memory:` or a `file:` URI.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).map_err(|error| unreachable_path(path, &error))?;
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Ok(path), ..) => Ok(path),
        (Err(error), Some(folder), Some(name)) if error.kind() == io::ErrorKind::NotFound => {
            let folder = folder.canonicalize().map_err(|_| {
                let text = format!("the folder `{}` does not exist; create it", folder.display());
                Error::new(ErrorKind::NotFound, text)
            })?;
            if path.is_symlink() {
                let text = "the path is a link to a file that does not exist; name that file";
                return Err(Error::new(ErrorKind::NotFound, text));
            }
            Ok(folder.join(name))
        }
        (Err(error), ..) => Err(unreachable_path(&path, &error)),
    }
}

/// Looks without opening: closing any descriptor of a file drops all of this process's locks on it.
fn inspect(path: &Path, create: bool) -> Result<()> {
    match fs::metadata(path) {
        // SQLite takes a file of one byte for an empty one, and would overwrite it.
        Ok(file) if !file.is_file() || file.len() == 1 => Err(error::not_a_database()),
        Ok(file) if file.permissions().readonly() => Err(error::read_only()),
        Ok(_) => Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(unreachable_path(path, &error))
        }
        Err(_) if create => Ok(()),
        Err(_) => Err(topology::missing("the file")),
    }
}

fn unreachable_path(path: &Path, error: &io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::PermissionDenied => ErrorKind::Denied,
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        _ => ErrorKind::Address,
    };
    Error::new(kind, format!("cannot reach `{}`: {error}", path.display()))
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
    db.pragma_update(None, "journal_size_limit", space::MAX_LOG.cast_signed())
}

fn wait_for_locks(db: &mut Connection, patience: Duration) -> rusqlite::Result<()> {
    let mut began = Instant::now();
    db.busy_handler(Some(move |tries| {
        if tries == 0 {
            began = Instant::now();
        }
        thread::sleep(RETRY);
        began.elapsed() < patience
    }))
}

/// The switch upgrades a read lock. When two connections do that at once, SQLite fails one of
/// them without asking the busy handler.
fn switch_to_wal(db: &Connection) -> Result<(), Failure> {
    let began = Instant::now();
    loop {
        match db.query_row("PRAGMA journal_mode = WAL", [], |row| row.get::<_, String>(0)) {
            Ok(mode) if mode == "wal" => return Ok(()),
            Ok(_) => {
                let text = "this file system cannot hold a write-ahead log; use a local disk";
                return Err(Error::new(ErrorKind::Unsupported, text).into());
            }
            Err(error) if error::is_busy(&error) && began.elapsed() < PATIENCE => {
                thread::sleep(RETRY);
            }
            Err(error) => return Err(error.into()),
        }
    }
}

/// A path, and the file that it led to when we opened it.
struct Pinned {
    path: PathBuf,
    identity: (u64, u64),
}

impl Pinned {
    fn new(path: PathBuf) -> Result<Self> {
        let file = fs::metadata(&path).map_err(|error| unreachable_path(&path, &error))?;
        Ok(Self { identity: identity(&file), path })
    }

    fn metadata(&self) -> Result<fs::Metadata> {
        let same = fs::metadata(&self.path).ok().filter(|file| identity(file) == self.identity);
        same.ok_or_else(|| {
            let text = format!("`{}` was deleted or replaced while in use", self.path.display());
            Error::new(ErrorKind::Connection, text)
        })
    }
}

#[cfg(unix)]
fn identity(file: &fs::Metadata) -> (u64, u64) {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

/// Windows lets nobody delete or replace a file that SQLite has open.
#[cfg(not(unix))]
fn identity(_: &fs::Metadata) -> (u64, u64) {
    (0, 0)
}
