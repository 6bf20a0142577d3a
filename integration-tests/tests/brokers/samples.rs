//! The messages that the first release stored, which are in `release/samples`, can still be read
//! intact. Each broker's test writes its form of the samples with the broker's own client. No
//! sample is ever changed.

use std::{collections::BTreeMap, fs, path::PathBuf};

use serde_json::Value;
use wirecall::{Endpoint, Message, Reason, admin::Queue};

use crate::harness::{HandlerRuns, succeed};

fn path(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../release/samples/1", name].iter().collect()
}

pub(crate) fn read(name: &str) -> Value {
    serde_json::from_slice(&fs::read(path(name)).unwrap()).unwrap()
}

/// The entries of a JSON object whose values are strings.
pub(crate) fn string_entries(object: &Value) -> impl Iterator<Item = (&str, &str)> {
    object.as_object().unwrap().iter().map(|(name, value)| (&**name, value.as_str().unwrap()))
}

fn assert_is_the_sample(message: &Message) {
    let fields = [message.id(), message.op(), message.content_type(), message.key()];
    let id = "019b5135-2f00-7cc3-9d1e-5b0c6f1e7a42";
    assert_eq!(fields, [id, "Orders.cancel", "application/json", "customer-7"].map(Some));
    assert_eq!(message.body(), r#"{"id":7,"reason":"läte"}"#);
    let mut headers: BTreeMap<_, _> = message.headers().map(|(name, it)| (name, &it[..])).collect();
    headers.remove("wirecall-fault");
    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let expected = [("tenant", "north"), ("traceparent", parent), ("two words", "kept")];
    assert_eq!(headers, expected.map(|(name, value)| (name, value.as_bytes())).into());
}

/// Expects the sample message and the sample retry in the queue, and the sample dead letter in its
/// dead-letter queue.
pub(crate) async fn assert_samples_are_read(address: &str) {
    let queue = Queue::connect(address).await.unwrap();
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    let [letter] = letters.try_into().unwrap();
    assert_is_the_sample(letter.message());
    assert_eq!(
        (letter.reason(), letter.error(), letter.attempts(), letter.source()),
        (Reason::Rejected, "no such order", 1, "net.amqp://localhost/orders")
    );
    assert_eq!(letter.at(), humantime::parse_rfc3339("2026-12-11T14:40:00Z").ok());

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(address), succeed).await;
    runs.wait_for(2).await;
    let mut attempts = runs.attempts();
    attempts.sort();
    assert_eq!(attempts, [1, 3]);
    assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 1);
    runs.wait_for(3).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.attempts()[2..], [1]);
    runs.all().iter().for_each(|run| assert_is_the_sample(run.cx.message()));
}

/// The file has a row in each state, and one row was leased to a worker that was then killed.
#[tokio::test]
async fn the_first_releases_sqlite_file_is_read_intact() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("queue.db");
    fs::copy(path("queue.sqlite"), &file).unwrap();
    let address = format!("net.sqlite:{}#orders", file.display());

    let queue = Queue::connect(&address).await.unwrap();
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    let [letter] = letters.try_into().unwrap();
    assert_eq!((letter.message().id(), letter.reason()), (Some("dead"), Reason::Rejected));
    assert!(letter.error().contains("no such order") && letter.at().is_some(), "{letter:?}");
    assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 1);

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(&address), succeed).await;
    runs.wait_for(6).await;
    worker.shutdown().await.unwrap();
    let all = runs.all();
    let mut seen: Vec<_> = all.iter().map(|run| (run.cx.id(), run.cx.attempt())).collect();
    let position = |id| seen.iter().position(|(other, _)| *other == id);
    assert!(position("waiting") < position("behind"), "{seen:?}");
    seen.sort();
    let id = "019b5135-2f00-7cc3-9d1e-5b0c6f1e7a42";
    let ids = [(id, 1), ("behind", 1), ("dead", 1), ("delayed", 1), ("lent", 1), ("waiting", 2)];
    assert_eq!(seen, ids);
    let message = |id| all.iter().find(|run| run.cx.id() == id).unwrap().cx.message();
    assert_is_the_sample(message(id));
    assert_eq!(message("delayed").body(), &b"\xff\0binary"[..]);
}
