//! What a partitioned queue consists of, and the addresses that it refuses.

use std::time::Duration;

use futures_util::future::join_all;
use wirecall::{Endpoint, Error, ErrorKind, Host, Producer, Running, admin::Queue};
use wirecall_integration_tests::Version;

use super::{KEYS, QueueFixture, partition, run_of};
use crate::harness::{HandlerRuns, fail_once, numbered, send, succeed};

on_each_version!(
    an_address_with_another_count_or_none_is_refused_and_creates_nothing,
    a_producer_that_connected_before_the_queue_existed_is_told_the_count,
    a_plain_queue_refuses_partitions_until_it_is_moved_and_deleted,
    of_workers_that_start_together_only_those_with_one_count_run,
    provisioning_creates_all_that_a_worker_needs,
);

async fn start(address: &str) -> Result<Running, Error> {
    Host::new().serve(Endpoint::new(address), wirecall::raw(succeed)).start().await
}

async fn try_send(address: &str, delay: Duration) -> Result<(), Error> {
    Producer::connect(address).await?.send(numbered(0).with_key("key")).delay(delay).await
}

/// Checks that workers, producers and tools all fail with an error that has `words`.
async fn assert_refused(address: &str, words: &str) {
    let errors = [
        start(address).await.map(drop),
        wirecall::provision(address).await,
        Queue::connect(address).await.map(drop),
        try_send(address, Duration::ZERO).await,
        try_send(address, Duration::from_secs(4)).await,
    ];
    for error in errors.map(Result::unwrap_err) {
        assert!(error.to_string().contains(words), "{address}: {error}");
    }
}

async fn an_address_with_another_count_or_none_is_refused_and_creates_nothing(version: Version) {
    for queue_type in ["quorum", "classic"] {
        let fixture = QueueFixture::shared(version).await;
        let worker =
            start(&fixture.address(&format!("?partitions=3&queue-type={queue_type}"))).await;
        for options in ["", "?partitions=2", "?partitions=6&provision=false"] {
            assert_refused(&fixture.address(options), "needs `partitions=3`").await;
        }
        for suffix in ["", &partition(0, 2), ".delay.4s"] {
            assert!(!fixture.exists(suffix).await, "`{suffix}` was created");
        }
        worker.unwrap().shutdown().await.unwrap();
    }
}

async fn a_producer_that_connected_before_the_queue_existed_is_told_the_count(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let [right, wrong] = [2, 3].map(|count| fixture.address(&format!("?partitions={count}")));
    let (early, mistaken) =
        tokio::try_join!(Producer::connect(&right), Producer::connect(wrong)).unwrap();
    let delay = Duration::from_secs(1);
    assert_eq!(early.send(numbered(0)).delay(delay).await.unwrap_err().kind(), ErrorKind::NotFound);

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(right), succeed).await;
    early.send(numbered(1)).delay(delay).await.unwrap();
    runs.wait_for(1).await;
    let error = mistaken.send(numbered(2)).delay(delay).await.unwrap_err();
    assert!(error.to_string().contains("needs `partitions=2`"), "{error}");
    worker.shutdown().await.unwrap();
}

async fn a_plain_queue_refuses_partitions_until_it_is_moved_and_deleted(version: Version) {
    let (old, new) = (QueueFixture::shared(version).await, QueueFixture::shared(version).await);
    let [plain, converted] = ["", "?partitions=4"].map(|options| old.address(options));
    let elsewhere = new.address("?partitions=2");
    for address in [&plain, &elsewhere] {
        start(address).await.unwrap().shutdown().await.unwrap();
    }
    send(&plain, KEYS.iter().zip(0..).flat_map(|(key, n)| run_of(key, n * 50, 50))).await;
    assert_refused(&converted, "is a queue without partitions").await;

    let move_all = async |from: &str, to: &str| {
        Queue::connect(from).await.unwrap().move_to(to).await.unwrap().finish().await.unwrap()
    };
    assert_eq!(move_all(&plain, &elsewhere).await, 200);
    old.delete("").await;
    old.with_suffix(".delay.8s").declare(&[]).await;
    assert_refused(&converted, ".delay.8s` exists").await;
    old.delete(".delay.8s").await;

    start(&converted).await.unwrap().shutdown().await.unwrap();
    assert_eq!(move_all(&elsewhere, &converted).await, 200);
    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(converted), succeed).await;
    runs.wait_for(200).await;
    worker.shutdown().await.unwrap();
    runs.assert_in_key_order();
}

