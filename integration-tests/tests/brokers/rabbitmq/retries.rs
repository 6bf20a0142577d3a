//! Retries through the delay queues, and how attempts and crashes are counted.

use std::time::Duration;

use lapin::BasicProperties;
use wirecall::{Context, Endpoint, Fault};
use wirecall_integration_tests::{RabbitMq, Version};

use super::QueueFixture;
use crate::harness::{HandlerRuns, Latch, eventually, fail, numbered, send, succeed};

on_each_version!(
    five_retries_through_one_delay_queue_are_not_dropped_as_a_dead_letter_cycle,
    three_attempts_are_three_runs_on_a_classic_queue_too,
    fifty_retries_add_no_header_to_the_dead_letter_but_its_fault,
    a_dead_letter_that_is_sent_again_starts_at_the_first_attempt,
    a_crashing_message_with_no_id_shares_its_crash_count_with_no_other,
    a_retry_wait_and_a_handler_that_outlast_the_consumer_timeout_both_complete,
);

const SECOND: Duration = Duration::from_secs(1);

async fn five_retries_through_one_delay_queue_are_not_dropped_as_a_dead_letter_cycle(
    version: Version,
) {
    let fixture = QueueFixture::shared(version).await;
    let runs = HandlerRuns::default();
    let endpoint = Endpoint::new(fixture.address("")).attempts(6).backoff(SECOND, SECOND);
    let worker = runs.serve(endpoint, fail).await;
    send(&fixture.address(""), [numbered(1)]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    assert_eq!(runs.attempts(), [1, 2, 3, 4, 5, 6]);
    assert!(runs.all().windows(2).all(|pair| pair[1].at - pair[0].at >= SECOND));
    assert!(fixture.exists(".delay.1s").await && !fixture.exists(".delay.2s").await);
}

async fn three_attempts_are_three_runs_on_a_classic_queue_too(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let runs = HandlerRuns::default();
    let address = fixture.address("?queue-type=classic");
    let worker = runs.serve(Endpoint::new(&address).attempts(3), fail).await;
    send(&address, [numbered(1)]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.attempts(), [1, 2, 3]);
    assert_eq!((fixture.depth("").await, fixture.depth(".dlq").await), ((0, 0), (1, 0)));
}

async fn fifty_retries_add_no_header_to_the_dead_letter_but_its_fault(version: Version) {
    let mut fixture = QueueFixture::shared(version).await;
    fixture.queue = format!("{:q<200}", fixture.queue);
    let runs = HandlerRuns::default();
    let wait = |cx: Context| async move {
        let wait = if cx.attempt().is_multiple_of(20) { SECOND } else { Duration::ZERO };
        Err(Fault::retry_after(wait, "on purpose"))
    };
    let worker = runs.serve(Endpoint::new(fixture.address("")).attempts(51), wait).await;
    send(&fixture.address(""), [numbered(1).with_header("h", "v")]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    assert_eq!(runs.attempts(), Vec::from_iter(1..=51));

    let letter = fixture.get(".dlq").await.unwrap();
    let headers = letter.properties.headers().clone().unwrap();
    let names = headers.inner().keys().map(|name| name.as_str());
    let names: Vec<_> = names.filter(|&name| name != "x-delivery-count").collect();
    assert_eq!(names, ["h", "wirecall-fault"]);
    assert_eq!(letter.routing_key.as_str(), fixture.name(".dlq"));
}

async fn a_dead_letter_that_is_sent_again_starts_at_the_first_attempt(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let endpoint = Endpoint::new(fixture.address("")).attempts(3).backoff(SECOND / 20, SECOND / 20);
    let message = || [numbered(1).with_key("k")];
    let worker = HandlerRuns::default().serve(endpoint.clone(), fail).await;
    send(&fixture.address(""), message()).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();

    send(&fixture.address(""), message()).await;
    let runs = HandlerRuns::default();
    for count in 1..=2 {
        let _killed = runs.serve(endpoint.clone(), crate::harness::hang).await;
        runs.wait_for(count).await;
    }
    assert_eq!(runs.attempts(), [1, 1]);
}

async fn a_retry_wait_and_a_handler_that_outlast_the_consumer_timeout_both_complete(
    version: Version,
) {
    const LONG: Duration = Duration::from_secs(6);
    let broker = RabbitMq::builder(version).consumer_timeout(SECOND * 2).start().await;
    let fixture = QueueFixture::on(&broker);
    let runs = HandlerRuns::default();
    let handler = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("1", 1) => Err(Fault::retry_after(LONG, "on purpose")),
        ("3", _) => {
            tokio::time::sleep(LONG).await;
            Ok(())
        }
        _ => Ok(()),
    };
    let worker = runs.serve(Endpoint::new(fixture.address("")), handler).await;

    send(&fixture.address(""), [1, 2].map(|n| numbered(n).with_key("k"))).await;
    eventually("the retry and its follower", || worker.status()[0].handled >= 2).await;
    let all = runs.all();
    assert_eq!(
        (&runs.ids()[..3], &runs.attempts()[..3]),
        (&["1", "1", "2"].map(String::from)[..], &[1, 2, 1][..])
    );
    assert!(all[1].at - all[0].at >= LONG);
    let reconnects = worker.status()[0].reconnects;
    assert!(reconnects > 0, "the consumer timeout never fired");

    let handled = worker.status()[0].handled;
    send(&fixture.address(""), [numbered(3)]).await;
    eventually("the long handler", || worker.status()[0].handled > handled).await;
    assert!(worker.status()[0].reconnects > reconnects, "the consumer timeout never fired");
    worker.shutdown().await.unwrap();
    assert_eq!((fixture.depth("").await, fixture.depth(".dlq").await), ((0, 0), (0, 0)));
}

async fn a_crashing_message_with_no_id_shares_its_crash_count_with_no_other(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let endpoint = || Endpoint::new(fixture.address("?queue-type=classic")).concurrency(1);
    let body = |middle: u8| [&[b' '; 4000][..], &[middle], &[b' '; 4000]].concat();
    let is_crashing = |cx: &Context| cx.message().body().contains(&b'!');
    let crash = async |left| {
        let runs = HandlerRuns::default();
        let worker = runs.serve(endpoint(), Latch::default().blocking(is_crashing)).await;
        runs.wait_for(1).await;
        drop(worker);
        fixture.wait_for_ready(left).await;
    };
    let settle = async |count| {
        let worker = HandlerRuns::default().serve(endpoint(), succeed).await;
        let counts = || (worker.status()[0].handled, worker.status()[0].dead_lettered);
        eventually("all are settled", || counts().0 + counts().1 == count).await;
        let counts = counts();
        worker.shutdown().await.unwrap();
        counts
    };

    wirecall::provision(fixture.address("?queue-type=classic")).await.unwrap();
    for middle in *b"!?" {
        fixture.publish(&body(middle), BasicProperties::default()).await;
    }
    for _ in 0..5 {
        crash(2).await;
    }
    fixture.consume_and_requeue("", 2).await;
    assert_eq!(settle(2).await, (1, 1), "the similar message is handled, and it is dead-lettered");

    fixture.publish(&body(b'!'), BasicProperties::default()).await;
    crash(1).await;
    assert_eq!(settle(1).await, (1, 0), "sent again, it has no crashes counted");
}
