//! A blocked key holds back only itself, because its records are parked.

mod commands;
mod keys_topic;
mod losses;
mod slow;

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::future::{Ready, ready};
use wirecall::{
    Context, Endpoint, Fault, Health, Message, Producer, Running,
    admin::Queue,
    transport::{BlockedKey, Found, Search, Transport},
};

use super::{FAST_HEARTBEAT, SECOND, TIMEOUT, TopicFixture, ids, keyed, lag::lag};
use crate::harness::{HandlerRuns, eventually, numbered, send, succeed, wait_for_health};

const HOUR: Duration = Duration::from_secs(3600);
const KEYS_TOPIC: &str = ".wirecall.keys.delay";

/// Numbered messages with the key `bad`.
fn bad(numbers: Range<usize>) -> impl Iterator<Item = Message> {
    numbers.map(|n| numbered(n).with_key("bad"))
}

/// Makes the keys that begin with `bad` fail, until it is ended.
#[derive(Clone, Default)]
struct Outage(Arc<AtomicBool>);

impl Outage {
    fn end(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Returns a handler whose faults ask for a retry after `wait`.
    fn handler(&self, wait: Duration) -> impl Fn(Context) -> Ready<Result<(), Fault>> + use<> {
        let has_ended = Arc::clone(&self.0);
        move |cx| {
            let is_bad = cx.key().is_some_and(|key| key.starts_with("bad"));
            let fails = is_bad && !has_ended.load(Ordering::Relaxed);
            ready(if fails { Err(Fault::retry_after(wait, "on purpose")) } else { Ok(()) })
        }
    }
}

/// Waits until the worker has handled `handled` messages, and has parked `parked` behind `keys`.
async fn wait_for_parked(worker: &Running, handled: u64, keys: u64, parked: u64) {
    eventually(&format!("{handled} handled, and {parked} parked behind {keys} keys"), || {
        let status = worker.status().remove(0);
        (status.handled, status.blocked_keys, status.parked) == (handled, Some(keys), Some(parked))
    })
    .await;
}

/// Waits until the tools list blocked keys that `holds` accepts, and returns them.
async fn wait_for_keys(queue: &Queue, holds: impl Fn(&[BlockedKey]) -> bool) -> Vec<BlockedKey> {
    let waiting = async {
        loop {
            let keys = queue.blocked_keys().await.unwrap();
            if holds(&keys) {
                return keys;
            }
        }
    };
    tokio::time::timeout(TIMEOUT, waiting).await.expect("waited in vain for the blocked keys")
}

async fn wait_for_waiting(queue: &Queue, waiting: u64) -> BlockedKey {
    let holds = |keys: &[BlockedKey]| matches!(keys, [it] if it.waiting == Some(waiting));
    wait_for_keys(queue, holds).await.remove(0)
}

async fn scan(fixture: &TopicFixture) -> Vec<Found> {
    let address = fixture.address("").parse().unwrap();
    let admin = wirecall::kafka::Kafka::new().admin(&address).await.unwrap();
    let (mut scan, mut found) = (admin.scan(Search::default()).await.unwrap(), Vec::new());
    while let batch = scan.next(1000).await.unwrap()
        && !batch.is_empty()
    {
        found.extend(batch);
    }
    found
}

/// The ids of the runs of the key `bad`.
fn bad_runs(runs: &HandlerRuns) -> Vec<String> {
    let runs = runs.all().into_iter().filter(|run| run.cx.key() == Some("bad"));
    runs.map(|run| run.cx.id().to_owned()).collect()
}

/// Parks `count` records of the key `bad` for an hour, and stops the worker.
async fn with_parked_key(count: usize) -> TopicFixture {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), bad(0..count).chain(keyed(count..count + 10, 10))).await;
    let handler = Outage::default().handler(HOUR);
    let worker = HandlerRuns::default().serve(fixture.endpoint(), handler).await;
    wait_for_parked(&worker, 10, 1, count as u64).await;
    worker.shutdown().await.unwrap();
    fixture
}

