//! Stats and peek show what a worker of the group would get.

use std::time::Duration;

use rdkafka::{
    Offset, TopicPartitionList,
    admin::AdminOptions,
    message::{Header, OwnedHeaders},
    producer::{BaseProducer, BaseRecord, Producer},
};
use wirecall::{Context, Endpoint, ErrorKind, Fault, admin::Queue};
use wirecall_integration_tests::Kafka;

use super::{FAST_HEARTBEAT, SECOND, TIMEOUT, TopicFixture, ids, keyed};
use crate::harness::{HandlerRuns, eventually, fail, hang, numbered, send, succeed};

async fn peek(fixture: &TopicFixture, options: &str) -> Vec<String> {
    let listing = fixture.admin_queue(options).await.peek(usize::MAX).await.unwrap();
    let found = listing.collect().await.unwrap();
    found.iter().map(|message| message.id().unwrap_or_default().to_owned()).collect()
}

async fn wait_for_counts(fixture: &TopicFixture, counts: [u64; 3]) {
    let waiting = async { while fixture.counts("").await != counts {} };
    tokio::time::timeout(TIMEOUT, waiting).await.expect("waited in vain for the counts");
}

#[tokio::test]
async fn stats_and_peek_cover_every_partition_and_commit_and_create_nothing() {
    let fixture = TopicFixture::with_partitions(3).await;
    send(&fixture.address(""), keyed(0..5000, 50)).await;
    assert_eq!(fixture.counts("").await, [5000, 0, 0]);
    let mut seen = peek(&fixture, "").await;
    seen.sort_by_key(|id| id.parse::<usize>().unwrap());
    assert_eq!(seen, ids(0..5000));
    for partition in 0..3 {
        assert_eq!(fixture.committed(partition).await.0, None);
    }
    assert!(!fixture.exists(".delay") && !fixture.exists(".dlq"));
}

#[tokio::test]
async fn while_a_worker_runs_only_its_unfinished_records_are_shown() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), (0..30_000).map(|n| numbered(n).with_key(n.to_string()))).await;
    let handler = async |cx: Context| match cx.id() {
        "3" => Err(Fault::retry_after(SECOND * 3600, "on purpose")),
        "7" | "25000" => hang(cx).await,
        _ => Ok(()),
    };
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint().drain(Duration::ZERO), handler).await;
    runs.wait_for(30_000).await;
    wait_for_counts(&fixture, [2, 1, 0]).await;
    assert_eq!(peek(&fixture, "").await, ["3", "7", "25000"]);
    assert_eq!(fixture.counts("group=another").await, [30_000, 0, 0]);
    assert_eq!(runs.len(), 30_000);
}

#[tokio::test]
async fn thousands_of_retries_count_as_delayed_until_they_are_due() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), (0..2500).map(numbered)).await;
    let later = async |_| Err(Fault::retry_after(SECOND * 3600, "on purpose"));
    let worker = HandlerRuns::default().serve(fixture.endpoint(), later).await;
    wait_for_counts(&fixture, [0, 2500, 0]).await;
    worker.shutdown().await.unwrap();

    // With no worker, retries stay in the delay topic after they are due.
    let delay_topic = fixture.with_suffix(".delay");
    let producer: BaseProducer = delay_topic.config().create().unwrap();
    for _ in 0..1500 {
        let header = Header { key: "wirecall-due", value: Some("1") };
        let record = BaseRecord::<(), ()>::to(&delay_topic.topic).partition(1);
        producer.send(record.headers(OwnedHeaders::new().insert(header))).unwrap();
    }
    producer.flush(TIMEOUT).unwrap();
    wait_for_counts(&fixture, [1500, 2500, 0]).await;
    assert_eq!(peek(&fixture, "").await.len(), 4000);
}

