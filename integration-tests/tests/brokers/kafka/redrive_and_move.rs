//! Redrive, purge and move on Kafka, where single records cannot be deleted.

use std::collections::BTreeSet;

use rdkafka::admin::AdminOptions;
use wirecall::{
    Context, Endpoint, ErrorKind, Fault, Message,
    admin::{DeadLetters, Queue},
};
use wirecall_integration_tests::{JavaRecord, Kafka};

use super::{FAST_HEARTBEAT, SECOND, TopicFixture, ids, keyed, record};
use crate::harness::{HandlerRuns, Latch, eventually, fail, numbered, send, succeed};

/// Creates a topic whose dead-letter topic has these messages.
async fn with_dead_letters(letters: impl IntoIterator<Item = Message>) -> TopicFixture {
    let fixture = TopicFixture::with_partitions(1).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    send(&fixture.with_suffix(".dlq").address(""), letters).await;
    fixture
}

fn select_ids(queue: &Queue, numbers: impl IntoIterator<Item = usize>) -> DeadLetters<'_> {
    ids(numbers).into_iter().fold(queue.dead_letters(), DeadLetters::id)
}

async fn redrive(letters: DeadLetters<'_>) -> wirecall::Result<u64> {
    letters.redrive().await?.finish().await
}

async fn listed(letters: DeadLetters<'_>) -> Vec<String> {
    let letters = letters.list().await.unwrap().collect().await.unwrap();
    letters.iter().map(|letter| letter.message().id().unwrap().to_owned()).collect()
}

/// Runs a worker until it has been given `count` different messages.
async fn handle(endpoint: Endpoint, count: usize) -> HandlerRuns {
    let runs = HandlerRuns::default();
    let worker = runs.serve(endpoint, succeed).await;
    runs.wait_for(count).await;
    eventually("each message", || runs.distinct_ids().len() >= count).await;
    worker.shutdown().await.unwrap();
    runs
}

/// Deletes the default group, which has the same effect as the expiry of its offsets.
async fn expire_offsets(fixture: &TopicFixture) {
    let (admin, group) = (fixture.admin_client(), fixture.name(".workers"));
    admin.delete_groups(&[&group], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
}

#[tokio::test]
async fn another_group_never_sees_a_redrive() {
    let fixture = TopicFixture::with_partitions(1).await;
    let (audit, other) =
        (format!("group={}&{FAST_HEARTBEAT}", fixture.name("-audit")), HandlerRuns::default());
    let worker = HandlerRuns::default()
        .serve(Endpoint::new(fixture.address(&audit)).attempts(1), fail)
        .await;
    let _other = other.serve(fixture.endpoint(), succeed).await;
    send(&fixture.address(""), keyed(0..3, 1)).await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 3).await;
    worker.shutdown().await.unwrap();

    assert_eq!(redrive(fixture.admin_queue("").await.dead_letters()).await.unwrap(), 0);
    assert_eq!(redrive(fixture.admin_queue(&audit).await.dead_letters()).await.unwrap(), 3);
    assert_eq!(handle(Endpoint::new(fixture.address(&audit)), 3).await.ids(), ids(0..3));
    send(&fixture.address(""), keyed(3..4, 1)).await;
    other.wait_for(4).await;
    assert_eq!(
        (other.ids(), fixture.watermarks(), fixture.with_suffix(".delay").watermarks()),
        (ids(0..4), (0, 4), (0, 0))
    );
}

#[tokio::test]
async fn a_redriven_key_stays_in_order_when_one_of_its_messages_fails_again() {
    let fixture = with_dead_letters(keyed(0..5, 1)).await;
    assert_eq!(redrive(fixture.admin_queue("").await.dead_letters()).await.unwrap(), 5);
    let second_fails = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("1", 1) => Err(Fault::retry_after(SECOND * 3, "on purpose")),
        ("3", _) => Err(Fault::permanent("on purpose")),
        _ => Ok(()),
    };
    let runs = HandlerRuns::default();
    for count in [2, 6] {
        let worker = runs.serve(fixture.endpoint(), second_fails).await;
        runs.wait_for(count).await;
        worker.shutdown().await.unwrap();
    }
    assert_eq!((runs.ids(), runs.attempts()), (ids([0, 1, 1, 2, 3, 4]), vec![1, 1, 2, 1, 1, 1]));
    assert_eq!(listed(fixture.admin_queue("").await.dead_letters()).await, ["3"]);
}