#[tokio::test]
async fn a_parked_key_holds_back_only_itself_and_the_tools_show_exactly_its_records() {
    const BEHIND: usize = 6000;
    let fixture = TopicFixture::with_partitions(1).await;
    assert_eq!(lag(&fixture, FAST_HEARTBEAT, 0), None);
    let mixed = (0..2 * BEHIND).map(|n| numbered(n).with_key(["bad", "good"][n % 2]));
    send(&fixture.address(""), mixed).await;
    let (runs, outage) = (HandlerRuns::default(), Outage::default());
    let worker = runs.serve(fixture.endpoint(), outage.handler(HOUR)).await;
    wait_for_parked(&worker, BEHIND as u64, 1, BEHIND as u64).await;
    eventually("the lag", || lag(&fixture, FAST_HEARTBEAT, 0) == Some(BEHIND as f64)).await;
    assert_eq!((worker.status()[0].held, worker.status()[0].health), (0, Health::Consuming));

    let queue = fixture.admin_queue("").await;
    let key = wait_for_waiting(&queue, BEHIND as u64).await;
    assert_eq!((&key.key[..], key.id.as_deref(), key.attempts), (&b"bad"[..], Some("0"), 1));
    assert!(key.error.unwrap().contains("on purpose") && key.due.unwrap().elapsed().is_err());
    let stats = queue.stats().await.unwrap();
    let counts = [stats.ready, stats.delayed, stats.blocked_keys, stats.parked];
    assert_eq!(counts, [BEHIND as u64 - 1, 1, 1, BEHIND as u64].map(Some));
    let found = scan(&fixture).await;
    let found_ids = Vec::from_iter(found.iter().map(|found| found.message.id().unwrap()));
    assert_eq!(found_ids, ids((0..2 * BEHIND).step_by(2)));
    assert!(found[0].last_error.is_some() && found[0].progress.unwrap().attempts == 1);
    assert!(!found[0].is_blocked && found[1..].iter().all(|found| found.is_blocked));
    let (offset, metadata) = fixture.committed(0).await;
    assert!(offset == Some(0) && metadata.starts_with("wirecall/4:"), "{metadata}");

    outage.end();
    queue.retry_keys(["bad"]).await.unwrap();
    wait_for_parked(&worker, 2 * BEHIND as u64, 0, 0).await;
    worker.shutdown().await.unwrap();
    assert_eq!(bad_runs(&runs), ids([0].into_iter().chain((0..2 * BEHIND).step_by(2))));
    let (offset, metadata) = fixture.committed(0).await;
    assert!(offset == Some(2 * BEHIND as i64) && metadata.starts_with("wirecall/1:"), "{metadata}");
}

#[tokio::test]
async fn more_blocked_keys_than_the_metadata_holds_keep_their_attempts_through_a_restart() {
    const KEYS: usize = 3000;
    let fixture = TopicFixture::with_partitions(1).await;
    let failing = (0..2 * KEYS).map(|n| numbered(n).with_key(format!("bad-{}", n % KEYS)));
    send(&fixture.address(""), failing.chain(keyed(2 * KEYS..2 * KEYS + 100, 100))).await;
    let worker =
        HandlerRuns::default().serve(fixture.endpoint(), Outage::default().handler(HOUR)).await;
    eventually("every first attempt", || {
        (worker.status()[0].handled, worker.status()[0].retried) == (100, KEYS as u64)
    })
    .await;
    worker.shutdown().await.unwrap();

    let queue = fixture.admin_queue("").await;
    let keys = queue.blocked_keys().await.unwrap();
    assert_eq!(keys.len(), KEYS);
    assert!(keys.iter().all(|key| (key.attempts, key.waiting) == (1, Some(2))));
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), succeed).await;
    send(&fixture.address(""), keyed(9000..9001, 1)).await;
    runs.wait_for(1).await;
    assert_eq!(runs.ids(), ["9000"]);
    queue.retry_keys(keys.iter().map(|key| &key.key)).await.unwrap();
    wait_for_parked(&worker, 2 * KEYS as u64 + 1, 0, 0).await;
    runs.assert_in_key_order();
    assert_eq!(runs.attempts().iter().filter(|&&attempt| attempt == 2).count(), KEYS);
    assert_eq!(runs.len(), 2 * KEYS + 1);
}