#[tokio::test]
async fn stats_peek_and_move_skip_transaction_markers_and_aborted_records() {
    let (fixture, to) =
        (TopicFixture::with_partitions(1).await, TopicFixture::with_partitions(1).await);
    fixture.write_transactions(&[(2, true), (3, false), (1, true), (3000, false)]);
    assert_eq!((fixture.counts("").await, peek(&fixture, "").await.len()), ([3, 0, 0], 3));

    let moving = fixture.admin_queue(FAST_HEARTBEAT).await.move_to(to.address("")).await.unwrap();
    assert_eq!(moving.finish().await.unwrap(), 3);
    assert_eq!((fixture.counts("").await, peek(&fixture, "").await.len()), ([0, 0, 0], 0));
}

#[tokio::test]
async fn deleted_records_are_not_counted() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), (0..10).map(numbered)).await;
    let some_hang =
        async |cx: Context| if ["0", "7"].contains(&cx.id()) { hang(cx).await } else { Ok(()) };
    let worker =
        HandlerRuns::default().serve(fixture.endpoint().drain(Duration::ZERO), some_hang).await;
    wait_for_counts(&fixture, [2, 0, 0]).await;
    worker.shutdown().await.unwrap();

    let (admin, mut before) = (fixture.admin_client(), TopicPartitionList::new());
    before.add_partition_offset(&fixture.topic, 0, Offset::Offset(3)).unwrap();
    admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
    assert_eq!((fixture.counts("").await, peek(&fixture, "").await), ([1, 0, 0], ids([7])));
    assert_eq!(peek(&fixture, "group=another").await, ids(3..10));
}

#[tokio::test]
async fn a_group_that_starts_at_the_latest_offset_counts_only_later_records() {
    let (fixture, latest) = (TopicFixture::with_partitions(1).await, "auto.offset.reset=latest");
    wirecall::provision(fixture.address("")).await.unwrap();
    send(&fixture.address(""), (0..3).map(numbered)).await;
    send(&fixture.with_suffix(".dlq").address(""), [numbered(9)]).await;
    assert_eq!((fixture.counts(latest).await, peek(&fixture, latest).await.len()), ([0, 0, 1], 0));

    let worker =
        HandlerRuns::default().serve(Endpoint::new(fixture.address(latest)), succeed).await;
    worker.shutdown().await.unwrap();
    send(&fixture.address(""), [numbered(3)]).await;
    assert_eq!((fixture.counts(latest).await, peek(&fixture, latest).await), ([1, 0, 1], ids([3])));
}

#[tokio::test]
async fn a_pattern_covers_its_topics_and_their_dead_letters() {
    let fixture = TopicFixture::on(Kafka::shared().await);
    let pattern = TopicFixture { topic: format!("^{}-.*", fixture.topic), ..fixture.clone() };
    let options = format!("group={}&{FAST_HEARTBEAT}", fixture.name("-audit"));
    let error = Queue::connect(pattern.address(&options)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
    for (n, suffix) in ["-a", "-b", "-c", "-d", "_other"].into_iter().enumerate() {
        fixture.with_suffix(suffix).create(1, &[]).await;
        send(&fixture.with_suffix(suffix).address(""), [numbered(n)]).await;
    }
    assert_eq!(peek(&pattern, &options).await, ids(0..4));

    let (runs, endpoint) =
        (HandlerRuns::default(), Endpoint::new(pattern.address(&options)).attempts(1));
    for _ in 0..2 {
        assert_eq!(pattern.counts(&options).await, [4, 0, 0]);
        let worker = runs.serve(endpoint.clone(), fail).await;
        eventually("the dead letters", || worker.status()[0].dead_lettered == 4).await;
        worker.shutdown().await.unwrap();
        assert_eq!(pattern.counts(&options).await, [0, 0, 4]);
        let redrive = pattern.admin_queue(&options).await.dead_letters().redrive().await.unwrap();
        assert_eq!(redrive.finish().await.unwrap(), 4);
    }

    let letters = fixture.with_suffix(&format!("-a.{}-audit.dlq", fixture.topic));
    send(&letters.address(""), [numbered(9)]).await;
    let redrive = pattern.admin_queue(&options).await.dead_letters().redrive().await.unwrap();
    let error = redrive.finish().await.unwrap_err();
    assert!(error.to_string().contains("none of the pattern's topics"), "{error}");
    assert_eq!(pattern.counts(&options).await, [4, 0, 1]);
}
