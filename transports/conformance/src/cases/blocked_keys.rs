//! A failing key holds back only itself, however many of its messages wait, and later drains in
//! order.
//!
//! Every backlog here is larger than the worker's buffer, so it must wait at the broker. Whenever a
//! case waits, it also checks that the workers keep consuming and stay within their buffers.

use std::future::ready;

use tokio::time::sleep;
use wirecall_core::{Context, Fault, Message};

use crate::harness::{
    Harness, Latch, Stop, TestWorker, Volume, key_range, key_sequence, keyed, millis, random_bytes,
    seconds, succeed,
};

pub(crate) async fn a_deep_backlog_holds_back_no_other_key(harness: &Harness) {
    let volume = Volume::large(harness, harness.queue().await);
    assert_other_keys_get_past(&volume, 1, volume.depth).await;
}

pub(crate) async fn thousands_of_blocked_keys_hold_back_no_other_key(harness: &Harness) {
    let volume = Volume::large(harness, harness.queue().await);
    assert_other_keys_get_past(&volume, volume.depth * 5 / 6, 3).await;
}

/// There are more blocked keys than places in the buffer, and each key alone would fill it.
pub(crate) async fn a_tiny_buffer_is_enough_for_many_blocked_keys(harness: &Harness) {
    let mut volume = Volume::small(harness, harness.queue().await);
    volume.buffer_messages = 8;
    assert_other_keys_get_past(&volume, 12, volume.depth / 12).await;
}

pub(crate) async fn a_backlog_of_large_bodies_holds_back_no_other_key(harness: &Harness) {
    let (mut volume, recovered) = (Volume::large(harness, harness.queue().await), Latch::closed());
    let limit = volume.queue.capabilities.max_message_size.unwrap_or(usize::MAX);
    let body = random_bytes(500_000.min(limit / 2));
    let (endpoint, fitting) = (volume.endpoint(), volume.buffer_bytes.div_ceil(body.len()));
    // Every message here is large, so the limit in bytes is also a limit in messages. The last one
    // that is received may take the worker over it.
    volume.buffer_messages = fitting + 1;
    let (queue, depth) = (&volume.queue, (fitting + 12) * volume.scale as usize);
    queue.history.omit_bodies();
    let others = Vec::from_iter((0..12).flat_map(|n| key_sequence(&format!("other{n}"), 1)));
    for batch in [key_sequence("failing", depth), others.clone()].concat().chunks(8) {
        queue.send_all(batch.iter().map(|message| message.clone().with_body(body.clone()))).await;
    }

    let handler = volume.fail_until(recovered, 1);
    let checking = move |cx: Context| {
        let is_intact = *cx.message().body() == body;
        if is_intact { handler(cx) } else { ready(Err(Fault::permanent("the body has changed"))) }
    };
    let worker = queue.serve(endpoint, checking).await;
    volume.until(&[&worker], "the other keys are handled", || volume.are_handled(&others)).await;
    recovered.open();
    let has_ended = || queue.history.all_handled() || worker.status().dead_lettered > 0;
    volume.until(&[&worker], "every message is handled", has_ended).await;
    assert_eq!(worker.shutdown().await.dead_lettered, 0, "a body has changed");
    volume.assert_drained_across(Stop::Graceful);
}

pub(crate) async fn a_key_drains_in_order_while_more_arrives_and_it_fails_again(harness: &Harness) {
    let volume = Volume::small(harness, harness.queue().await);
    let (queue, depth) = (&volume.queue, volume.depth);
    let [recovered, failed_again, recovered_again] = [(); 3].map(|()| Latch::closed());
    let (at_first, later) =
        (volume.fail_until(recovered, 1), volume.fail_until(recovered_again, 1));
    let halfway = format!("failing-{}", depth / 2);
    let handler = move |cx: Context| {
        if cx.id() == halfway && recovered.is_open() {
            failed_again.open();
            later(cx)
        } else {
            at_first(cx)
        }
    };
    let worker = queue.serve(volume.endpoint(), handler).await;
    volume.send(key_sequence("failing", depth)).await;
    volume.run_other_keys(&[&worker]).await;

    recovered.open();
    let sent = keep_sending(&volume, &worker, depth, || failed_again.is_open()).await;
    volume.send(key_range("failing", sent..sent + depth)).await;
    volume.run_other_keys(&[&worker]).await;

    recovered_again.open();
    let mut sent = sent + depth;
    // Each round ends when the worker has caught up with the round's start. So messages still
    // arrive when the last parked one runs.
    for _ in 0..5 {
        let last = format!("failing-{}", sent - 1);
        sent = keep_sending(&volume, &worker, sent, || queue.history.is_handled(&last)).await;
    }
    drain(&volume, worker, Stop::Graceful).await;
}

pub(crate) async fn a_restart_while_parking_repeats_nothing(harness: &Harness) {
    stop_while_parking(harness, Stop::Graceful).await;
}

pub(crate) async fn an_abrupt_stop_while_parking_loses_nothing(harness: &Harness) {
    stop_while_parking(harness, Stop::Abrupt).await;
}