#[tokio::test]
async fn a_key_drains_in_order_while_more_arrives_and_it_fails_again() {
    const COUNT: usize = 6000;
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), bad(0..COUNT / 2)).await;
    let fails_now_and_then = async |cx: Context| match cx.id().parse::<usize>().unwrap() {
        0 if cx.attempt() == 1 => Err(Fault::retry_after(SECOND * 2, "on purpose")),
        n if n % 500 == 0 && cx.attempt() == 1 => Err(Fault::retry_after(SECOND / 20, "again")),
        _ => Ok(()),
    };
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), fails_now_and_then).await;
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    for start in (COUNT / 2..COUNT).step_by(100) {
        runs.wait_for(2 * start - COUNT + 1).await;
        let sends = bad(start..start + 100).map(|message| producer.send(message).into_future());
        futures_util::future::try_join_all(sends).await.unwrap();
    }
    wait_for_parked(&worker, COUNT as u64, 0, 0).await;
    let repeats = |n| std::iter::repeat_n(n, if n % 500 == 0 { 2 } else { 1 });
    assert_eq!(runs.ids(), ids((0..COUNT).flat_map(repeats)));
}

#[tokio::test]
async fn large_bodies_are_parked_before_they_fill_the_buffer() {
    let fixture = TopicFixture::with_partitions(1).await;
    let large = bad(0..40).map(|message| message.with_body(vec![b'1'; 500_000]));
    send(&fixture.address(""), large.chain(keyed(40..50, 10))).await;
    let (runs, outage) = (HandlerRuns::default(), Outage::default());
    let worker = runs.serve(fixture.endpoint().buffer(4096, 4 << 20), outage.handler(HOUR)).await;
    wait_for_parked(&worker, 10, 1, 40).await;
    outage.end();
    fixture.admin_queue("").await.retry_keys(["bad"]).await.unwrap();
    wait_for_parked(&worker, 50, 0, 0).await;
    assert_eq!(bad_runs(&runs), ids([0].into_iter().chain(0..40)));
}

#[tokio::test]
async fn under_a_pattern_a_key_is_parked_in_its_topic_and_in_the_delay_topic() {
    let fixture = TopicFixture::with_partitions(1).await;
    // The pattern's text also matches the group's delay and keys topics.
    let (port, topic) = (fixture.port, &fixture.topic);
    let address =
        format!("net.kafka://127.0.0.1:{port}/^{topic}(--.*)%3F$?group={topic}&{FAST_HEARTBEAT}");
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    let (runs, outage) = (HandlerRuns::default(), Outage::default());
    let worker = runs.serve(Endpoint::new(&address), outage.handler(HOUR)).await;
    producer.send(numbered(9999).with_key("good")).await.unwrap();
    runs.wait_for(1).await;

    // These wait in the delay topic, where the first then fails.
    let delayed = bad(0..3000).chain(keyed(3000..3010, 10));
    let sends = delayed.map(|message| producer.send(message).delay(SECOND * 8).into_future());
    futures_util::future::try_join_all(sends).await.unwrap();
    eventually("the other keys", || worker.status()[0].handled == 11).await;
    send(&fixture.address(""), bad(4000..7000).chain(keyed(7000..7010, 10))).await;
    eventually("the other keys", || worker.status()[0].handled == 21).await;
    let queue = Queue::connect(&address).await.unwrap();
    wait_for_waiting(&queue, 6000).await;
    worker.shutdown().await.unwrap();

    outage.end();
    let worker = runs.serve(Endpoint::new(&address), outage.handler(HOUR)).await;
    while !queue.blocked_keys().await.unwrap().is_empty() {
        queue.retry_keys(["bad"]).await.unwrap();
    }
    wait_for_parked(&worker, 6000, 0, 0).await;
    let mut in_topic = bad_runs(&runs);
    in_topic.retain(|id| id.parse::<usize>().unwrap() >= 4000);
    in_topic.dedup();
    assert_eq!(in_topic, ids(4000..7000));
    assert_eq!(runs.distinct_ids().len(), 6021);
}

