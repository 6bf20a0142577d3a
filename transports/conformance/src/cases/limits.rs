//! A worker stays within its concurrency and its buffer.

use tokio::time::sleep;
use wirecall_core::{Endpoint, Message};

use crate::harness::{
    HandlerRun, Harness, Latch, TestQueue, message, millis, numbered, random_bytes, succeed,
};

pub(crate) async fn handlers_run_up_to_the_concurrency_and_never_above(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(numbered("order", 40)).await;
    let worker =
        queue.serve(queue.endpoint().concurrency(4), move |_| latch.wait_then_succeed()).await;
    worker.until("four run and more wait", |s| s.running >= 4 && s.held > s.running).await;
    latch.open();
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    let runs = queue.history.runs();
    let running_at = |(n, run): (usize, &HandlerRun)| {
        1 + runs[..n].iter().filter(|earlier| !earlier.ended_before(run)).count()
    };
    let peak = runs.iter().enumerate().map(running_at).max();
    assert!(peak <= Some(4), "{peak:?} handlers ran at once");
    queue.history.assert_each_ran_once();
}

pub(crate) async fn the_buffer_is_bounded_by_count(harness: &Harness) {
    let queue = harness.queue().await;
    let endpoint = queue.endpoint().concurrency(8).buffer(10, usize::MAX);
    let peak = peak_held(&queue, endpoint, numbered("order", 100)).await;
    assert!(peak <= 10, "the worker held {peak} messages, with room for 10");
}

pub(crate) async fn the_buffer_is_bounded_by_bytes(harness: &Harness) {
    let (queue, body) = (harness.queue().await, random_bytes(32 << 10));
    let endpoint = queue.endpoint().buffer(1000, 4 * body.len());
    let orders = numbered("order", 40).into_iter().map(|order| order.with_body(body.clone()));
    let peak = peak_held(&queue, endpoint, orders.collect()).await;
    // The last message that is received may take the worker over its limit.
    assert!(peak <= 5, "the worker held {peak} messages, with room for 4");
}

pub(crate) async fn a_message_larger_than_the_buffer_still_runs(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all([message("large").with_body(random_bytes(32 << 10)), message("next")]).await;
    let worker = queue.serve(queue.endpoint().buffer(10, 1024), succeed).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    queue.history.assert_each_ran_once();
}

/// Handles a backlog slowly, and returns the most messages that the worker was seen to hold.
async fn peak_held(queue: &TestQueue, endpoint: Endpoint, backlog: Vec<Message>) -> usize {
    queue.send_all(backlog).await;
    let latch = Latch::closed();
    let slow = move |_| async move {
        sleep(millis(20)).await;
        latch.wait_then_succeed().await
    };
    let worker = queue.serve(endpoint, slow).await;
    worker.until("a handler runs", |status| status.running > 0).await;

    let mut peak = 0;
    worker
        .until("the backlog is handled", |status| {
            peak = peak.max(status.held);
            latch.open();
            queue.history.all_handled()
        })
        .await;
    worker.shutdown().await;
    peak
}
