//! Settlements that are stale, refused or never answered.

use tokio::time::{Instant, sleep};
use wirecall_core::{Context, Health};

use super::{HOUR, run_until_idle, with_broker};
use crate::{
    harness::{
        Latch, fail_once, failing_and_follower, hang, key_sequence, message, millis, seconds,
        succeed,
    },
    tests::minimal_broker::SettleMode,
};

#[tokio::test(start_paused = true)]
async fn a_stale_settlement_is_not_counted_and_leaves_the_worker_healthy() {
    with_broker(async |queue, broker| {
        let latch = Latch::closed();
        queue.send(message("order")).await;
        let worker =
            queue.serve(queue.endpoint().concurrency(1), move |_| latch.wait_then_succeed()).await;
        run_until_idle().await;
        broker.revoke("order");
        latch.open();
        run_until_idle().await;

        let status = worker.status();
        assert_eq!((status.health, status.handled, status.held), (Health::Consuming, 1, 0));
        assert_eq!(queue.history.attempts_of("order"), [1, 1]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_stale_hold_lets_no_follower_run_ahead() {
    with_broker(async |queue, broker| {
        let latch = Latch::closed();
        queue.send_all(failing_and_follower()).await;
        let handler =
            move |cx| async move { latch.wait_then_succeed().await.and(fail_once(HOUR)(cx).await) };
        let worker = queue.serve(queue.endpoint(), handler).await;
        run_until_idle().await;
        broker.revoke("failing");
        latch.open();
        run_until_idle().await;
        worker.shutdown().await;

        queue.handle_remaining().await;
        queue.history.assert_keys_ran_in_order();
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_refused_settlement_is_repeated_with_back_off_and_its_handler_is_not() {
    with_broker(async |queue, broker| {
        broker.set_settle_mode(SettleMode::Refuse);
        queue.send(message("failing")).await;
        let worker = queue.serve(queue.endpoint(), fail_once(seconds(1))).await;
        sleep(HOUR).await;
        assert_eq!((worker.status().health, worker.status().retried), (Health::Degraded, 0));
        assert!((600..1200).contains(&broker.refusals()), "{} tries", broker.refusals());

        broker.set_settle_mode(SettleMode::Accept);
        queue.history.until_all_handled().await;
        assert_eq!(worker.status().health, Health::Consuming);
        assert_eq!(queue.history.attempts_of("failing"), [1, 2]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_silent_broker_is_reported_and_cannot_hold_up_the_exit() {
    with_broker(async |queue, broker| {
        broker.set_settle_mode(SettleMode::Hang);
        queue.send_all(["finishes", "hangs"].map(message)).await;
        let handler =
            |cx: Context| async { if cx.id() == "hangs" { hang(cx).await } else { Ok(()) } };
        let worker = queue.serve(queue.endpoint().drain(seconds(30)), handler).await;
        worker.until_health(Health::Degraded).await;

        let began = Instant::now();
        worker.shutdown().await;
        assert!(began.elapsed() <= seconds(32), "the shutdown took {:?}", began.elapsed());
        broker.set_settle_mode(SettleMode::Accept);
        queue.take(2).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_starts_nothing_before_the_broker_has_removed_it() {
    with_broker(async |queue, broker| {
        broker.set_settle_mode(SettleMode::Hang);
        queue.send(message("order")).await;
        let _worker = queue.serve(queue.endpoint().at_most_once(), succeed).await;
        sleep(HOUR).await;
        assert!(queue.history.runs().is_empty(), "it ran while it could still come back");

        broker.set_settle_mode(SettleMode::Accept);
        queue.history.until_all_handled().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_dead_letters_a_message_that_is_cancelled_at_shutdown() {
    with_broker(async |queue, _| {
        queue.send(message("order")).await;
        let worker = queue.serve(queue.endpoint().at_most_once(), hang).await;
        run_until_idle().await;
        worker.shutdown().await;

        let [_] = queue.take_dead_letters().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_dead_letters_a_message_whose_ack_is_confirmed_too_late_to_run_it() {
    with_broker(async |queue, broker| {
        broker.set_settle_mode(SettleMode::Hang);
        queue.send(message("order")).await;
        let worker = queue.serve(queue.endpoint().at_most_once().drain(seconds(1)), succeed).await;
        run_until_idle().await;
        let answer_late = async {
            sleep(seconds(1) + millis(400)).await;
            broker.set_settle_mode(SettleMode::Accept);
        };
        tokio::join!(worker.shutdown(), answer_late);

        let [letter] = queue.take_dead_letters().await;
        assert_eq!(letter.message().id(), Some("order"));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_keys_later_message_is_not_removed_before_an_earlier_one() {
    with_broker(async |queue, broker| {
        let latch = Latch::closed();
        broker.set_settle_mode(SettleMode::Refuse);
        queue.send_all(key_sequence("key", 2)).await;
        let second_waits = move |cx: Context| async move {
            if cx.id() == "key-1" { latch.wait_then_succeed().await } else { Ok(()) }
        };
        let worker = queue.serve(queue.endpoint(), second_waits).await;
        run_until_idle().await;
        broker.set_settle_mode(SettleMode::Accept);
        latch.open();
        run_until_idle().await;
        assert_eq!(worker.status().handled, 0);
        worker.until("both are settled", |status| status.handled == 2).await;
    })
    .await;
}
