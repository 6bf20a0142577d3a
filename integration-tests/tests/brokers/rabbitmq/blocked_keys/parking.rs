//! Blocked keys hold back no other key, and drain in order whatever happens to their workers.

use std::time::Duration;

use lapin::BasicProperties;
use wirecall::{Endpoint, admin::Queue, amqp::Properties};
use wirecall_integration_tests::{Proxy, Version};

use super::{BUFFER, HOUR, QueueFixture, Scene, bad, endpoint_at, until, wait_for_parked};
use crate::{
    harness::{eventually, numbered},
    rabbitmq::{long_string, table},
};

on_each_version!(
    a_deep_key_holds_back_only_itself_and_drains_in_order,
    more_keys_than_the_buffer_holds_each_wait_and_then_drain,
    a_key_drains_while_more_of_it_arrives_and_then_fails_again,
    large_bodies_are_parked_before_they_fill_the_buffer,
    a_priority_does_not_reorder_a_parked_key,
    cuts_while_parking_and_draining_keep_the_order,
    redeliveries_are_parked_in_their_original_order,
    a_lost_table_is_rebuilt_before_a_parked_key_runs,
    a_standby_drains_parked_keys_and_gives_them_up_to_the_active_worker,
    workers_that_share_a_queue_hand_their_blocked_keys_to_one,
    a_move_carries_parked_messages_in_key_order,
    at_most_once_drains_what_an_earlier_worker_parked,
);

const SOON: Duration = Duration::from_millis(300);

async fn a_deep_key_holds_back_only_itself_and_drains_in_order(version: Version) {
    for options in ["", "?queue-type=classic", "?single-active=true"] {
        let scene = Scene::on(QueueFixture::shared(version).await, options).await;
        scene.send(0..1000, bad).await;
        let worker = scene.serve(scene.endpoint(SOON)).await;
        scene.assert_others_run(1000).await;
        wait_for_parked(&worker, 1000).await;
        assert_eq!(worker.status()[0].blocked_keys, Some(1));

        scene.mend();
        scene.assert_all_succeed_in_order().await;
        scene.assert_nothing_is_left().await;
        let status = worker.status().remove(0);
        assert_eq!((status.handled, status.reconnects), (1020, 0));
        for run in scene.runs.all() {
            assert_eq!(run.cx.get::<Properties>().unwrap().routing_key(), scene.fixture.queue);
        }
        let attempts = scene.runs.all().into_iter().filter(|run| run.cx.id() == "0");
        let attempts: Vec<_> = attempts.map(|run| run.cx.attempt()).collect();
        assert_eq!(attempts, Vec::from_iter(1..=attempts.len() as u32));
    }
}

async fn more_keys_than_the_buffer_holds_each_wait_and_then_drain(version: Version) {
    const KEYS: usize = 2 * BUFFER;
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    scene.send(0..2 * KEYS, |number| format!("bad-{}", number % KEYS)).await;
    let worker = scene.serve(scene.endpoint(HOUR)).await;
    scene.assert_others_run(2 * KEYS).await;
    worker.shutdown().await.unwrap();
    assert_eq!(scene.runs.len(), KEYS + 20);

    let _worker = scene.serve(scene.endpoint(HOUR)).await;
    let queue = scene.queue().await;
    scene.assert_others_run(3 * KEYS).await;
    let keys = queue.blocked_keys().await.unwrap();
    assert_eq!((keys.len(), scene.runs.len()), (KEYS, KEYS + 40));
    scene.mend();
    // The first half is freed alone, so that the second half is rotated.
    let (first, second) = keys.split_at(KEYS / 2);
    queue.retry_keys(first.iter().map(|key| &key.key)).await.unwrap();
    eventually("the first half", || scene.succeeded() == KEYS + 40).await;
    queue.retry_keys(second.iter().map(|key| &key.key)).await.unwrap();
    scene.assert_all_succeed_in_order().await;
    scene.assert_nothing_is_left().await;
    assert_eq!(scene.runs.len(), 3 * KEYS + 40);
}

