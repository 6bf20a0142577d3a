//! A plain insert and commit for each message, as durable as wirecall's.

use std::sync::Mutex;

use anyhow::{Result, bail};
use contest::{Contender, Job, Order, Sender, Variant};
use rusqlite::Connection;

pub struct Sqlite;

struct Table(Mutex<Connection>);

impl Sender for Table {
    async fn send(&self, order: Order, key: Option<String>) -> Result<()> {
        let connection = self.0.lock().expect("no holder panics");
        let mut insert =
            connection.prepare_cached("INSERT INTO plain (key, body) VALUES (?, ?)")?;
        insert.execute((key, serde_json::to_vec(&order)?))?;
        Ok(())
    }
}

impl Contender for Sqlite {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        let connection = Connection::open(&job.host)?;
        if job.variant != Variant::Stock {
            connection.execute_batch("PRAGMA journal_mode = WAL")?;
        }
        connection.execute_batch(
            "PRAGMA synchronous = FULL;
             CREATE TABLE plain (id INTEGER PRIMARY KEY, key TEXT, body BLOB NOT NULL);",
        )?;
        Ok(Table(Mutex::new(connection)))
    }

    async fn consume(_: &Job) -> Result<()> {
        bail!("the plain table is only sent to")
    }
}