#[tokio::test]
async fn a_redrive_keeps_a_java_records_nulls_repeated_headers_and_original_offset() {
    let fixture = TopicFixture::with_partitions(1).await;
    let odd = [("a", Some(b"1")), ("nil", None), ("a", Some(b"2"))];
    let odd = odd.map(|(name, value)| (name.to_owned(), value.map(Vec::from)));
    let headers: Vec<_> =
        odd.into_iter().chain((0..300).map(|n| (format!("h{n}"), None))).collect();
    let sent = JavaRecord { key: Some(vec![0xff]), headers: headers.clone(), ..Default::default() };
    send(&fixture.address(""), [numbered(0)]).await;
    Kafka::shared().await.java_produce(&fixture.topic, &[sent]).await;
    let only_first = async |cx: Context| if cx.id() == "0" { Ok(()) } else { fail(cx).await };
    let worker = HandlerRuns::default().serve(fixture.endpoint().attempts(1), only_first).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();

    fixture.delete(".delay").await;
    let error =
        redrive(fixture.admin_queue("provision=false").await.dead_letters()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
    assert_eq!(redrive(fixture.admin_queue("").await.dead_letters()).await.unwrap(), 1);
    let cx = handle(fixture.endpoint(), 1).await.all().remove(0).cx;
    let record = record(&cx);
    assert_eq!((record.topic(), record.partition(), record.offset()), (&*fixture.topic, 0, 1));
    assert!(record.is_tombstone() && cx.message().key_bytes().unwrap()[..] == [0xff]);
    let owned = |(name, value): (&[u8], Option<&[u8]>)| {
        (String::from_utf8_lossy(name).into_owned(), value.map(Vec::from))
    };
    let seen: Vec<_> = record.headers().map(owned).collect();
    assert!(seen.starts_with(&headers) && seen.iter().all(|(name, _)| name != "wirecall-fault"));
}

#[tokio::test]
async fn after_a_redrive_of_five_among_100_000_dead_letters_a_worker_gets_only_the_rest() {
    const COUNT: usize = 100_000;
    const SELECTED: [usize; 5] = [1, 2, 4000, 50_000, COUNT - 1];
    let fixture = with_dead_letters((0..COUNT).map(numbered)).await;
    let (queue, letters) = (fixture.admin_queue("").await, fixture.with_suffix(".dlq"));
    assert_eq!(redrive(select_ids(&queue, SELECTED)).await.unwrap(), 5);
    assert_eq!(fixture.counts("").await, [5, 0, COUNT as u64 - 5]);
    assert_eq!(letters.watermarks(), (0, COUNT as i64));

    let runs = handle(letters.endpoint(), COUNT - 5).await;
    assert_eq!(runs.len(), COUNT - 5);
    assert!(runs.distinct_ids().is_disjoint(&ids(SELECTED).into_iter().collect()));
    assert_eq!(letters.committed(0).await.0, Some(COUNT as i64));
    assert_eq!(fixture.counts("").await, [5, 0, 0]);
}

#[tokio::test]
async fn a_redrive_with_more_gaps_than_commit_metadata_holds_leaves_the_rest_in_order() {
    let fixture = with_dead_letters(keyed(0..6000, 7)).await;
    let queue = fixture.admin_queue("").await;
    assert_eq!(redrive(select_ids(&queue, (1..4000).step_by(2))).await.unwrap(), 2000);
    assert_eq!(listed(queue.dead_letters()).await, ids((0..4000).step_by(2).chain(4000..6000)));
    assert_eq!(
        (fixture.counts("").await, fixture.with_suffix(".dlq").watermarks()),
        ([2000, 0, 4000], (6000, 10_000))
    );
}

#[tokio::test]
async fn a_selective_redrive_that_is_cancelled_partway_loses_nothing() {
    let fixture = with_dead_letters((0..5000).map(numbered)).await;
    let (queue, odd) = (fixture.admin_queue("").await, || (1..5000).step_by(2));
    for steps in 0..3 {
        let mut redrive = select_ids(&queue, odd()).redrive().await.unwrap();
        for _ in 0..steps {
            redrive.advance().await.unwrap();
        }
        _ = tokio::time::timeout(SECOND / 50, redrive.advance()).await;
    }
    redrive(select_ids(&queue, odd())).await.unwrap();
    let left = listed(queue.dead_letters()).await.into_iter().collect::<BTreeSet<_>>();
    assert!(ids((0..5000).step_by(2)).iter().all(|id| left.contains(id)));
    assert_eq!(
        handle(fixture.endpoint(), 2500).await.distinct_ids(),
        ids(odd()).into_iter().collect()
    );
}

#[tokio::test]
async fn when_offsets_expire_only_dead_letters_removed_after_a_remaining_one_reappear() {
    let fixture = with_dead_letters((0..6).map(numbered)).await;
    let (queue, letters) = (fixture.admin_queue("").await, fixture.with_suffix(".dlq"));
    assert_eq!(redrive(select_ids(&queue, [0, 1, 4])).await.unwrap(), 3);
    assert_eq!(
        (listed(queue.dead_letters()).await, letters.watermarks()),
        (ids([2, 3, 5]), (2, 6))
    );
    expire_offsets(&letters).await;
    assert_eq!(listed(queue.dead_letters()).await, ids(2..6));

    assert_eq!(queue.dead_letters().purge().await.unwrap().finish().await.unwrap(), 4);
    expire_offsets(&letters).await;
    assert_eq!((fixture.counts("").await, letters.watermarks()), ([3, 0, 0], (6, 6)));
}

#[tokio::test]
async fn a_redrive_from_another_topic_never_truncates_it_or_appends_to_it() {
    let (fixture, store) =
        (TopicFixture::with_partitions(1).await, TopicFixture::with_partitions(1).await);
    send(&store.address(""), (0..3000).map(numbered)).await;
    let (queue, kept) = (fixture.admin_queue("").await, store.admin_queue("").await);
    let error = redrive(select_ids(&queue, (1..3000).step_by(2)).kept_in(&kept)).await.unwrap_err();
    assert!(error.to_string().contains("scattered removals"), "{error}");
    // Only the message whose removal did not fit in the commit metadata is in both topics.
    assert_eq!(fixture.counts("").await[0] + store.counts("").await[0], 3001);

    redrive(queue.dead_letters().kept_in(&kept)).await.unwrap();
    assert_eq!((fixture.counts("").await[0], store.counts("").await[0]), (3001, 0));
    assert_eq!((store.watermarks(), store.counts("group=another").await[0]), ((0, 3000), 3000));
}

#[tokio::test]
async fn two_admins_at_once_lose_nothing() {
    let fixture = with_dead_letters((0..6000).map(numbered)).await;
    let (one, other) = tokio::join!(fixture.admin_queue(""), fixture.admin_queue(""));
    let third = |first| (first..6000).step_by(3);
    let both = tokio::try_join!(
        redrive(select_ids(&one, third(0))),
        redrive(select_ids(&other, third(1)))
    );
    both.unwrap();

    let left = listed(one.dead_letters()).await.into_iter().collect::<BTreeSet<_>>();
    assert!(ids(third(2)).iter().all(|id| left.contains(id)));
    // Each redrive may have copied to the end of the topic some dead letters that the other had not
    // reached yet.
    redrive(select_ids(&one, third(0).chain(third(1)))).await.unwrap();
    let wanted = ids(third(0).chain(third(1))).into_iter().collect();
    assert_eq!(handle(fixture.endpoint(), 4000).await.distinct_ids(), wanted);
}

#[tokio::test]
async fn dead_letters_that_a_worker_is_consuming_can_be_listed_but_not_removed() {
    for options in [FAST_HEARTBEAT, "group.protocol=consumer"] {
        let fixture = with_dead_letters((0..3).map(numbered)).await;
        let (queue, runs, latch) =
            (fixture.admin_queue(options).await, HandlerRuns::default(), Latch::default());
        let mut begun = select_ids(&queue, [0]).purge().await.unwrap();
        let endpoint = Endpoint::new(fixture.with_suffix(".dlq").address(options));
        let worker = runs.serve(endpoint, latch.blocking(|_| true)).await;
        runs.wait_for(3).await;

        let errors = [begun.advance().await.err(), redrive(queue.dead_letters()).await.err()];
        for error in errors.map(Option::unwrap) {
            assert!(error.to_string().contains("has members"), "{error}");
        }
        assert_eq!(
            (listed(queue.dead_letters()).await, fixture.counts("").await),
            (ids(0..3), [0, 0, 3])
        );
        latch.open();
        worker.shutdown().await.unwrap();
        assert_eq!(redrive(queue.dead_letters()).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_move_from_sqlite_to_kafka_and_back_keeps_each_key_in_order() {
    let (fixture, folder) = (TopicFixture::with_partitions(4).await, tempfile::tempdir().unwrap());
    let file = format!("net.sqlite:{}#orders", folder.path().join("queues.db").display());
    let topic = fixture.address(FAST_HEARTBEAT);
    send(&file, keyed(0..3000, 20)).await;
    for (from, to) in [(&file, &topic), (&topic, &file)] {
        let moving = Queue::connect(from).await.unwrap().move_to(to).await.unwrap();
        assert_eq!(moving.finish().await.unwrap(), 3000);
    }
    assert_eq!(fixture.counts("").await, [0, 0, 0]);
    let runs = handle(Endpoint::new(file), 3000).await;
    assert_eq!(runs.len(), 3000);
    runs.assert_in_key_order();
}
