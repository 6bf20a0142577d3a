//! On request, a message is settled, durably, before its handler.

use wirecall_core::Reason;

use crate::rig::{
    Gate, Rig, assert_same, chains, fail, hang, numbered, original, succeed, with_every_field,
};

pub(crate) async fn every_message_runs_once_and_in_key_order(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all(numbered("order", 40).into_iter().chain(chains(4, 10))).await;
    let worker = queue.serve(queue.endpoint().at_most_once(), succeed).await;
    queue.journal.until_all_handled().await;
    worker.shutdown().await;

    queue.journal.assert_each_ran_once();
    queue.journal.assert_keys_ran_in_order();
    queue.assert_empty().await;
}

pub(crate) async fn an_abrupt_stop_loses_what_was_running_and_nothing_else(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all(numbered("order", 10)).await;
    let worker = queue.serve(queue.endpoint().at_most_once().concurrency(2), hang).await;
    worker.until("two run", |_| queue.journal.runs().len() == 2).await;
    worker.crash().await;

    let started = queue.journal.order();
    started.iter().for_each(|id| queue.journal.write_off(id));
    for left in queue.take(8).await {
        assert!(started.iter().all(|id| left.id() != Some(id)), "{left:?} would run twice");
    }
}

pub(crate) async fn a_failure_is_dead_lettered_after_one_attempt(rig: &Rig) {
    let (queue, sent) = (rig.queue().await, with_every_field("order"));
    queue.send(sent.clone()).await;
    let worker = queue.serve(queue.endpoint().at_most_once().attempts(5), fail).await;
    worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
    worker.shutdown().await;

    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 1));
    assert_same(&original(&letter), &sent);
    queue.journal.assert_each_ran_once();
    queue.assert_empty().await;
}

pub(crate) async fn a_shutdown_loses_no_unstarted_message(rig: &Rig) {
    let (queue, gate) = (rig.queue().await, Gate::closed());
    queue.send_all(numbered("order", 20)).await;
    let endpoint = queue.endpoint().at_most_once().concurrency(2);
    let worker = queue.serve(endpoint, move |_| gate.pass()).await;
    worker.until("two run and more wait", |status| status.running == 2 && status.held > 2).await;
    let status = worker.shutdown_and(|| gate.open()).await;
    assert_eq!(status.handled, 2, "only the running messages should finish");

    queue.handle_the_rest().await;
    queue.journal.assert_each_ran_once();
}
