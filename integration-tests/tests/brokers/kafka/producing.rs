//! Partitioning, compression and timeouts in the producer.

use std::collections::HashMap;

use futures_util::future::join_all;
use tokio::time::sleep;
use wirecall::{ErrorKind, Message, Producer};
use wirecall_integration_tests::{JavaRecord, Kafka};

use super::{SECOND, TopicFixture, keyed, record};
use crate::harness::{HandlerRuns, eventually, numbered, send, succeed};

#[tokio::test]
async fn a_key_gets_the_same_partition_as_from_the_java_client() {
    let (broker, fixture) = (Kafka::shared().await, TopicFixture::with_partitions(12).await);
    let key = |n| format!("key-{n}").into_bytes();
    let theirs = (0..1000).map(|n| JavaRecord { key: Some(key(n)), ..JavaRecord::default() });
    let positions = broker.java_produce(&fixture.topic, &theirs.collect::<Vec<_>>()).await;
    let expected: HashMap<_, _> = (0..1000).map(key).zip(positions).collect();
    send(&fixture.address(""), keyed(0..1000, 1000)).await;

    let records = broker.java_consume(&fixture.topic, 2000).await;
    assert_eq!(records.iter().filter(|record| record.value.is_some()).count(), 1000);
    for record in records {
        assert_eq!(record.partition, expected[record.key.as_ref().unwrap()].0, "{record:?}");
    }
}

/// The .NET client partitions in this way.
#[tokio::test]
async fn with_the_crc32_partitioner_a_keys_partition_is_its_crc32_modulo_the_count() {
    let crc32 = |key: &str| {
        let step = |crc: u32, _| (crc >> 1) ^ (0xedb8_8320 * (crc & 1));
        !key.bytes().fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(byte), step))
    };
    let fixture = TopicFixture::with_partitions(7).await;
    send(&fixture.address("partitioner=crc32"), keyed(0..100, 100)).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(), succeed).await;
    runs.wait_for(100).await;
    for run in runs.all() {
        assert_eq!(record(&run.cx).partition().cast_unsigned(), crc32(run.cx.key().unwrap()) % 7);
    }
}

#[tokio::test]
async fn each_compression_is_applied_and_read_by_the_java_client_too() {
    let broker = Kafka::shared().await;
    let fixture = TopicFixture::on(broker);
    // A body fits only if it is really compressed.
    fixture.create(1, &[("max.message.bytes", "20000")]).await;
    let body = vec![b'x'; 100_000];
    let plain = Producer::connect(fixture.address("")).await.unwrap();
    let error = plain.send(Message::new(body.clone())).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge, "{error}");

    for codec in ["gzip", "snappy", "lz4", "zstd"] {
        send(&fixture.address(&format!("compression.type={codec}")), [Message::new(body.clone())])
            .await;
    }
    let records = broker.java_consume(&fixture.topic, 4).await;
    assert!(records.iter().all(|record| record.value.as_ref() == Some(&body)));
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(), succeed).await;
    runs.wait_for(4).await;
    assert!(runs.all().iter().all(|run| *run.cx.message().body() == body));
}

#[tokio::test]
async fn a_full_local_queue_makes_sends_wait_in_order() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address("queue.buffering.max.messages=10"), keyed(0..1000, 1)).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(), succeed).await;
    runs.wait_for(1000).await;
    runs.assert_in_key_order();
}

#[tokio::test]
async fn a_send_that_times_out_causes_no_duplicate() {
    let (fixture, runs) = (TopicFixture::with_partitions(1).await, HandlerRuns::default());
    let proxy = Kafka::shared().await.proxy().await;
    let address = fixture.address_at(proxy.port(), "message.timeout.ms=8000");
    let producer = Producer::connect(address).await.unwrap();
    producer.send(numbered(0)).await.unwrap();

    // The broker gets the next two records late, after the client has stopped waiting for a
    // response.
    proxy.black_hole(true);
    let first = async {
        let error = producer.send(numbered(1)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Timeout, "{error}");
        proxy.black_hole(false);
    };
    let second = async {
        sleep(SECOND * 6).await;
        _ = producer.send(numbered(2)).await;
    };
    tokio::join!(first, second);
    producer.send(numbered(3)).await.unwrap();

    let _worker = runs.serve(fixture.endpoint().concurrency(1), succeed).await;
    eventually("the last message", || runs.distinct_ids().contains("3")).await;
    assert_eq!(runs.all().len(), runs.distinct_ids().len());
}

#[tokio::test]
async fn a_producer_creates_nothing_and_works_once_its_topic_is_there() {
    let broker = Kafka::builder().config("auto.create.topics.enable=true").start().await;
    let fixture = TopicFixture::on(&broker);
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    for result in join_all((0..3).map(|n| producer.send(numbered(n)).into_future())).await {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::NotFound);
    }
    assert!(!fixture.exists(""));

    wirecall::provision(fixture.address("partitions=3")).await.unwrap();
    producer.send(numbered(3)).await.unwrap();
    assert!(fixture.exists(".dlq") && fixture.exists(".delay"));
}
