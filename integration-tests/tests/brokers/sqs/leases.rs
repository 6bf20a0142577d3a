//! A message stays invisible for exactly as long as a worker holds it.

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use tokio::time::sleep;
use wirecall::{Context, Fault};
use wirecall_integration_tests::SqsFault;

use super::site::{CHANGE, DELETE, Kind, RECEIVE, SECOND, Site, properties};
use crate::runs::{Gate, Runs, eventually, numbered, succeed};

#[tokio::test]
async fn running_and_buffered_messages_outlast_their_visibility_and_run_once() {
    let site = Site::new(Kind::Standard).await;
    site.send((0..10).map(numbered)).await;
    let runs = Runs::default();
    let slow = async |_| {
        sleep(SECOND * 5).await;
        Ok(())
    };
    let endpoint = site.endpoint("visibility=2s").concurrency(1);
    let _workers = [runs.serve(endpoint.clone(), slow).await, runs.serve(endpoint, slow).await];
    site.queue.reaches(0).await;

    assert_eq!((runs.len(), runs.distinct_ids().len()), (10, 10));
    assert!(runs.all().iter().all(|run| properties(&run.cx).receive_count() == 1));
}

#[tokio::test]
async fn renewals_follow_the_queues_own_visibility_and_end_with_the_settlement() {
    let site = Site::new(Kind::Standard).await;
    site.queue.set(Setting::VisibilityTimeout, "3").await;
    site.send((0..5).map(numbered)).await;
    let gate = Gate::default();
    let _worker = Runs::default().serve(site.endpoint(""), gate.before(|_| true)).await;
    eventually("two rounds of renewals", || site.entries(CHANGE).len() >= 10).await;
    assert!(site.entries(CHANGE).iter().all(|entry| entry["VisibilityTimeout"] == 3));
    assert!(site.mock.requests_for(CHANGE).len() < 10, "the renewals are not batched");

    gate.open();
    site.queue.reaches(0).await;
    let renewals = site.entries(CHANGE).len();
    sleep(SECOND * 3).await;
    assert_eq!(site.entries(CHANGE).len(), renewals);
}

#[tokio::test]
async fn a_late_renewal_does_not_overwrite_a_retrys_delay() {
    let site = Site::new(Kind::Standard).await;
    site.mock.next(1, CHANGE, SqsFault::Delay(SECOND));
    site.send([numbered(0)]).await;
    let (runs, gate) = (Runs::default(), Gate::default());
    let held = gate.before(|_| true);
    let put_off = move |cx: Context| {
        let held = held(cx);
        async move { held.await.and(Err(Fault::retry_after(SECOND * 600, "on purpose"))) }
    };
    let worker = runs.serve(site.endpoint("visibility=4s"), put_off).await;
    eventually("a renewal", || !site.entries(CHANGE).is_empty()).await;
    gate.open();
    eventually("the retry", || worker.status()[0].retried == 1).await;

    sleep(SECOND * 6).await;
    assert_eq!(runs.len(), 1);
    let last = site.entries(CHANGE).pop().unwrap();
    assert!(last["VisibilityTimeout"].as_u64() > Some(590), "{last}");
}

#[tokio::test]
async fn a_lease_that_lapses_is_not_charged_when_the_message_comes_back() {
    let site = Site::new(Kind::Standard).await;
    site.mock.always(CHANGE, SqsFault::InternalError);
    site.send((0..2).map(numbered)).await;
    let (runs, gate) = (Runs::default(), Gate::default());
    let endpoint = site.endpoint("visibility=2s").concurrency(1);
    let worker = runs.serve(endpoint, gate.before(|_| true)).await;
    eventually("the lapses", || worker.status()[0].reconnects >= 2).await;

    site.mock.heal();
    gate.open();
    site.queue.reaches(0).await;
    let buffered = runs.all().into_iter().find(|run| run.cx.id() == "1").unwrap();
    assert!(properties(&buffered.cx).receive_count() > 1);
    assert!(runs.attempts().iter().all(|&attempt| attempt == 1), "{:?}", runs.attempts());
}

#[tokio::test]
async fn a_renewal_that_is_never_answered_is_repeated_within_the_lease() {
    let site = Site::new(Kind::Standard).await;
    site.mock.next(1, CHANGE, SqsFault::Silence);
    site.send([numbered(0)]).await;
    let (runs, gate) = (Runs::default(), Gate::default());
    let _worker = runs.serve(site.endpoint("visibility=8s"), gate.before(|_| true)).await;
    runs.reach(1).await;
    sleep(SECOND * 10).await;
    assert_eq!(runs.len(), 1);
}

#[tokio::test]
async fn a_few_failed_polls_drop_no_lease() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    let (runs, gate) = (Runs::default(), Gate::default());
    let worker = runs.serve(site.endpoint("visibility=3s"), gate.before(|_| true)).await;
    runs.reach(1).await;

    let before = site.mock.requests_for(RECEIVE).len();
    site.mock.next(1, RECEIVE, SqsFault::InternalError);
    site.mock.next(1, RECEIVE, SqsFault::Throttle);
    eventually("later polls", || site.mock.requests_for(RECEIVE).len() > before + 6).await;
    gate.open();
    site.queue.reaches(0).await;
    assert_eq!((runs.len(), worker.status()[0].reconnects), (1, 0));
}

#[tokio::test]
async fn a_delete_that_fails_is_repeated_and_the_message_runs_once() {
    let site = Site::new(Kind::Standard).await;
    for fault in [SqsFault::Silence, SqsFault::FailEntries(vec![0]), SqsFault::InternalError] {
        site.mock.next(1, DELETE, fault);
    }
    site.send([numbered(0)]).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint("request-timeout=2s"), succeed).await;
    site.queue.reaches(0).await;
    assert_eq!((runs.len(), site.entries(DELETE).len()), (1, 4));
}