async fn of_workers_that_start_together_only_those_with_one_count_run(version: Version) {
    for counts in [[2, 3, 2, 3], [2, 0, 3, 0]] {
        let fixture = QueueFixture::shared(version).await;
        let address = |count| match count {
            0 => fixture.address(""),
            count => fixture.address(&format!("?partitions={count}")),
        };
        let workers = join_all(counts.map(async |count| start(&address(count)).await)).await;
        let started = counts.iter().zip(&workers).filter(|(_, worker)| worker.is_ok());
        let started: Vec<_> = started.map(|(count, _)| *count).collect();
        assert!(started.iter().all(|count| *count == started[0]), "{started:?}");
        // A plain worker and a partitioned one can refuse each other.
        assert!(counts.contains(&0) || started.len() == 2, "{workers:?}");
        for error in workers.iter().filter_map(|worker| worker.as_ref().err()) {
            assert_eq!(error.kind(), ErrorKind::Config, "{error}");
        }
        for count in [2, 3] {
            assert_eq!(fixture.exists(&partition(0, count)).await, started.contains(&count));
        }
    }
}

async fn provisioning_creates_all_that_a_worker_needs(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("?partitions=2")).await.unwrap();
    let names = fixture.broker.ctl(&["list_queues", "name"]).await;
    let count = |part: &str| {
        names.lines().filter(|it| it.starts_with(&fixture.name(".")) && it.contains(part)).count()
    };
    assert_eq!([".delay.", ".dlq", ".journal"].map(count), [13, 1, 2], "{names}");

    let (address, runs) =
        (fixture.address("?partitions=2&provision=false"), HandlerRuns::default());
    let second = Duration::from_secs(1);
    let worker = runs.serve(Endpoint::new(&address).backoff(second, second), fail_once).await;
    send(&address, (0..8).map(numbered).chain(run_of(KEYS[1], 8, 1))).await;
    runs.wait_for(18).await;
    assert!(worker.status()[0].error.is_none(), "{:?}", worker.status());
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_plain_queue_that_an_earlier_release_adds_stops_no_worker_and_can_be_moved() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let (plain, partitioned) = (fixture.address(""), fixture.address("?partitions=2"));
    start(&partitioned).await.unwrap().shutdown().await.unwrap();
    fixture.declare(&[]).await;
    send(&plain, run_of(KEYS[1], 0, 5)).await;

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(&partitioned), succeed).await;
    let moving = Queue::connect(plain).await.unwrap().move_to(partitioned).await.unwrap();
    assert_eq!(moving.finish().await.unwrap(), 5);
    runs.wait_for(5).await;
    worker.shutdown().await.unwrap();
}

mod slow {
    use super::*;

    #[tokio::test]
    async fn the_most_partitions_work_with_the_longest_name() {
        let fixture = QueueFixture::shared(Version::V4_0).await;
        let fixture = fixture.with_suffix(&"-".repeat(200 - fixture.queue.len()));
        let (address, runs) =
            (fixture.address("?partitions=64&queue-type=classic"), HandlerRuns::default());
        let worker = runs.serve(Endpoint::new(&address), succeed).await;
        send(&address, (0..5000).map(|n| numbered(n).with_key((n % 500).to_string()))).await;
        runs.wait_for(5000).await;
        worker.shutdown().await.unwrap();
        runs.assert_in_key_order();

        assert!(start(&fixture.address("")).await.is_err());
        assert!(start(&fixture.address("?partitions=63&queue-type=classic")).await.is_err());
        assert!(!fixture.exists(&partition(0, 63)).await);
    }
}
