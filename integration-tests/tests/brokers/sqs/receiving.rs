//! Long polls: how many are open, how much they take, and what happens when they fail.

use std::time::SystemTime;

use tokio::time::sleep;
use wirecall::{Endpoint, ErrorKind, Health};
use wirecall_integration_tests::SqsFault;

use super::site::{Kind, RECEIVE, SECOND, Site, properties};
use crate::runs::{Runs, becomes, eventually, hang, numbered, succeed};

#[tokio::test]
async fn free_capacity_opens_more_polls_up_to_the_setting() {
    let site = Site::new(Kind::Standard).await;
    site.send((0..300).map(numbered)).await;
    site.mock.always(RECEIVE, SqsFault::Delay(SECOND / 5));
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint("polls=4").concurrency(64), succeed).await;
    runs.reach(300).await;
    assert_eq!(site.mock.most_open_polls(), 4);
}

#[tokio::test]
async fn after_a_backlog_the_polls_go_back_to_one() {
    let site = Site::new(Kind::Standard).await;
    site.send((0..300).map(numbered)).await;
    let _worker = Runs::default().serve(site.endpoint("").concurrency(64), succeed).await;
    site.queue.reaches(0).await;

    let alone = || {
        let polls = site.mock.requests_for(RECEIVE);
        let last: Vec<_> = polls.iter().rev().take_while(|poll| poll.open_polls == 1).collect();
        last.last().is_some_and(|first| first.at.elapsed() > SECOND * 3)
    };
    eventually("three seconds of single polls", alone).await;
    assert!(site.mock.most_open_polls() > 1);
}

#[tokio::test]
async fn a_busy_worker_leaves_the_backlog_to_others() {
    let site = Site::new(Kind::Standard).await;
    site.send((0..50).map(numbered)).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint("").concurrency(2), hang).await;
    runs.reach(2).await;
    sleep(SECOND * 2).await;
    let taken = site.queue.in_flight().await;
    assert!(taken <= 4, "two stuck handlers hold {taken} messages");
}

#[tokio::test]
async fn a_receive_that_never_returns_is_given_up_soon_after_the_wait() {
    let site = Site::new(Kind::Standard).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint("request-timeout=2s"), succeed).await;
    let before = site.mock.requests_for(RECEIVE).len();
    site.mock.next(1, RECEIVE, SqsFault::Silence);
    eventually("another poll", || site.mock.requests_for(RECEIVE).len() > before + 1).await;

    let polls = site.mock.requests_for(RECEIVE);
    let silence = polls[before + 1].at - polls[before].at;
    assert!((SECOND * 2..SECOND * 10).contains(&silence), "{silence:?}");
    site.send([numbered(0)]).await;
    runs.reach(1).await;
}

#[tokio::test]
async fn starting_and_stopping_leaves_no_poll_behind() {
    let site = Site::new(Kind::Standard).await;
    for _ in 0..10 {
        let worker = Runs::default().serve(Endpoint::new(site.address("polls=1")), succeed).await;
        let long_poll_is_open = || {
            let last = site.mock.requests().pop().unwrap();
            last.body["WaitTimeSeconds"] == 20 && site.mock.open_polls() > 0
        };
        eventually("a long poll", long_poll_is_open).await;
        worker.shutdown().await.unwrap();
    }
    let requests = site.mock.requests().len();
    sleep(SECOND).await;
    assert_eq!((site.mock.most_open_polls(), site.mock.open_polls()), (1, 0));
    assert_eq!(site.mock.requests().len(), requests);
}

#[tokio::test]
async fn what_a_poll_catches_during_shutdown_is_given_back_uncharged() {
    let site = Site::new(Kind::Standard).await;
    let runs = Runs::default();
    let worker = runs.serve(site.endpoint("visibility=1h"), succeed).await;
    let before = site.mock.requests_for(RECEIVE).len();
    site.mock.next(1, RECEIVE, SqsFault::Delay(SECOND));
    eventually("a poll", || site.mock.requests_for(RECEIVE).len() > before).await;

    let (stopped, _) = tokio::join!(worker.shutdown(), site.queue.put("late", &[]));
    stopped.unwrap();
    assert_eq!((runs.len(), site.queue.in_flight().await), (0, 0));

    let _worker = runs.serve(site.endpoint(""), succeed).await;
    runs.reach(1).await;
    assert_eq!(runs.attempts(), [1]);
}

#[tokio::test]
async fn a_denied_receive_fails_the_start() {
    let site = Site::new(Kind::Standard).await;
    site.mock.always(RECEIVE, SqsFault::Deny);
    let error = site.start_error("").await;
    assert_eq!(error.kind(), ErrorKind::Denied);
    assert!(error.to_string().contains("ReceiveMessage"), "{error}");
}

#[tokio::test]
async fn access_that_is_withdrawn_shows_in_the_health_until_it_is_back() {
    let site = Site::new(Kind::Standard).await;
    let runs = Runs::default();
    let worker = runs.serve(site.endpoint(""), succeed).await;
    site.mock.always(RECEIVE, SqsFault::Deny);
    becomes(&worker, Health::Reconnecting).await;
    assert_eq!(worker.status()[0].error.as_ref().unwrap().kind(), ErrorKind::Denied);

    site.mock.heal();
    site.send([numbered(0)]).await;
    runs.reach(1).await;
    becomes(&worker, Health::Consuming).await;
}

#[tokio::test]
async fn a_queue_that_is_deleted_shows_in_the_health() {
    let site = Site::new(Kind::Standard).await;
    let worker = Runs::default().serve(site.endpoint("provision=false"), succeed).await;
    site.queue.delete().await;
    becomes(&worker, Health::Reconnecting).await;
    assert_eq!(worker.status()[0].error.as_ref().unwrap().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_handler_sees_what_sqs_knows_of_its_message() {
    let site = Site::new(Kind::Standard).await;
    let before = SystemTime::now() - SECOND;
    let id = site.queue.put("text", &[("wirecall-id", "ours")]).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint(""), succeed).await;
    runs.reach(1).await;

    let cx = runs.all().remove(0).cx;
    let known = properties(&cx);
    assert_eq!((cx.id(), known.message_id()), ("ours", id.as_str()));
    assert_eq!((known.receive_count(), known.group_id()), (1, None));
    assert!((before..SystemTime::now()).contains(&known.sent_at().unwrap()));
}
