//! A pause and an open circuit breaker cost no message an attempt.

use tokio::time::sleep;
use wirecall_core::{Fault, Health};

use crate::rig::{Gate, Rig, Stop, chains, millis, numbered, succeed};

pub(crate) async fn a_paused_worker_starts_nothing_and_then_resumes(rig: &Rig) {
    let queue = rig.queue().await;
    let worker = queue.serve(queue.endpoint(), succeed).await;
    worker.handle().pause();
    queue.send_all(numbered("order", 4).into_iter().chain(chains(2, 3))).await;
    sleep(millis(300)).await;
    assert_eq!((worker.status().health, queue.journal.runs().len()), (Health::Paused, 0));

    worker.handle().resume();
    queue.journal.until_all_handled().await;
    worker.shutdown().await;
    queue.journal.assert_each_ran_once();
    queue.journal.assert_keys_ran_in_order();
    queue.assert_uncharged(Stop::Graceful);
}

pub(crate) async fn an_open_breaker_charges_no_probe_and_keeps_keys_in_order(rig: &Rig) {
    let (queue, dependency) = (rig.queue().await, Gate::closed());
    queue.send_all(numbered("order", 2).into_iter().chain(chains(2, 3))).await;
    let endpoint = queue.endpoint().attempts(1).circuit_breaker(1, millis(20));
    let handler =
        move |_| async move { dependency.is_open().then_some(()).ok_or(Fault::new("it is down")) };
    let worker = queue.serve(endpoint, handler).await;
    worker.until("it has probed often", |_| queue.journal.runs().len() >= 20).await;
    assert_eq!(worker.status().health, Health::Tripped);

    dependency.open();
    queue.journal.until_all_handled().await;
    worker.shutdown().await;
    queue.journal.assert_keys_ran_in_order();
    assert!(queue.journal.runs().iter().all(|run| run.attempt == 1), "a probe was charged");
    queue.assert_no_dead_letters().await;
}
