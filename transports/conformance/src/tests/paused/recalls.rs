//! A broker that wants deliveries back.

use super::{quiet, with_broker};
use crate::rig::{Gate, chain, message};

#[tokio::test(start_paused = true)]
async fn a_recall_releases_what_has_not_started_and_lets_the_rest_settle() {
    with_broker(async |queue, broker| {
        let gate = Gate::closed();
        queue.send_all(["running", "waiting"].map(message)).await;
        let worker = queue.serve(queue.endpoint().concurrency(1), move |_| gate.pass()).await;
        quiet().await;
        broker.recall("running");
        broker.recall("waiting");
        quiet().await;
        gate.open();
        quiet().await;
        assert_eq!(worker.shutdown().await.handled, 1);
        assert_eq!(queue.journal.order(), ["running"]);

        queue.handle_the_rest().await;
        queue.journal.assert_each_ran_once();
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_recalled_message_takes_the_rest_of_its_key_along() {
    with_broker(async |queue, broker| {
        let gate = Gate::closed();
        queue.send_all(chain("key", 3)).await;
        let worker = queue.serve(queue.endpoint(), move |_| gate.pass()).await;
        quiet().await;
        broker.recall("key-1");
        quiet().await;
        gate.open();
        quiet().await;
        worker.shutdown().await;

        queue.handle_the_rest().await;
        assert_eq!(queue.journal.order(), ["key-0", "key-1", "key-2"]);
    })
    .await;
}
