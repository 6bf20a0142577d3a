//! Which offsets a worker commits, and where the next worker resumes.

use std::time::Duration;

use rdkafka::{
    Offset, TopicPartitionList,
    admin::{AdminOptions, NewPartitions},
    consumer::{CommitMode, Consumer},
};
use wirecall::{Context, Endpoint, Fault, Health};
use wirecall_integration_tests::Kafka;

use super::{FAST_HEARTBEAT, SECOND, TIMEOUT, TopicFixture, keyed, record};
use crate::harness::{
    HandlerRuns, Latch, eventually, hang, numbered, send, succeed, wait_for_health,
};

async fn wait_for_commit(fixture: &TopicFixture, holds: impl Fn(Option<i64>, &str) -> bool) {
    let waiting = async {
        while let (offset, metadata) = fixture.committed(0).await
            && !holds(offset, &metadata)
        {}
    };
    tokio::time::timeout(TIMEOUT, waiting).await.expect("waited in vain for a commit");
}

#[tokio::test]
async fn after_a_crash_a_stuck_key_runs_again_and_finished_work_does_not() {
    const COUNT: usize = 10_000;
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), keyed(0..COUNT, 100)).await;
    let proxy = Kafka::shared().await.proxy().await;
    let first_fails = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("0", 1) => Err(Fault::retry_after(SECOND * 12, "on purpose")),
        ("0", _) => hang(cx).await,
        _ => Ok(()),
    };
    let crashed = HandlerRuns::default();
    let worker = crashed
        .serve(Endpoint::new(fixture.address_at(proxy.port(), FAST_HEARTBEAT)), first_fails)
        .await;
    eventually("the other keys", || worker.status()[0].handled == COUNT as u64 - 100).await;
    // The commit metadata lists the stuck key's records, and has 10,000 as the next offset.
    wait_for_commit(&fixture, |offset, metadata| {
        offset == Some(0) && metadata.starts_with("wirecall/3:AJBO")
    })
    .await;
    tokio::time::sleep(SECOND).await;
    // The worker can neither commit nor leave its group, just as if it were killed.
    proxy.black_hole(true);
    drop(worker);

    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), succeed).await;
    runs.wait_for(100).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.ids(), (0..COUNT).step_by(100).map(|n| n.to_string()).collect::<Vec<_>>());
    assert_eq!(runs.attempts()[0], 2);
    assert!(runs.all()[0].at - crashed.all()[0].at >= SECOND * 11);
    assert_eq!(fixture.committed(0).await.0, Some(COUNT as i64));
}

#[tokio::test]
async fn a_partition_whose_commit_metadata_is_full_pauses_while_another_flows() {
    const STUCK: usize = 12_000;
    let fixture = TopicFixture::with_partitions(2).await;
    // Under the Java client's hash, these keys are in different partitions.
    send(&fixture.address(""), (0..STUCK).map(|n| numbered(n).with_key("a"))).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let worker = runs.serve(fixture.endpoint(), latch.blocking(|cx| cx.id() == "0")).await;
    eventually("the buffer to fill", || worker.status()[0].held == 2000).await;

    send(&fixture.address(""), (STUCK..STUCK + 5000).map(|n| numbered(n).with_key("d"))).await;
    runs.wait_for(5001).await;
    assert_ne!(record(&runs.all()[0].cx).partition(), record(&runs.all()[1].cx).partition());
    latch.open();
    runs.wait_for(STUCK + 5000).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.len(), STUCK + 5000);
    runs.assert_in_key_order();
}

#[tokio::test]
async fn the_commit_passes_transaction_markers_and_aborted_records() {
    let fixture = TopicFixture::with_partitions(1).await;
    fixture.write_transactions(&[(1, true), (1, false), (1, true)]);
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint().concurrency(1), succeed).await;
    runs.wait_for(2).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.all().iter().map(|run| record(&run.cx).offset()).collect::<Vec<_>>(), [0, 4]);
    assert_eq!(fixture.committed(0).await.0, Some(5));
}

