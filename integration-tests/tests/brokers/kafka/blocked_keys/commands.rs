//! An operator lists, retries and skips blocked keys, whether they are held or parked.

use wirecall::{
    Context, Fault, Reason,
    transport::KeyOutcome::{Applied, NotBlocked, Requested},
};

use super::{
    HOUR, Outage, SECOND, TopicFixture, bad, bad_runs, ids, keyed, wait_for_keys, wait_for_parked,
    wait_for_waiting, with_parked_key,
};
use crate::harness::{HandlerRuns, eventually, numbered, send, succeed};

#[tokio::test]
async fn a_key_that_is_held_in_a_worker_is_listed_retried_and_skipped() {
    let fixture = TopicFixture::with_partitions(1).await;
    let key = vec![0xff; 65_000];
    send(&fixture.address(""), (0..3).map(|n| numbered(n).with_key(key.clone()))).await;
    let first_fails = async |cx: Context| match cx.id() {
        "0" => Err(Fault::retry_after(HOUR, "é".repeat(1000))),
        _ => Ok(()),
    };
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), first_fails).await;
    let queue = fixture.admin_queue("").await;
    let listed = wait_for_keys(&queue, |keys| keys.iter().any(|key| key.error.is_some())).await;
    let (id, error) = (listed[0].id.as_deref(), listed[0].error.as_deref().unwrap());
    assert_eq!((&listed[0].key[..], id, listed[0].waiting), (&key[..], Some("0"), Some(3)));
    assert!(error.len() <= 256 && error.ends_with("éé"), "{error}");
    assert!(fixture.committed(0).await.1.starts_with("wirecall/3:"));

    assert_eq!(queue.retry_keys([&key[..], b"other"]).await.unwrap(), [Applied, NotBlocked]);
    wait_for_keys(&queue, |keys| keys.iter().any(|key| key.attempts == 2)).await;
    assert_eq!(queue.skip_keys([&key]).await.unwrap(), [Applied]);
    wait_for_parked(&worker, 2, 0, 0).await;
    assert_eq!((runs.ids(), runs.attempts()), (ids([0, 0, 1, 2]), vec![1, 2, 1, 1]));
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert_eq!((letters.len(), letters[0].reason()), (1, Reason::Skipped));
    assert_eq!(letters[0].error(), error);
}

#[tokio::test]
async fn a_skip_with_no_worker_applies_before_the_held_record_runs_again() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), bad(0..3)).await;
    let (endpoint, handler) =
        (fixture.endpoint().attempts(1000), Outage::default().handler(SECOND));
    let worker = HandlerRuns::default().serve(endpoint, handler).await;
    let queue = fixture.admin_queue("").await;
    wait_for_keys(&queue, |keys| keys.iter().any(|key| key.error.is_some())).await;
    worker.shutdown().await.unwrap();
    let due = wait_for_waiting(&queue, 3).await.due.unwrap();
    assert_eq!(queue.skip_keys(["bad"]).await.unwrap(), [Requested]);
    eventually("the due time", || due.elapsed().is_ok()).await;

    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), succeed).await;
    wait_for_parked(&worker, 2, 0, 0).await;
    assert_eq!(runs.ids(), ids(1..3));
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert!(letters[0].error().contains("on purpose"), "{letters:?}");
}

#[tokio::test]
async fn commands_for_a_parked_key_wait_for_a_worker_and_apply_once() {
    let fixture = with_parked_key(3000).await;
    let (queue, runs) = (fixture.admin_queue("").await, HandlerRuns::default());
    // Each worker runs until it has also handled a message that was sent after its last attempt.
    let run_until = async |attempts: usize, marker: usize| {
        let worker = runs.serve(fixture.endpoint(), Outage::default().handler(HOUR)).await;
        eventually("the attempts", || bad_runs(&runs).len() >= attempts).await;
        send(&fixture.address(""), keyed(marker..marker + 1, 1)).await;
        eventually("the other key", || worker.status()[0].handled == 1).await;
        worker.shutdown().await.unwrap();
    };
    for _ in 0..2 {
        assert_eq!(queue.retry_keys(["bad"]).await.unwrap(), [Requested]);
    }
    run_until(1, 5000).await;
    assert_eq!(wait_for_waiting(&queue, 3000).await.attempts, 2);
    for _ in 0..2 {
        assert_eq!(queue.skip_keys(["bad"]).await.unwrap(), [Requested]);
    }
    run_until(2, 5001).await;
    run_until(2, 5002).await;
    let key = wait_for_waiting(&queue, 2999).await;
    assert_eq!((key.id.as_deref(), key.attempts, bad_runs(&runs)), (Some("1"), 1, ids(0..2)));
    assert_eq!(fixture.counts("").await, [2998, 1, 1]);
}
