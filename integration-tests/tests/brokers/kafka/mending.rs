//! Redriving, purging and moving, where the queue is a log.

use std::collections::BTreeSet;

use rdkafka::admin::AdminOptions;
use wirecall::{
    Context, Endpoint, ErrorKind, Fault, Message,
    admin::{DeadLetters, Queue},
};
use wirecall_integration_tests::{JavaRecord, Kafka};

use super::{BRISK, SECOND, Site, keyed, names, record};
use crate::runs::{Gate, Runs, eventually, fail, numbered, send, succeed};

/// A site whose dead-letter topic has these.
async fn with_dead_letters(letters: impl IntoIterator<Item = Message>) -> Site {
    let site = Site::with_partitions(1).await;
    wirecall::provision(site.address("")).await.unwrap();
    send(&site.beside(".dlq").address(""), letters).await;
    site
}

fn pick(queue: &Queue, numbers: impl IntoIterator<Item = usize>) -> DeadLetters<'_> {
    names(numbers).into_iter().fold(queue.dead_letters(), DeadLetters::id)
}

async fn redrive(letters: DeadLetters<'_>) -> wirecall::Result<u64> {
    letters.redrive().await?.finish().await
}

async fn listed(letters: DeadLetters<'_>) -> Vec<String> {
    let letters = letters.list().await.unwrap().collect().await.unwrap();
    letters.iter().map(|letter| letter.message().id().unwrap().to_owned()).collect()
}

/// Runs a worker until it has been given `count` different messages.
async fn handle(endpoint: Endpoint, count: usize) -> Runs {
    let runs = Runs::default();
    let worker = runs.serve(endpoint, succeed).await;
    runs.reach(count).await;
    eventually("each message", || runs.distinct_ids().len() >= count).await;
    worker.shutdown().await.unwrap();
    runs
}

/// Does to the default group's offsets what their expiry does.
async fn expire(site: &Site) {
    let (admin, group) = (site.admin(), site.name(".workers"));
    admin.delete_groups(&[&group], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
}

#[tokio::test]
async fn another_group_never_sees_a_redrive() {
    let site = Site::with_partitions(1).await;
    let (audit, other) = (format!("group={}&{BRISK}", site.name("-audit")), Runs::default());
    let worker = Runs::default().serve(Endpoint::new(site.address(&audit)).attempts(1), fail).await;
    let _other = other.serve(site.endpoint(), succeed).await;
    send(&site.address(""), keyed(0..3, 1)).await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 3).await;
    worker.shutdown().await.unwrap();

    assert_eq!(redrive(site.queue("").await.dead_letters()).await.unwrap(), 0);
    assert_eq!(redrive(site.queue(&audit).await.dead_letters()).await.unwrap(), 3);
    assert_eq!(handle(Endpoint::new(site.address(&audit)), 3).await.ids(), names(0..3));
    send(&site.address(""), keyed(3..4, 1)).await;
    other.reach(4).await;
    assert_eq!(
        (other.ids(), site.log(), site.beside(".delay").log()),
        (names(0..4), (0, 4), (0, 0))
    );
}

#[tokio::test]
async fn a_redriven_key_stays_in_order_when_one_of_its_messages_fails_again() {
    let site = with_dead_letters(keyed(0..5, 1)).await;
    assert_eq!(redrive(site.queue("").await.dead_letters()).await.unwrap(), 5);
    let second_fails = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("1", 1) => Err(Fault::retry_after(SECOND * 3, "on purpose")),
        ("3", _) => Err(Fault::permanent("on purpose")),
        _ => Ok(()),
    };
    let runs = Runs::default();
    for count in [2, 6] {
        let worker = runs.serve(site.endpoint(), second_fails).await;
        runs.reach(count).await;
        worker.shutdown().await.unwrap();
    }
    assert_eq!((runs.ids(), runs.attempts()), (names([0, 1, 1, 2, 3, 4]), vec![1, 1, 2, 1, 1, 1]));
    assert_eq!(listed(site.queue("").await.dead_letters()).await, ["3"]);
}

