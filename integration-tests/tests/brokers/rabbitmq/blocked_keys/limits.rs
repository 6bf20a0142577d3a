//! What a worker does at its limits, and when it cannot park.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use wirecall::{Endpoint, Health, Running};
use wirecall_integration_tests::Version;

use super::{BUFFER, HOUR, QueueFixture, Scene, bad, endpoint_at, until, wait_for_parked};
use crate::harness::{HandlerRuns, eventually, hang, wait_for_health};

on_each_version!(
    a_worker_takes_no_more_than_its_buffer_and_reports_the_stall,
    a_worker_that_cannot_park_says_why_and_waits_in_memory,
    parking_starts_once_the_permission_is_granted,
    keys_on_a_shared_queue_are_warned_of_once,
    a_key_waits_while_another_consumer_has_its_first_parked_message,
);

async fn error_at(worker: &Running, health: Health) -> String {
    wait_for_health(worker, health).await;
    worker.status().remove(0).error.unwrap().to_string()
}

async fn a_worker_takes_no_more_than_its_buffer_and_reports_the_stall(version: Version) {
    let check = async |options, unacked: usize, cure| {
        let scene = Scene::on(QueueFixture::shared(version).await, options).await;
        scene.send(0..3 * BUFFER, bad).await;
        let worker = HandlerRuns::default().serve(scene.endpoint(HOUR), hang).await;
        let error = error_at(&worker, Health::Stalled).await;
        assert!(error.contains(cure), "{error}");
        assert_eq!(scene.fixture.depth("").await.1, unacked as u64);
    };
    tokio::join!(
        check("", BUFFER, "raise `buffer`"),
        check("?single-active=true", BUFFER * 3 / 4, "raise `prefetch`"),
        check("?prefetch=10", 10, "raise `prefetch`"),
    );
}

async fn a_worker_that_cannot_park_says_why_and_waits_in_memory(version: Version) {
    let check = async |name_length, options, cause| {
        let mut fixture = QueueFixture::shared(version).await;
        fixture.queue = format!("{:q<name_length$}", fixture.queue);
        let scene = Scene::on(fixture, "?queue-type=classic").await;
        scene.send(0..BUFFER / 2, bad).await;
        let address = format!("{}{options}", scene.address);
        let worker = scene.serve(endpoint_at(&address, Duration::from_millis(300))).await;
        let error = error_at(&worker, Health::Degraded).await;
        assert!(error.contains("cannot be parked") && error.contains(cause), "{error}");
        scene.assert_others_run(BUFFER).await;
        scene.mend();
        scene.assert_all_succeed_in_order().await;
        wait_for_health(&worker, Health::Consuming).await;
    };
    tokio::join!(
        check(0, "&journal=false", "`journal=false`"),
        check(0, "&provision=false", "there is no queue"),
        check(220, "", "at most 220 bytes"),
    );
}

async fn parking_starts_once_the_permission_is_granted(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    let (broker, user) = (scene.fixture.broker, &scene.fixture.name("-worker"));
    // The user may create every queue but those that hold the parked messages.
    broker.ctl(&["add_user", user, "secret"]).await;
    broker.ctl(&["set_permissions", user, "^(?!.*parked)", ".*", ".*"]).await;
    scene.send(0..3 * BUFFER, bad).await;
    let address = scene.address.replace("://", &format!("://{user}:secret@"));
    let worker = scene.serve(endpoint_at(&address, Duration::from_millis(300))).await;
    let error = error_at(&worker, Health::Degraded).await;
    assert!(error.contains("ACCESS_REFUSED") && error.contains("wirecall provision"), "{error}");

    broker.ctl(&["set_permissions", user, ".*", ".*", ".*"]).await;
    scene.assert_others_run(3 * BUFFER).await;
    scene.mend();
    scene.assert_all_succeed_in_order().await;
    scene.assert_nothing_is_left().await;
    assert_eq!(worker.status()[0].handled, 3 * BUFFER as u64 + 20);
}

async fn a_key_waits_while_another_consumer_has_its_first_parked_message(version: Version) {
    let scene = Scene::on(QueueFixture::shared(version).await, "").await;
    let serve = || scene.serve(scene.endpoint(Duration::from_millis(300)));
    scene.send(0..300, bad).await;
    let worker = serve().await;
    wait_for_parked(&worker, 300).await;
    worker.shutdown().await.unwrap();
    let (channel, name) =
        (scene.fixture.channel().await, scene.fixture.name(".wirecall.parked.2a"));
    let get = || channel.basic_get(name.as_str().into(), Default::default());
    until("a parked message", async || get().await.unwrap().is_some()).await;

    scene.mend();
    let worker = serve().await;
    let error = error_at(&worker, Health::Stalled).await;
    assert!(error.contains(&name), "{error}");
    scene.send(300..300 + 2 * BUFFER, bad).await;
    scene.assert_others_run(1000).await;
    assert_eq!(scene.succeeded(), 20);

    channel.close(200, "OK".into()).await.unwrap();
    scene.assert_all_succeed_in_order().await;
    wait_for_health(&worker, Health::Consuming).await;
}

/// Collects the log of the current thread, on which a test's workers run.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

async fn keys_on_a_shared_queue_are_warned_of_once(version: Version) {
    let (log, scene) = (Log::default(), Scene::on(QueueFixture::shared(version).await, "").await);
    let writer = log.clone();
    let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone()).finish();
    let _guard = tracing_subscriber::util::SubscriberInitExt::set_default(subscriber);
    let warnings = || String::from_utf8_lossy(&log.0.lock()).matches("`partitions=N`").count();

    // A worker's own replaced consumers do not count, though a blocked key keeps them alive.
    let _first = scene.serve(scene.endpoint(HOUR)).await;
    scene.send(0..40, bad).await;
    scene.assert_others_run(40).await;
    tokio::time::sleep(Duration::from_millis(2500)).await;
    assert_eq!(warnings(), 0);

    let _second = HandlerRuns::default().serve(Endpoint::new(&scene.address), hang).await;
    eventually("the warning", || warnings() > 0).await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    assert_eq!(warnings(), 1);
}

/// The oldest keys are parked first, so the newest consumer is left full of those that are held.
#[tokio::test]
async fn the_prefetch_grows_once_the_deliveries_of_earlier_consumers_are_parked() {
    let scene = Scene::on(QueueFixture::shared(Version::V4_0).await, "?queue-type=classic").await;
    scene.send(0..8000, |number| format!("bad-{number}")).await;
    let _worker = scene.serve(Endpoint::new(&scene.address).backoff(HOUR, HOUR)).await;
    scene.assert_others_run(8000).await;
}
