//! SQS bills by request, so these tests count requests.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::sleep;
use wirecall::Endpoint;

use super::fixture::{QueueFixture, QueueType, RECEIVE, SECOND};
use crate::harness::{HandlerRuns, eventually, numbered, succeed};

const MESSAGES: usize = 2000;

/// Counts every request from the worker's start to the last delete.
async fn assert_few_requests_per_message(kind: QueueType, work: Duration) {
    let fixture = QueueFixture::new(kind).await;
    let handler = move |_| async move {
        if !work.is_zero() {
            sleep(work).await;
        }
        Ok(())
    };
    let endpoint = Endpoint::new(fixture.address("request-timeout=30s")).concurrency(32);
    let worker = HandlerRuns::default().serve(endpoint, handler).await;
    let messages = (0..MESSAGES).map(|n| match kind {
        QueueType::Standard => numbered(n),
        QueueType::Fifo => numbered(n).with_key(format!("key-{}", n % 200)),
    });
    crate::harness::send(&fixture.address("request-timeout=30s"), messages).await;
    eventually("the deletes", || worker.status()[0].handled == MESSAGES as u64).await;

    let mut counts = BTreeMap::<_, usize>::new();
    for request in fixture.mock.requests() {
        *counts.entry(request.action.clone()).or_default() += 1;
    }
    let each = counts.values().sum::<usize>() as f64 / MESSAGES as f64;
    println!("{kind:?}, {work:?} of work: {each:.3} requests a message, {counts:?}");
    assert!(each <= 0.35, "{each} requests a message");
}

#[tokio::test]
async fn instant_handlers_on_a_standard_queue_stay_within_the_budget() {
    assert_few_requests_per_message(QueueType::Standard, Duration::ZERO).await;
}

#[tokio::test]
async fn slower_handlers_on_a_standard_queue_stay_within_the_budget() {
    assert_few_requests_per_message(QueueType::Standard, SECOND / 20).await;
}

#[tokio::test]
async fn instant_handlers_on_a_fifo_queue_stay_within_the_budget() {
    assert_few_requests_per_message(QueueType::Fifo, Duration::ZERO).await;
}

#[tokio::test]
async fn slower_handlers_on_a_fifo_queue_stay_within_the_budget() {
    assert_few_requests_per_message(QueueType::Fifo, SECOND / 20).await;
}

#[tokio::test]
async fn an_idle_worker_has_one_poll_of_twenty_seconds_and_asks_nothing_else() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let endpoint = Endpoint::new(fixture.address("")).concurrency(256);
    let _worker = HandlerRuns::default().serve(endpoint, succeed).await;
    let at_start = fixture.mock.requests().len();
    sleep(SECOND * 4).await;

    let [poll] = &fixture.mock.requests()[at_start..] else {
        panic!("{:#?}", fixture.mock.requests());
    };
    assert_eq!((poll.action.as_str(), &poll.body["WaitTimeSeconds"]), (RECEIVE, &20.into()));
    assert_eq!(fixture.mock.open_polls(), 1);
}