#[tokio::test]
async fn a_redrive_keeps_a_java_records_nulls_repeated_headers_and_first_place() {
    let site = Site::with_partitions(1).await;
    let odd = [("a", Some(b"1")), ("nil", None), ("a", Some(b"2"))];
    let odd = odd.map(|(name, value)| (name.to_owned(), value.map(Vec::from)));
    let headers: Vec<_> =
        odd.into_iter().chain((0..300).map(|n| (format!("h{n}"), None))).collect();
    let sent = JavaRecord { key: Some(vec![0xff]), headers: headers.clone(), ..Default::default() };
    send(&site.address(""), [numbered(0)]).await;
    Kafka::shared().await.java_produce(&site.topic, &[sent]).await;
    let only_first = async |cx: Context| if cx.id() == "0" { Ok(()) } else { fail(cx).await };
    let worker = Runs::default().serve(site.endpoint().attempts(1), only_first).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();

    site.delete(".delay").await;
    let refusal = redrive(site.queue("provision=false").await.dead_letters()).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NotFound, "{refusal}");
    assert_eq!(redrive(site.queue("").await.dead_letters()).await.unwrap(), 1);
    let cx = handle(site.endpoint(), 1).await.all().remove(0).cx;
    let record = record(&cx);
    assert_eq!((record.topic(), record.partition(), record.offset()), (&*site.topic, 0, 1));
    assert!(record.is_tombstone() && cx.message().key_bytes().unwrap()[..] == [0xff]);
    let owned = |(name, value): (&[u8], Option<&[u8]>)| {
        (String::from_utf8_lossy(name).into_owned(), value.map(Vec::from))
    };
    let seen: Vec<_> = record.headers().map(owned).collect();
    assert!(seen.starts_with(&headers) && seen.iter().all(|(name, _)| name != "wirecall-fault"));
}

#[tokio::test]
async fn a_few_among_a_hundred_thousand_are_picked_and_a_worker_agrees_on_the_rest() {
    const COUNT: usize = 100_000;
    const PICKED: [usize; 5] = [1, 2, 4000, 50_000, COUNT - 1];
    let site = with_dead_letters((0..COUNT).map(numbered)).await;
    let (queue, letters) = (site.queue("").await, site.beside(".dlq"));
    assert_eq!(redrive(pick(&queue, PICKED)).await.unwrap(), 5);
    assert_eq!(site.counts("").await, [5, 0, COUNT as u64 - 5]);
    assert_eq!(letters.log(), (0, COUNT as i64));

    let runs = handle(letters.endpoint(), COUNT - 5).await;
    assert_eq!(runs.len(), COUNT - 5);
    assert!(runs.distinct_ids().is_disjoint(&names(PICKED).into_iter().collect()));
    assert_eq!(letters.committed(0).await.0, Some(COUNT as i64));
    assert_eq!(site.counts("").await, [5, 0, 0]);
}

#[tokio::test]
async fn more_scattered_picks_than_a_checkpoint_holds_leave_the_rest_in_order() {
    let site = with_dead_letters(keyed(0..6000, 7)).await;
    let queue = site.queue("").await;
    assert_eq!(redrive(pick(&queue, (1..4000).step_by(2))).await.unwrap(), 2000);
    assert_eq!(listed(queue.dead_letters()).await, names((0..4000).step_by(2).chain(4000..6000)));
    assert_eq!(
        (site.counts("").await, site.beside(".dlq").log()),
        ([2000, 0, 4000], (6000, 10_000))
    );
}

#[tokio::test]
async fn a_scattered_redrive_that_is_cut_off_at_any_step_loses_nothing() {
    let site = with_dead_letters((0..5000).map(numbered)).await;
    let (queue, odd) = (site.queue("").await, || (1..5000).step_by(2));
    for steps in 0..3 {
        let mut redrive = pick(&queue, odd()).redrive().await.unwrap();
        for _ in 0..steps {
            redrive.advance().await.unwrap();
        }
        _ = tokio::time::timeout(SECOND / 50, redrive.advance()).await;
    }
    redrive(pick(&queue, odd())).await.unwrap();
    let left = listed(queue.dead_letters()).await.into_iter().collect::<BTreeSet<_>>();
    assert!(names((0..5000).step_by(2)).iter().all(|id| left.contains(id)));
    assert_eq!(
        handle(site.endpoint(), 2500).await.distinct_ids(),
        names(odd()).into_iter().collect()
    );
}