pub(crate) async fn a_parked_key_keeps_its_attempts_and_due_time_across_a_restart(
    harness: &Harness,
) {
    stop_while_parked(harness, Stop::Graceful).await;
}

pub(crate) async fn a_parked_key_keeps_its_attempts_and_due_time_across_an_abrupt_stop(
    harness: &Harness,
) {
    stop_while_parked(harness, Stop::Abrupt).await;
}

pub(crate) async fn a_restart_while_draining_repeats_nothing(harness: &Harness) {
    stop_while_draining(harness, Stop::Graceful).await;
}

pub(crate) async fn an_abrupt_stop_while_draining_loses_nothing(harness: &Harness) {
    stop_while_draining(harness, Stop::Abrupt).await;
}

pub(crate) async fn lost_connections_while_parking_and_draining_lose_nothing(harness: &Harness) {
    let (queue, outages) = harness.queue_with_outages().await;
    let (volume, recovered) = (Volume::small(harness, queue), Latch::closed());
    let (queue, depth) = (&volume.queue, volume.depth);
    // All is sent before the first cut, because a send that is in doubt could be stored twice.
    volume.send(key_sequence("failing", depth)).await;
    let midway = volume.send_other_keys().await;
    volume.send(key_range("failing", depth..2 * depth)).await;
    let last = volume.send_other_keys().await;

    let worker = queue.serve(volume.endpoint(), volume.fail_until(recovered, 1)).await;
    let until = async |what: &str, messages: &[Message]| {
        volume.until_in_any_health(&[&worker], what, || volume.are_handled(messages)).await;
    };
    until("half of the backlog is parked", &midway).await;
    outages.cut_connections().await;
    until("all of the backlog is parked", &last).await;
    recovered.open();
    until("the key drains", &key_range("failing", depth / 2..depth / 2 + 1)).await;
    outages.cut_connections().await;
    let is_drained = || queue.history.all_handled();
    volume.until_in_any_health(&[&worker], "every message is handled", is_drained).await;
    worker.shutdown().await;
    volume.assert_drained_across(Stop::Abrupt);
}

/// A broker that cannot order keys across workers still promises that each message is handled once,
/// and that a worker runs a key's messages one at a time.
pub(crate) async fn two_workers_get_past_blocked_keys_and_hand_them_over(harness: &Harness) {
    let (volume, recovered) = (Volume::small(harness, harness.queue().await), Latch::closed());
    let (queue, handler) = (&volume.queue, volume.fail_until(recovered, 4));
    let first = queue.serve(volume.endpoint(), handler).await;
    let second = queue.serve(volume.endpoint(), handler).await;
    volume.send(failing_keys(4, volume.depth / 2)).await;
    volume.run_other_keys(&[&first, &second]).await;

    first.shutdown().await;
    volume.run_other_keys(&[&second]).await;
    recovered.open();
    let third = queue.serve(volume.endpoint(), handler).await;
    volume.until_all_handled(&[&second, &third]).await;
    tokio::join!(second.shutdown(), third.shutdown());

    queue.history.assert_each_succeeded(1..=1);
    if queue.capabilities.orders_keys_across_workers {
        queue.history.assert_keys_ran_in_order();
    } else {
        queue.history.assert_no_worker_ran_a_key_twice_at_once();
    }
}

/// Queues `depth` messages for each of `keys` failing keys. Asserts that other keys run meanwhile,
/// and that the failing keys then drain.
async fn assert_other_keys_get_past(volume: &Volume, keys: usize, depth: usize) {
    let (queue, recovered) = (&volume.queue, Latch::closed());
    volume.send(failing_keys(keys, depth)).await;
    let worker = queue.serve(volume.endpoint(), volume.fail_until(recovered, keys)).await;
    volume.run_other_keys(&[&worker]).await;
    recovered.open();
    drain(volume, worker, Stop::Graceful).await;

    // On an unordered queue, every message of a failing key runs and fails.
    if !queue.capabilities.unordered && !queue.capabilities.counts_deliveries {
        for run in queue.history.runs().iter().filter(|run| !run.id().ends_with("-0")) {
            assert_eq!(run.attempt, 1, "the wait of `{}` counted as an attempt", run.id());
        }
    }
    queue.assert_empty().await;
}

async fn stop_while_parking(harness: &Harness, stop: Stop) {
    let (volume, recovered) = (Volume::small(harness, harness.queue().await), Latch::closed());
    let (queue, depth, handler) = (&volume.queue, volume.depth, volume.fail_until(recovered, 1));
    volume.send(key_sequence("failing", depth)).await;
    let midway = volume.send_other_keys().await;
    volume.send(key_range("failing", depth..3 * depth)).await;
    let worker = queue.serve(volume.endpoint(), handler).await;
    volume.until(&[&worker], "a third is parked", || volume.are_handled(&midway)).await;
    worker.stop(stop).await;

    let worker = queue.serve(volume.endpoint(), handler).await;
    volume.run_other_keys(&[&worker]).await;
    recovered.open();
    drain(&volume, worker, stop).await;
}