async fn a_key_drains_while_more_of_it_arrives_and_then_fails_again(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    let worker = scene.serve(scene.endpoint(SOON)).await;
    scene.send(0..400, bad).await;
    wait_for_parked(&worker, 400).await;

    *scene.state.fails_again.lock() = Some(500);
    scene.mend();
    for first in (400..1000).step_by(50) {
        scene.send(first..first + 50, bad).await;
    }
    scene.assert_others_run(1000).await;
    eventually("the second failure", || scene.runs.ids().contains(&"500".into())).await;
    assert_eq!(scene.succeeded(), 520);
    *scene.state.fails_again.lock() = None;
    scene.assert_all_succeed_in_order().await;
    scene.assert_nothing_is_left().await;
    assert_eq!(worker.status()[0].handled, 1020);
}

async fn large_bodies_are_parked_before_they_fill_the_buffer(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "?queue-type=classic").await;
    let body = wirecall::Bytes::from(vec![b' '; 500_000]);
    scene.send_all((0..40).map(|it| numbered(it).with_key("bad").with_body(body.clone()))).await;
    let _worker = scene.serve(scene.endpoint(SOON).buffer(4096, 4 << 20)).await;
    scene.assert_others_run(40).await;
    scene.mend();
    scene.assert_all_succeed_in_order().await;
}

async fn a_priority_does_not_reorder_a_parked_key(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    let worker = scene.serve(scene.endpoint(SOON)).await;
    scene.send(0..100, bad).await;
    wait_for_parked(&worker, 100).await;
    scene.state.sent.lock().get_mut("bad").unwrap().push(100);
    let headers = table(&[("wirecall-key", long_string("bad"))]);
    let urgent = BasicProperties::default().with_message_id("100".into()).with_priority(9);
    scene.fixture.publish(b"", urgent.with_headers(headers)).await;
    wait_for_parked(&worker, 101).await;

    scene.mend();
    scene.assert_all_succeed_in_order().await;
    let last = scene.runs.all().pop().unwrap();
    assert_eq!(last.cx.get::<Properties>().unwrap().priority(), Some(9));
}

async fn cuts_while_parking_and_draining_keep_the_order(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "?single-active=true").await;
    let proxy = Proxy::start(scene.fixture.broker.port()).await;
    let address = scene.fixture.address_at(proxy.port(), "?single-active=true");
    scene.send(0..1500, |number| format!("bad-{}", (number % 20).min(10))).await;
    let (worker, queue) = (scene.serve(endpoint_at(&address, SOON)).await, scene.queue().await);
    for parked in [100, 500, 1000] {
        until("more to be parked", async || queue.stats().await.unwrap().parked >= Some(parked))
            .await;
        proxy.cut();
    }
    scene.assert_others_run(1500).await;

    *scene.state.fails_again.lock() = Some(3);
    scene.mend();
    for succeeded in [100, 700] {
        eventually("more to drain", || scene.succeeded() >= succeeded).await;
        proxy.cut();
    }
    drop(worker);
    *scene.state.fails_again.lock() = None;
    let _worker = scene.serve(scene.endpoint(SOON)).await;
    scene.assert_all_succeed_in_order().await;
    scene.assert_nothing_is_left().await;
}

async fn redeliveries_are_parked_in_their_original_order(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    scene.send(0..300, bad).await;
    for taken in [BUFFER as u16 + 50, 7] {
        scene.fixture.consume_and_requeue("", taken).await;
    }
    let worker = scene.serve(scene.endpoint(HOUR)).await;
    wait_for_parked(&worker, 300).await;
    worker.shutdown().await.unwrap();
    scene.wait_for_no_worker().await;

    // The parking queue's own order is rotated too.
    for taken in [40, 7] {
        scene.fixture.consume_and_requeue(".wirecall.parked.2a", taken).await;
    }
    scene.mend();
    scene.queue().await.retry_keys(["bad"]).await.unwrap();
    let _worker = scene.serve(scene.endpoint(HOUR)).await;
    scene.assert_all_succeed_in_order().await;
}

/// Parks 300 messages of three keys, each with an hour to wait, and stops the worker.
async fn park_and_stop(version: Version) -> Scene<'static> {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    scene.send(0..300, |number| format!("bad-{}", number % 3)).await;
    let worker = scene.serve(scene.endpoint(HOUR)).await;
    wait_for_parked(&worker, 300).await;
    worker.shutdown().await.unwrap();
    scene.wait_for_no_worker().await;
    scene
}

