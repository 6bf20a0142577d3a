//! Messages with one key run one at a time, in order, also across retries.

use futures_util::future::join_all;
use tokio::time::sleep;
use wirecall_core::{Context, Fault};

use crate::harness::{
    Harness, Latch, Stop, TestQueue, key_sequence, key_sequences, keyed, message, millis, numbered,
};

pub(crate) async fn keys_stay_in_order_under_load_and_failures(harness: &Harness) {
    let queue = harness.queue().await;
    let worker = queue.serve(queue.endpoint(), flaky).await;
    queue.send_all(key_sequences(12, 40)).await;
    queue.history.until_all_handled().await;
    let status = worker.shutdown().await;

    queue.history.assert_keys_ran_in_order();
    assert_eq!((status.handled, status.retried), (12 * 40, 12 * 4 * 2));
}

pub(crate) async fn different_keys_run_at_once(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(key_sequences(4, 3)).await;
    let worker = queue.serve(queue.endpoint(), move |_| latch.wait_then_succeed()).await;
    worker.until("the first of each key runs", |status| status.running == 4).await;
    latch.open();
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    queue.history.assert_keys_ran_in_order();
}

pub(crate) async fn a_failed_key_holds_back_only_itself(harness: &Harness) {
    let (queue, recovered) = (harness.queue().await, Latch::closed());
    queue.send_all(key_sequence("stuck", 300)).await;
    let handler = move |cx: Context| async move {
        let fails = cx.id() == "stuck-0" && !recovered.is_open();
        if fails { Err(Fault::retry_after(millis(200), "not yet")) } else { Ok(()) }
    };
    let worker = queue.serve(queue.endpoint().concurrency(2).attempts(u32::MAX), handler).await;
    worker.until("the key has failed", |status| status.retried > 0).await;

    queue.send_all(key_sequences(5, 10).into_iter().chain(numbered("unkeyed", 10))).await;
    worker.until("all others are handled", |status| status.handled >= 60).await;
    recovered.open();
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    queue.history.assert_keys_ran_in_order();
    assert_eq!(queue.history.attempts_of("stuck-1"), [1], "waiting in line was charged");
}

pub(crate) async fn a_slow_key_holds_back_only_itself(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(key_sequence("slow", 300)).await;
    let handler = move |cx: Context| async move {
        if cx.key() == Some("slow") { latch.wait_then_succeed().await } else { Ok(()) }
    };
    let worker = queue.serve(queue.endpoint().concurrency(2), handler).await;
    queue.history.until_started("slow-0").await;

    queue.send_all([keyed("other", "other"), message("unkeyed")]).await;
    worker.until("the others are handled", |status| status.handled == 2).await;
    latch.open();
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    queue.history.assert_keys_ran_in_order();
}

pub(crate) async fn keys_stay_in_order_across_a_restart(harness: &Harness) {
    let queue = restart_midway(harness, Stop::Graceful).await;
    queue.history.assert_keys_ran_in_order();
    queue.history.assert_each_ran_once();
}

/// Until the broker notices the death, it sees two workers. If it cannot order keys across those,
/// what is left of the promise is that every message is handled.
pub(crate) async fn keys_stay_in_order_across_an_abrupt_stop(harness: &Harness) {
    let queue = restart_midway(harness, Stop::Abrupt).await;
    if queue.capabilities.orders_keys_across_workers {
        queue.history.assert_keys_ran_in_order();
    }
}

/// Without the capability, what is left of the promise is that each message is handled once.
pub(crate) async fn keys_stay_in_order_across_two_workers(harness: &Harness) {
    let queue = harness.queue().await;
    let endpoints = [(); 2].map(|()| queue.endpoint().concurrency(4));
    let workers = join_all(endpoints.map(|endpoint| queue.serve(endpoint, flaky))).await;
    queue.send_all(key_sequences(12, 30)).await;
    queue.history.until_all_handled().await;
    let statuses = join_all(workers.into_iter().map(|worker| worker.shutdown())).await;

    assert_eq!(statuses.iter().map(|status| status.handled).sum::<u64>(), 12 * 30);
    if queue.capabilities.orders_keys_across_workers {
        queue.history.assert_keys_ran_in_order();
    }
}

/// A handler that takes a moment, and fails every tenth message of a key twice.
async fn flaky(cx: Context) -> Result<(), Fault> {
    sleep(millis(fastrand::u64(..3))).await;
    if cx.id().ends_with('3') && cx.attempt() < 3 { Err(Fault::new("flaky")) } else { Ok(()) }
}

/// Stops a worker in the middle of several key sequences, and lets another worker finish them.
async fn restart_midway(harness: &Harness, stop: Stop) -> TestQueue {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(key_sequences(4, 30)).await;
    let handler = move |cx: Context| async move {
        if cx.id().ends_with("-10") { latch.wait_then_succeed().await } else { Ok(()) }
    };
    let worker = queue.serve(queue.endpoint(), handler).await;
    queue.history.until_started("k0-10").await;
    match stop {
        Stop::Graceful => _ = worker.shutdown_and(|| latch.open()).await,
        Stop::Abrupt => worker.crash().await,
    }
    queue.handle_remaining().await;
    queue
}
