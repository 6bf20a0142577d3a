//! Callbacks get a report of each attempt after it is settled, and cannot change its outcome.

use std::{
    future::{Ready, ready},
    sync::Arc,
};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;
use wirecall_core::{Endpoint, Fault, Outcome, Reason, Report};

use crate::harness::{
    Harness, Latch, assert_same, eventually, fail, fail_once, keyed, message, millis,
    reject_if_bad, with_every_field,
};

pub(crate) async fn on_success_gets_the_message_the_attempt_and_the_time_taken(harness: &Harness) {
    let (queue, sent) = (harness.queue().await, with_every_field("failing"));
    queue.send(sent.clone()).await;
    let reports = Reports::default();
    let slow = |cx| async {
        sleep(millis(50)).await;
        fail_once(millis(10))(cx).await
    };
    let worker = queue.serve(queue.endpoint().on_success(reports.recorder()), slow).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    let [report] = reports.take();
    assert_eq!((report.outcome(), report.attempt()), (Outcome::Handled, 2));
    assert!(report.fault().is_none() && report.elapsed() >= millis(50), "{report:#?}");
    assert_same(report.message(), &sent);
}

pub(crate) async fn on_failure_tells_a_retry_from_the_end(harness: &Harness) {
    let (queue, wait) = (harness.queue().await, millis(50));
    queue.send(message("order")).await;
    let reports = Reports::default();
    let endpoint = queue.endpoint().attempts(2).backoff(wait, wait).on_failure(reports.recorder());
    let worker = queue.serve(endpoint, fail).await;
    worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
    worker.shutdown().await;

    let [first, last] = reports.take();
    assert_eq!((first.outcome(), first.attempt()), (Outcome::Retrying(wait), 1));
    assert_eq!((last.outcome(), last.attempt()), (Outcome::DeadLettered(Reason::Exhausted), 2));
    assert_eq!(last.fault().map(Fault::to_string).as_deref(), Some("out of stock"));
}

pub(crate) async fn a_callback_runs_after_the_settlement_and_holds_up_nothing(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(["good", "bad", "last"].map(|id| keyed(id, "key"))).await;
    let reports = Reports::default();
    let record = reports.recorder();
    let endpoint = on_success_and_failure(queue.endpoint().concurrency(1), move |report| {
        let recorded = record(report);
        async move { _ = tokio::join!(recorded, latch.wait_then_succeed()) }
    });
    let worker = queue.serve(endpoint, reject_if_bad).await;
    eventually("three callbacks are waiting", || reports.0.lock().len() == 3).await;

    let status = worker.status();
    assert_eq!((status.handled, status.dead_lettered), (2, 1), "they are not settled yet");
    let [letter] = queue.take_dead_letters().await;
    assert_eq!(letter.message().id(), Some("bad"));
    worker.shutdown_and(|| latch.open()).await;
}

pub(crate) async fn a_callback_that_panics_changes_nothing(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(["good", "bad", "last"].map(|id| keyed(id, "key"))).await;
    let reports = Reports::default();
    let endpoint = on_success_and_failure(queue.endpoint(), |_| async { panic!("on purpose") });
    let worker =
        queue.serve(on_success_and_failure(endpoint, reports.recorder()), reject_if_bad).await;
    queue.history.until_handled("last").await;
    let status = worker.shutdown().await;

    assert_eq!((status.handled, status.retried, status.dead_lettered), (2, 0, 1));
    reports.take::<3>();
    queue.history.assert_each_ran_once();
    queue.assert_empty().await;
}

pub(crate) async fn report_to_posts_each_outcome_to_another_address(harness: &Harness) {
    let (queue, outcomes) = (harness.queue().await, harness.queue().await);
    queue.send_all([message("bad"), keyed("good", "key").with_op("Orders.place")]).await;
    let worker = queue.serve(queue.endpoint().report_to(&outcomes.address), reject_if_bad).await;
    worker.until("both are settled", |status| status.handled + status.dead_lettered == 2).await;
    let source = worker.shutdown().await.address;

    let posted = outcomes.take(2).await;
    let posted = posted.iter().map(|report| {
        let mut report: Value = serde_json::from_slice(report.body()).expect("it is not JSON");
        assert!(report["elapsed_ms"].take().is_number(), "it has no time taken");
        report
    });
    let mut posted = Vec::from_iter(posted);
    posted.sort_by_key(|report| report["id"].to_string());
    let bad = json!({
        "id": "bad", "op": null, "key": null, "outcome": "dead-lettered", "reason": "rejected",
        "error": "bad", "attempt": 1, "elapsed_ms": null, "source": source, "version": 1,
    });
    let good = json!({
        "id": "good", "op": "Orders.place", "key": "key", "outcome": "handled", "reason": null,
        "error": null, "attempt": 1, "elapsed_ms": null, "source": source, "version": 1,
    });
    assert_eq!(posted, [bad, good]);
}

fn on_success_and_failure<F, Fut>(endpoint: Endpoint, callback: F) -> Endpoint
where
    F: Fn(Report) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output = ()> + Send + 'static,
{
    endpoint.on_success(callback.clone()).on_failure(callback)
}

#[derive(Default)]
struct Reports(Arc<Mutex<Vec<Report>>>);

impl Reports {
    /// Returns a callback that records each report.
    fn recorder(&self) -> impl Fn(Report) -> Ready<()> + Clone + use<> {
        let reports = Arc::clone(&self.0);
        move |report| {
            reports.lock().push(report);
            ready(())
        }
    }

    /// Returns the reports, sorted by attempt, and asserts that there are `N`.
    #[track_caller]
    fn take<const N: usize>(self) -> [Report; N] {
        let mut reports = self.0.lock().clone();
        reports.sort_by_key(Report::attempt);
        reports.try_into().unwrap_or_else(|all| panic!("expected {N} callbacks: {all:#?}"))
    }
}
