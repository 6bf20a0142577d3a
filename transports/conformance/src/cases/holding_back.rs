//! Pausing a worker, and the circuit breaker. Both stop messages from running, and neither counts
//! as an attempt of any message.

use tokio::time::sleep;
use wirecall_core::{Fault, Health};

use crate::harness::{Harness, Latch, Stop, key_sequences, millis, numbered, succeed};

pub(crate) async fn a_paused_worker_starts_nothing_and_then_resumes(harness: &Harness) {
    let queue = harness.queue().await;
    let worker = queue.serve(queue.endpoint(), succeed).await;
    worker.handle().pause();
    queue.send_all(numbered("order", 4).into_iter().chain(key_sequences(2, 3))).await;
    sleep(millis(300)).await;
    assert_eq!((worker.status().health, queue.history.runs().len()), (Health::Paused, 0));

    worker.handle().resume();
    queue.history.until_all_handled().await;
    worker.shutdown().await;
    queue.history.assert_each_ran_once();
    queue.history.assert_keys_ran_in_order();
    queue.assert_first_attempts_only(Stop::Graceful);
}

pub(crate) async fn an_open_breaker_charges_no_probe_and_keeps_keys_in_order(harness: &Harness) {
    let (queue, dependency) = (harness.queue().await, Latch::closed());
    queue.send_all(numbered("order", 2).into_iter().chain(key_sequences(2, 3))).await;
    let endpoint = queue.endpoint().attempts(1).circuit_breaker(1, millis(20));
    let handler =
        move |_| async move { dependency.is_open().then_some(()).ok_or(Fault::new("it is down")) };
    let worker = queue.serve(endpoint, handler).await;
    worker.until("it has probed often", |_| queue.history.runs().len() >= 20).await;
    assert_eq!(worker.status().health, Health::Tripped);

    dependency.open();
    queue.history.until_all_handled().await;
    worker.shutdown().await;
    queue.history.assert_keys_ran_in_order();
    assert!(queue.history.runs().iter().all(|run| run.attempt == 1), "a probe was charged");
    queue.assert_no_dead_letters().await;
}
