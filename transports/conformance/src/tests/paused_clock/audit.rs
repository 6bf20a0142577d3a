//! The suite's own checks fail when they should.

use super::with_broker;
use crate::harness::{hang, key_sequence, message};

#[tokio::test(start_paused = true)]
#[should_panic(expected = r#"not handled, dead-lettered or queued: ["lost"]"#)]
async fn the_audit_notices_a_lost_message() {
    with_broker(async |queue, broker| {
        queue.send(message("lost")).await;
        broker.lose_all();
        queue.send(message("queued")).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "`key-1` started before `key-0` was handled")]
async fn the_history_notices_a_key_out_of_order() {
    with_broker(async |queue, _| {
        queue.send_all(key_sequence("key", 2).into_iter().rev()).await;
        queue.handle_remaining().await;
        queue.history.assert_keys_ran_in_order();
    })
    .await;
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "`order` succeeded 0 times")]
async fn the_history_does_not_count_an_interrupted_run_as_a_success() {
    with_broker(async |queue, _| {
        queue.send(message("order")).await;
        let worker = queue.serve(queue.endpoint(), hang).await;
        queue.history.until_started("order").await;
        worker.crash().await;
        queue.history.assert_each_succeeded(1..);
    })
    .await;
}
