//! Back-off through visibility, what counts as an attempt, and long delays.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;
use wirecall::{Context, Fault};
use wirecall_integration_tests::SqsFault;

use super::fixture::{
    CHANGE_VISIBILITY, QueueFixture, QueueType, SECOND, SEND, attribute, properties,
};
use crate::harness::{HandlerRuns, eventually, fail_once, hang, numbered, succeed};

fn unix_millis(after: Duration) -> u128 {
    (SystemTime::now() + after).duration_since(UNIX_EPOCH).unwrap().as_millis()
}

/// Starts a worker, and stops it while it is handling the queue's only message.
async fn interrupt(fixture: &QueueFixture) {
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint("visibility=1h").drain(Duration::ZERO), hang).await;
    runs.wait_for(1).await;
    worker.shutdown().await.unwrap();
}

/// The attempt that the next worker sees.
async fn next_attempt(fixture: &QueueFixture) -> u32 {
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(""), succeed).await;
    fixture.queue.wait_for_len(0).await;
    assert_eq!(runs.ids(), ["0"]);
    runs.attempts()[0]
}

#[tokio::test]
async fn a_retry_waits_in_the_queue_for_whole_seconds_rounded_up() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    let runs = HandlerRuns::default();
    let later = async |cx: Context| match cx.attempt() {
        1 => Err(Fault::retry_after(Duration::from_millis(1200), "on purpose")),
        _ => Ok(()),
    };
    let _worker = runs.serve(fixture.endpoint(""), later).await;
    fixture.queue.wait_for_len(0).await;

    let [first, second] = &runs.all()[..] else { panic!("{:?}", runs.attempts()) };
    assert!(second.at - first.at >= SECOND * 2);
    assert_eq!((second.cx.attempt(), properties(&second.cx).receive_count()), (2, 2));
    assert_eq!(fixture.entries(CHANGE_VISIBILITY)[0]["VisibilityTimeout"], 2);
    assert_eq!(fixture.batches().len(), 1, "the retry made a copy");
}

#[tokio::test]
async fn a_retry_that_waits_longer_than_the_maximum_visibility_is_sent_again_with_a_due_time() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    let tomorrow = async |_| Err(Fault::retry_after(SECOND * 24 * 3600, "on purpose"));
    let worker = HandlerRuns::default().serve(fixture.endpoint(""), tomorrow).await;
    eventually("the retry", || worker.status()[0].retried == 1).await;
    assert_eq!(fixture.queue.len().await, 1);
    assert!(attribute(&fixture.entries(SEND)[1], "wirecall-due").is_some());
}

#[tokio::test]
async fn the_attempts_in_a_copys_attribute_add_to_its_receive_count() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.queue.put("{}", &[("wirecall-id", "0"), ("wirecall-attempts", "2")]).await;
    assert_eq!(next_attempt(&fixture).await, 3);
}

#[tokio::test]
async fn a_keyed_retry_uses_no_attempt_of_the_later_messages_of_its_key() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send((0..3).map(|n| numbered(n).with_key("key"))).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint("").backoff(SECOND / 5, SECOND / 5), fail_once).await;
    fixture.queue.wait_for_len(0).await;
    let mut attempts = Vec::from_iter(runs.ids().into_iter().zip(runs.attempts()));
    attempts.sort_by(|(a, _), (b, _)| a.cmp(b));
    let expected = ["0", "1", "2"].map(|id| [(id.to_owned(), 1), (id.to_owned(), 2)]);
    assert_eq!(attempts, expected.concat());
}

#[tokio::test]
async fn releases_at_shutdown_use_up_no_attempt() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    interrupt(&fixture).await;
    interrupt(&fixture).await;
    assert_eq!(next_attempt(&fixture).await, 1);
}

#[tokio::test]
async fn a_worker_that_may_not_send_releases_by_visibility_at_the_cost_of_an_attempt() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    fixture.mock.inject_always(SEND, SqsFault::Deny);
    interrupt(&fixture).await;
    assert_released_once_after_the_last_poll(&fixture);
    assert_eq!(next_attempt(&fixture).await, 2);
}

#[tokio::test]
async fn a_keyed_release_on_fifo_keeps_its_place_and_makes_no_copy() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.send([numbered(0).with_key("key")]).await;
    interrupt(&fixture).await;
    assert_released_once_after_the_last_poll(&fixture);
    assert_eq!((fixture.batches().len(), next_attempt(&fixture).await), (1, 2));
}

/// Checks that the message was released once, with a visibility timeout just long enough to hide it
/// from the worker's last poll. A poll waits one second here.
fn assert_released_once_after_the_last_poll(fixture: &QueueFixture) {
    let [change] = &fixture.entries(CHANGE_VISIBILITY)[..] else {
        panic!("it was not released just once")
    };
    assert!(change["VisibilityTimeout"].as_u64().unwrap() <= 2, "{change}");
}

#[tokio::test]
async fn a_delay_over_fifteen_minutes_goes_in_hops_and_never_runs_early() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject_always(SEND, SqsFault::ShortenDelays(1));
    let earliest = unix_millis(SECOND * 3600);
    fixture.producer().await.send(numbered(0)).delay(SECOND * 3600).await.unwrap();
    let latest = unix_millis(SECOND * 3600);

    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint("").attempts(1), succeed).await;
    eventually("three hops", || fixture.entries(SEND).len() > 3).await;
    worker.shutdown().await.unwrap();

    for hop in &fixture.entries(SEND)[..4] {
        let due: u128 = attribute(hop, "wirecall-due").unwrap().parse().unwrap();
        assert!((earliest..latest + 5000).contains(&due), "{hop}");
        assert_eq!((&hop["DelaySeconds"], attribute(hop, "wirecall-id")), (&900.into(), Some("0")));
    }
    assert_eq!((runs.len(), fixture.queue.len().await, fixture.dlq.len().await), (0, 1, 0));
}

#[tokio::test]
async fn the_last_hop_of_a_delay_runs_when_it_is_due_as_the_first_attempt() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let sent = Instant::now();
    let due = (unix_millis(SECOND * 4) + 1).to_string();
    fixture.queue.put("{}", &[("wirecall-id", "0"), ("wirecall-due", &due)]).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(""), succeed).await;
    fixture.queue.wait_for_len(0).await;

    let [run] = &runs.all()[..] else { panic!("{:?}", runs.ids()) };
    assert!(run.at - sent >= SECOND * 4);
    assert_eq!((run.cx.attempt(), run.cx.header("wirecall-due")), (1, None));
}
