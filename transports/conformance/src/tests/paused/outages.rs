//! Losing the connection, and the handlers that outlive it.

use tokio::time::sleep;
use wirecall_core::Health;

use super::{HOUR, quiet, with_network};
use crate::{
    Network,
    rig::{Gate, chain, message, reject, seconds, succeed},
};

#[tokio::test(start_paused = true)]
async fn a_worker_keeps_trying_at_a_pace_through_a_long_outage() {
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
        queue.journal.until_all_handled().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_running_handler_adopts_its_redelivery_however_often_it_comes() {
    with_network(async |queue, network| {
        let gate = Gate::closed();
        queue.send_all(chain("key", 2).into_iter().chain([message("unkeyed")])).await;
        let worker = queue.serve(queue.endpoint(), move |_| gate.pass()).await;
        for _ in 0..3 {
            sleep(HOUR).await;
            network.cut().await;
        }
        sleep(HOUR).await;
        gate.open();
        queue.journal.until_all_handled().await;

        let status = worker.shutdown().await;
        assert_eq!((status.reconnects, status.handled), (3, 3));
        queue.journal.assert_each_ran_once();
        queue.journal.assert_keys_ran_in_order();
        queue.assert_empty().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_ends_during_an_outage_runs_again_uncharged() {
    with_network(async |queue, network| {
        let gate = Gate::closed();
        queue.send_all(chain("key", 2)).await;
        let worker = queue.serve(queue.endpoint(), move |_| gate.pass()).await;
        quiet().await;
        network.cut().await;
        quiet().await;
        gate.open();
        queue.journal.until_all_handled().await;

        assert_eq!(worker.shutdown().await.handled, 2, "only what was settled counts");
        assert_eq!(queue.journal.order(), ["key-0", "key-0", "key-1"]);
        assert_eq!(queue.journal.attempts_of("key-0"), [1, 1]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_at_most_once_failure_is_parked_when_the_broker_is_back() {
    with_network(async |queue, network| {
        let gate = Gate::closed();
        queue.send(message("order")).await;
        let handler = move |cx| async move { gate.pass().await.and(reject(cx).await) };
        let worker = queue.serve(queue.endpoint().at_most_once(), handler).await;
        quiet().await;
        network.set_reachable(false).await;
        network.cut().await;
        gate.open();
        sleep(HOUR).await;
        network.set_reachable(true).await;

        worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
        queue.journal.assert_each_ran_once();
    })
    .await;
}
