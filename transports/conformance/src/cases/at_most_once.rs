//! With `at_most_once`, a message is durably acked before its handler runs.

use wirecall_core::Reason;

use crate::harness::{
    Harness, Latch, assert_same, fail, hang, key_sequences, numbered, succeed, with_every_field,
    without_fault_header,
};

pub(crate) async fn every_message_runs_once_and_in_key_order(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(numbered("order", 40).into_iter().chain(key_sequences(4, 10))).await;
    let worker = queue.serve(queue.endpoint().at_most_once(), succeed).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    queue.history.assert_each_ran_once();
    queue.history.assert_keys_ran_in_order();
    queue.assert_empty().await;
}

pub(crate) async fn an_abrupt_stop_loses_what_was_running_and_nothing_else(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(numbered("order", 10)).await;
    let worker = queue.serve(queue.endpoint().at_most_once().concurrency(2), hang).await;
    worker.until("two run", |_| queue.history.runs().len() == 2).await;
    worker.crash().await;

    let started = queue.history.order();
    started.iter().for_each(|id| queue.history.expect_gone(id));
    for left in queue.take(8).await {
        assert!(started.iter().all(|id| left.id() != Some(id)), "{left:?} would run twice");
    }
}

pub(crate) async fn a_failure_is_dead_lettered_after_one_attempt(harness: &Harness) {
    let (queue, sent) = (harness.queue().await, with_every_field("order"));
    queue.send(sent.clone()).await;
    let worker = queue.serve(queue.endpoint().at_most_once().attempts(5), fail).await;
    worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
    worker.shutdown().await;

    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 1));
    assert_same(&without_fault_header(&letter), &sent);
    queue.history.assert_each_ran_once();
    queue.assert_empty().await;
}

pub(crate) async fn a_shutdown_loses_no_unstarted_message(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(numbered("order", 20)).await;
    let endpoint = queue.endpoint().at_most_once().concurrency(2);
    let worker = queue.serve(endpoint, move |_| latch.wait_then_succeed()).await;
    worker.until("two run and more wait", |status| status.running == 2 && status.held > 2).await;
    let status = worker.shutdown_and(|| latch.open()).await;
    assert_eq!(status.handled, 2, "only the running messages should finish");

    queue.handle_remaining().await;
    queue.history.assert_each_ran_once();
}
