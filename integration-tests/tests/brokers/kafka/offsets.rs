use std::time::Duration;

use rdkafka::{
    Offset, TopicPartitionList,
    admin::{AdminOptions, NewPartitions},
    consumer::{CommitMode, Consumer},
};
use wirecall::{Context, Endpoint, Fault, Health};
use wirecall_integration_tests::Kafka;

use super::{BRISK, PATIENCE, SECOND, Site, keyed, record};
use crate::runs::{Gate, Runs, becomes, eventually, hang, numbered, send, succeed};

async fn until_committed(site: &Site, holds: impl Fn(Option<i64>, &str) -> bool) {
    let waiting = async {
        while let (offset, metadata) = site.committed(0).await
            && !holds(offset, &metadata)
        {}
    };
    tokio::time::timeout(PATIENCE, waiting).await.expect("waited in vain for a commit");
}

#[tokio::test]
async fn after_a_crash_a_stuck_key_runs_again_and_finished_work_does_not() {
    const COUNT: usize = 10_000;
    let site = Site::with_partitions(1).await;
    send(&site.address(""), keyed(0..COUNT, 100)).await;
    let proxy = Kafka::shared().await.proxy().await;
    let first_fails = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("0", 1) => Err(Fault::retry_after(SECOND * 12, "on purpose")),
        ("0", _) => hang(cx).await,
        _ => Ok(()),
    };
    let crashed = Runs::default();
    let worker =
        crashed.serve(Endpoint::new(site.address_at(proxy.port(), BRISK)), first_fails).await;
    eventually("the other keys", || worker.status()[0].handled == COUNT as u64 - 100).await;
    // The stuck key's records are listed, and the horizon is at 10,000.
    until_committed(&site, |offset, metadata| {
        offset == Some(0) && metadata.starts_with("wirecall/3:AJBO")
    })
    .await;
    tokio::time::sleep(SECOND).await;
    // It can neither commit nor say goodbye, just as if it were killed.
    proxy.black_hole(true);
    drop(worker);

    let runs = Runs::default();
    let worker = runs.serve(site.endpoint(), succeed).await;
    runs.reach(100).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.ids(), (0..COUNT).step_by(100).map(|n| n.to_string()).collect::<Vec<_>>());
    assert_eq!(runs.attempts()[0], 2);
    assert!(runs.all()[0].at - crashed.all()[0].at >= SECOND * 11);
    assert_eq!(site.committed(0).await.0, Some(COUNT as i64));
}

#[tokio::test]
async fn a_partition_whose_record_is_full_waits_while_the_others_flow() {
    const STUCK: usize = 12_000;
    let site = Site::with_partitions(2).await;
    // Under the Java client's hash, these keys are in different partitions.
    send(&site.address(""), (0..STUCK).map(|n| numbered(n).with_key("a"))).await;
    let (runs, gate) = (Runs::default(), Gate::default());
    let worker = runs.serve(site.endpoint(), gate.before(|cx| cx.id() == "0")).await;
    eventually("the record to fill", || worker.status()[0].held == 2000).await;

    send(&site.address(""), (STUCK..STUCK + 5000).map(|n| numbered(n).with_key("d"))).await;
    runs.reach(5001).await;
    assert_ne!(record(&runs.all()[0].cx).partition(), record(&runs.all()[1].cx).partition());
    gate.open();
    runs.reach(STUCK + 5000).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.len(), STUCK + 5000);
    runs.assert_in_key_order();
}

#[tokio::test]
async fn transaction_markers_and_aborted_records_leave_gaps_that_stop_nothing() {
    let site = Site::with_partitions(1).await;
    site.transact(&[(1, true), (1, false), (1, true)]);
    let runs = Runs::default();
    let worker = runs.serve(site.endpoint().concurrency(1), succeed).await;
    runs.reach(2).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.all().iter().map(|run| record(&run.cx).offset()).collect::<Vec<_>>(), [0, 4]);
    assert_eq!(site.committed(0).await.0, Some(5));
}

