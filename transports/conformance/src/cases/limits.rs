//! A worker runs and holds no more than it is told to.

use tokio::time::sleep;
use wirecall_core::{Endpoint, Message};

use crate::rig::{Gate, Queue, Rig, Run, message, millis, noise, numbered, succeed};

pub(crate) async fn handlers_run_up_to_the_concurrency_and_never_above(rig: &Rig) {
    let (queue, gate) = (rig.queue().await, Gate::closed());
    queue.send_all(numbered("order", 40)).await;
    let worker = queue.serve(queue.endpoint().concurrency(4), move |_| gate.pass()).await;
    worker.until("four run and more wait", |s| s.running >= 4 && s.held > s.running).await;
    gate.open();
    queue.journal.until_all_handled().await;
    worker.shutdown().await;

    let runs = queue.journal.runs();
    let running_at = |(n, run): (usize, &Run)| {
        1 + runs[..n].iter().filter(|earlier| !earlier.ended_before(run)).count()
    };
    let peak = runs.iter().enumerate().map(running_at).max();
    assert!(peak <= Some(4), "{peak:?} handlers ran at once");
    queue.journal.assert_each_ran_once();
}

pub(crate) async fn the_buffer_is_bounded_by_count(rig: &Rig) {
    let queue = rig.queue().await;
    let endpoint = queue.endpoint().concurrency(8).buffer(10, usize::MAX);
    let peak = most_held(&queue, endpoint, numbered("order", 100)).await;
    assert!(peak <= 10, "the worker held {peak} messages, with room for 10");
}

pub(crate) async fn the_buffer_is_bounded_by_bytes(rig: &Rig) {
    let (queue, body) = (rig.queue().await, noise(32 << 10));
    let endpoint = queue.endpoint().buffer(1000, 4 * body.len());
    let orders = numbered("order", 40).into_iter().map(|order| order.with_body(body.clone()));
    let peak = most_held(&queue, endpoint, orders.collect()).await;
    // The last one in may overshoot.
    assert!(peak <= 5, "the worker held {peak} messages, with room for 4");
}

pub(crate) async fn a_message_larger_than_the_buffer_still_runs(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all([message("large").with_body(noise(32 << 10)), message("next")]).await;
    let worker = queue.serve(queue.endpoint().buffer(10, 1024), succeed).await;
    queue.journal.until_all_handled().await;
    worker.shutdown().await;

    queue.journal.assert_each_ran_once();
}

/// Works off a backlog slowly, and returns the most messages that the worker was seen to hold.
async fn most_held(queue: &Queue, endpoint: Endpoint, backlog: Vec<Message>) -> usize {
    queue.send_all(backlog).await;
    let gate = Gate::closed();
    let slow = move |_| async move {
        sleep(millis(20)).await;
        gate.pass().await
    };
    let worker = queue.serve(endpoint, slow).await;
    worker.until("a handler runs", |status| status.running > 0).await;

    let mut peak = 0;
    worker
        .until("the backlog is handled", |status| {
            peak = peak.max(status.held);
            gate.open();
            queue.journal.all_handled()
        })
        .await;
    worker.shutdown().await;
    peak
}
