//! Which queues, exchanges and bindings are declared, and what happens when they are missing.

use std::time::Duration;

use lapin::{BasicProperties, options::QueueDeclareOptions, types::AMQPValue};
use wirecall::amqp::Properties;
use wirecall::{Endpoint, ErrorKind, Fault, Health, Host};
use wirecall_integration_tests::Version;

use super::{QueueFixture, long_string, table};
use crate::harness::{HandlerRuns, eventually, fail, numbered, send, succeed, wait_for_health};

on_each_version!(
    an_existing_queue_is_used_as_it_is,
    an_auto_delete_queue_outlives_a_change_of_prefetch,
    without_provisioning_nothing_is_created,
    provision_creates_all_that_a_worker_needs,
    single_active_is_refused_on_a_queue_that_was_declared_without_it,
    a_retry_reaches_only_its_own_queue_and_keeps_its_exchange_and_routing_key,
    a_deleted_queue_is_declared_again_and_consumed,
    with_the_dead_letter_queue_gone_the_message_stays_until_it_is_back,
    another_clients_message_keeps_its_properties_as_a_dead_letter,
);

const SECOND: Duration = Duration::from_secs(1);

async fn an_existing_queue_is_used_as_it_is(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let arguments = [("x-max-priority", AMQPValue::LongInt(3))];
    fixture.declare(&arguments).await;
    fixture.publish(b"plain", BasicProperties::default()).await;

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(fixture.address("")), succeed).await;
    runs.wait_for(1).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.all()[0].cx.message().body(), "plain");
    assert_eq!(runs.ids()[0].len(), 36, "a message with no id is given one");
    fixture.declare(&arguments).await;
}

async fn an_auto_delete_queue_outlives_a_change_of_prefetch(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let (name, options) =
        (fixture.queue.as_str().into(), QueueDeclareOptions::durable().auto_delete());
    fixture.channel().await.queue_declare(name, options, table(&[])).await.unwrap();
    send(&fixture.address(""), (0..500).map(numbered)).await;

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(fixture.address("")), succeed).await;
    runs.wait_for(500).await;
    assert_eq!(worker.status()[0].reconnects, 0);
}

async fn without_provisioning_nothing_is_created(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let endpoint = Endpoint::new(fixture.address("?provision=false"));
    let host = Host::new().serve(endpoint.clone(), wirecall::raw(succeed));
    let error = host.start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("wirecall provision"), "{error}");
    assert!(!fixture.exists("").await);

    // A keyed retry normally uses the journal, and here has to work without it.
    fixture.declare(&[]).await;
    let runs = HandlerRuns::default();
    let worker =
        runs.serve(endpoint.attempts(2).backoff(SECOND / 10, SECOND).discard(), fail).await;
    send(&fixture.address(""), [numbered(1).with_key("k")]).await;
    eventually("the discard", || worker.status()[0].discarded == 1).await;
    assert_eq!(runs.attempts(), [1, 2]);
    assert!(!fixture.exists(".dlq").await && !fixture.exists(".journal").await);
}

async fn provision_creates_all_that_a_worker_needs(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    for _ in 0..2 {
        wirecall::provision(fixture.address("")).await.unwrap();
    }
    assert!(fixture.exists(".delay.4096s").await && fixture.exists(".journal").await);

    let endpoint = Endpoint::new(fixture.address("?provision=false")).attempts(2);
    let worker = HandlerRuns::default().serve(endpoint, fail).await;
    send(&fixture.address(""), [numbered(1), numbered(2).with_key("k")]).await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 2).await;

    let producer = wirecall::Producer::connect(fixture.address("")).await.unwrap();
    producer.send(numbered(3)).delay(SECOND * 600).await.unwrap();
    assert_eq!(fixture.depth(".delay.512s").await, (1, 0));
}

async fn single_active_is_refused_on_a_queue_that_was_declared_without_it(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    drop(HandlerRuns::default().serve(Endpoint::new(fixture.address("")), succeed).await);
    let endpoint = Endpoint::new(fixture.address("?single-active=true"));
    let error = Host::new().serve(endpoint, wirecall::raw(succeed)).start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config, "{error}");
}

