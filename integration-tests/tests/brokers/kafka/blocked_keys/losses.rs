//! The broker deletes parked records, or the table that says which they are.

use rdkafka::{Offset, TopicPartitionList, admin::AdminOptions};
use wirecall::{Health, Running};

use super::{
    HOUR, KEYS_TOPIC, Outage, TopicFixture, bad, bad_runs, ids, keyed, wait_for_parked,
    wait_for_waiting, with_parked_key,
};
use crate::harness::{HandlerRuns, eventually, send, succeed};

async fn wait_for_error(worker: &Running, health: Health, text: &str) {
    eventually(text, || {
        let status = worker.status().remove(0);
        status.health == health && status.error.is_some_and(|it| it.to_string().contains(text))
    })
    .await;
}

#[tokio::test]
async fn retention_that_overtakes_a_parked_key_is_reported_and_the_key_goes_on() {
    let fixture = with_parked_key(3000).await;
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), succeed).await;
    wait_for_parked(&worker, 0, 1, 3000).await;
    let mut before = TopicPartitionList::new();
    before.add_partition_offset(&fixture.topic, 0, Offset::Offset(1000)).unwrap();
    fixture.admin_client().delete_records(&before, &AdminOptions::new()).await.unwrap();
    wait_for_error(&worker, Health::Degraded, "of the key \"bad\" were deleted").await;
    wait_for_parked(&worker, 2000, 0, 0).await;
    assert_eq!(runs.ids(), ids(1000..3000));
}

#[tokio::test]
async fn compaction_of_a_parked_key_is_reported_and_the_key_goes_on() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), bad(0..3000).chain(keyed(3000..3010, 10))).await;
    let (runs, outage) = (HandlerRuns::default(), Outage::default());
    let worker = runs.serve(fixture.endpoint(), outage.handler(HOUR)).await;
    wait_for_parked(&worker, 10, 1, 3000).await;
    let queue = fixture.admin_queue("").await;
    wait_for_waiting(&queue, 3000).await;

    let compacted = [("cleanup.policy", "compact"), ("segment.ms", "1")];
    fixture.configure(&compacted).await;
    // Only a segment that a later record has closed is compacted.
    let (deadline, mut sent) = (tokio::time::Instant::now() + super::TIMEOUT, 3010);
    while super::scan(&fixture).await.iter().any(|found| found.message.id() == Some("0")) {
        assert!(tokio::time::Instant::now() < deadline, "waited in vain for the compaction");
        send(&fixture.address(""), keyed(sent..sent + 1, 1)).await;
        sent += 1;
    }
    outage.end();
    queue.retry_keys(["bad"]).await.unwrap();
    wait_for_error(&worker, Health::Degraded, "of the key \"bad\" were deleted").await;
    eventually("the last record", || bad_runs(&runs) == ids([0, 2999])).await;
}

#[tokio::test]
async fn without_its_table_a_partition_runs_again_from_the_committed_offset() {
    let fixture = with_parked_key(3000).await;
    fixture.delete(KEYS_TOPIC).await;
    assert_eq!(fixture.counts("").await, [3010, 0, 0]);
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), succeed).await;
    wait_for_parked(&worker, 3010, 0, 0).await;
    assert_eq!((bad_runs(&runs), worker.status()[0].reconnects), (ids(0..3000), 1));
}

#[tokio::test]
async fn without_its_table_nothing_runs_twice_under_at_most_once() {
    let fixture = with_parked_key(3000).await;
    fixture.delete(KEYS_TOPIC).await;
    send(&fixture.address(""), bad(4000..4001)).await;
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint().at_most_once(), succeed).await;
    wait_for_error(&worker, Health::Degraded, "will never run").await;
    runs.wait_for(1).await;
    assert_eq!(runs.ids(), ["4000"]);
}

#[tokio::test]
async fn a_running_worker_writes_its_table_again_if_the_keys_topic_is_deleted() {
    let fixture = with_parked_key(3000).await;
    let worker = HandlerRuns::default().serve(fixture.endpoint(), succeed).await;
    send(&fixture.address(""), bad(4000..4001)).await;
    let queue = fixture.admin_queue("").await;
    wait_for_waiting(&queue, 3001).await;
    let (admin, name) = (fixture.admin_client(), fixture.name(KEYS_TOPIC));
    admin.delete_topics(&[&name], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
    let metadata = fixture.committed(0).await.1;
    let rewritten = async { while fixture.committed(0).await.1 == metadata {} };
    tokio::time::timeout(super::TIMEOUT, rewritten).await.expect("waited in vain for a commit");
    wait_for_waiting(&fixture.admin_queue("").await, 3001).await;
    assert_eq!(worker.status()[0].reconnects, 0);
}
