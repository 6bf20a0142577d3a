//! Tests of the transport by itself, without the core's worker, and the functions that they share.
//!
//! No test asserts how long something takes. To show that a message is held back, a test sends a
//! later message and checks that it arrives alone.

mod admin;
mod blocked_keys;
mod files;
mod leases;
mod max_size;
mod messages;
mod model;
#[cfg(unix)]
mod processes;
mod query_cost;

use std::{path::PathBuf, time::Duration};

pub(crate) use model::seeded;
use rusqlite::{Connection, types::FromSql};
use tempfile::TempDir;
use wirecall_core::{
    ErrorKind, Message, Result,
    transport::{Address, Delivery, Intent, Receiver, Room, Sender, Settlement, Transport},
};

use crate::{Sqlite, address::Settings, database, store::Consumer, topology};

const NO_DELAY: Duration = Duration::ZERO;
const HOUR: Duration = Duration::from_secs(3600);
/// Turns a hang into a failure.
const TEST_TIMEOUT: Duration = Duration::from_secs(120);

/// A temporary folder for the file `q.db`.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("q.db")
    }

    /// The file's address, with an ending such as `?lease=1s#q`.
    fn address(&self, options_and_queue: &str) -> Address {
        format!("net.sqlite:{}{options_and_queue}", self.path().display()).parse().unwrap()
    }

    async fn sender(&self, options_and_queue: &str) -> Box<dyn Sender> {
        Sqlite.sender(&self.address(options_and_queue)).await.unwrap()
    }

    async fn receiver(&self, options_and_queue: &str) -> Box<dyn Receiver> {
        Sqlite.receiver(&self.address(options_and_queue), Intent::default()).await.unwrap()
    }

    async fn sender_and_receiver(
        &self,
        options_and_queue: &str,
    ) -> (Box<dyn Sender>, Box<dyn Receiver>) {
        (self.sender(options_and_queue).await, self.receiver(options_and_queue).await)
    }

    /// Opens a plain SQLite connection to the file, as an operator or another program would.
    fn db(&self) -> Connection {
        let db = Connection::open(self.path()).unwrap();
        db.busy_timeout(TEST_TIMEOUT).unwrap();
        db
    }

    fn value<T: FromSql>(&self, sql: &str) -> T {
        self.db().query_row(sql, [], |row| row.get(0)).unwrap()
    }
}

/// Makes a message whose key is its id without the final digits: `a1` has the key `a`, and `1` has
/// no key.
fn message(id: &str) -> Message {
    let key = id.trim_end_matches(|c: char| c.is_ascii_digit());
    Message::new(id.to_owned()).with_id(id.to_owned()).with_key(key)
}

async fn send(sender: &dyn Sender, ids: &str) {
    for id in ids.split(' ') {
        sender.send(message(id), NO_DELAY).await.unwrap();
    }
}

async fn receive(receiver: &dyn Receiver) -> Vec<Delivery> {
    receive_within(receiver, Room::new(1000, 1 << 30)).await
}

async fn receive_within(receiver: &dyn Receiver, room: Room) -> Vec<Delivery> {
    tokio::time::timeout(TEST_TIMEOUT, receiver.receive(room)).await.unwrap().unwrap()
}

async fn settle(receiver: &dyn Receiver, batch: impl IntoIterator<Item = Settlement>) {
    let batch: Vec<_> = batch.into_iter().collect();
    let results = receiver.settle(&batch).await;
    assert_eq!(error_kinds(results), vec![None; batch.len()]);
}

/// Receives and removes `count` messages.
async fn drain(receiver: &dyn Receiver, count: usize) -> Vec<Delivery> {
    let mut all = Vec::new();
    while all.len() < count {
        let batch = receive(receiver).await;
        settle(receiver, batch.iter().map(done)).await;
        all.extend(batch);
    }
    all
}

async fn wait_until(mut condition: impl FnMut() -> bool) {
    let poll = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(TEST_TIMEOUT, poll).await.unwrap();
}

fn ids(deliveries: &[Delivery]) -> String {
    let ids: Vec<_> = deliveries.iter().map(|delivery| delivery.message.id().unwrap()).collect();
    ids.join(" ")
}

fn error_kinds(results: impl IntoIterator<Item = Result<()>>) -> Vec<Option<ErrorKind>> {
    results.into_iter().map(|result| result.err().map(|error| error.kind())).collect()
}

fn done(delivery: &Delivery) -> Settlement {
    Settlement::Done(delivery.receipt)
}

fn release(delivery: &Delivery) -> Settlement {
    Settlement::Release(delivery.receipt)
}

fn retry(delivery: &Delivery, wait: Duration) -> Settlement {
    let (receipt, message) = (delivery.receipt, delivery.message.clone());
    Settlement::retry(receipt, message, delivery.attempts + 1, wait)
}

fn dead_letter(delivery: &Delivery) -> Settlement {
    Settlement::dead_letter(Some(delivery.receipt), delivery.message.clone())
}

/// An in-memory database, for tests that call the store directly and set the time themselves.
fn in_memory() -> Connection {
    let db = Connection::open_in_memory().unwrap();
    database::configure(&db).unwrap();
    topology::create_schema(&db).unwrap();
    db
}

fn consumer(db: &Connection, queue: &str) -> Consumer {
    let settings = Settings::parse(&format!("net.sqlite:q.db#{queue}").parse().unwrap()).unwrap();
    Consumer::new(topology::ensure_queue(db, queue).unwrap(), settings, &Intent::default())
}