async fn a_retry_reaches_only_its_own_queue_and_keeps_its_exchange_and_routing_key(
    version: Version,
) {
    let fixture = QueueFixture::shared(version).await;
    let bound = |queue: &str| fixture.address(&format!("/{}#order.*", fixture.name(queue)));
    let (failing, other) = (HandlerRuns::default(), HandlerRuns::default());
    let worker = failing.serve(Endpoint::new(bound("-a")).attempts(2), fail).await;
    let _other = other.serve(Endpoint::new(bound("-b")), succeed).await;

    send(&fixture.address("/#order.placed"), [numbered(1)]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    for run in failing.all() {
        let properties = run.cx.get::<Properties>().unwrap();
        assert_eq!(
            (properties.exchange(), properties.routing_key()),
            (&*fixture.queue, "order.placed")
        );
    }
    send(&fixture.address("/#order.last"), [numbered(2)]).await;
    other.wait_for(2).await;
    assert_eq!(other.ids(), ["1", "2"]);
}

async fn a_deleted_queue_is_declared_again_and_consumed(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(fixture.address("")), succeed).await;
    fixture.delete("").await;
    eventually("a new subscription", || worker.status()[0].reconnects > 0).await;
    send(&fixture.address(""), [numbered(1)]).await;
    runs.wait_for(1).await;
    assert_eq!(worker.status()[0].health, Health::Consuming);
}

async fn with_the_dead_letter_queue_gone_the_message_stays_until_it_is_back(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    drop(HandlerRuns::default().serve(Endpoint::new(fixture.address("")), succeed).await);
    let runs = HandlerRuns::default();
    let reject_first = async |cx: wirecall::Context| match cx.id() {
        "1" => Err(Fault::permanent("on purpose")),
        _ => Ok(()),
    };
    let worker = runs.serve(Endpoint::new(fixture.address("?provision=false")), reject_first).await;
    fixture.delete(".dlq").await;

    send(&fixture.address(""), [numbered(1)]).await;
    wait_for_health(&worker, Health::Degraded).await;
    let error = worker.status().remove(0).error.unwrap();
    assert!(error.to_string().contains(&fixture.name(".dlq")), "{error}");
    send(&fixture.address(""), [numbered(2)]).await;
    eventually("the next message", || worker.status()[0].handled == 1).await;
    assert_eq!(fixture.depth("").await, (0, 1));

    wirecall::provision(fixture.address("")).await.unwrap();
    wait_for_health(&worker, Health::Consuming).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.ids(), ["1", "2"]);
    assert_eq!((fixture.depth("").await, fixture.depth(".dlq").await), ((0, 0), (1, 0)));
}

async fn another_clients_message_keeps_its_properties_as_a_dead_letter(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let worker =
        HandlerRuns::default().serve(Endpoint::new(fixture.address("")).attempts(2), fail).await;
    // Provisioning is on, so the worker declares the dead-letter queue again by itself.
    fixture.delete(".dlq").await;
    let typed = [("count", AMQPValue::LongLongInt(7)), ("flag", AMQPValue::Boolean(true))];
    let copy_to = ("CC", AMQPValue::FieldArray(vec![long_string("nowhere")].into()));
    let properties = BasicProperties::default()
        .with_headers(table(&[&typed[..], &[copy_to]].concat()))
        .with_correlation_id("c-1".into())
        .with_expiration("600000".into())
        .with_user_id("guest".into());
    fixture.publish(b"\xff\x00", properties).await;

    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    let letter = fixture.get(".dlq").await.unwrap();
    let (properties, headers) = (&letter.properties, letter.properties.headers().clone().unwrap());
    assert_eq!(letter.data, b"\xff\x00");
    assert_eq!(
        (properties.correlation_id(), properties.expiration()),
        (&Some("c-1".into()), &None)
    );
    assert!(typed.iter().all(|(name, value)| headers.inner().get(*name) == Some(value)));
    assert!(headers.contains_key("wirecall-fault") && !headers.contains_key("CC"), "{headers:?}");
}
