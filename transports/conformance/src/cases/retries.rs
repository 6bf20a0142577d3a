//! A failed message runs again: so many times, and never early.

use std::time::Duration;

use wirecall_core::{Context, Fault, Message, Reason};

use crate::rig::{Rig, fail, fail_once, hang, keyed, message, millis, reject};

/// The core retries the two in different ways.
const BOTH: [&str; 2] = ["failing", "failing-keyed"];

fn both() -> [Message; 2] {
    [message(BOTH[0]), keyed(BOTH[1], "key")]
}

pub(crate) async fn a_failing_message_runs_exactly_its_attempts(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all(both()).await;
    let worker = queue.serve(queue.endpoint().attempts(6), fail).await;
    worker.until("both are dead-lettered", |status| status.dead_lettered == 2).await;
    assert_eq!(worker.shutdown().await.retried, 10);

    for (id, letter) in BOTH.into_iter().zip(queue.take_dead_letters::<2>().await) {
        assert_eq!(queue.journal.attempts_of(id), [1, 2, 3, 4, 5, 6], "the attempts of `{id}`");
        assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 6));
    }
    queue.assert_empty().await;
}

pub(crate) async fn a_retry_that_succeeds_is_the_last(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all(both()).await;
    let worker = queue.serve(queue.endpoint(), fail_once(Duration::ZERO)).await;
    queue.journal.until_all_handled().await;
    worker.shutdown().await;

    for id in BOTH {
        assert_eq!(queue.journal.attempts_of(id), [1, 2], "the attempts of `{id}`");
    }
    queue.assert_empty().await;
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn a_retry_never_comes_before_its_back_off(rig: &Rig) {
    let (queue, wait) = (rig.queue().await, millis(300));
    queue.send_all(both()).await;
    let worker = queue.serve(queue.endpoint().attempts(3).backoff(wait, wait), fail).await;
    worker.until("both are dead-lettered", |status| status.dead_lettered == 2).await;
    worker.shutdown().await;

    BOTH.iter().for_each(|id| queue.journal.assert_waited(id, wait));
}

pub(crate) async fn a_fault_can_name_its_own_wait(rig: &Rig) {
    let queue = rig.queue().await;
    let wait = queue.capabilities.shortest_wait + millis(700);
    queue.send_all(both()).await;
    let worker = queue.serve(queue.endpoint(), fail_once(wait)).await;
    queue.journal.until_all_handled().await;
    worker.shutdown().await;

    BOTH.iter().for_each(|id| queue.journal.assert_waited(id, wait));
}

pub(crate) async fn a_waiting_retry_holds_no_handler_slot(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all(both().into_iter().chain([message("other")])).await;
    let worker = queue.serve(queue.endpoint().concurrency(1), fail_once(queue.long_wait())).await;
    queue.journal.until_all_handled().await;
    worker.shutdown().await;

    let attempts = Vec::from_iter(queue.journal.runs().iter().map(|run| run.attempt));
    let order = queue.journal.order();
    assert_eq!(attempts, [1, 1, 1, 2, 2], "a first attempt waited for a retry: {order:?}");
}

pub(crate) async fn a_permanent_fault_skips_the_retries(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all(both()).await;
    let worker = queue.serve(queue.endpoint(), reject).await;
    worker.until("both are dead-lettered", |status| status.dead_lettered == 2).await;
    worker.shutdown().await;

    queue.journal.assert_each_ran_once();
    for letter in queue.take_dead_letters::<2>().await {
        assert_eq!((letter.reason(), letter.attempts()), (Reason::Rejected, 1));
    }
}

pub(crate) async fn a_timeout_is_a_fault_of_that_message_alone(rig: &Rig) {
    assert_fails_alone(rig, hang, "timed out").await;
}

pub(crate) async fn a_panic_is_a_fault_of_that_message_alone(rig: &Rig) {
    assert_fails_alone(rig, |_| async { panic!("on purpose") }, "panicked: on purpose").await;
}

async fn assert_fails_alone<Fut>(rig: &Rig, misbehave: fn(Context) -> Fut, error: &str)
where
    Fut: Future<Output = Result<(), Fault>> + Send + 'static,
{
    let queue = rig.queue().await;
    queue.send_all([keyed("failing", "key"), keyed("next", "key")]).await;
    let endpoint = queue.endpoint().concurrency(1).attempts(2).timeout(millis(100));
    let handler = move |cx: Context| async move {
        if cx.id() == "failing" { misbehave(cx).await } else { Ok(()) }
    };
    let worker = queue.serve(endpoint, handler).await;
    worker.until("both are settled", |status| status.handled + status.dead_lettered == 2).await;
    worker.shutdown().await;

    queue.journal.assert_order(&["failing", "failing", "next"]);
    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 2));
    assert!(letter.error().contains(error), "the fault reads: {}", letter.error());
}
