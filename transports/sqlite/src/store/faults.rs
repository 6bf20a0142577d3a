//! The `faults` table, which has the last error of each message that has failed.
//!
//! The first failure in a file creates the table. It is an optional part of version 1 of the file:
//! a program that does not know it still works, because a trigger deletes each row together with
//! its message. Such a program stores no errors, so a row counts only while its message still has
//! the row's count of attempts.

use rusqlite::{Connection, OptionalExtension, params};
use wirecall_core::transport::Receipt;

use super::{ConsumerId, receipt_column};

const SCHEMA: &str = "
CREATE TABLE faults (
    content  INTEGER PRIMARY KEY,
    attempts INTEGER NOT NULL,
    error    TEXT NOT NULL
) STRICT;

CREATE TRIGGER failed_message_removed AFTER DELETE ON messages WHEN old.attempts > 0
BEGIN
    DELETE FROM faults WHERE content = old.content;
END;";

/// Stores the error of an in-flight message that has now failed `attempts` times. It stores nothing
/// if the receipt is stale.
pub(super) fn write(
    db: &Connection,
    consumer: ConsumerId,
    receipt: Receipt,
    attempts: u32,
    error: Option<&str>,
) -> rusqlite::Result<()> {
    // The trigger would not delete the row of a message with no failed attempt.
    let Some(error) = error.filter(|_| attempts > 0) else { return Ok(()) };
    if !table_exists(db)? {
        db.execute_batch(SCHEMA)?;
    }
    db.prepare_cached(
        "INSERT OR REPLACE INTO faults (content, attempts, error)
         SELECT content, ?3, ?4 FROM messages INDEXED BY loans WHERE owner = ?1 AND receipt = ?2",
    )?
    .execute(params![consumer, receipt_column(receipt), attempts, error])
    .map(drop)
}

/// Returns the last error of the message with these contents, which has failed `attempts` times.
pub(crate) fn read(
    db: &Connection,
    content: i64,
    attempts: u32,
) -> rusqlite::Result<Option<String>> {
    if attempts == 0 || !table_exists(db)? {
        return Ok(None);
    }
    db.prepare_cached("SELECT error FROM faults WHERE content = ?1 AND attempts = ?2")?
        .query_row(params![content, attempts], |row| {
            Ok(String::from_utf8_lossy(row.get_ref(0)?.as_bytes().unwrap_or_default()).into())
        })
        .optional()
}

fn table_exists(db: &Connection) -> rusqlite::Result<bool> {
    db.prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = 'faults'")?.exists([])
}