#[tokio::test]
async fn an_unfinished_record_that_retention_has_deleted_holds_back_nothing() {
    let site = Site::with_partitions(1).await;
    send(&site.address(""), (0..10).map(numbered)).await;
    let some_hang =
        async |cx: Context| if ["0", "7"].contains(&cx.id()) { hang(cx).await } else { Ok(()) };
    let worker = Runs::default().serve(site.endpoint().drain(Duration::ZERO), some_hang).await;
    eventually("the others", || worker.status()[0].handled == 8).await;
    until_committed(&site, |offset, _| offset == Some(0)).await;
    worker.shutdown().await.unwrap();

    let (admin, mut before) = (site.admin(), TopicPartitionList::new());
    before.add_partition_offset(&site.topic, 0, Offset::Offset(3)).unwrap();
    admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint(), succeed).await;
    until_committed(&site, |offset, _| offset == Some(10)).await;
    assert_eq!(runs.ids(), ["7"]);
}

#[tokio::test]
async fn a_group_that_starts_at_the_end_misses_nothing_from_then_on() {
    for options in
        ["auto.offset.reset=latest", "topic.auto.offset.reset=latest&group.protocol=consumer"]
    {
        let site = Site::with_partitions(1).await;
        let endpoint = Endpoint::new(site.address(options));
        send(&site.address(""), [numbered(0)]).await;
        let runs = Runs::default();
        runs.serve(endpoint.clone(), succeed).await.shutdown().await.unwrap();

        // The committed offset expires, and the topic gains a partition.
        send(&site.address(""), (1..4).map(numbered)).await;
        let (admin, mut before) = (site.admin(), TopicPartitionList::new());
        before.add_partition_offset(&site.topic, 0, Offset::Offset(2)).unwrap();
        admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
        let more = NewPartitions::new(&site.topic, 2);
        admin.create_partitions([&more], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        send(&site.address(""), [numbered(4).with_key("a"), numbered(5).with_key("d")]).await;

        let _worker = runs.serve(endpoint, succeed).await;
        runs.reach(4).await;
        assert_eq!(Vec::from_iter(runs.distinct_ids()), ["2", "3", "4", "5"]);
    }
}

#[tokio::test]
async fn offsets_in_a_newer_format_are_refused_and_left_untouched() {
    let site = Site::with_partitions(1).await;
    send(&site.address(""), (0..3).map(numbered)).await;
    let mut list = TopicPartitionList::new();
    let mut entry = list.add_partition(&site.topic, 0);
    entry.set_offset(Offset::Offset(1)).unwrap();
    entry.set_metadata("wirecall/4:future");
    site.onlooker().commit(&list, CommitMode::Sync).unwrap();

    let runs = Runs::default();
    let worker = runs.serve(site.endpoint(), succeed).await;
    let says_why = |error: wirecall::Error| error.to_string().contains("newer wirecall");
    eventually("the refusal", || worker.status().remove(0).error.is_some_and(says_why)).await;
    becomes(&worker, Health::Reconnecting).await;
    worker.shutdown().await.unwrap();
    let queue = site.queue("").await;
    assert!(
        says_why(queue.stats().await.unwrap_err()) && says_why(queue.peek(1).await.unwrap_err())
    );
    assert_eq!((runs.len(), site.committed(0).await), (0, (Some(1), "wirecall/4:future".into())));
}

#[tokio::test]
async fn at_most_once_starts_a_handler_only_after_its_commit() {
    let site = Site::with_partitions(1).await;
    send(&site.address(""), (0..10).map(numbered)).await;
    let address = site.address(&format!("commit-interval=1h&{BRISK}"));
    let runs = Runs::default();
    let _worker = runs.serve(Endpoint::new(address).at_most_once().concurrency(3), hang).await;
    runs.reach(3).await;
    assert_eq!(site.committed(0).await.0, Some(3));
}
