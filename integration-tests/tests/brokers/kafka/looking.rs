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

use super::{BRISK, PATIENCE, SECOND, Site, keyed, names};
use crate::runs::{Runs, eventually, fail, hang, numbered, send, succeed};

async fn peek(site: &Site, options: &str) -> Vec<String> {
    let listing = site.queue(options).await.peek(usize::MAX).await.unwrap();
    let found = listing.collect().await.unwrap();
    found.iter().map(|message| message.id().unwrap_or_default().to_owned()).collect()
}

async fn until_counts(site: &Site, counts: [u64; 3]) {
    let waiting = async { while site.counts("").await != counts {} };
    tokio::time::timeout(PATIENCE, waiting).await.expect("waited in vain for the counts");
}

#[tokio::test]
async fn looking_commits_nothing_creates_nothing_and_covers_every_partition() {
    let site = Site::with_partitions(3).await;
    send(&site.address(""), keyed(0..5000, 50)).await;
    assert_eq!(site.counts("").await, [5000, 0, 0]);
    let mut seen = peek(&site, "").await;
    seen.sort_by_key(|id| id.parse::<usize>().unwrap());
    assert_eq!(seen, names(0..5000));
    assert_eq!(site.committed(0).await.0, None);
    assert!(!site.exists(".delay") && !site.exists(".dlq"));
}

#[tokio::test]
async fn beside_a_worker_only_what_it_has_not_finished_is_shown() {
    let site = Site::with_partitions(1).await;
    send(&site.address(""), (0..30_000).map(|n| numbered(n).with_key(n.to_string()))).await;
    let handler = async |cx: Context| match cx.id() {
        "3" => Err(Fault::retry_after(SECOND * 3600, "on purpose")),
        "7" | "25000" => hang(cx).await,
        _ => Ok(()),
    };
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint().drain(Duration::ZERO), handler).await;
    runs.reach(30_000).await;
    until_counts(&site, [2, 1, 0]).await;
    assert_eq!(peek(&site, "").await, ["3", "7", "25000"]);
    assert_eq!(site.counts("group=another").await, [30_000, 0, 0]);
    assert_eq!(runs.len(), 30_000);
}

#[tokio::test]
async fn retries_are_delayed_until_they_are_due_however_many() {
    let site = Site::with_partitions(1).await;
    send(&site.address(""), (0..2500).map(numbered)).await;
    let later = async |_| Err(Fault::retry_after(SECOND * 3600, "on purpose"));
    let worker = Runs::default().serve(site.endpoint(), later).await;
    until_counts(&site, [0, 2500, 0]).await;
    worker.shutdown().await.unwrap();

    // With no worker, they stay in their tier after they are due.
    let tier = site.beside(".delay");
    let producer: BaseProducer = tier.config().create().unwrap();
    for _ in 0..1500 {
        let header = Header { key: "wirecall-due", value: Some("1") };
        let record = BaseRecord::<(), ()>::to(&tier.topic).partition(1);
        producer.send(record.headers(OwnedHeaders::new().insert(header))).unwrap();
    }
    producer.flush(PATIENCE).unwrap();
    until_counts(&site, [1500, 2500, 0]).await;
    assert_eq!(peek(&site, "").await.len(), 4000);
}

#[tokio::test]
async fn gaps_are_not_counted_and_end_no_look_or_move_early_or_late() {
    let (site, to) = (Site::with_partitions(1).await, Site::with_partitions(1).await);
    site.transact(&[(2, true), (3, false), (1, true), (3000, false)]);
    assert_eq!((site.counts("").await, peek(&site, "").await.len()), ([3, 0, 0], 3));

    let moving = site.queue(BRISK).await.move_to(to.address("")).await.unwrap();
    assert_eq!(moving.finish().await.unwrap(), 3);
    assert_eq!((site.counts("").await, peek(&site, "").await.len()), ([0, 0, 0], 0));
}

#[tokio::test]
async fn deleted_records_are_not_counted() {
    let site = Site::with_partitions(1).await;
    send(&site.address(""), (0..10).map(numbered)).await;
    let some_hang =
        async |cx: Context| if ["0", "7"].contains(&cx.id()) { hang(cx).await } else { Ok(()) };
    let worker = Runs::default().serve(site.endpoint().drain(Duration::ZERO), some_hang).await;
    until_counts(&site, [2, 0, 0]).await;
    worker.shutdown().await.unwrap();

    let (admin, mut before) = (site.admin(), TopicPartitionList::new());
    before.add_partition_offset(&site.topic, 0, Offset::Offset(3)).unwrap();
    admin.delete_records(&before, &AdminOptions::new()).await.unwrap();
    assert_eq!((site.counts("").await, peek(&site, "").await), ([1, 0, 0], names([7])));
    assert_eq!(peek(&site, "group=another").await, names(3..10));
}

#[tokio::test]
async fn a_group_that_starts_at_the_end_is_owed_only_what_follows_its_start() {
    let (site, latest) = (Site::with_partitions(1).await, "auto.offset.reset=latest");
    wirecall::provision(site.address("")).await.unwrap();
    send(&site.address(""), (0..3).map(numbered)).await;
    send(&site.beside(".dlq").address(""), [numbered(9)]).await;
    assert_eq!((site.counts(latest).await, peek(&site, latest).await.len()), ([0, 0, 1], 0));

    let worker = Runs::default().serve(Endpoint::new(site.address(latest)), succeed).await;
    worker.shutdown().await.unwrap();
    send(&site.address(""), [numbered(3)]).await;
    assert_eq!((site.counts(latest).await, peek(&site, latest).await), ([1, 0, 1], names([3])));
}

#[tokio::test]
async fn a_pattern_covers_its_topics_and_their_dead_letters() {
    let site = Site::on(Kafka::shared().await);
    let pattern = Site { topic: format!("^{}-.*", site.topic), ..site.clone() };
    let options = format!("group={}&{BRISK}", site.name("-audit"));
    let error = Queue::connect(pattern.address(&options)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
    for (n, suffix) in ["-a", "-b", "-c", "-d", "_other"].into_iter().enumerate() {
        site.beside(suffix).create(1, &[]).await;
        send(&site.beside(suffix).address(""), [numbered(n)]).await;
    }
    assert_eq!(peek(&pattern, &options).await, names(0..4));

    let (runs, endpoint) = (Runs::default(), Endpoint::new(pattern.address(&options)).attempts(1));
    for _ in 0..2 {
        assert_eq!(pattern.counts(&options).await, [4, 0, 0]);
        let worker = runs.serve(endpoint.clone(), fail).await;
        eventually("the dead letters", || worker.status()[0].dead_lettered == 4).await;
        worker.shutdown().await.unwrap();
        assert_eq!(pattern.counts(&options).await, [0, 0, 4]);
        let redrive = pattern.queue(&options).await.dead_letters().redrive().await.unwrap();
        assert_eq!(redrive.finish().await.unwrap(), 4);
    }

    let letters = site.beside(&format!("-a.{}-audit.dlq", site.topic));
    send(&letters.address(""), [numbered(9)]).await;
    let redrive = pattern.queue(&options).await.dead_letters().redrive().await.unwrap();
    let error = redrive.finish().await.unwrap_err();
    assert!(error.to_string().contains("none of the pattern's topics"), "{error}");
    assert_eq!(pattern.counts(&options).await, [4, 0, 1]);
}
