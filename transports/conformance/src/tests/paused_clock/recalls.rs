//! A broker that asks a worker to release its deliveries, as Kafka does in a rebalance.

use super::{run_until_idle, with_broker};
use crate::harness::{Latch, key_sequence, message};

#[tokio::test(start_paused = true)]
async fn a_recall_releases_what_has_not_started_and_lets_the_rest_settle() {
    with_broker(async |queue, broker| {
        let latch = Latch::closed();
        queue.send_all(["running", "waiting"].map(message)).await;
        let worker =
            queue.serve(queue.endpoint().concurrency(1), move |_| latch.wait_then_succeed()).await;
        run_until_idle().await;
        broker.recall("running");
        broker.recall("waiting");
        run_until_idle().await;
        latch.open();
        run_until_idle().await;
        assert_eq!(worker.shutdown().await.handled, 1);
        assert_eq!(queue.history.order(), ["running"]);

        queue.handle_remaining().await;
        queue.history.assert_each_ran_once();
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_recall_also_releases_the_later_messages_of_the_key() {
    with_broker(async |queue, broker| {
        let latch = Latch::closed();
        queue.send_all(key_sequence("key", 3)).await;
        let worker = queue.serve(queue.endpoint(), move |_| latch.wait_then_succeed()).await;
        run_until_idle().await;
        broker.recall("key-1");
        run_until_idle().await;
        latch.open();
        run_until_idle().await;
        worker.shutdown().await;

        queue.handle_remaining().await;
        assert_eq!(queue.history.order(), ["key-0", "key-1", "key-2"]);
    })
    .await;
}