#[tokio::test]
async fn when_offsets_expire_only_removals_behind_a_kept_letter_come_back() {
    let site = with_dead_letters((0..6).map(numbered)).await;
    let (queue, letters) = (site.queue("").await, site.beside(".dlq"));
    assert_eq!(redrive(pick(&queue, [0, 1, 4])).await.unwrap(), 3);
    assert_eq!((listed(queue.dead_letters()).await, letters.log()), (names([2, 3, 5]), (2, 6)));
    expire(&letters).await;
    assert_eq!(listed(queue.dead_letters()).await, names(2..6));

    assert_eq!(queue.dead_letters().purge().await.unwrap().finish().await.unwrap(), 4);
    expire(&letters).await;
    assert_eq!((site.counts("").await, letters.log()), ([3, 0, 0], (6, 6)));
}

#[tokio::test]
async fn a_topic_where_letters_are_kept_is_never_cut_or_added_to() {
    let (site, store) = (Site::with_partitions(1).await, Site::with_partitions(1).await);
    send(&store.address(""), (0..3000).map(numbered)).await;
    let (queue, kept) = (site.queue("").await, store.queue("").await);
    let error = redrive(pick(&queue, (1..3000).step_by(2)).kept_in(&kept)).await.unwrap_err();
    assert!(error.to_string().contains("scattered removals"), "{error}");
    // Only the one that did not fit is in both.
    assert_eq!(site.counts("").await[0] + store.counts("").await[0], 3001);

    redrive(queue.dead_letters().kept_in(&kept)).await.unwrap();
    assert_eq!((site.counts("").await[0], store.counts("").await[0]), (3001, 0));
    assert_eq!((store.log(), store.counts("group=another").await[0]), ((0, 3000), 3000));
}

#[tokio::test]
async fn two_admins_at_once_lose_nothing() {
    let site = with_dead_letters((0..6000).map(numbered)).await;
    let (one, other) = tokio::join!(site.queue(""), site.queue(""));
    let third = |first| (first..6000).step_by(3);
    let both = tokio::try_join!(redrive(pick(&one, third(0))), redrive(pick(&other, third(1))));
    both.unwrap();

    let left = listed(one.dead_letters()).await.into_iter().collect::<BTreeSet<_>>();
    assert!(names(third(2)).iter().all(|id| left.contains(id)));
    // Each may have copied to the back what the other was still to come to.
    redrive(pick(&one, third(0).chain(third(1)))).await.unwrap();
    let wanted = names(third(0).chain(third(1))).into_iter().collect();
    assert_eq!(handle(site.endpoint(), 4000).await.distinct_ids(), wanted);
}

#[tokio::test]
async fn beside_a_worker_on_the_dead_letters_they_are_listed_but_none_is_removed() {
    for options in [BRISK, "group.protocol=consumer"] {
        let site = with_dead_letters((0..3).map(numbered)).await;
        let (queue, runs, gate) = (site.queue(options).await, Runs::default(), Gate::default());
        let mut begun = pick(&queue, [0]).purge().await.unwrap();
        let endpoint = Endpoint::new(site.beside(".dlq").address(options));
        let worker = runs.serve(endpoint, gate.before(|_| true)).await;
        runs.reach(3).await;

        let errors = [begun.advance().await.err(), redrive(queue.dead_letters()).await.err()];
        for error in errors.map(Option::unwrap) {
            assert!(error.to_string().contains("has members"), "{error}");
        }
        assert_eq!(
            (listed(queue.dead_letters()).await, site.counts("").await),
            (names(0..3), [0, 0, 3])
        );
        gate.open();
        worker.shutdown().await.unwrap();
        assert_eq!(redrive(queue.dead_letters()).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_move_from_sqlite_to_kafka_and_back_keeps_each_key_in_order() {
    let (site, folder) = (Site::with_partitions(4).await, tempfile::tempdir().unwrap());
    let file = format!("net.sqlite:{}#orders", folder.path().join("queues.db").display());
    let topic = site.address(BRISK);
    send(&file, keyed(0..3000, 20)).await;
    for (from, to) in [(&file, &topic), (&topic, &file)] {
        let moving = Queue::connect(from).await.unwrap().move_to(to).await.unwrap();
        assert_eq!(moving.finish().await.unwrap(), 3000);
    }
    assert_eq!(site.counts("").await, [0, 0, 0]);
    let runs = handle(Endpoint::new(file), 3000).await;
    assert_eq!(runs.len(), 3000);
    runs.assert_in_key_order();
}
