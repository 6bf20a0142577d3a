//! If the broker cannot keep a key in order across a retry, the failed message waits in the worker,
//! unacked.

use tokio::time::sleep;

use super::{HOUR, run_until_idle, with_broker};
use crate::harness::{fail_once, failing_and_follower, message, seconds};

#[tokio::test(start_paused = true)]
async fn a_held_message_waits_in_the_worker_with_no_slot_and_runs_on_time() {
    with_broker(async |queue, broker| {
        queue.send_all(failing_and_follower().into_iter().chain([message("other")])).await;
        let worker = queue.serve(queue.endpoint().concurrency(1), fail_once(HOUR)).await;
        sleep(HOUR - seconds(1)).await;
        assert_eq!(queue.history.order(), ["failing", "other"]);
        assert_eq!((worker.status().running, worker.status().held), (0, 2));

        sleep(seconds(2)).await;
        assert_eq!(queue.history.order(), ["failing", "other", "failing", "follower"]);
        assert_eq!(broker.deliveries(), 3, "none should have gone back to the broker");
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_hold_delays_no_shutdown_and_the_next_worker_waits_only_the_rest() {
    with_broker(async |queue, _| {
        queue.send_all(failing_and_follower()).await;
        let worker = queue.serve(queue.endpoint(), fail_once(HOUR)).await;
        sleep(HOUR / 2).await;
        worker.shutdown().await;

        let _worker = queue.serve(queue.endpoint(), fail_once(HOUR)).await;
        sleep(HOUR / 2 + seconds(1)).await;
        assert_eq!(queue.history.order(), ["failing", "failing", "follower"]);
        queue.history.assert_waited("failing", HOUR);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_unkeyed_retry_waits_at_the_broker() {
    with_broker(async |queue, _| {
        queue.send(message("failing")).await;
        let worker = queue.serve(queue.endpoint(), fail_once(HOUR)).await;
        run_until_idle().await;
        assert_eq!((worker.status().retried, worker.status().held), (1, 0));

        sleep(HOUR).await;
        queue.history.until_all_handled().await;
        queue.history.assert_waited("failing", HOUR);
    })
    .await;
}
