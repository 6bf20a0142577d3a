//! Losing the connection, and the handlers that outlive it.

use tokio::time::sleep;
use wirecall_core::Health;

use super::{HOUR, run_until_idle, with_network};
use crate::{
    Network,
    fault_injection::FaultInjector,
    harness::{Harness, Latch, ids, key_sequence, message, numbered, reject, seconds, succeed},
    tests::minimal_broker::MinimalBroker,
};

#[tokio::test(start_paused = true)]
async fn a_worker_keeps_reconnecting_with_back_off_through_a_long_outage() {
    with_network(async |queue, network| {
        let worker = queue.serve(queue.endpoint(), succeed).await;
        network.set_reachable(false).await;
        network.cut().await;
        sleep(HOUR).await;
        let tries = network.refusals().len();
        assert!((600..1200).contains(&tries), "it tried {tries} times in an hour");

        network.set_reachable(true).await;
        sleep(seconds(6)).await;
        assert_eq!(worker.status().health, Health::Consuming);
        queue.send(message("order")).await;
        queue.history.until_all_handled().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_running_handler_adopts_its_redelivery_however_often_it_comes() {
    with_network(async |queue, network| {
        let latch = Latch::closed();
        queue.send_all(key_sequence("key", 2).into_iter().chain([message("unkeyed")])).await;
        let worker = queue.serve(queue.endpoint(), move |_| latch.wait_then_succeed()).await;
        for _ in 0..3 {
            sleep(HOUR).await;
            network.cut().await;
        }
        sleep(HOUR).await;
        latch.open();
        queue.history.until_all_handled().await;

        let status = worker.shutdown().await;
        assert_eq!((status.reconnects, status.handled), (3, 3));
        queue.history.assert_each_ran_once();
        queue.history.assert_keys_ran_in_order();
        queue.assert_empty().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_ends_during_an_outage_runs_again_uncharged() {
    with_network(async |queue, network| {
        let latch = Latch::closed();
        queue.send_all(key_sequence("key", 2)).await;
        let worker = queue.serve(queue.endpoint(), move |_| latch.wait_then_succeed()).await;
        run_until_idle().await;
        network.cut().await;
        run_until_idle().await;
        latch.open();
        queue.history.until_all_handled().await;

        assert_eq!(worker.shutdown().await.handled, 2, "only what was settled counts");
        assert_eq!(queue.history.order(), ["key-0", "key-0", "key-1"]);
        assert_eq!(queue.history.attempts_of("key-0"), [1, 1]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_at_most_once_failure_is_dead_lettered_when_the_broker_is_back() {
    with_network(async |queue, network| {
        let latch = Latch::closed();
        queue.send(message("order")).await;
        let handler =
            move |cx| async move { latch.wait_then_succeed().await.and(reject(cx).await) };
        let worker = queue.serve(queue.endpoint().at_most_once(), handler).await;
        run_until_idle().await;
        network.set_reachable(false).await;
        network.cut().await;
        latch.open();
        sleep(HOUR).await;
        network.set_reachable(true).await;

        worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
        queue.history.assert_each_ran_once();
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn sends_that_wait_out_a_reconnect_keep_their_order() {
    with_network(async |queue, network| {
        network.set_reachable(false).await;
        network.cut().await;
        let [first, second, third, late] = ["1", "2", "3", "4"].map(|id| queue.send(message(id)));
        let back = async {
            sleep(seconds(1)).await;
            network.set_reachable(true).await;
        };
        tokio::join!(biased; async { (first.await, late.await) }, second, third, back);
        assert_eq!(ids(&queue.take(4).await), ["1", "2", "3", "4"]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_forwards_a_dead_letter_while_its_own_broker_is_gone() {
    let (harness, network, latch) = (
        Harness::new(Box::new(MinimalBroker::default())),
        FaultInjector::default(),
        Latch::closed(),
    );
    let (queue, target) = (harness.faulty_queue(&network).await, harness.queue().await);
    queue.send(message("order")).await;
    let handler = move |cx| async move { latch.wait_then_succeed().await.and(reject(cx).await) };
    let endpoint = queue.endpoint().at_most_once().dead_letter_to(&target.address);
    let worker = queue.serve(endpoint, handler).await;
    run_until_idle().await;
    network.set_reachable(false).await;
    network.cut().await;
    worker.shutdown_and(|| latch.open()).await;

    let [_] = target.take_as_dead_letters().await;
    harness.audit().await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_takes_no_more_while_its_dead_letters_are_refused() {
    let (harness, faults) =
        (Harness::new(Box::new(MinimalBroker::default())), FaultInjector::default());
    let (queue, target) = (harness.queue().await, harness.faulty_queue(&faults).await);
    faults.refuse_sends(true);
    queue.send_all(numbered("order", 10)).await;
    let endpoint = queue.endpoint().at_most_once().concurrency(2).dead_letter_to(&target.address);
    let worker = queue.serve(endpoint, reject).await;
    sleep(HOUR).await;
    assert_eq!(queue.history.runs().len(), 2);

    faults.refuse_sends(false);
    worker.until("all are dead-lettered", |status| status.dead_lettered == 10).await;
    worker.shutdown().await;
    harness.audit().await;
}
