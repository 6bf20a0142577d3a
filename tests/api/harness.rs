//! The harness that users test with.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirecall::{
    Endpoint, ErrorKind, Fault, Message, Outcome, Producer, Reason, Result, Router,
    testing::Harness,
};

use crate::shop::CallLog;

const HOUR: Duration = Duration::from_secs(3600);

async fn send(harness: &Harness, queue: &str, body: &'static str) -> Result<()> {
    Producer::connect(harness.address(queue)).await?.send(Message::new(body)).await
}

fn bodies(messages: &[Message]) -> Vec<&str> {
    messages.iter().map(|message| str::from_utf8(message.body()).unwrap()).collect()
}

/// Fails every attempt at a message with the body `bad`.
fn failing_on_bad() -> Router {
    wirecall::raw(|cx| async move {
        if cx.message().body() == "bad" { Err(Fault::new("not this one")) } else { Ok(()) }
    })
}

/// Serves `a`, which feeds `b`, which feeds `c`, which feeds `out`. The last is served first, so
/// that it looks idle while the others are at work.
async fn chain(step: Duration) -> Result<Harness> {
    let mut harness = Harness::new();
    for (from, to) in [("c", "out"), ("b", "c"), ("a", "b")] {
        let next = Producer::connect(harness.address(to)).await?;
        let forward = wirecall::raw(move |cx| {
            let call = next.send(cx.message().clone());
            async move {
                sleep(step).await;
                Ok(call.await?)
            }
        });
        harness.serve(Endpoint::new(harness.address(from)), forward).await?;
    }
    Ok(harness)
}

#[tokio::test(start_paused = true)]
async fn idle_waits_for_endpoints_that_feed_each_other() -> Result<()> {
    let harness = chain(HOUR).await?;
    send(&harness, "a", "parcel").await?;
    harness.idle().await;

    assert_eq!(bodies(&harness.handled("c")), ["parcel"]);
    assert_eq!(bodies(&harness.sent("out")), ["parcel"]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn idle_holds_on_real_threads_and_the_real_clock() -> Result<()> {
    let harness = chain(Duration::ZERO).await?;
    for round in 1..=50 {
        send(&harness, "a", "parcel").await?;
        harness.idle().await;
        assert_eq!(harness.handled("c").len(), round);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn idle_waits_for_callbacks() -> Result<()> {
    let (mut harness, call_log) = (Harness::new(), CallLog::default());
    let endpoint = Endpoint::new(harness.address("jobs")).on_success({
        let call_log = call_log.clone();
        move |_| {
            let call_log = call_log.clone();
            async move {
                sleep(Duration::from_secs(5)).await;
                call_log.write("called back");
            }
        }
    });
    harness.serve(endpoint, failing_on_bad()).await?;
    send(&harness, "jobs", "good").await?;
    harness.idle().await;

    assert_eq!(call_log.lines(), ["called back"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn the_harness_tells_what_was_sent_handled_and_dead_lettered() -> Result<()> {
    let mut harness = Harness::new();
    send(&harness, "jobs", "bad").await?;
    send(&harness, "jobs", "good").await?;
    harness.serve(Endpoint::new(harness.address("jobs")).attempts(3), failing_on_bad()).await?;
    harness.idle().await;

    assert_eq!(bodies(&harness.sent("jobs")), ["bad", "good"]);
    assert_eq!(bodies(&harness.handled("jobs")), ["good"]);
    assert_eq!(harness.attempts("jobs").len(), 4);
    let [letter] = harness.dead_letters("jobs").try_into().unwrap();
    assert_eq!((letter.reason(), letter.error()), (Reason::Exhausted, "not this one"));
    assert_eq!(letter.source(), harness.address("jobs"));
    assert_eq!(letter.message().id(), harness.sent("jobs")[0].id());
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn an_hour_of_back_off_passes_at_once() -> Result<()> {
    let mut harness = Harness::new();
    let endpoint = Endpoint::new(harness.address("jobs")).attempts(2).backoff(HOUR, HOUR);
    harness.serve(endpoint, failing_on_bad()).await?;
    let (paused, real) = (Instant::now(), std::time::Instant::now());
    send(&harness, "jobs", "bad").await?;
    harness.idle().await;

    assert_eq!(harness.attempts("jobs")[0].outcome(), Outcome::Retrying(HOUR));
    assert_eq!(paused.elapsed().as_secs(), 3600);
    assert!(real.elapsed() < Duration::from_secs(5), "{:?}", real.elapsed());
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn two_harnesses_do_not_share_a_queue_of_the_same_name() -> Result<()> {
    let (mut one, other) = (Harness::new(), Harness::new());
    one.serve(Endpoint::new(one.address("jobs")), failing_on_bad()).await?;
    send(&other, "jobs", "good").await?;
    one.idle().await;

    assert!(one.sent("jobs").is_empty() && one.handled("jobs").is_empty());
    assert_eq!(bodies(&other.sent("jobs")), ["good"]);
    Ok(())
}

#[tokio::test]
async fn the_harness_refuses_an_address_that_is_not_its_own() {
    let error = Harness::new()
        .serve(Endpoint::new("net.memory://jobs"), failing_on_bad())
        .await
        .unwrap_err();

    assert_eq!(error.kind(), ErrorKind::Address);
    assert!(error.to_string().contains("`Harness::address`"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_delayed_message_takes_its_place_when_due_though_no_worker_is_there() {
    let mut harness = wirecall::testing::Harness::new();
    let producer = wirecall::Producer::connect(harness.address("q")).await.unwrap();
    let send = |id| producer.send(wirecall::Message::default().with_id(id)).key("k");
    send("delayed").delay(Duration::from_secs(1)).await.unwrap();
    tokio::time::sleep(Duration::from_secs(2)).await;
    send("later").await.unwrap();

    let endpoint = wirecall::Endpoint::new(harness.address("q"));
    harness.serve(endpoint, wirecall::raw(|_| async { Ok(()) })).await.unwrap();
    harness.idle().await;
    assert_eq!(harness.handled("q")[0].id(), Some("delayed"));
}
