//! Listing, retrying and skipping blocked keys, and counting them.

use std::time::SystemTime;

use wirecall::{Reason, transport::KeyOutcome};
use wirecall_integration_tests::Version;

use super::{HOUR, QueueFixture, Scene, bad, until, wait_for_parked};
use crate::harness::eventually;

on_each_version!(
    a_running_worker_applies_each_command_once,
    a_command_waits_for_the_next_worker,
    a_purged_key_is_no_longer_listed,
);

/// Blocks the key `bad` with `count` messages. It is parked if they are many.
async fn block(version: Version, count: usize) -> (Scene<'static>, wirecall::Running) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    scene.send(0..count, bad).await;
    let (worker, queue) = (scene.serve(scene.endpoint(HOUR)).await, scene.queue().await);
    scene.assert_others_run(count).await;
    until("the key to be listed", async || {
        queue.blocked_keys().await.unwrap().iter().any(|key| key.waiting == Some(count as u64))
    })
    .await;
    assert_eq!(scene.fixture.exists(".wirecall.lock").await, count > 10);
    (scene, worker)
}

async fn assert_blocked_at(scene: &Scene<'_>, id: &str, attempts: u32, waiting: usize) {
    let (queue, waiting) = (scene.queue().await, Some(waiting as u64));
    until("the key's entry", async || {
        let keys = queue.blocked_keys().await.unwrap();
        let [key] = &keys[..] else { return false };
        (key.id.as_deref(), key.attempts, key.waiting) == (Some(id), attempts, waiting)
            && key.error.as_deref() == Some("on purpose")
            && key.due > Some(SystemTime::now() + HOUR / 4)
    })
    .await;
    let stats = queue.stats().await.unwrap();
    let counts = [stats.blocked_keys, stats.parked, stats.delayed, stats.ready];
    assert_eq!(counts, [Some(1), waiting, Some(1), waiting.map(|all| all - 1)]);
}

async fn a_running_worker_applies_each_command_once(version: Version) {
    for count in [3, 300] {
        let (scene, _worker) = block(version, count).await;
        let queue = scene.queue().await;
        assert_blocked_at(&scene, "0", 1, count).await;

        let outcomes = queue.retry_keys(["bad", "other"]).await.unwrap();
        assert_eq!(outcomes, [KeyOutcome::Applied, KeyOutcome::NotBlocked]);
        assert_blocked_at(&scene, "0", 2, count).await;
        assert_eq!(queue.skip_keys(["bad"]).await.unwrap(), [KeyOutcome::Applied]);
        assert_blocked_at(&scene, "1", 1, count - 1).await;

        let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
        let letters: Vec<_> =
            letters.iter().map(|it| (it.message().id(), it.reason(), it.error())).collect();
        assert_eq!(letters, [(Some("0"), Reason::Skipped, "on purpose")]);
    }
}

async fn a_command_waits_for_the_next_worker(version: Version) {
    for count in [3, 300] {
        let (scene, worker) = block(version, count).await;
        let queue = scene.queue().await;
        worker.shutdown().await.unwrap();
        scene.wait_for_no_worker().await;
        assert_blocked_at(&scene, "0", 1, count).await;

        assert_eq!(queue.skip_keys(["bad"]).await.unwrap(), [KeyOutcome::Requested]);
        let worker = scene.serve(scene.endpoint(HOUR)).await;
        assert_blocked_at(&scene, "1", 1, count - 1).await;
        worker.shutdown().await.unwrap();
        scene.wait_for_no_worker().await;

        assert_eq!(queue.retry_keys(["bad"]).await.unwrap(), [KeyOutcome::Requested]);
        let worker = scene.serve(scene.endpoint(HOUR)).await;
        assert_blocked_at(&scene, "1", 2, count - 1).await;
        drop(worker);
        scene.wait_for_no_worker().await;

        let _worker = scene.serve(scene.endpoint(HOUR)).await;
        scene.assert_others_run(1000).await;
        let ids = scene.runs.ids().into_iter().filter(|id| id.parse::<usize>().unwrap() < count);
        assert_eq!(Vec::from_iter(ids), ["0", "1", "1"]);
        assert_eq!(queue.stats().await.unwrap().dead, Some(1));
    }
}

async fn a_purged_key_is_no_longer_listed(version: Version) {
    let (scene, worker) = block(version, 3).await;
    worker.shutdown().await.unwrap();
    scene.wait_for_no_worker().await;
    scene.fixture.purge("").await;
    scene.assert_nothing_is_left().await;

    let (scene, worker) = block(version, 300).await;
    wait_for_parked(&worker, 300).await;
    for queue in ["0a", "1a", "2a", "3a"].map(|it| format!(".wirecall.parked.{it}")) {
        if scene.fixture.exists(&queue).await {
            scene.fixture.purge(&queue).await;
        }
    }
    scene.assert_nothing_is_left().await;
    eventually("the gauge", || worker.status()[0].blocked_keys == Some(0)).await;
}
