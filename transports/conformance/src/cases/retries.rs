//! A failed message runs again, up to its limit of attempts and never before its back-off has
//! passed.

use std::time::Duration;

use wirecall_core::{Context, Fault, Message, Reason};

use crate::harness::{Harness, fail, fail_once, hang, keyed, message, millis, reject};

/// The ids of an unkeyed and a keyed message. The core retries the two kinds in different ways.
const BOTH_IDS: [&str; 2] = ["failing", "failing-keyed"];

fn unkeyed_and_keyed() -> [Message; 2] {
    [message(BOTH_IDS[0]), keyed(BOTH_IDS[1], "key")]
}

pub(crate) async fn a_failing_message_runs_exactly_its_attempts(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(unkeyed_and_keyed()).await;
    let worker = queue.serve(queue.endpoint().attempts(6), fail).await;
    worker.until("both are dead-lettered", |status| status.dead_lettered == 2).await;
    assert_eq!(worker.shutdown().await.retried, 10);

    for (id, letter) in BOTH_IDS.into_iter().zip(queue.take_dead_letters::<2>().await) {
        assert_eq!(queue.history.attempts_of(id), [1, 2, 3, 4, 5, 6], "the attempts of `{id}`");
        assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 6));
    }
    queue.assert_empty().await;
}

pub(crate) async fn a_retry_that_succeeds_is_the_last(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(unkeyed_and_keyed()).await;
    let worker = queue.serve(queue.endpoint(), fail_once(Duration::ZERO)).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    for id in BOTH_IDS {
        assert_eq!(queue.history.attempts_of(id), [1, 2], "the attempts of `{id}`");
    }
    queue.assert_empty().await;
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn a_retry_never_comes_before_its_back_off(harness: &Harness) {
    let (queue, wait) = (harness.queue().await, millis(300));
    queue.send_all(unkeyed_and_keyed()).await;
    let worker = queue.serve(queue.endpoint().attempts(3).backoff(wait, wait), fail).await;
    worker.until("both are dead-lettered", |status| status.dead_lettered == 2).await;
    worker.shutdown().await;

    BOTH_IDS.iter().for_each(|id| queue.history.assert_waited(id, wait));
}

pub(crate) async fn a_fault_can_name_its_own_wait(harness: &Harness) {
    let queue = harness.queue().await;
    let wait = queue.capabilities.shortest_wait + millis(700);
    queue.send_all(unkeyed_and_keyed()).await;
    let worker = queue.serve(queue.endpoint(), fail_once(wait)).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    BOTH_IDS.iter().for_each(|id| queue.history.assert_waited(id, wait));
}

pub(crate) async fn a_waiting_retry_holds_no_handler_slot(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(unkeyed_and_keyed().into_iter().chain([message("other")])).await;
    let worker = queue.serve(queue.endpoint().concurrency(1), fail_once(queue.long_wait())).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    let attempts = Vec::from_iter(queue.history.runs().iter().map(|run| run.attempt));
    let order = queue.history.order();
    assert_eq!(attempts, [1, 1, 1, 2, 2], "a first attempt waited for a retry: {order:?}");
}

pub(crate) async fn a_permanent_fault_skips_the_retries(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(unkeyed_and_keyed()).await;
    let worker = queue.serve(queue.endpoint(), reject).await;
    worker.until("both are dead-lettered", |status| status.dead_lettered == 2).await;
    worker.shutdown().await;

    queue.history.assert_each_ran_once();
    for letter in queue.take_dead_letters::<2>().await {
        assert_eq!((letter.reason(), letter.attempts()), (Reason::Rejected, 1));
    }
}

pub(crate) async fn a_timeout_is_a_fault_of_that_message_alone(harness: &Harness) {
    assert_fails_alone(harness, hang, "timed out").await;
}

pub(crate) async fn a_panic_is_a_fault_of_that_message_alone(harness: &Harness) {
    assert_fails_alone(harness, |_| async { panic!("on purpose") }, "panicked: on purpose").await;
}

async fn assert_fails_alone<Fut>(harness: &Harness, misbehave: fn(Context) -> Fut, error: &str)
where
    Fut: Future<Output = Result<(), Fault>> + Send + 'static,
{
    let queue = harness.queue().await;
    queue.send_all([keyed("failing", "key"), keyed("next", "key")]).await;
    let endpoint = queue.endpoint().concurrency(1).attempts(2).timeout(millis(100));
    let handler = move |cx: Context| async move {
        if cx.id() == "failing" { misbehave(cx).await } else { Ok(()) }
    };
    let worker = queue.serve(endpoint, handler).await;
    worker.until("both are settled", |status| status.handled + status.dead_lettered == 2).await;
    worker.shutdown().await;

    queue.history.assert_order(&["failing", "failing", "next"]);
    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 2));
    assert!(letter.error().contains(error), "the fault reads: {}", letter.error());
}
