//! Each message reaches its key's partition, however it gets there.

use std::time::Duration;

use wirecall::{Endpoint, Producer, admin::Queue};
use wirecall_integration_tests::Version;

use super::{KEYS, QueueFixture, counts, partition, run_of, wait_for_counts};
use crate::{
    harness::{HandlerRuns, numbered, reject, send},
    rabbitmq::numbers,
};

on_each_version!(sent_delayed_and_redriven_messages_reach_their_keys_partition);

async fn sent_delayed_and_redriven_messages_reach_their_keys_partition(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = &fixture.address("?partitions=4");
    wirecall::provision(address).await.unwrap();
    let wait_for_ready = async |times: u32| {
        for index in 0..4 {
            let expected = times * (index as u32 + 1);
            wait_for_counts(&fixture, &partition(index, 4), |ready, _| ready == expected).await;
        }
    };
    // The partition with index `n` gets `n + 1` of these.
    let messages =
        |first| (0..4).flat_map(move |index| run_of(KEYS[index], first + 10 * index, index + 1));
    send(address, messages(0)).await;
    wait_for_ready(1).await;

    let producer = Producer::connect(address).await.unwrap();
    for message in messages(100) {
        producer.send(message).delay(Duration::from_secs(1)).await.unwrap();
    }
    producer.send(numbered(999)).delay(Duration::from_secs(600)).await.unwrap();
    wait_for_ready(2).await;
    let queue = Queue::connect(address).await.unwrap();
    let peeked = queue.peek(7).await.unwrap().collect().await.unwrap();
    assert_eq!(numbers(&peeked), [0, 100, 10, 11, 110, 111, 20]);
    let tier =
        Queue::connect(fixture.with_suffix(".wirecall.delay.512s").address("")).await.unwrap();
    assert_eq!(numbers(&tier.peek(9).await.unwrap().collect().await.unwrap()), [999]);

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(address), reject).await;
    wait_for_counts(&fixture, ".dlq", |ready, _| ready == 20).await;
    worker.shutdown().await.unwrap();
    let stats = queue.stats().await.unwrap();
    assert_eq!([stats.ready, stats.delayed, stats.dead], [0, 1, 20].map(Some));

    assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 20);
    wait_for_ready(2).await;
}

#[tokio::test]
async fn messages_with_no_key_are_spread() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let address = &fixture.address("?partitions=4&queue-type=classic");
    HandlerRuns::default().serve(Endpoint::new(address), reject).await.shutdown().await.unwrap();
    send(address, (0..400).map(numbered)).await;
    for index in 0..4 {
        let (ready, _) = counts(&fixture, &partition(index, 4)).await;
        assert!((80..=120).contains(&ready), "partition {index} has {ready} of 400");
    }
}