#[tokio::test]
async fn under_at_most_once_delayed_records_do_not_stop_those_that_are_due() {
    const DELAYED: usize = 5000;
    let fixture = TopicFixture::with_partitions(1).await;
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    let (runs, endpoint) = (HandlerRuns::default(), fixture.endpoint().at_most_once());
    let worker = runs.serve(endpoint.clone().concurrency(100), succeed).await;
    let delayed = async |numbers, delay| {
        let sends = keyed(numbers, 50).map(|it| producer.send(it).delay(delay).into_future());
        futures_util::future::try_join_all(sends).await.unwrap();
    };
    delayed(0..DELAYED, HOUR).await;
    send(&fixture.address(""), keyed(DELAYED..DELAYED + 200, 50)).await;
    runs.wait_for(200).await;
    wait_for_parked(&worker, 200, 0, DELAYED as u64).await;
    let sent = tokio::time::Instant::now();
    delayed(6000..6100, SECOND * 3).await;
    runs.wait_for(300).await;
    worker.shutdown().await.unwrap();
    let expected = ids((DELAYED..DELAYED + 200).chain(6000..6100));
    assert_eq!((runs.len(), runs.distinct_ids()), (300, BTreeSet::from_iter(expected)));
    assert!(runs.all()[200].at - sent >= SECOND * 3);
    assert_eq!(fixture.counts("").await, [0, DELAYED as u64, 0]);
}

#[tokio::test]
async fn a_move_carries_parked_records_in_order() {
    let (from, to) = (with_parked_key(3000).await, TopicFixture::with_partitions(1).await);
    send(&from.address(""), bad(4000..4100)).await;
    let moving = from.admin_queue(FAST_HEARTBEAT).await.move_to(to.address("")).await.unwrap();
    assert_eq!(moving.finish().await.unwrap(), 3100);
    let moved =
        Vec::from_iter(scan(&to).await.iter().map(|it| it.message.id().unwrap().to_owned()));
    assert_eq!(moved, ids((0..3000).chain(4000..4100)));
    assert_eq!(from.counts("").await, [0, 0, 0]);
}

#[tokio::test]
async fn without_a_keys_topic_a_worker_says_so_and_parks_once_there_is_one() {
    let fixture = TopicFixture::with_partitions(1).await;
    fixture.with_suffix(".delay").create(8, &[]).await;
    send(&fixture.address(""), bad(0..3000).chain(keyed(3000..3010, 10))).await;
    let endpoint = Endpoint::new(fixture.address(&format!("provision=false&{FAST_HEARTBEAT}")));
    let worker = HandlerRuns::default().serve(endpoint, Outage::default().handler(HOUR)).await;
    wait_for_health(&worker, Health::Degraded).await;
    let status = worker.status().remove(0);
    let error = status.error.unwrap().to_string();
    assert!(error.contains("cannot be parked") && error.contains(KEYS_TOPIC), "{error}");
    assert_eq!((status.handled, status.parked, fixture.exists(KEYS_TOPIC)), (0, Some(0), false));

    wirecall::provision(fixture.address("")).await.unwrap();
    wait_for_parked(&worker, 10, 1, 3000).await;
    wait_for_health(&worker, Health::Consuming).await;
}

#[tokio::test]
async fn a_partition_that_a_hung_handler_has_filled_is_reported_as_stalled() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), bad(0..2100)).await;
    let latch = crate::harness::Latch::default();
    let handler = latch.blocking(|cx| cx.id() == "0");
    let worker = HandlerRuns::default().serve(fixture.endpoint(), handler).await;
    wait_for_health(&worker, Health::Stalled).await;
    let error = worker.status().remove(0).error.unwrap().to_string();
    assert!(error.contains("commit metadata is full") && error.contains("`timeout`"), "{error}");
    latch.open();
    wait_for_health(&worker, Health::Consuming).await;
    assert!(!fixture.exists(KEYS_TOPIC));
}

#[tokio::test]
async fn the_list_of_queues_has_no_helper_or_internal_topic() {
    let fixture = TopicFixture::with_partitions(1).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    assert!(fixture.exists(KEYS_TOPIC));
    let address = fixture.with_suffix("-none").address("group=g&client.id=c").parse().unwrap();
    let queues = wirecall::kafka::Kafka::new().queues(&address).await.unwrap();
    let own = queues.iter().find(|queue| queue.name == fixture.topic).unwrap();
    assert_eq!(own.address, fixture.address("client.id=c"));
    let is_helper = |name: &str| name.starts_with(&fixture.name(".")) || name.starts_with("__");
    assert!(!queues.iter().any(|queue| is_helper(&queue.name)), "{queues:?}");
}
