//! Long polls: how many are open, how much they take, and what happens when they fail.

use std::time::SystemTime;

use tokio::time::sleep;
use wirecall::{Endpoint, ErrorKind, Health};
use wirecall_integration_tests::SqsFault;

use super::fixture::{QueueFixture, QueueType, RECEIVE, SECOND, properties};
use crate::harness::{HandlerRuns, eventually, hang, numbered, succeed, wait_for_health};

#[tokio::test]
async fn free_capacity_opens_more_polls_up_to_the_setting() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send((0..300).map(numbered)).await;
    fixture.mock.inject_always(RECEIVE, SqsFault::Delay(SECOND / 5));
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint("polls=4").concurrency(64), succeed).await;
    runs.wait_for(300).await;
    assert_eq!(fixture.mock.max_open_polls(), 4);
}

#[tokio::test]
async fn after_a_backlog_the_polls_go_back_to_one() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send((0..300).map(numbered)).await;
    let _worker = HandlerRuns::default().serve(fixture.endpoint("").concurrency(64), succeed).await;
    fixture.queue.wait_for_len(0).await;

    let alone = || {
        let polls = fixture.mock.requests_for(RECEIVE);
        let last: Vec<_> = polls.iter().rev().take_while(|poll| poll.open_polls == 1).collect();
        last.last().is_some_and(|first| first.at.elapsed() > SECOND * 3)
    };
    eventually("three seconds of single polls", alone).await;
    assert!(fixture.mock.max_open_polls() > 1);
}

#[tokio::test]
async fn a_busy_worker_leaves_the_backlog_to_others() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send((0..50).map(numbered)).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint("").concurrency(2), hang).await;
    runs.wait_for(2).await;
    sleep(SECOND * 2).await;
    let taken = fixture.queue.in_flight().await;
    assert!(taken <= 4, "two stuck handlers hold {taken} messages");
}

#[tokio::test]
async fn a_receive_that_never_returns_is_given_up_soon_after_the_wait() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint("request-timeout=2s"), succeed).await;
    let before = fixture.mock.requests_for(RECEIVE).len();
    fixture.mock.inject(1, RECEIVE, SqsFault::NoResponse);
    eventually("another poll", || fixture.mock.requests_for(RECEIVE).len() > before + 1).await;

    let polls = fixture.mock.requests_for(RECEIVE);
    let silence = polls[before + 1].at - polls[before].at;
    assert!((SECOND * 2..SECOND * 10).contains(&silence), "{silence:?}");
    fixture.send([numbered(0)]).await;
    runs.wait_for(1).await;
}

#[tokio::test]
async fn starting_and_stopping_leaves_no_poll_behind() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    for _ in 0..10 {
        let worker =
            HandlerRuns::default().serve(Endpoint::new(fixture.address("polls=1")), succeed).await;
        let long_poll_is_open = || {
            let last = fixture.mock.requests().pop().unwrap();
            last.body["WaitTimeSeconds"] == 20 && fixture.mock.open_polls() > 0
        };
        eventually("a long poll", long_poll_is_open).await;
        worker.shutdown().await.unwrap();
    }
    let requests = fixture.mock.requests().len();
    sleep(SECOND).await;
    assert_eq!((fixture.mock.max_open_polls(), fixture.mock.open_polls()), (1, 0));
    assert_eq!(fixture.mock.requests().len(), requests);
}

#[tokio::test]
async fn a_message_received_during_shutdown_is_released_without_using_an_attempt() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint("visibility=1h"), succeed).await;
    let before = fixture.mock.requests_for(RECEIVE).len();
    fixture.mock.inject(1, RECEIVE, SqsFault::Delay(SECOND));
    eventually("a poll", || fixture.mock.requests_for(RECEIVE).len() > before).await;

    let (stopped, _) = tokio::join!(worker.shutdown(), fixture.queue.put("late", &[]));
    stopped.unwrap();
    assert_eq!((runs.len(), fixture.queue.in_flight().await), (0, 0));

    let _worker = runs.serve(fixture.endpoint(""), succeed).await;
    runs.wait_for(1).await;
    assert_eq!(runs.attempts(), [1]);
}

#[tokio::test]
async fn a_denied_receive_fails_the_start() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject_always(RECEIVE, SqsFault::Deny);
    let error = fixture.start_error("").await;
    assert_eq!(error.kind(), ErrorKind::Denied);
    assert!(error.to_string().contains("ReceiveMessage"), "{error}");
}

#[tokio::test]
async fn access_that_is_withdrawn_shows_in_the_health_until_it_is_back() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(""), succeed).await;
    fixture.mock.inject_always(RECEIVE, SqsFault::Deny);
    wait_for_health(&worker, Health::Reconnecting).await;
    assert_eq!(worker.status()[0].error.as_ref().unwrap().kind(), ErrorKind::Denied);

    fixture.mock.clear_faults();
    fixture.send([numbered(0)]).await;
    runs.wait_for(1).await;
    wait_for_health(&worker, Health::Consuming).await;
}

#[tokio::test]
async fn a_queue_that_is_deleted_shows_in_the_health() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let worker = HandlerRuns::default().serve(fixture.endpoint("provision=false"), succeed).await;
    fixture.queue.delete().await;
    wait_for_health(&worker, Health::Reconnecting).await;
    assert_eq!(worker.status()[0].error.as_ref().unwrap().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_handler_sees_its_messages_system_attributes() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let before = SystemTime::now() - SECOND;
    let id = fixture.queue.put("text", &[("wirecall-id", "ours")]).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(""), succeed).await;
    runs.wait_for(1).await;

    let cx = runs.all().remove(0).cx;
    let known = properties(&cx);
    assert_eq!((cx.id(), known.message_id()), ("ours", id.as_str()));
    assert_eq!((known.receive_count(), known.group_id()), (1, None));
    assert!((before..SystemTime::now()).contains(&known.sent_at().unwrap()));
}
