//! Retries, delays and dead letters, and the topics that hold them.

use wirecall::{Context, Endpoint, ErrorKind, Fault, Health, Host, Producer};

use super::{FAST_HEARTBEAT, SECOND, TopicFixture};
use crate::harness::{HandlerRuns, eventually, fail, numbered, send, succeed, wait_for_health};

#[tokio::test]
async fn retries_delays_and_dead_letters_stay_within_their_group() {
    let fixture = TopicFixture::with_partitions(1).await;
    let (failing, other) = (HandlerRuns::default(), HandlerRuns::default());
    let audit =
        Endpoint::new(fixture.address(&format!("group=audit-{}&{FAST_HEARTBEAT}", fixture.topic)));
    let worker = failing.serve(audit.attempts(3).backoff(SECOND, SECOND), fail).await;
    let _other = other.serve(fixture.endpoint(), succeed).await;

    let (producer, sent) =
        (Producer::connect(fixture.address("")).await.unwrap(), tokio::time::Instant::now());
    producer.send(numbered(1)).delay(SECOND * 5).await.unwrap();
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    producer.send(numbered(2)).await.unwrap();
    other.wait_for(2).await;
    assert_eq!(other.ids(), ["1", "2"]);
    assert!([&failing, &other].iter().all(|runs| runs.all()[0].at - sent >= SECOND * 5));
    assert!(fixture.exists(&format!(".audit-{}.dlq", fixture.topic)));
}

#[tokio::test]
async fn waiting_retries_do_not_hold_back_the_commit() {
    let fixture = TopicFixture::with_partitions(1).await;
    let later = async |_| Err(Fault::retry_after(SECOND * 3600, "on purpose"));
    let worker = HandlerRuns::default().serve(fixture.endpoint(), later).await;
    send(&fixture.address(""), (0..3000).map(numbered)).await;
    eventually("the retries", || worker.status()[0].retried == 3000).await;
    assert_eq!((fixture.committed(0).await.0, worker.status()[0].held), (Some(3000), 0));
}

#[tokio::test]
async fn without_provisioning_the_error_names_the_missing_topic() {
    let fixture = TopicFixture::with_partitions(1).await;
    let endpoint = Endpoint::new(fixture.address("provision=false"));
    let error = Host::new().serve(endpoint, wirecall::raw(succeed)).start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains(&fixture.name(".delay")), "{error}");
    assert!(!fixture.exists(".delay") && !fixture.exists(".dlq"));
}

#[tokio::test]
async fn with_the_dead_letter_topic_gone_the_record_stays_uncommitted_until_it_is_back() {
    let fixture = TopicFixture::with_partitions(1).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    let runs = HandlerRuns::default();
    let reject_first = async |cx: Context| match cx.id() {
        "0" => Err(Fault::permanent("on purpose")),
        _ => Ok(()),
    };
    let address = fixture.address(&format!("provision=false&{FAST_HEARTBEAT}"));
    let worker = runs.serve(Endpoint::new(address), reject_first).await;
    fixture.delete(".dlq").await;

    send(&fixture.address(""), (0..2).map(numbered)).await;
    wait_for_health(&worker, Health::Degraded).await;
    while fixture.committed(0).await.0.is_none() {}
    assert_eq!((worker.status()[0].handled, fixture.committed(0).await.0), (1, Some(0)));

    wirecall::provision(fixture.address("")).await.unwrap();
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    assert_eq!((runs.len(), fixture.committed(0).await.0), (2, Some(2)));
}

#[tokio::test]
async fn a_delay_topic_with_too_few_partitions_is_refused() {
    let fixture = TopicFixture::with_partitions(1).await;
    TopicFixture { topic: fixture.name(".delay"), ..fixture.clone() }.create(1, &[]).await;
    let host = Host::new().serve(fixture.endpoint(), wirecall::raw(succeed));
    let error = host.start().await.unwrap_err();
    assert!(error.to_string().contains("needs 8 partitions"), "{error}");
}

#[tokio::test]
async fn at_most_once_leaves_a_delayed_message_uncommitted_and_runs_the_next() {
    let fixture = TopicFixture::with_partitions(1).await;
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    producer.send(numbered(0)).delay(SECOND * 3600).await.unwrap();
    producer.send(numbered(1)).await.unwrap();
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint().at_most_once(), succeed).await;
    runs.wait_for(1).await;
    worker.shutdown().await.unwrap();
    assert_eq!((runs.ids(), fixture.committed(0).await.0), (vec!["1".into()], Some(0)));
}
