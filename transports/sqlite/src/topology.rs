//! Creates and checks the file's schema, and finds and creates queues.

use rusqlite::{Connection, OptionalExtension};
use wirecall_core::{Error, ErrorKind};

use crate::{address::Settings, error::StoreError};

/// `wire` in ASCII.
const APPLICATION_ID: i32 = 0x7769_7265;
const VERSION: i32 = 1;

/// The id of a row of the `queues` table.
pub(crate) type QueueId = i64;

/// Returns true if the database has wirecall's schema, and false if it is empty. Any other database
/// is an error.
pub(crate) fn has_schema(db: &Connection) -> Result<bool, StoreError> {
    // One statement reads all three values, so that another process's `create_schema` cannot commit
    // between them.
    let (application, version, objects): (i32, i32, i64) = db.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    let (kind, text) = match (application, version) {
        (APPLICATION_ID, VERSION) => return Ok(true),
        (0, 0) if objects == 0 => return Ok(false),
        (APPLICATION_ID, _) => (ErrorKind::Unsupported, unknown_version(version)),
        _ => (
            ErrorKind::Address,
            "the file is another application's database; give the queues a file of their own"
                .into(),
        ),
    };
    Err(Error::new(kind, text).into())
}

pub(crate) fn create_schema(db: &Connection) -> rusqlite::Result<()> {
    db.execute_batch(include_str!("schema.sql"))?;
    db.pragma_update(None, "application_id", APPLICATION_ID)?;
    db.pragma_update(None, "user_version", VERSION)
}

/// Fails if another program has changed the format version of a file that is already open.
pub(crate) fn check_version(db: &Connection) -> Result<(), StoreError> {
    match db.prepare_cached("PRAGMA user_version")?.query_row([], |row| row.get(0))? {
        VERSION => Ok(()),
        other => Err(Error::new(ErrorKind::Unsupported, unknown_version(other)).into()),
    }
}

fn unknown_version(version: i32) -> String {
    format!(
        "the file has format version {version}, and this program knows only version {VERSION}; \
         build it with a newer wirecall"
    )
}

pub(crate) fn find_queue(db: &Connection, name: &str) -> rusqlite::Result<Option<QueueId>> {
    db.prepare_cached("SELECT id FROM queues WHERE name = ?1")?
        .query_row([name], |row| row.get(0))
        .optional()
}

/// Finds the queue, or creates it. The caller holds the write lock.
pub(crate) fn ensure_queue(db: &Connection, name: &str) -> rusqlite::Result<QueueId> {
    match find_queue(db, name)? {
        Some(queue) => Ok(queue),
        None => db.prepare_cached("INSERT INTO queues (name) VALUES (?1)")?.insert([name]),
    }
}

pub(crate) fn dead_letter_queue(name: &str) -> String {
    format!("{name}.dlq")
}

/// Fails if the queue has no dead-letter queue, and its address does not allow creating one.
pub(crate) fn check_dead_letter_queue(
    db: &Connection,
    settings: &Settings,
) -> Result<(), StoreError> {
    let name = dead_letter_queue(&settings.queue);
    if !settings.provision && find_queue(db, &name)?.is_none() {
        return Err(missing_queue(&name).into());
    }
    Ok(())
}

/// The names of all queues, except those that hold another queue's dead letters.
pub(crate) fn queue_names(db: &Connection) -> rusqlite::Result<Vec<String>> {
    db.prepare("SELECT name FROM queues EXCEPT SELECT name || ?1 FROM queues")?
        .query_map([dead_letter_queue("")], |row| row.get(0))?
        .collect()
}

/// The error for a missing file or queue that the caller is not allowed to create.
pub(crate) fn missing(what: &str) -> Error {
    let text = format!(
        "{what} does not exist; run `wirecall provision` on this address, without any \
         `provision=false`"
    );
    Error::new(ErrorKind::NotFound, text)
}

pub(crate) fn missing_queue(name: &str) -> Error {
    missing(&format!("the queue `{}`", name.escape_debug()))
}
