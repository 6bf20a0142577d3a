//! Blocked keys in numbers above the default buffer, and across long waits.

use std::time::Duration;

use wirecall::Health;
use wirecall_integration_tests::{RabbitMq, RabbitMqCluster, Version};

use super::{HOUR, QueueFixture, Scene, bad, endpoint_at, until, wait_for_parked};
use crate::harness::eventually;

on_each_version!(
    thirty_thousand_messages_of_one_key_drain_in_order_across_kills,
    ten_thousand_keys_each_wait_and_then_drain,
    parked_keys_outlast_the_consumer_timeout_and_a_broker_restart,
    a_worker_removes_the_entry_of_a_message_that_is_gone,
);

const SECOND: Duration = Duration::from_secs(1);

async fn thirty_thousand_messages_of_one_key_drain_in_order_across_kills(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "?single-active=true").await;
    let serve = || scene.serve(scene.endpoint(SECOND).buffer(4096, 32 << 20).crashes(3));
    scene.send(0..30_000, bad).await;
    wait_for_parked(&serve().await, 5000).await;
    let worker = serve().await;
    scene.assert_others_run(30_000).await;
    scene.mend();
    eventually("a part to drain", || scene.succeeded() > 10_000).await;
    drop(worker);
    let _worker = serve().await;
    scene.assert_all_succeed_in_order().await;
    scene.assert_nothing_is_left().await;
}

async fn ten_thousand_keys_each_wait_and_then_drain(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    scene.send(0..20_000, |number| format!("bad-{}", number % 10_000)).await;
    let worker = scene.serve(scene.endpoint(20 * SECOND).buffer(4096, 32 << 20)).await;
    scene.assert_others_run(20_000).await;
    assert_eq!(scene.queue().await.blocked_keys().await.unwrap().len(), 10_000);
    scene.mend();
    scene.assert_all_succeed_in_order().await;
    scene.assert_nothing_is_left().await;
    assert_eq!((worker.status()[0].handled, worker.status()[0].reconnects), (20_020, 0));
}

async fn parked_keys_outlast_the_consumer_timeout_and_a_broker_restart(version: Version) {
    let broker = RabbitMq::builder(version).consumer_timeout(3 * SECOND).start().await;
    let scene = Scene::on(QueueFixture::on(&broker), "").await;
    scene.send(0..500, bad).await;
    let worker = scene.serve(scene.endpoint(SECOND)).await;
    scene.assert_others_run(500).await;
    eventually("the consumer timeout", || worker.status()[0].reconnects > 0).await;
    broker.restart().await;
    scene.send(600..700, bad).await;
    scene.assert_others_run(700).await;
    scene.mend();
    scene.assert_all_succeed_in_order().await;
}

async fn a_worker_removes_the_entry_of_a_message_that_is_gone(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    let queue = scene.queue().await;
    let is_listed = async || !queue.blocked_keys().await.unwrap().is_empty();
    scene.send(0..1, bad).await;
    let worker = scene.serve(scene.endpoint(HOUR)).await;
    until("the entry", is_listed).await;
    worker.shutdown().await.unwrap();
    scene.wait_for_no_worker().await;
    scene.fixture.purge("").await;

    let worker = scene.serve(scene.endpoint(HOUR)).await;
    scene.assert_others_run(1).await;
    until("the entry to lapse", async || !is_listed().await).await;
    // Nothing shows that the worker has removed the entry too, until the worker is gone.
    tokio::time::sleep(15 * SECOND).await;
    worker.shutdown().await.unwrap();
    scene.wait_for_no_worker().await;
    scene.send(100..101, bad).await;
    assert!(!is_listed().await);
}

#[tokio::test]
async fn a_parked_key_keeps_its_order_when_a_cluster_loses_the_owners_node() {
    let cluster = RabbitMqCluster::start().await;
    let (survivor, lost) = (&cluster.nodes()[0], &cluster.nodes()[1]);
    let (options, parked) = ("?single-active=true", ".wirecall.parked.2a");
    let scene = Scene::on(QueueFixture::on(survivor), options).await;
    scene.send(0..300, bad).await;
    let address = scene.fixture.address_at(lost.port(), options);
    let owner = scene.serve(endpoint_at(&address, SECOND)).await;
    wait_for_parked(&owner, 300).await;
    // The key fails again in the middle of a fetch, so a cancelled consumer has its head.
    *scene.state.fails_again.lock() = Some(55);
    scene.mend();
    eventually("the second failure", || scene.runs.ids().contains(&"55".into())).await;
    lost.kill();
    drop(owner);

    *scene.state.fails_again.lock() = None;
    let worker = scene.serve(scene.endpoint(SECOND)).await;
    scene.send(300..600, bad).await;
    scene.assert_others_run(600).await;
    let error = || worker.status().remove(0).error.map(|error| error.to_string());
    eventually("the stall", || error().is_some_and(|error| error.contains(parked))).await;
    assert_eq!((worker.status()[0].health, scene.succeeded()), (Health::Stalled, 75));

    lost.start().await;
    cluster.leader(&scene.fixture.name(parked)).await.restart().await;
    scene.assert_all_succeed_in_order().await;
}
