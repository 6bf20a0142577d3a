//! A worker is consuming or reported unhealthy, and it reconnects for ever.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use wirecall_core::{Context, Health, Host, Producer, raw};

use crate::rig::{
    Gate, OrFail, Rig, fail_once, failing_and_follower, hang, message, millis, numbered, seconds,
    succeed,
};

pub(crate) async fn sending_and_consuming_resume_after_every_cut(rig: &Rig) {
    let (queue, outages) = rig.remote_queue().await;
    let slow = |cx| async {
        sleep(millis(5)).await;
        succeed(cx).await
    };
    let worker = queue.serve(queue.endpoint().concurrency(4), slow).await;
    for round in ["first", "second", "third"] {
        let before = queue.journal.count_handled();
        let sends = numbered(round, 100).into_iter().map(|order| queue.send_persistently(order));
        let cut_midway = async {
            worker.until("work resumes", |_| queue.journal.count_handled() > before).await;
            outages.blip().await;
        };
        tokio::join!(join_all(sends), cut_midway);
    }
    queue.journal.until_all_handled().await;
    worker.until_health(Health::Consuming).await;
    worker.shutdown().await;
}

pub(crate) async fn an_outage_is_reported_for_as_long_as_it_lasts(rig: &Rig) {
    let (queue, outages) = rig.remote_queue().await;
    let worker = queue.serve(queue.endpoint(), succeed).await;
    outages.begin().await;
    worker.until_health(Health::Reconnecting).await;
    // Long enough for several tries to fail.
    for _ in 0..20 {
        sleep(millis(50)).await;
        let status = worker.status();
        assert!(status.health == Health::Reconnecting && status.error.is_some(), "{status:#?}");
    }

    outages.end().await;
    queue.send_persistently(message("order")).await;
    queue.journal.until_all_handled().await;
    let status = worker.status();
    assert_eq!((status.health, status.reconnects), (Health::Consuming, 1));
    assert!(status.error.is_none(), "{status:#?}");
    worker.shutdown().await;
}

pub(crate) async fn an_outage_is_noticed_by_a_worker_that_is_full(rig: &Rig) {
    let ((queue, outages), gate) = (rig.remote_queue().await, Gate::closed());
    queue.send_all(numbered("order", 3)).await;
    let endpoint = queue.endpoint().concurrency(1).buffer(1, usize::MAX);
    let worker = queue.serve(endpoint, move |_| gate.pass()).await;
    worker.until("one runs", |status| status.running == 1).await;
    outages.begin().await;
    worker.until_health(Health::Reconnecting).await;

    outages.end().await;
    gate.open();
    queue.journal.until_all_handled().await;
    worker.shutdown().await;
}

pub(crate) async fn a_handler_that_outlives_its_connection_settles_no_other_message(rig: &Rig) {
    let ((queue, outages), gate) = (rig.remote_queue().await, Gate::closed());
    queue.send(message("survivor")).await;
    let handler = move |cx: Context| async move {
        if cx.id() == "survivor" { gate.pass().await } else { hang(cx).await }
    };
    let worker = queue.serve(queue.endpoint(), handler).await;
    queue.journal.until_started("survivor").await;
    outages.begin().await;
    worker.until_health(Health::Reconnecting).await;
    outages.end().await;

    for successor in numbered("successor", 3) {
        let id = successor.id().unwrap_or_default().to_owned();
        queue.send_persistently(successor).await;
        queue.journal.until_started(&id).await;
    }
    gate.open();
    worker.until("the survivor is settled", |status| status.handled > 0).await;
    let status = worker.status();
    assert_eq!((status.health, status.reconnects), (Health::Consuming, 1), "{:?}", status.error);
    worker.crash().await;

    queue.handle_the_rest().await;
}

pub(crate) async fn a_waiting_key_keeps_its_count_and_its_order_through_an_outage(rig: &Rig) {
    let (queue, outages) = rig.remote_queue().await;
    queue.send_all(failing_and_follower()).await;
    let worker = queue.serve(queue.endpoint(), fail_once(queue.long_wait())).await;
    worker.until("the retry is stored", |status| status.retried == 1).await;
    outages.blip().await;
    queue.journal.until_all_handled().await;
    worker.shutdown().await;

    assert_eq!(queue.journal.attempts_of("failing"), [1, 2], "the count was lost");
    queue.journal.assert_waited("failing", queue.long_wait());
    queue.journal.assert_keys_ran_in_order();
}

pub(crate) async fn a_send_fails_during_an_outage_and_the_producer_then_resumes(rig: &Rig) {
    let (queue, outages) = rig.remote_queue().await;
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
    queue.handle_the_rest().await;
}

pub(crate) async fn a_worker_does_not_start_without_its_broker(rig: &Rig) {
    let (queue, outages) = rig.remote_queue().await;
    outages.begin().await;

    let began = Instant::now();
    let started = Host::new().serve(queue.endpoint(), raw(succeed)).start().await;
    let error = started.expect_err("a worker started with the broker gone");
    assert!(error.is_temporary(), "an outage should be worth another try: {error:?}");
    // Sooner than the core's own limit, which is only a backstop.
    assert!(began.elapsed() < seconds(25), "it took {:?} to fail", began.elapsed());
    outages.end().await;
}
