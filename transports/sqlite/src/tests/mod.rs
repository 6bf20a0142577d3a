//! The transport's promises.
//!
//! No test asserts how long something takes. To show that a message is held back, a test sends a
//! later one and sees that it arrives alone.

mod admin;
mod cost;
mod files;
mod full;
mod leases;
mod messages;
mod model;
#[cfg(unix)]
mod processes;

use std::{path::PathBuf, time::Duration};

pub(crate) use model::seeded;
use rusqlite::{Connection, types::FromSql};
use tempfile::TempDir;
use wirecall_core::{
    ErrorKind, Message, Result,
    transport::{Address, Delivery, Intent, Receiver, Room, Sender, Settlement, Transport},
};

use crate::{Sqlite, address::Location, file, lease::Owner, topology};

const NOW: Duration = Duration::ZERO;
const HOUR: Duration = Duration::from_secs(3600);
/// Turns a hang into a failure.
const NEVER: Duration = Duration::from_secs(120);

/// A folder for the file `q.db`.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("q.db")
    }

    /// `rest` is the options and the queue.
    fn address(&self, rest: &str) -> Address {
        format!("net.sqlite:{}{rest}", self.path().display()).parse().unwrap()
    }

    async fn sender(&self, rest: &str) -> Box<dyn Sender> {
        Sqlite.sender(&self.address(rest)).await.unwrap()
    }

    async fn receiver(&self, rest: &str) -> Box<dyn Receiver> {
        Sqlite.receiver(&self.address(rest), Intent::default()).await.unwrap()
    }

    async fn both(&self, rest: &str) -> (Box<dyn Sender>, Box<dyn Receiver>) {
        (self.sender(rest).await, self.receiver(rest).await)
    }

    /// A connection such as an operator's.
    fn db(&self) -> Connection {
        let db = Connection::open(self.path()).unwrap();
        db.busy_timeout(NEVER).unwrap();
        db
    }

    fn value<T: FromSql>(&self, sql: &str) -> T {
        self.db().query_row(sql, [], |row| row.get(0)).unwrap()
    }
}

/// `a1` has the key `a`, and `1` has none.
fn message(id: &str) -> Message {
    let key = id.trim_end_matches(|c: char| c.is_ascii_digit());
    Message::new(id.to_owned()).with_id(id.to_owned()).with_key(key)
}

async fn send(sender: &dyn Sender, ids: &str) {
    for id in ids.split(' ') {
        sender.send(message(id), NOW).await.unwrap();
    }
}

async fn receive(receiver: &dyn Receiver) -> Vec<Delivery> {
    receive_within(receiver, Room::new(1000, 1 << 30)).await
}

async fn receive_within(receiver: &dyn Receiver, room: Room) -> Vec<Delivery> {
    tokio::time::timeout(NEVER, receiver.receive(room)).await.unwrap().unwrap()
}

async fn settle(receiver: &dyn Receiver, batch: impl IntoIterator<Item = Settlement>) {
    let batch: Vec<_> = batch.into_iter().collect();
    let results = receiver.settle(&batch).await;
    assert_eq!(kinds(results), vec![None; batch.len()]);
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

async fn until(mut condition: impl FnMut() -> bool) {
    let poll = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(NEVER, poll).await.unwrap();
}

fn ids(deliveries: &[Delivery]) -> String {
    let ids: Vec<_> = deliveries.iter().map(|delivery| delivery.message.id().unwrap()).collect();
    ids.join(" ")
}

fn kinds(results: impl IntoIterator<Item = Result<()>>) -> Vec<Option<ErrorKind>> {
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

/// A database for tests that drive the store themselves, with a clock of their own.
fn in_memory() -> Connection {
    let db = Connection::open_in_memory().unwrap();
    file::configure(&db).unwrap();
    topology::create_schema(&db).unwrap();
    db
}

fn owner(db: &Connection, queue: &str) -> Owner {
    let location = Location::parse(&format!("net.sqlite:q.db#{queue}").parse().unwrap()).unwrap();
    Owner::new(topology::ensure_queue(db, queue).unwrap(), location)
}
