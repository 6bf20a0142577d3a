//! The broker stores a message's attempt count and the time of its next attempt, so both outlive
//! the worker.

use wirecall_core::Message;

use crate::harness::{Harness, Stop, fail_once, failing_and_follower, message};

pub(crate) async fn an_unkeyed_retry_survives_a_restart(harness: &Harness) {
    assert_survives(harness, Stop::Graceful, vec![message("failing")]).await;
}

pub(crate) async fn an_unkeyed_retry_survives_an_abrupt_stop(harness: &Harness) {
    assert_survives(harness, Stop::Abrupt, vec![message("failing")]).await;
}

pub(crate) async fn a_keyed_retry_survives_a_restart_and_keeps_its_place(harness: &Harness) {
    assert_survives(harness, Stop::Graceful, failing_and_follower()).await;
}

pub(crate) async fn a_keyed_retry_survives_an_abrupt_stop_and_keeps_its_place(harness: &Harness) {
    assert_survives(harness, Stop::Abrupt, failing_and_follower()).await;
}

async fn assert_survives(harness: &Harness, stop: Stop, messages: Vec<Message>) {
    let queue = harness.queue().await;
    let wait = queue.long_wait();
    queue.send_all(messages).await;
    let worker = queue.serve(queue.endpoint(), fail_once(wait)).await;
    worker.until("the retry is stored", |status| status.retried == 1).await;
    // The ack of the retried message's original may still be on its way to the broker. Losing it
    // would cause a duplicate, which is allowed but would fail this case. A round trip gives the
    // ack time to arrive.
    queue.send(message("round-trip")).await;
    queue.history.until_handled("round-trip").await;
    worker.stop(stop).await;

    queue.handle_remaining().await;
    assert_eq!(queue.history.attempts_of("failing"), [1, 2], "the count was lost");
    queue.history.assert_waited("failing", wait);
    queue.history.assert_keys_ran_in_order();
}
