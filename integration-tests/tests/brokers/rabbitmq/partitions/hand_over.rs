//! Workers spread the partitions among themselves, and keys stay in order as they move.

use std::{collections::BTreeMap, time::Duration};

use futures_util::FutureExt;
use tokio::time::Instant;
use wirecall::{Context, Endpoint, Fault, Health};
use wirecall_integration_tests::Version;

use super::{KEYS, QueueFixture, Traffic, run_of, wait_for_counts, work};
use crate::harness::{HandlerRuns, Latch, TIMEOUT, eventually, send, succeed, wait_for_health};

on_each_version!(
    three_workers_share_the_load_and_keep_order_through_restarts_and_kills,
    a_retry_that_is_held_moves_with_its_partition_and_keeps_its_attempts,
);

async fn three_workers_share_the_load_and_keep_order_through_restarts_and_kills(version: Version) {
    tokio::join!(restart_and_kill(version, "quorum"), restart_and_kill(version, "classic"));
}

async fn restart_and_kill(version: Version, queue_type: &str) {
    let fixture = QueueFixture::shared(version).await;
    let traffic = Traffic::new(fixture.address(&format!("?partitions=4&queue-type={queue_type}")));
    let flaky = async |cx: Context| {
        if cx.id().ends_with("37") && cx.attempt() == 1 {
            return Err(Fault::retry_after(Duration::from_millis(50), "on purpose"));
        }
        work(cx).await
    };
    let start = |id| traffic.serve(id, Endpoint::new(&traffic.address), flaky);
    let mut workers = BTreeMap::new();
    for id in 0..3 {
        workers.insert(id, start(id).await);
    }
    traffic.send_until_even(&[0, 1, 2]).await;

    for id in 0..3 {
        traffic.send(40).await;
        workers.remove(&id).unwrap().shutdown().await.unwrap();
        workers.insert(id + 3, start(id + 3).await);
        traffic.send_until_even(&[id + 1, id + 2, id + 3]).await;
    }
    assert_eq!(traffic.finish().await, 0, "a graceful stop or a hand-over repeated messages");

    traffic.send(40).await;
    drop(workers.remove(&3));
    traffic.send_until_even(&[4, 5]).await;
    workers.insert(6, start(6).await);
    traffic.send_until_even(&[4, 5, 6]).await;
    traffic.finish().await;
}

async fn a_retry_that_is_held_moves_with_its_partition_and_keeps_its_attempts(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = &fixture.address("?partitions=2");
    let (first, second) = (HandlerRuns::default(), HandlerRuns::default());
    let wait = Duration::from_secs(12);
    let fail = move |_| async move { Err(Fault::retry_after(wait, "on purpose")) };
    let old = first.serve(Endpoint::new(address), fail).await;
    send(address, run_of(KEYS[0], 0, 5).chain(run_of(KEYS[1], 5, 5))).await;
    eventually("both keys are held", || old.status()[0].retried == 2).await;

    let new = second.serve(Endpoint::new(address), succeed).await;
    second.wait_for(5).await;
    second.assert_in_key_order();
    let retry = &second.all()[0];
    let failed = first.all().into_iter().rfind(|run| run.cx.id() == retry.cx.id()).unwrap();
    assert_eq!(second.attempts(), [failed.cx.attempt() + 1, 1, 1, 1, 1]);
    assert!(retry.at - failed.at >= wait);
    tokio::try_join!(old.shutdown(), new.shutdown()).unwrap();
}

#[tokio::test]
async fn a_partition_with_a_hung_handler_stays_and_the_others_move() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let (traffic, latch) = (Traffic::new(fixture.address("?partitions=4")), Latch::default());
    let hang_two = latch.blocking(|cx| KEYS[2..].contains(&cx.key().unwrap()));
    let _old = traffic.serve(0, Endpoint::new(&traffic.address), hang_two).await;
    traffic.send_until_even(&[0]).await;

    let _new = traffic.serve(1, Endpoint::new(&traffic.address), work).await;
    traffic
        .send_until("the others to move", |owners| KEYS.map(|key| owners[key]) == [1, 1, 0, 0])
        .await;
    latch.open();
    assert_eq!(traffic.finish().await, 0);
}

