use lapin::{BasicProperties, types::AMQPValue};
use wirecall::Endpoint;
use wirecall_integration_tests::Version;

use super::{Site, table, text};
use crate::{
    runs::{Runs, eventually, numbered, send, succeed},
    samples::{assert_all_open, read},
};

on_each_version!(the_samples_open_whole, a_newer_journal_stops_a_worker_that_must_not_repeat);

async fn the_samples_open_whole(version: Version) {
    let site = Site::shared(version).await;
    wirecall::provision(site.address("")).await.unwrap();
    for (name, suffix) in [("message.json", ""), ("retry.json", ""), ("dead-letter.json", ".dlq")] {
        let sample = read(name);
        let field = |name: &str| sample["rabbitmq"][name].as_str().unwrap().into();
        let headers = sample["rabbitmq"]["headers"].as_object().unwrap().iter();
        let headers: Vec<_> = headers
            .map(|(name, value)| match value.as_i64() {
                Some(number) => (&**name, AMQPValue::LongLongInt(number)),
                None => (&**name, text(value.as_str().unwrap())),
            })
            .collect();
        let properties = BasicProperties::default()
            .with_message_id(field("message_id"))
            .with_type(field("type"))
            .with_content_type(field("content_type"))
            .with_headers(table(&headers));
        site.beside(suffix).publish(sample["body"].as_str().unwrap().as_bytes(), properties).await;
    }
    assert_all_open(&site.address("")).await;
}

/// The note may say that the redelivered message has run.
async fn a_newer_journal_stops_a_worker_that_must_not_repeat(version: Version) {
    let site = Site::shared(version).await;
    wirecall::provision(site.address("")).await.unwrap();
    site.beside(".journal").publish(b"\x02later", BasicProperties::default()).await;
    send(&site.address(""), [numbered(0)]).await;
    site.take_and_give_back("", 1).await;

    let runs = Runs::default();
    let worker = runs.serve(Endpoint::new(site.address("")).at_most_once(), succeed).await;
    let says_why = |error: wirecall::Error| error.to_string().contains("newer wirecall");
    eventually("the refusal", || worker.status().remove(0).error.is_some_and(says_why)).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.len(), 0);
    site.until_ready(1).await;
}