#[tokio::test]
async fn the_commit_passes_an_unfinished_record_that_retention_has_deleted() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), (0..10).map(numbered)).await;
    let some_hang =
        async |cx: Context| if ["0", "7"].contains(&cx.id()) { hang(cx).await } else { Ok(()) };
    let worker =
        HandlerRuns::default().serve(fixture.endpoint().drain(Duration::ZERO), some_hang).await;
    eventually("the others", || worker.status()[0].handled == 8).await;
    wait_for_commit(&fixture, |offset, _| offset == Some(0)).await;
    worker.shutdown().await.unwrap();

    let (admin, mut before) = (fixture.admin_client(), TopicPartitionList::new());
    before.add_partition_offset(&fixture.topic, 0, Offset::Offset(3)).unwrap();
    admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(), succeed).await;
    wait_for_commit(&fixture, |offset, _| offset == Some(10)).await;
    assert_eq!(runs.ids(), ["7"]);
}

#[tokio::test]
async fn a_group_that_starts_at_the_latest_offset_misses_no_later_record() {
    for options in
        ["auto.offset.reset=latest", "topic.auto.offset.reset=latest&group.protocol=consumer"]
    {
        let fixture = TopicFixture::with_partitions(1).await;
        let endpoint = Endpoint::new(fixture.address(options));
        send(&fixture.address(""), [numbered(0)]).await;
        let runs = HandlerRuns::default();
        runs.serve(endpoint.clone(), succeed).await.shutdown().await.unwrap();

        // The committed offset expires, and the topic gains a partition.
        send(&fixture.address(""), (1..4).map(numbered)).await;
        let (admin, mut before) = (fixture.admin_client(), TopicPartitionList::new());
        before.add_partition_offset(&fixture.topic, 0, Offset::Offset(2)).unwrap();
        admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
        let more = NewPartitions::new(&fixture.topic, 2);
        admin.create_partitions([&more], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        send(&fixture.address(""), [numbered(4).with_key("a"), numbered(5).with_key("d")]).await;

        let _worker = runs.serve(endpoint, succeed).await;
        runs.wait_for(4).await;
        assert_eq!(Vec::from_iter(runs.distinct_ids()), ["2", "3", "4", "5"]);
    }
}

#[tokio::test]
async fn offsets_in_a_newer_format_are_refused_and_left_untouched() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), (0..3).map(numbered)).await;
    let mut list = TopicPartitionList::new();
    let mut entry = list.add_partition(&fixture.topic, 0);
    entry.set_offset(Offset::Offset(1)).unwrap();
    entry.set_metadata("wirecall/5:future");
    fixture.offsets_client().commit(&list, CommitMode::Sync).unwrap();

    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), succeed).await;
    let says_why = |error: wirecall::Error| error.to_string().contains("newer wirecall");
    eventually("the refusal", || worker.status().remove(0).error.is_some_and(says_why)).await;
    wait_for_health(&worker, Health::Reconnecting).await;
    worker.shutdown().await.unwrap();
    let queue = fixture.admin_queue("").await;
    assert!(
        says_why(queue.stats().await.unwrap_err()) && says_why(queue.peek(1).await.unwrap_err())
    );
    assert_eq!(
        (runs.len(), fixture.committed(0).await),
        (0, (Some(1), "wirecall/5:future".into()))
    );
}

#[tokio::test]
async fn at_most_once_starts_a_handler_only_after_its_commit() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), (0..10).map(numbered)).await;
    let address = fixture.address(&format!("commit-interval=1h&{FAST_HEARTBEAT}"));
    let runs = HandlerRuns::default();
    let _worker = runs.serve(Endpoint::new(address).at_most_once().concurrency(3), hang).await;
    runs.wait_for(3).await;
    assert_eq!(fixture.committed(0).await.0, Some(3));
}