async fn a_lost_table_is_rebuilt_before_a_parked_key_runs(version: Version) {
    let scene = park_and_stop(version).await;
    scene.fixture.delete(".wirecall.keys").await;
    let queue = scene.queue().await;
    let stats = queue.stats().await.unwrap();
    assert_eq!((stats.ready, stats.blocked_keys, stats.parked), (Some(300), None, None));
    assert!(queue.blocked_keys().await.is_err());

    scene.mend();
    scene.send(300..330, |number| format!("bad-{}", number % 3)).await;
    let worker = scene.serve(scene.endpoint(HOUR)).await;
    scene.assert_others_run(330).await;
    wait_for_parked(&worker, 330).await;
    let keys = queue.blocked_keys().await.unwrap();
    assert_eq!(
        Vec::from_iter(keys.iter().map(|it| (it.waiting, it.attempts))),
        [(Some(110), 1); 3]
    );
    assert_eq!(scene.succeeded(), 20);
    queue.retry_keys(keys.iter().map(|key| &key.key)).await.unwrap();
    scene.assert_all_succeed_in_order().await;
}

async fn a_standby_drains_parked_keys_and_gives_them_up_to_the_active_worker(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "?single-active=true").await;
    scene.send(0..300, bad).await;
    let first = scene.serve(scene.endpoint(SOON)).await;
    wait_for_parked(&first, 300).await;
    let proxy = Proxy::start(scene.fixture.broker.port()).await;
    let address = scene.fixture.address_at(proxy.port(), "?single-active=true");
    let active = scene.serve(endpoint_at(&address, SOON)).await;
    let standby = scene.serve(scene.endpoint(SOON)).await;

    // The next active worker is cut off for a moment, so the standby finds the parked key first.
    proxy.black_hole(true);
    drop(first);
    eventually("the standby to retry the key", || standby.status()[0].retried > 0).await;
    proxy.black_hole(false);

    scene.send(300..400, bad).await;
    scene.assert_others_run(400).await;
    wait_for_parked(&active, 400).await;
    scene.mend();
    scene.assert_all_succeed_in_order().await;
    assert_eq!((standby.status()[0].handled, standby.status()[0].reconnects), (0, 0));
}

async fn workers_that_share_a_queue_hand_their_blocked_keys_to_one(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    let mut workers = Vec::new();
    for _ in 0..2 {
        workers.push(scene.serve(scene.endpoint(SOON)).await);
    }
    scene.send(0..1500, bad).await;
    scene.assert_others_run(1500).await;
    let owner =
        || workers.iter().position(|it| it.status()[0].parked > Some(1500 - BUFFER as u64 / 4));
    eventually("one worker to have nearly all", || owner().is_some()).await;

    drop(workers.remove(owner().unwrap()));
    scene.mend();
    eventually("every message", || scene.runs.distinct_ids().len() == 1520).await;
    scene.assert_nothing_is_left().await;
}

async fn a_move_carries_parked_messages_in_key_order(version: Version) {
    let scene = park_and_stop(version).await;
    scene.send(300..330, |number| format!("bad-{}", number % 3)).await;
    let other = scene.fixture.with_suffix("-other").address("");
    wirecall::provision(&other).await.unwrap();
    let moving = Queue::connect(&scene.address).await.unwrap().move_to(&other).await.unwrap();
    assert_eq!(moving.finish().await.unwrap(), 330);
    scene.assert_nothing_is_left().await;

    scene.mend();
    let _worker = scene.serve(Endpoint::new(other)).await;
    scene.assert_all_succeed_in_order().await;
}

async fn at_most_once_drains_what_an_earlier_worker_parked(version: Version) {
    let scene = park_and_stop(version).await;
    scene.send(300..330, |number| format!("bad-{}", number % 3)).await;
    scene.mend();
    let worker = scene.serve(Endpoint::new(&scene.address).at_most_once()).await;
    scene.assert_all_succeed_in_order().await;
    scene.assert_nothing_is_left().await;
    assert_eq!(worker.status()[0].handled, 330);
}