#[tokio::test]
async fn a_draining_worker_leaves_each_partition_as_soon_as_it_can() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let (traffic, latch) = (Traffic::new(fixture.address("?partitions=4")), Latch::default());
    let hang_one = latch.blocking(|cx| cx.key() == Some(KEYS[0]));
    let endpoint = || Endpoint::new(&traffic.address).drain(Duration::from_secs(600));
    let old = traffic.serve(0, endpoint(), hang_one).await;
    traffic.send_until_even(&[0]).await;

    let stopping = tokio::spawn(old.shutdown());
    let _new = traffic.serve(1, endpoint(), work).await;
    traffic
        .send_until("the others to move", |owners| KEYS.map(|key| owners[key]) == [0, 1, 1, 1])
        .await;
    latch.open();
    stopping.await.unwrap().unwrap();
    assert_eq!(traffic.finish().await, 0);
}

#[tokio::test]
async fn under_at_most_once_a_partition_moves_only_before_its_first_keyed_message() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let (traffic, latch) = (Traffic::new(fixture.address("?partitions=4")), Latch::default());
    let endpoint = || Endpoint::new(&traffic.address).at_most_once();
    let mut workers = Vec::new();
    for id in 0..3 {
        workers.push(traffic.serve(id, endpoint(), latch.blocking(|_| true)).await);
    }
    // Each worker gives this signal once it has counted all three.
    wait_for_counts(&fixture, ".wirecall.underloaded", |_, consumers| consumers == 3).await;
    traffic.send(1).await;
    let running = || workers.iter().map(|it| it.status()[0].running);
    eventually("every key runs", || running().sum::<usize>() == 4).await;
    assert_eq!(running().max(), Some(2));

    // The running messages are acked, so their partitions look idle to the transport. The pause
    // leaves time for a wrong hand-over.
    let _fourth = traffic.serve(3, endpoint(), work).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    traffic.send(5).await;
    let held = || workers.iter().map(|it| it.status()[0].held).sum::<usize>();
    eventually("the first three workers have every message", || held() == 24).await;
    latch.open();
    assert_eq!(traffic.finish().await, 0);
}

mod slow {
    use super::*;

    #[tokio::test]
    async fn a_worker_with_a_small_buffer_keeps_the_order_of_what_a_larger_one_returned() {
        let fixture = QueueFixture::shared(Version::V4_0).await;
        let traffic = Traffic::new(fixture.address("?partitions=4"));
        let small = || Endpoint::new(&traffic.address).buffer(64, 1 << 20);
        let large = traffic.serve(0, Endpoint::new(&traffic.address), work).await;
        let first = traffic.serve(1, small(), work).await;
        traffic.send(800).await;
        large.shutdown().await.unwrap();
        let second = traffic.serve(2, small(), work).await;
        traffic.send_until_even(&[1, 2]).await;
        assert_eq!(traffic.finish().await, 0);
        tokio::try_join!(first.shutdown(), second.shutdown()).unwrap();
    }

    #[tokio::test]
    async fn a_handler_that_hangs_during_a_hand_over_is_reported_and_never_overlapped() {
        let fixture = QueueFixture::shared(Version::V4_0).await;
        let address = &fixture.address("?partitions=4");
        let (first, second) = (HandlerRuns::default(), HandlerRuns::default());
        // The first partition is ready for its hand-over once the gate opens, and by then its next
        // handler hangs. The last partition is idle, and the other two never become ready.
        let (gate, latch) = (Latch::default(), Latch::default());
        let (wait_at_gate, hang) = (gate.blocking(|_| true), latch.blocking(|_| true));
        let handler = move |cx: Context| match cx.id() {
            "0" => wait_at_gate(cx),
            "1" | "10" | "20" => hang(cx),
            _ => succeed(cx).boxed(),
        };
        let old = first.serve(Endpoint::new(address), handler).await;
        let others = (1..4).flat_map(|index| run_of(KEYS[index], 10 * index, 1));
        send(address, run_of(KEYS[0], 0, 5).chain(others)).await;
        first.wait_for(4).await;
        let new = second.serve(Endpoint::new(address), succeed).await;
        let deadline = Instant::now() + TIMEOUT;
        while second.len() == 0 {
            assert!(Instant::now() < deadline, "the idle partition has not moved");
            send(address, run_of(KEYS[3], 31, 1)).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        let moved = || Vec::from_iter(second.ids().into_iter().filter(|id| id != "31"));

        gate.open();
        wait_for_health(&old, Health::Stalled).await;
        let error = old.status()[0].error.clone().unwrap().to_string();
        assert!(error.contains("0of4") && error.contains("set a `timeout`"), "{error}");
        assert_eq!(moved(), [""; 0]);

        latch.open();
        eventually("the hand-over", || moved().len() == 3).await;
        assert_eq!(moved(), ["2", "3", "4"]);
        wait_for_health(&old, Health::Consuming).await;
        tokio::try_join!(old.shutdown(), new.shutdown()).unwrap();
    }
}
