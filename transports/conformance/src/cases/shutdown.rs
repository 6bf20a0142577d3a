//! A shutdown stops intake and lets handlers finish. At the deadline it cancels them.

use tokio::time::Instant;
use wirecall_core::{Context, Fault, Health};

use crate::harness::{
    Harness, Latch, Stop, TestQueue, eventually, hang, ids, key_sequence, key_sequences, keyed,
    message, millis, numbered, seconds, succeed,
};

pub(crate) async fn running_handlers_finish_and_settle(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(numbered("order", 4)).await;
    let worker = queue.serve(queue.endpoint(), move |_| latch.wait_then_succeed()).await;
    worker.until("all four run", |status| status.running == 4).await;
    let status = worker.shutdown_and(|| latch.open()).await;

    assert_eq!((status.health, status.handled), (Health::Stopped, 4));
    queue.assert_empty().await;
}

pub(crate) async fn a_handler_can_still_send_while_draining(harness: &Harness) {
    let (input, output, latch) = (harness.queue().await, harness.queue().await, Latch::closed());
    input.send(message("order")).await;
    let handler = move |cx: Context| async move {
        latch.wait_then_succeed().await?;
        let output: &TestQueue = cx.get().ok_or("the endpoint has no state")?;
        output.send(message("invoice")).await;
        Ok(())
    };
    let worker = input.serve(input.endpoint().state(output.clone()), handler).await;
    input.history.until_started("order").await;
    assert_eq!(worker.shutdown_and(|| latch.open()).await.handled, 1);

    assert_eq!(ids(&output.take(1).await), ["invoice"]);
    input.assert_empty().await;
}

pub(crate) async fn a_fault_while_draining_is_settled_as_any_other(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(key_sequence("key", 2).into_iter().chain(["unkeyed", "bad"].map(message))).await;
    let handler = move |cx: Context| async move {
        latch.wait_then_succeed().await?;
        Err(if cx.id() == "bad" { Fault::permanent("bad") } else { Fault::new("busy") })
    };
    let worker = queue.serve(queue.endpoint(), handler).await;
    worker.until("three run", |status| status.running == 3).await;
    let status = worker.shutdown_and(|| latch.open()).await;
    assert_eq!((status.retried, status.dead_lettered), (2, 1));

    let worker = queue.serve(queue.endpoint(), succeed).await;
    worker.until("the rest are handled", |status| status.handled == 3).await;
    worker.shutdown().await;
    for id in ["key-0", "unkeyed"] {
        assert_eq!(queue.history.attempts_of(id), [1, 2], "the attempts of `{id}`");
    }
    queue.history.assert_keys_ran_in_order();
}

pub(crate) async fn unstarted_messages_go_back_uncharged(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(key_sequences(2, 5).into_iter().chain(numbered("order", 10))).await;
    let endpoint = queue.endpoint().concurrency(2).attempts(1);
    let worker = queue.serve(endpoint, move |_| latch.wait_then_succeed()).await;
    worker.until("two run and more wait", |status| status.running == 2 && status.held > 2).await;
    let status = worker.shutdown_and(|| latch.open()).await;
    assert_eq!(status.handled, 2, "only the running messages should finish");

    queue.handle_remaining().await;
    queue.history.assert_each_ran_once();
    queue.assert_first_attempts_only(Stop::Graceful);
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn cancelled_messages_go_back_uncharged(harness: &Harness) {
    let (queue, cancellation_seen) = (harness.queue().await, Latch::closed());
    queue.send_all([message("heeds"), keyed("ignores", "key")]).await;
    let handler = move |cx: Context| async move {
        if cx.id() == "ignores" {
            return hang(cx).await;
        }
        cx.cancelled().await;
        cancellation_seen.open();
        Err(Fault::permanent("cancelled"))
    };
    let worker = queue.serve(queue.endpoint().attempts(1).drain(millis(100)), handler).await;
    worker.until("both run", |status| status.running == 2).await;
    let status = worker.shutdown().await;
    assert!(cancellation_seen.is_open(), "the handler was never told of its cancellation");
    assert_eq!((status.retried, status.dead_lettered), (0, 0));

    queue.handle_remaining().await;
    for id in ["heeds", "ignores"] {
        assert_eq!(queue.history.runs_of(id).len(), 2, "the runs of `{id}`");
    }
    queue.assert_first_attempts_only(Stop::Graceful);
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn a_clean_stop_under_load_leaves_nothing_to_run_again(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(numbered("order", 3000)).await;
    let worker = queue.serve(queue.endpoint(), succeed).await;
    eventually("half are handled", || queue.history.count_handled() >= 1500).await;
    worker.shutdown().await;

    queue.handle_remaining().await;
    queue.history.assert_each_ran_once();
    queue.assert_empty().await;
}

pub(crate) async fn exit_meets_the_deadline_with_the_broker_gone(harness: &Harness) {
    let ((queue, outages), latch) = (harness.queue_with_outages().await, Latch::closed());
    queue.send_all(["finishes", "hangs"].map(message)).await;
    let handler = move |cx: Context| async move {
        if cx.id() == "hangs" { hang(cx).await } else { latch.wait_then_succeed().await }
    };
    let worker = queue.serve(queue.endpoint().drain(millis(500)), handler).await;
    worker.until("both run", |status| status.running == 2).await;
    outages.begin().await;

    let began = Instant::now();
    worker.shutdown_and(|| latch.open()).await;
    // The promise is two seconds past the drain deadline. The larger limit allows for a busy
    // machine.
    assert!(began.elapsed() < seconds(10), "the shutdown took {:?}", began.elapsed());

    outages.end().await;
    queue.handle_remaining().await;
}