/// The key `early` gets its long wait before it is parked, and the key `late` afterwards.
async fn stop_while_parked(harness: &Harness, stop: Stop) {
    let volume = Volume::small(harness, harness.queue().await);
    let (queue, [parked, waits_long, recovered]) =
        (&volume.queue, [(); 3].map(|()| Latch::closed()));
    // This outlasts the time that a broker takes to notice an abrupt stop.
    let wait = queue.long_wait() + seconds(6);
    let handler = move |cx: Context| {
        ready(match cx.id() {
            _ if recovered.is_open() => Ok(()),
            "early-0" => Err(Fault::retry_after(wait, "busy")),
            "late-0" if !parked.is_open() => Err(Fault::retry_after(millis(500), "busy")),
            "late-0" => {
                waits_long.open();
                Err(Fault::retry_after(wait, "busy"))
            }
            _ => Ok(()),
        })
    };
    volume.send(["early", "late"].map(|key| key_sequence(key, volume.depth)).concat()).await;
    let worker = queue.serve(volume.endpoint(), handler).await;
    volume.run_other_keys(&[&worker]).await;
    parked.open();
    let runs = || ["early-0", "late-0"].map(|id| queue.history.runs_of(id).len());
    let is_stored =
        || waits_long.is_open() && worker.status().retried == runs().iter().sum::<usize>() as u64;
    volume.until(&[&worker], "the retries are stored", is_stored).await;
    // On a slow machine a wait may end before the stop, which must not interrupt a new failure.
    recovered.open();
    // An abrupt stop may lose the last acks, which would cause a duplicate of a first message. A
    // round trip gives them time to arrive.
    queue.send(keyed("round-trip", "round-trip")).await;
    queue.history.until_handled("round-trip").await;
    worker.stop(stop).await;

    drain(&volume, queue.serve(volume.endpoint(), succeed).await, stop).await;
    for id in ["early-0", "late-0"] {
        let runs = queue.history.runs_of(id);
        let failures = runs.iter().take_while(|run| !run.succeeded).count();
        let (failure, success) = (&runs[failures - 1], &runs[failures]);
        let waited = success.started - failure.started;
        assert!(waited >= wait, "`{id}` ran again after {waited:?}, and not {wait:?}");
        if queue.capabilities.counts_deliveries {
            assert!(success.attempt > 1, "the count of `{id}` was lost");
        } else {
            assert_eq!(success.attempt, failure.attempt + 1, "the count of `{id}` was lost");
        }
    }
}

async fn stop_while_draining(harness: &Harness, stop: Stop) {
    let volume = Volume::small(harness, harness.queue().await);
    let (queue, depth) = (&volume.queue, volume.depth);
    let [recovered, is_halfway, may_go_on] = [(); 3].map(|()| Latch::closed());
    let (failing, halfway) = (volume.fail_until(recovered, 1), format!("failing-{}", depth / 2));
    let handler = move |cx: Context| {
        let pauses = recovered.is_open() && cx.id() == halfway;
        async move {
            if !pauses {
                return failing(cx).await;
            }
            is_halfway.open();
            may_go_on.wait_then_succeed().await
        }
    };
    volume.send(key_sequence("failing", depth)).await;
    let worker = queue.serve(volume.endpoint(), handler).await;
    volume.run_other_keys(&[&worker]).await;
    recovered.open();
    volume.until(&[&worker], "half of the key is handled", || is_halfway.is_open()).await;
    match stop {
        Stop::Graceful => _ = worker.shutdown_and(|| may_go_on.open()).await,
        Stop::Abrupt => worker.crash().await,
    }
    // So far there was only one worker, so this holds on every transport.
    queue.history.assert_keys_ran_in_order();

    // The next worker must not run these before the messages that are still parked.
    volume.send(key_range("failing", depth..depth + 20)).await;
    drain(&volume, queue.serve(volume.endpoint(), succeed).await, stop).await;
}

/// Waits until `worker` has handled everything, stops it, and checks the history. `stop` is how any
/// earlier worker was stopped.
async fn drain(volume: &Volume, worker: TestWorker, stop: Stop) {
    volume.until_all_handled(&[&worker]).await;
    worker.shutdown().await;
    volume.assert_drained_across(stop);
}

/// Sends further messages of the key `failing`, one at a time and starting with the number `next`,
/// until `condition` is true. Returns the number of the next message.
async fn keep_sending(
    volume: &Volume,
    worker: &TestWorker,
    mut next: usize,
    condition: impl Fn() -> bool,
) -> usize {
    let has_ended = Latch::closed();
    let sending = async {
        loop {
            volume.send(key_range("failing", next..next + 1)).await;
            next += 1;
            if has_ended.is_open() {
                return next;
            }
            sleep(millis(10)).await;
        }
    };
    let waiting = async {
        volume.until(&[worker], "the key has got far enough", condition).await;
        has_ended.open();
    };
    tokio::join!(sending, waiting).0
}

/// A sequence of `depth` messages for each of the keys `failing0`, `failing1` and so on,
/// interleaved.
fn failing_keys(keys: usize, depth: usize) -> Vec<Message> {
    let round = |n| (0..keys).flat_map(move |key| key_range(&format!("failing{key}"), n..n + 1));
    (0..depth).flat_map(round).collect()
}
