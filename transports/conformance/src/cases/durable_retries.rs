//! The count of attempts and the time of the next are the broker's to keep, not the worker's.

use wirecall_core::Message;

use crate::rig::{Rig, Stop, fail_once, failing_and_follower, message};

pub(crate) async fn an_unkeyed_retry_survives_a_restart(rig: &Rig) {
    assert_survives(rig, Stop::Graceful, vec![message("failing")]).await;
}

pub(crate) async fn an_unkeyed_retry_survives_an_abrupt_stop(rig: &Rig) {
    assert_survives(rig, Stop::Abrupt, vec![message("failing")]).await;
}

pub(crate) async fn a_keyed_retry_survives_a_restart_and_keeps_its_place(rig: &Rig) {
    assert_survives(rig, Stop::Graceful, failing_and_follower()).await;
}

pub(crate) async fn a_keyed_retry_survives_an_abrupt_stop_and_keeps_its_place(rig: &Rig) {
    assert_survives(rig, Stop::Abrupt, failing_and_follower()).await;
}

async fn assert_survives(rig: &Rig, stop: Stop, messages: Vec<Message>) {
    let queue = rig.queue().await;
    let wait = queue.long_wait();
    queue.send_all(messages).await;
    let worker = queue.serve(queue.endpoint(), fail_once(wait)).await;
    worker.until("the retry is stored", |status| status.retried == 1).await;
    // The removal of an original may still be on its way, and its loss would be a mere duplicate.
    // A round trip gives it time to arrive.
    queue.send(message("round-trip")).await;
    queue.journal.until_handled("round-trip").await;
    worker.stop(stop).await;

    queue.handle_the_rest().await;
    assert_eq!(queue.journal.attempts_of("failing"), [1, 2], "the count was lost");
    queue.journal.assert_waited("failing", wait);
    queue.journal.assert_keys_ran_in_order();
}
