//! The first release's stored formats can still be read on this broker.

use lapin::{BasicProperties, types::AMQPValue};
use wirecall::Endpoint;
use wirecall_integration_tests::Version;

use super::{QueueFixture, long_string, table};
use crate::{
    harness::{HandlerRuns, eventually, numbered, send, succeed},
    samples::{assert_samples_are_read, read},
};

on_each_version!(
    the_first_releases_samples_are_read_intact,
    a_journal_in_a_newer_format_stops_an_at_most_once_worker
);

async fn the_first_releases_samples_are_read_intact(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    for (name, suffix) in [("message.json", ""), ("retry.json", ""), ("dead-letter.json", ".dlq")] {
        let sample = read(name);
        let field = |name: &str| sample["rabbitmq"][name].as_str().unwrap().into();
        let headers = sample["rabbitmq"]["headers"].as_object().unwrap().iter();
        let headers: Vec<_> = headers
            .map(|(name, value)| match value.as_i64() {
                Some(number) => (&**name, AMQPValue::LongLongInt(number)),
                None => (&**name, long_string(value.as_str().unwrap())),
            })
            .collect();
        let properties = BasicProperties::default()
            .with_message_id(field("message_id"))
            .with_type(field("type"))
            .with_content_type(field("content_type"))
            .with_headers(table(&headers));
        fixture
            .with_suffix(suffix)
            .publish(sample["body"].as_str().unwrap().as_bytes(), properties)
            .await;
    }
    assert_samples_are_read(&fixture.address("")).await;
}

/// The entry that the worker cannot read may say that the redelivered message has already run.
async fn a_journal_in_a_newer_format_stops_an_at_most_once_worker(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    fixture.with_suffix(".journal").publish(b"\x02later", BasicProperties::default()).await;
    send(&fixture.address(""), [numbered(0)]).await;
    fixture.consume_and_requeue("", 1).await;

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(fixture.address("")).at_most_once(), succeed).await;
    let says_why = |error: wirecall::Error| error.to_string().contains("newer wirecall");
    eventually("the refusal", || worker.status().remove(0).error.is_some_and(says_why)).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.len(), 0);
    fixture.wait_for_ready(1).await;
}
