//! A worker that loses its broker reports that it is unhealthy, and keeps reconnecting.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use wirecall_core::{Context, Health, Host, Producer, raw};

use crate::harness::{
    Harness, Latch, OrFail, fail_once, failing_and_follower, hang, message, millis, numbered,
    seconds, succeed,
};

pub(crate) async fn sending_and_consuming_resume_after_every_cut(harness: &Harness) {
    let (queue, outages) = harness.queue_with_outages().await;
    let slow = |cx| async {
        sleep(millis(5)).await;
        succeed(cx).await
    };
    let worker = queue.serve(queue.endpoint().concurrency(4), slow).await;
    for round in ["first", "second", "third"] {
        let before = queue.history.count_handled();
        let sends = numbered(round, 100).into_iter().map(|order| queue.send_with_retries(order));
        let cut_midway = async {
            worker.until("work resumes", |_| queue.history.count_handled() > before).await;
            outages.cut_connections().await;
        };
        tokio::join!(join_all(sends), cut_midway);
    }
    queue.history.until_all_handled().await;
    worker.until_health(Health::Consuming).await;
    worker.shutdown().await;
}

pub(crate) async fn an_outage_is_reported_for_as_long_as_it_lasts(harness: &Harness) {
    let (queue, outages) = harness.queue_with_outages().await;
    let worker = queue.serve(queue.endpoint(), succeed).await;
    outages.begin().await;
    worker.until_health(Health::Reconnecting).await;
    // One second is long enough for several attempts to reconnect to fail.
    for _ in 0..20 {
        sleep(millis(50)).await;
        let status = worker.status();
        assert!(status.health == Health::Reconnecting && status.error.is_some(), "{status:#?}");
    }

    outages.end().await;
    queue.send_with_retries(message("order")).await;
    queue.history.until_all_handled().await;
    let status = worker.status();
    assert_eq!((status.health, status.reconnects), (Health::Consuming, 1));
    assert!(status.error.is_none(), "{status:#?}");
    worker.shutdown().await;
}

pub(crate) async fn an_outage_is_noticed_by_a_worker_that_is_full(harness: &Harness) {
    let ((queue, outages), latch) = (harness.queue_with_outages().await, Latch::closed());
    queue.send_all(numbered("order", 3)).await;
    let endpoint = queue.endpoint().concurrency(1).buffer(1, usize::MAX);
    let worker = queue.serve(endpoint, move |_| latch.wait_then_succeed()).await;
    worker.until("one runs", |status| status.running == 1).await;
    outages.begin().await;
    worker.until_health(Health::Reconnecting).await;

    outages.end().await;
    latch.open();
    queue.history.until_all_handled().await;
    worker.shutdown().await;
}

pub(crate) async fn a_handler_that_outlives_its_connection_settles_no_other_message(
    harness: &Harness,
) {
    let ((queue, outages), latch) = (harness.queue_with_outages().await, Latch::closed());
    queue.send(message("survivor")).await;
    let handler = move |cx: Context| async move {
        if cx.id() == "survivor" { latch.wait_then_succeed().await } else { hang(cx).await }
    };
    let worker = queue.serve(queue.endpoint(), handler).await;
    queue.history.until_started("survivor").await;
    outages.begin().await;
    worker.until_health(Health::Reconnecting).await;
    outages.end().await;

    for successor in numbered("successor", 3) {
        let id = successor.id().unwrap_or_default().to_owned();
        queue.send_with_retries(successor).await;
        queue.history.until_started(&id).await;
    }
    latch.open();
    worker.until("the survivor is settled", |status| status.handled > 0).await;
    let status = worker.status();
    assert_eq!((status.health, status.reconnects), (Health::Consuming, 1), "{:?}", status.error);
    worker.crash().await;

    queue.handle_remaining().await;
}

pub(crate) async fn a_waiting_key_keeps_its_count_and_its_order_through_an_outage(
    harness: &Harness,
) {
    let (queue, outages) = harness.queue_with_outages().await;
    queue.send_all(failing_and_follower()).await;
    let worker = queue.serve(queue.endpoint(), fail_once(queue.long_wait())).await;
    worker.until("the retry is stored", |status| status.retried == 1).await;
    outages.cut_connections().await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    assert_eq!(queue.history.attempts_of("failing"), [1, 2], "the count was lost");
    queue.history.assert_waited("failing", queue.long_wait());
    queue.history.assert_keys_ran_in_order();
}

pub(crate) async fn a_send_fails_during_an_outage_and_the_producer_then_resumes(harness: &Harness) {
    let (queue, outages) = harness.queue_with_outages().await;
    let producer = Producer::builder(&queue.address).timeout(seconds(1));
    let producer = producer.connect().await.or_fail("connect");
    let send = |id| queue.try_send(&producer, message(id), Duration::ZERO);
    outages.begin().await;
    let error = send("during").await.expect_err("a send was accepted with the broker gone");
    assert!(error.is_temporary(), "an outage should be worth another try: {error:?}");

    outages.end().await;
    let deadline = Instant::now() + seconds(60);
    while let Err(error) = send("after").await {
        assert!(error.is_temporary() && Instant::now() < deadline, "it never resumed: {error:?}");
        sleep(millis(50)).await;
    }
    queue.handle_remaining().await;
}

pub(crate) async fn a_worker_does_not_start_without_its_broker(harness: &Harness) {
    let (queue, outages) = harness.queue_with_outages().await;
    outages.begin().await;

    let began = Instant::now();
    let started = Host::new().serve(queue.endpoint(), raw(succeed)).start().await;
    let error = started.expect_err("a worker started with the broker gone");
    assert!(error.is_temporary(), "an outage should be worth another try: {error:?}");
    // The transport must fail by itself, before the core's own timeout for connecting.
    assert!(began.elapsed() < seconds(25), "it took {:?} to fail", began.elapsed());
    outages.end().await;
}
