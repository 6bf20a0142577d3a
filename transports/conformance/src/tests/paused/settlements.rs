//! Settlements that are stale, refused or never answered.

use tokio::time::{Instant, sleep};
use wirecall_core::{Context, Health};

use super::{HOUR, quiet, with_broker};
use crate::{
    rig::{Gate, chain, fail_once, failing_and_follower, hang, message, millis, seconds, succeed},
    tests::plain::Mood,
};

#[tokio::test(start_paused = true)]
async fn a_stale_settlement_is_not_counted_and_harms_no_health() {
    with_broker(async |queue, broker| {
        let gate = Gate::closed();
        queue.send(message("order")).await;
        let worker = queue.serve(queue.endpoint().concurrency(1), move |_| gate.pass()).await;
        quiet().await;
        broker.revoke("order");
        gate.open();
        quiet().await;

        let status = worker.status();
        assert_eq!((status.health, status.handled, status.held), (Health::Consuming, 1, 0));
        assert_eq!(queue.journal.attempts_of("order"), [1, 1]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_stale_hold_lets_no_follower_run_ahead() {
    with_broker(async |queue, broker| {
        let gate = Gate::closed();
        queue.send_all(failing_and_follower()).await;
        let handler = move |cx| async move { gate.pass().await.and(fail_once(HOUR)(cx).await) };
        let worker = queue.serve(queue.endpoint(), handler).await;
        quiet().await;
        broker.revoke("failing");
        gate.open();
        quiet().await;
        worker.shutdown().await;

        queue.handle_the_rest().await;
        queue.journal.assert_keys_ran_in_order();
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_refused_settlement_is_repeated_at_a_pace_and_its_handler_is_not() {
    with_broker(async |queue, broker| {
        broker.set_mood(Mood::Refusing);
        queue.send(message("failing")).await;
        let worker = queue.serve(queue.endpoint(), fail_once(seconds(1))).await;
        sleep(HOUR).await;
        assert_eq!((worker.status().health, worker.status().retried), (Health::Degraded, 0));
        assert!((600..1200).contains(&broker.refusals()), "{} tries", broker.refusals());

        broker.set_mood(Mood::Willing);
        queue.journal.until_all_handled().await;
        assert_eq!(worker.status().health, Health::Consuming);
        assert_eq!(queue.journal.attempts_of("failing"), [1, 2]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_silent_broker_is_reported_and_cannot_hold_up_the_exit() {
    with_broker(async |queue, broker| {
        broker.set_mood(Mood::Silent);
        queue.send_all(["finishes", "hangs"].map(message)).await;
        let handler =
            |cx: Context| async { if cx.id() == "hangs" { hang(cx).await } else { Ok(()) } };
        let worker = queue.serve(queue.endpoint().drain(seconds(30)), handler).await;
        worker.until_health(Health::Degraded).await;

        let began = Instant::now();
        worker.shutdown().await;
        assert!(began.elapsed() <= seconds(32), "the shutdown took {:?}", began.elapsed());
        broker.set_mood(Mood::Willing);
        queue.take(2).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_starts_nothing_before_the_broker_has_removed_it() {
    with_broker(async |queue, broker| {
        broker.set_mood(Mood::Silent);
        queue.send(message("order")).await;
        let _worker = queue.serve(queue.endpoint().at_most_once(), succeed).await;
        sleep(HOUR).await;
        assert!(queue.journal.runs().is_empty(), "it ran while it could still come back");

        broker.set_mood(Mood::Willing);
        queue.journal.until_all_handled().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_parks_a_handler_that_is_cancelled_at_shutdown() {
    with_broker(async |queue, _| {
        queue.send(message("order")).await;
        let worker = queue.serve(queue.endpoint().at_most_once(), hang).await;
        quiet().await;
        worker.shutdown().await;

        let [_] = queue.take_dead_letters().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn at_most_once_parks_a_message_whose_removal_is_confirmed_too_late_to_run_it() {
    with_broker(async |queue, broker| {
        broker.set_mood(Mood::Silent);
        queue.send(message("order")).await;
        let worker = queue.serve(queue.endpoint().at_most_once().drain(seconds(1)), succeed).await;
        quiet().await;
        let answer_late = async {
            sleep(seconds(1) + millis(400)).await;
            broker.set_mood(Mood::Willing);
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
        let gate = Gate::closed();
        broker.set_mood(Mood::Refusing);
        queue.send_all(chain("key", 2)).await;
        let second_waits = move |cx: Context| async move {
            if cx.id() == "key-1" { gate.pass().await } else { Ok(()) }
        };
        let worker = queue.serve(queue.endpoint(), second_waits).await;
        quiet().await;
        broker.set_mood(Mood::Willing);
        gate.open();
        quiet().await;
        assert_eq!(worker.status().handled, 0);
        worker.until("both are settled", |status| status.handled == 2).await;
    })
    .await;
}
