//! A plain insert and commit for each message, as durable as wirecall's.

use std::sync::Mutex;

use anyhow::{Result, bail};
use harness::{Job, Order, Sender, Subject, Variant};
use rusqlite::Connection;

pub struct Sqlite;

struct Table {
    connection: Mutex<Connection>,
    rows_per_commit: i64,
}

impl Sender for Table {
    async fn send(&self, order: Order, key: Option<String>) -> Result<()> {
        let connection = self.connection.lock().expect("no holder panics");
        if connection.is_autocommit() && self.rows_per_commit > 1 {
            connection.execute_batch("BEGIN")?;
        }
        let mut insert =
            connection.prepare_cached("INSERT INTO plain (key, body) VALUES (?, ?)")?;
        let row = insert.insert((key, serde_json::to_vec(&order)?))?;
        if !connection.is_autocommit() && row % self.rows_per_commit == 0 {
            connection.execute_batch("COMMIT")?;
        }
        Ok(())
    }
}

impl Subject for Sqlite {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        let connection = Connection::open(&job.host)?;
        if job.variant != Variant::DefaultJournal {
            connection.execute_batch("PRAGMA journal_mode = WAL")?;
        }
        connection.execute_batch(
            "PRAGMA synchronous = FULL;
             CREATE TABLE plain (id INTEGER PRIMARY KEY, key TEXT, body BLOB NOT NULL);",
        )?;
        let rows_per_commit = if job.variant == Variant::Batched { 256 } else { 1 };
        Ok(Table { connection: Mutex::new(connection), rows_per_commit })
    }

    async fn consume(_: &Job) -> Result<()> {
        bail!("the plain table is only sent to")
    }
}
