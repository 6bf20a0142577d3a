//! A delayed message runs when it is due, and holds back no other message until then.
//!
//! A queue that has `refuses_delays` makes a weaker promise, which each case checks instead: a
//! delayed send fails as `Unsupported`, stores nothing and affects no other send.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use crate::harness::{Harness, TestQueue, ids, keyed, message, millis, succeed};

pub(crate) async fn a_delayed_message_never_runs_early(harness: &Harness) {
    let queue = harness.queue().await;
    let shortest = queue.capabilities.shortest_wait;
    let delays = [
        (message("short"), millis(200)),
        (keyed("short-keyed", "a"), millis(200)),
        (message("long"), shortest + millis(700)),
        (keyed("long-keyed", "b"), shortest + millis(700)),
        (message("longer"), 2 * shortest + millis(1300)),
    ];
    if queue.capabilities.refuses_delays {
        for (message, delay) in delays {
            queue.assert_delay_is_refused(message, delay).await;
        }
        return queue.assert_empty().await;
    }
    let worker = queue.serve(queue.endpoint(), succeed).await;
    let sent_at = Instant::now();
    join_all(delays.clone().map(|(message, delay)| queue.send_delayed(message, delay))).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    queue.history.assert_each_ran_once();
    for (message, delay) in delays {
        assert_on_time(&queue, message.id().unwrap_or_default(), sent_at, delay);
    }
}

pub(crate) async fn a_delayed_message_holds_back_nothing(harness: &Harness) {
    let queue = harness.queue().await;
    if queue.capabilities.refuses_delays {
        queue.assert_delay_is_refused(keyed("delayed", "key"), queue.long_wait()).await;
        queue.send_all([keyed("same-key", "key"), message("unkeyed")]).await;
        queue.handle_remaining().await;
        queue.history.assert_each_ran_once();
        return queue.assert_empty().await;
    }
    let worker = queue.serve(queue.endpoint().concurrency(1), succeed).await;
    tokio::join!(
        biased;
        queue.send_delayed(keyed("delayed", "key"), queue.long_wait()),
        queue.send_all([keyed("same-key", "key"), message("unkeyed")]),
    );
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    let order = queue.history.order();
    assert_eq!(order[2..], ["delayed"], "the others should have gone first: {order:?}");
}

pub(crate) async fn a_long_delay_does_not_hold_back_a_short_one(harness: &Harness) {
    let queue = harness.queue().await;
    let short = queue.capabilities.shortest_wait + millis(100);
    if queue.capabilities.refuses_delays {
        tokio::join!(
            biased;
            queue.assert_delay_is_refused(message("long"), short + queue.long_wait()),
            queue.assert_delay_is_refused(message("short"), short),
            queue.send(message("prompt")),
        );
        return assert_eq!(ids(&queue.take(1).await), ["prompt"]);
    }
    let worker = queue.serve(queue.endpoint().concurrency(1), succeed).await;
    tokio::join!(
        biased;
        queue.send_delayed(message("long"), short + queue.long_wait()),
        queue.send_delayed(message("short"), short),
    );
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    assert_eq!(queue.history.order(), ["short", "long"]);
}

pub(crate) async fn a_delay_survives_an_abrupt_stop(harness: &Harness) {
    let queue = harness.queue().await;
    if queue.capabilities.refuses_delays {
        let worker = queue.serve(queue.endpoint(), succeed).await;
        queue.assert_delay_is_refused(message("delayed"), queue.long_wait()).await;
        worker.crash().await;
        assert!(queue.history.runs().is_empty(), "a refused message ran");
        return queue.assert_empty().await;
    }
    let worker = queue.serve(queue.endpoint(), succeed).await;
    let sent_at = Instant::now();
    queue.send_delayed(message("delayed"), queue.long_wait()).await;
    // Once this message is handled, the worker has had a chance to receive the delayed one.
    queue.send(message("prompt")).await;
    queue.history.until_handled("prompt").await;
    worker.crash().await;

    queue.handle_remaining().await;
    assert_on_time(&queue, "delayed", sent_at, queue.long_wait());
}

#[track_caller]
fn assert_on_time(queue: &TestQueue, id: &str, sent_at: Instant, delay: Duration) {
    let run = &queue.history.runs_of(id)[0];
    let waited = run.started - sent_at;
    assert!(waited >= delay, "`{id}` ran after {waited:?}, and not {delay:?}");
    assert_eq!(run.attempt, 1, "the delay of `{id}` was charged as an attempt");
}
