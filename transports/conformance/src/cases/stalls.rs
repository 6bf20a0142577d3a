//! A worker never stalls in silence. Where messages that cannot run keep the others from running,
//! its health is `Stalled`, with the cause.

use futures_util::future::join_all;
use wirecall_core::{Context, Health, Message};

use crate::harness::{
    Harness, Latch, OrFail, Stop, TestWorker, Volume, key_sequence, numbered, seconds, succeed,
};

/// The backlog is large, so that it also reaches any limit of the transport's own.
pub(crate) async fn a_slow_key_holds_back_nothing_or_is_reported(harness: &Harness) {
    let (volume, latch) = (Volume::large(harness, harness.queue().await), Latch::closed());
    volume.send(key_sequence("slow", volume.depth)).await;
    let handler = move |cx: Context| async move {
        if cx.key() == Some("slow") { latch.wait_then_succeed().await } else { Ok(()) }
    };
    let worker = volume.queue.serve(volume.endpoint(), handler).await;
    until_handled_or_stalled(&volume, &worker, &volume.send_other_keys().await).await;
    latch.open();
    assert_recovers(&volume, worker).await;
}

/// This is the promise that remains for a transport that opts out of the group `blocked_keys`.
pub(crate) async fn a_failing_key_holds_back_nothing_or_is_reported(harness: &Harness) {
    let (volume, recovered) = (Volume::small(harness, harness.queue().await), Latch::closed());
    volume.send(key_sequence("failing", volume.depth)).await;
    let worker = volume.queue.serve(volume.endpoint(), volume.fail_until(recovered, 1)).await;
    until_handled_or_stalled(&volume, &worker, &volume.send_other_keys().await).await;
    recovered.open();
    assert_recovers(&volume, worker).await;
}

pub(crate) async fn delayed_messages_under_at_most_once_hold_back_nothing_or_are_reported(
    harness: &Harness,
) {
    let volume = Volume::large(harness, harness.queue().await);
    let (queue, delay) = (&volume.queue, seconds(3600));
    let delayed = numbered("delayed", volume.depth);
    if queue.capabilities.refuses_delays {
        queue.assert_delay_is_refused(delayed[0].clone(), delay).await;
        return queue.assert_empty().await;
    }
    // These sends bypass the audit, which could not find their messages for an hour.
    for batch in delayed.chunks(1000) {
        let send = |message: &Message| queue.producer.send(message.clone()).delay(delay);
        let sent = join_all(batch.iter().map(|message| send(message).into_future())).await;
        sent.into_iter().for_each(|result| result.or_fail("send"));
    }
    let due = volume.send_other_keys().await;
    let worker = queue.serve(volume.endpoint().at_most_once(), succeed).await;
    until_handled_or_stalled(&volume, &worker, &due).await;
    worker.shutdown().await;

    // Under at least once, the delayed messages wait at the broker.
    let worker = queue.serve(volume.endpoint(), succeed).await;
    volume.until_all_handled(&[&worker]).await;
    worker.shutdown().await;
    queue.history.assert_each_ran_once();
}

async fn until_handled_or_stalled(volume: &Volume, worker: &TestWorker, messages: &[Message]) {
    let is_reported = || {
        let status = worker.status();
        let is_stalled = status.health == Health::Stalled;
        assert!(!is_stalled || status.error.is_some(), "a stall must come with its cause");
        is_stalled
    };
    let what = "the other messages are handled, or the worker is stalled";
    volume
        .until_in_any_health(&[worker], what, || is_reported() || volume.are_handled(messages))
        .await;
}

async fn assert_recovers(volume: &Volume, worker: TestWorker) {
    let is_drained = || volume.queue.history.all_handled();
    volume.until_in_any_health(&[&worker], "every message is handled", is_drained).await;
    worker.until_health(Health::Consuming).await;
    worker.shutdown().await;
    volume.assert_drained_across(Stop::Graceful);
}
