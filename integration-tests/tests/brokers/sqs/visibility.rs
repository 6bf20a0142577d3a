//! A message stays invisible for exactly as long as a worker holds it.

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use tokio::time::sleep;
use wirecall::{Context, Fault};
use wirecall_integration_tests::SqsFault;

use super::fixture::{
    CHANGE_VISIBILITY, DELETE, QueueFixture, QueueType, RECEIVE, SECOND, properties,
};
use crate::harness::{HandlerRuns, Latch, eventually, numbered, succeed};

#[tokio::test]
async fn running_and_buffered_messages_outlast_their_visibility_and_run_once() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send((0..10).map(numbered)).await;
    let runs = HandlerRuns::default();
    let slow = async |_| {
        sleep(SECOND * 5).await;
        Ok(())
    };
    let endpoint = fixture.endpoint("visibility=2s").concurrency(1);
    let _workers = [runs.serve(endpoint.clone(), slow).await, runs.serve(endpoint, slow).await];
    fixture.queue.wait_for_len(0).await;

    assert_eq!((runs.len(), runs.distinct_ids().len()), (10, 10));
    assert!(runs.all().iter().all(|run| properties(&run.cx).receive_count() == 1));
}

#[tokio::test]
async fn extensions_use_the_queues_visibility_timeout_and_end_with_the_settlement() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.queue.set(Setting::VisibilityTimeout, "3").await;
    fixture.send((0..5).map(numbered)).await;
    let latch = Latch::default();
    let _worker =
        HandlerRuns::default().serve(fixture.endpoint(""), latch.blocking(|_| true)).await;
    eventually("two rounds of extensions", || fixture.entries(CHANGE_VISIBILITY).len() >= 10).await;
    assert!(fixture.entries(CHANGE_VISIBILITY).iter().all(|entry| entry["VisibilityTimeout"] == 3));
    assert!(
        fixture.mock.requests_for(CHANGE_VISIBILITY).len() < 10,
        "the extensions are not batched"
    );

    latch.open();
    fixture.queue.wait_for_len(0).await;
    let extensions = fixture.entries(CHANGE_VISIBILITY).len();
    sleep(SECOND * 3).await;
    assert_eq!(fixture.entries(CHANGE_VISIBILITY).len(), extensions);
}

#[tokio::test]
async fn a_late_extension_does_not_overwrite_a_retrys_delay() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject(1, CHANGE_VISIBILITY, SqsFault::Delay(SECOND));
    fixture.send([numbered(0)]).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let held = latch.blocking(|_| true);
    let retry_later = move |cx: Context| {
        let held = held(cx);
        async move { held.await.and(Err(Fault::retry_after(SECOND * 600, "on purpose"))) }
    };
    let worker = runs.serve(fixture.endpoint("visibility=4s"), retry_later).await;
    eventually("an extension", || !fixture.entries(CHANGE_VISIBILITY).is_empty()).await;
    latch.open();
    eventually("the retry", || worker.status()[0].retried == 1).await;

    sleep(SECOND * 6).await;
    assert_eq!(runs.len(), 1);
    let last = fixture.entries(CHANGE_VISIBILITY).pop().unwrap();
    assert!(last["VisibilityTimeout"].as_u64() > Some(590), "{last}");
}

#[tokio::test]
async fn an_expired_visibility_timeout_does_not_count_as_an_attempt() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject_always(CHANGE_VISIBILITY, SqsFault::InternalError);
    fixture.send((0..2).map(numbered)).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let endpoint = fixture.endpoint("visibility=2s").concurrency(1);
    let worker = runs.serve(endpoint, latch.blocking(|_| true)).await;
    eventually("the visibility timeouts to expire", || worker.status()[0].reconnects >= 2).await;

    fixture.mock.clear_faults();
    latch.open();
    fixture.queue.wait_for_len(0).await;
    let buffered = runs.all().into_iter().find(|run| run.cx.id() == "1").unwrap();
    assert!(properties(&buffered.cx).receive_count() > 1);
    assert!(runs.attempts().iter().all(|&attempt| attempt == 1), "{:?}", runs.attempts());
}

#[tokio::test]
async fn an_extension_with_no_response_is_repeated_before_the_visibility_timeout_expires() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject(1, CHANGE_VISIBILITY, SqsFault::NoResponse);
    fixture.send([numbered(0)]).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let _worker = runs.serve(fixture.endpoint("visibility=8s"), latch.blocking(|_| true)).await;
    runs.wait_for(1).await;
    sleep(SECOND * 10).await;
    assert_eq!(runs.len(), 1);
}

#[tokio::test]
async fn a_few_failed_polls_cause_no_redelivery() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let worker = runs.serve(fixture.endpoint("visibility=3s"), latch.blocking(|_| true)).await;
    runs.wait_for(1).await;

    let before = fixture.mock.requests_for(RECEIVE).len();
    fixture.mock.inject(1, RECEIVE, SqsFault::InternalError);
    fixture.mock.inject(1, RECEIVE, SqsFault::Throttle);
    eventually("later polls", || fixture.mock.requests_for(RECEIVE).len() > before + 6).await;
    latch.open();
    fixture.queue.wait_for_len(0).await;
    assert_eq!((runs.len(), worker.status()[0].reconnects), (1, 0));
}

#[tokio::test]
async fn a_delete_that_fails_is_repeated_and_the_message_runs_once() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    for fault in [SqsFault::NoResponse, SqsFault::FailEntries(vec![0]), SqsFault::InternalError] {
        fixture.mock.inject(1, DELETE, fault);
    }
    fixture.send([numbered(0)]).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint("request-timeout=2s"), succeed).await;
    fixture.queue.wait_for_len(0).await;
    assert_eq!((runs.len(), fixture.entries(DELETE).len()), (1, 4));
}
