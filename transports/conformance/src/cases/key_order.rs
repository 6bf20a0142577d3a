//! Messages with one key run one at a time, in order, also across retries.

use std::{future::ready, sync::OnceLock};

use futures_util::future::join_all;
use tokio::time::sleep;
use wirecall_core::{Context, Endpoint, Fault, Message};

use crate::harness::{
    Harness, Latch, Stop, TestQueue, ids, key_sequence, key_sequences, keyed, message, millis,
    numbered,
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

/// Checks the promise with 300 small messages behind the failing one, which fit in every worker's
/// buffer and prefetch. The group `blocked_keys` checks larger backlogs.
pub(crate) async fn a_failed_key_holds_back_only_itself(harness: &Harness) {
    let queue = harness.queue().await;
    let backlog = key_sequence("failing", 301);
    assert_failed_key_holds_back_only_itself(&queue, queue.endpoint(), backlog).await;
}

/// Checks the promise with a backlog of 300 small messages, as the case above does.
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

/// Until the broker notices the death, it sees two workers. If it cannot order keys across workers,
/// it still promises that each message is handled at least once, and that a worker runs a key's
/// messages one at a time.
pub(crate) async fn keys_stay_in_order_across_an_abrupt_stop(harness: &Harness) {
    let queue = restart_midway(harness, Stop::Abrupt).await;
    assert!(queue.history.runs_of("k0-10").len() >= 2, "the interrupted message did not run again");
    queue.history.assert_each_succeeded(1..);
    if queue.capabilities.orders_keys_across_workers {
        queue.history.assert_keys_ran_in_order();
    } else {
        queue.history.assert_no_worker_ran_a_key_twice_at_once();
    }
}

/// A broker that cannot order keys across workers still promises that each message is handled once,
/// and that a worker runs a key's messages one at a time.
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
    } else {
        queue.history.assert_each_succeeded(1..=1);
        queue.history.assert_no_worker_ran_a_key_twice_at_once();
    }
}

/// Queues `backlog`, whose messages have the key `failing`, and keeps failing the first of them
/// that runs. Asserts that messages which are sent later with other keys, or with none, are handled
/// meanwhile, and that the rest of the backlog waits and then runs once each, in order. On an
/// unordered queue, the rest of the backlog must run without waiting.
pub(crate) async fn assert_failed_key_holds_back_only_itself(
    queue: &TestQueue,
    endpoint: Endpoint,
    backlog: Vec<Message>,
) {
    let (recovered, followers) = (Latch::closed(), backlog.len() - 1);
    queue.send_all(backlog).await;
    // On an unordered queue, any message of the key may be the first to run.
    let first_to_run = OnceLock::new();
    let handler = move |cx: Context| {
        let fails = cx.key() == Some("failing")
            && first_to_run.get_or_init(|| cx.id().to_owned()) == cx.id()
            && !recovered.is_open();
        ready(if fails { Err(Fault::retry_after(millis(200), "not yet")) } else { Ok(()) })
    };
    let worker = queue.serve(endpoint.concurrency(2).attempts(u32::MAX), handler).await;
    worker.until("the key has failed", |status| status.retried > 0).await;
    let failing_id = queue.history.order().remove(0);
    let follower_runs = || {
        let mut runs = queue.history.runs();
        runs.retain(|run| run.message.key() == Some("failing") && run.id() != failing_id);
        runs
    };

    let others = [key_sequences(5, 10), numbered("unkeyed", 10)].concat();
    queue.send_all(others.clone()).await;
    for id in ids(&others) {
        queue.history.until_handled(id).await;
    }
    if queue.capabilities.unordered {
        let all_but_one = |_: &_| queue.history.count_handled() == others.len() + followers;
        worker.until("the rest of the key is handled", all_but_one).await;
    } else {
        assert_eq!(follower_runs().len(), 0, "messages overtook the failing message of their key");
    }

    recovered.open();
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    queue.history.assert_keys_ran_in_order();
    let runs = follower_runs();
    assert_eq!(runs.len(), followers, "each message behind the failing one should run once");
    for run in runs {
        assert_eq!(run.attempt, 1, "the wait of `{}` counted as an attempt", run.id());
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
    // So far there was only one worker, so this holds on every transport.
    queue.history.assert_keys_ran_in_order();
    queue.handle_remaining().await;
    queue
}
