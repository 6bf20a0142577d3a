//! The partitions of one worker share its buffer, and do not disturb each other.

use wirecall::{Endpoint, Health};
use wirecall_integration_tests::Version;

use super::{KEYS, QueueFixture, Traffic, counts, partition, run_of, work};
use crate::harness::{HandlerRuns, Latch, eventually, send, wait_for_health};

on_each_version!(a_partition_that_loses_its_connection_loses_nothing_and_disturbs_no_other);

async fn a_partition_that_loses_its_connection_loses_nothing_and_disturbs_no_other(
    version: Version,
) {
    let fixture = QueueFixture::shared(version).await;
    let (traffic, latch) = (Traffic::new(fixture.address("?partitions=4")), Latch::default());
    let worker = traffic
        .serve(0, Endpoint::new(&traffic.address), latch.blocking(|cx| cx.id() == "0"))
        .await;
    traffic.send(20).await;
    eventually("all are held", || worker.status()[0].held == 80).await;

    let name = format!("\"wirecall receiver {}\"", fixture.name(&partition(1, 4)));
    let connections = fixture.broker.ctl(&["list_connections", "pid", "client_properties"]).await;
    let line = connections.lines().find(|line| line.contains(&name)).unwrap();
    let pid = line.split_whitespace().next().unwrap();
    fixture.broker.ctl(&["close_connection", pid, "on purpose"]).await;
    // The handler that runs is still held, beside its own redelivery.
    eventually("the redeliveries", || worker.status()[0].held == 81).await;

    latch.open();
    assert_eq!(traffic.finish().await, 1);
    wait_for_health(&worker, Health::Consuming).await;
    assert_eq!(worker.status()[0].reconnects, 0);
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_deleted_partition_is_reported_until_it_is_back() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let address = fixture.address("?partitions=4");
    let provision = async || {
        HandlerRuns::default().serve(Endpoint::new(&address), work).await.shutdown().await.unwrap();
    };
    provision().await;
    let traffic = Traffic::new(format!("{address}&provision=false"));
    let worker = traffic.serve(0, Endpoint::new(&traffic.address), work).await;
    fixture.delete(&partition(2, 4)).await;
    wait_for_health(&worker, Health::Degraded).await;
    let error = worker.status()[0].error.clone().unwrap().to_string();
    assert!(error.contains("2of4"), "{error}");

    provision().await;
    traffic.send(5).await;
    assert_eq!(traffic.finish().await, 0);
    wait_for_health(&worker, Health::Consuming).await;
}

#[tokio::test]
async fn the_buffer_bounds_what_a_worker_takes_from_all_partitions() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let (traffic, latch) = (Traffic::new(fixture.address("?partitions=4")), Latch::default());
    let endpoint = Endpoint::new(&traffic.address).buffer(100, 1 << 20);
    let worker = traffic.serve(0, endpoint, latch.blocking(|_| true)).await;
    traffic.send(200).await;
    // Each partition has a quarter of the buffer, and prefetches three quarters of that.
    eventually("each prefetch is full", || worker.status()[0].held == 4 * 19).await;
    for index in 0..4 {
        assert_eq!(counts(&fixture, &partition(index, 4)).await.0, 200 - 19);
    }
    latch.open();
    assert_eq!(traffic.finish().await, 0);
}

#[tokio::test]
async fn slow_keys_fill_only_their_partitions_shares_of_the_buffer_and_that_is_reported() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let (address, runs, latch) =
        (&fixture.address("?partitions=4"), HandlerRuns::default(), Latch::default());
    let endpoint = Endpoint::new(address).buffer(4096, 1 << 20);
    let worker = runs.serve(endpoint, latch.blocking(|cx| cx.key() != Some(KEYS[3]))).await;
    for (index, key) in KEYS[..3].iter().enumerate() {
        send(address, run_of(key, 20 * index, 20).map(|it| it.with_body(vec![0; 100_000]))).await;
        // The third message takes a partition over its quarter of the buffer.
        eventually("a full share", || worker.status()[0].held == 3 * (index + 1)).await;
    }
    wait_for_health(&worker, Health::Stalled).await;
    let error = worker.status()[0].error.clone().unwrap().to_string();
    assert!(error.contains("0of4") && error.contains("raise `buffer`"), "{error}");

    send(address, run_of(KEYS[3], 100, 300)).await;
    runs.wait_for(303).await;
    latch.open();
    runs.wait_for(360).await;
    runs.assert_in_key_order();
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_paused_worker_keeps_only_its_share_of_the_partitions() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let traffic = Traffic::new(fixture.address("?partitions=4"));
    let paused = traffic.serve(0, Endpoint::new(&traffic.address), work).await;
    paused.handle().pause();
    let _other = traffic.serve(1, Endpoint::new(&traffic.address), work).await;

    traffic.send_until("the other worker to run two keys", |owners| owners.len() == 2).await;
    paused.handle().resume();
    assert_eq!(traffic.finish().await, 0);
}
