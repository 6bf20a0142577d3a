//! Redrive, purge and move, also of messages that the broker itself has dead-lettered.

use std::time::{Duration, SystemTime};

use lapin::{BasicProperties, options::BasicRejectOptions, types::AMQPValue};
use wirecall::{Context, Endpoint, Fault, Producer, Reason, admin::Queue};
use wirecall_integration_tests::Version;

use super::{QueueFixture, consuming::drain, dead_letter_numbers, keyed, long_string, table};
use crate::harness::{HandlerRuns, TIMEOUT, eventually, numbered, send};

on_each_version!(
    a_redrive_reaches_only_its_own_queue_and_keeps_its_routing_key_and_header_types,
    a_message_that_the_broker_dead_lettered_has_its_reason_and_is_redriven_without_x_death,
    the_x_death_of_a_delay_is_not_taken_for_a_dead_letters_reason,
    dead_letters_keep_their_order_through_partial_listings_and_dropped_redrives,
    more_dead_letters_than_are_sorted_in_memory_keep_their_order,
    a_redrive_of_the_last_of_100_000_dead_letters_leaves_the_rest_in_order,
    a_finished_purge_leaves_none_of_its_dead_letters_behind,
    messages_move_to_sqlite_and_back,
);

async fn wait_for_dead_letters(queue: &Queue, count: u64) {
    let waiting = async { while queue.stats().await.unwrap().dead != Some(count) {} };
    tokio::time::timeout(TIMEOUT, waiting).await.expect("dead letters are missing");
}

/// Takes the first message, and returns its properties without the `x-delivery-count` of zero that
/// RabbitMQ 3.10 adds on a quorum queue.
async fn first_properties(fixture: &QueueFixture<'_>) -> BasicProperties {
    let properties = fixture.get("").await.unwrap().properties;
    let mut headers = properties.headers().clone().unwrap().inner().clone();
    headers.retain(|name, count| name.as_str() != "x-delivery-count" || *count != 0i64.into());
    properties.with_headers(headers.into())
}

async fn a_redrive_reaches_only_its_own_queue_and_keeps_its_routing_key_and_header_types(
    version: Version,
) {
    let (fixture, other) =
        (QueueFixture::shared(version).await, QueueFixture::shared(version).await);
    let exchange = fixture.name("-events");
    let bound = |fixture: &QueueFixture| {
        format!(
            "net.amqp://127.0.0.1:{}/{exchange}/{}#order.*",
            fixture.broker.port(),
            fixture.queue
        )
    };
    wirecall::provision(bound(&other)).await.unwrap();
    let reject = async |_: Context| Err(Fault::permanent("no"));
    let worker = HandlerRuns::default().serve(Endpoint::new(bound(&fixture)), reject).await;

    let typed = [("count", AMQPValue::ShortInt(-7)), ("urgent", AMQPValue::Boolean(true))];
    let properties = BasicProperties::default()
        .with_message_id("1".into())
        .with_correlation_id("c".into())
        .with_timestamp(1_700_000_000)
        .with_priority(3)
        .with_delivery_mode(2);
    let (channel, sent) = (fixture.channel().await, properties.clone().with_headers(table(&typed)));
    let (to, key) = (exchange.as_str().into(), "order.placed".into());
    channel.basic_publish(to, key, Default::default(), b"{}", sent).await.unwrap().await.unwrap();
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();

    let queue = Queue::connect(bound(&fixture)).await.unwrap();
    assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 1);
    let route = [
        ("wirecall-exchange", long_string(&exchange)),
        ("wirecall-routing-key", long_string("order.placed")),
    ];
    let expected = properties.with_headers(table(&[typed, route].concat()));
    assert_eq!(first_properties(&fixture).await, expected);
    assert_eq!(other.depth("").await, (1, 0));
}

/// The arguments of a queue whose dead letters the broker sends to `store`.
fn dead_lettering_to(store: &QueueFixture) -> Vec<(&'static str, AMQPValue)> {
    vec![
        ("x-dead-letter-exchange", long_string("")),
        ("x-dead-letter-routing-key", long_string(&store.queue)),
    ]
}

async fn reject_one(fixture: &QueueFixture<'_>) {
    fixture.wait_for_ready(1).await;
    let channel = fixture.channel().await;
    let got =
        channel.basic_get(fixture.name("").into(), Default::default()).await.unwrap().unwrap();
    got.delivery.reject(BasicRejectOptions { requeue: false }).await.unwrap();
    channel.close(200, "OK".into()).await.unwrap();
}

async fn a_message_that_the_broker_dead_lettered_has_its_reason_and_is_redriven_without_x_death(
    version: Version,
) {
    let quorum = [("x-queue-type", long_string("quorum")), ("x-delivery-limit", 1.into())];
    let cases: [(_, &[(&str, AMQPValue)], _); 4] = [
        (Reason::Rejected, &[], ".dlq"),
        (Reason::Expired, &[], "-graveyard"),
        (Reason::Overflow, &[("x-max-length", 1.into())], ".dlq"),
        (Reason::Exhausted, &quorum, "-graveyard"),
    ];
    for (reason, arguments, suffix) in cases {
        let fixture = QueueFixture::shared(version).await;
        let store = fixture.with_suffix(suffix);
        wirecall::provision(store.address("")).await.unwrap();
        fixture.declare(&[&dead_lettering_to(&store), arguments].concat()).await;
        let (channel, exchange) = (fixture.channel().await, "amq.direct");
        let key = || fixture.name("-key").into();
        let (options, none) = (Default::default(), table(&[]));
        channel
            .queue_bind(fixture.name("").into(), exchange.into(), key(), options, none)
            .await
            .unwrap();

        let before = SystemTime::now() - Duration::from_secs(1);
        let properties = BasicProperties::default().with_message_id("7".into());
        let typed = [("count", AMQPValue::ShortInt(-7))];
        let lifetime = if reason == Reason::Expired { "1" } else { "600000" };
        let sent = properties.clone().with_headers(table(&typed)).with_expiration(lifetime.into());
        let confirm =
            channel.basic_publish(exchange.into(), key(), Default::default(), b"{}", sent);
        confirm.await.unwrap().await.unwrap();
        match reason {
            Reason::Rejected => reject_one(&fixture).await,
            Reason::Overflow => fixture.publish(b"{}", BasicProperties::default()).await,
            Reason::Exhausted => {
                fixture.consume_and_requeue("", 1).await;
                fixture.consume_and_requeue("", 1).await;
            }
            _ => {}
        }
        store.wait_for_ready(1).await;
        fixture.get("").await;

        let queue = Queue::connect(fixture.address("")).await.unwrap();
        let kept = Queue::connect(store.address("")).await.unwrap();
        let letters = || {
            let letters = queue.dead_letters().reason(reason).since(before);
            if suffix == ".dlq" { letters } else { letters.kept_in(&kept) }
        };
        let found = letters().list().await.unwrap().collect().await.unwrap();
        assert_eq!(
            found.iter().map(|it| it.source()).collect::<Vec<_>>(),
            [&fixture.queue],
            "{reason}"
        );
        assert_eq!(letters().redrive().await.unwrap().finish().await.unwrap(), 1);

        let route = [
            ("wirecall-exchange", long_string(exchange)),
            ("wirecall-routing-key", long_string(&fixture.name("-key"))),
        ];
        let headers = table(&[&typed[..], &route].concat());
        let expected = properties.with_delivery_mode(2).with_headers(headers);
        assert_eq!(first_properties(&fixture).await, expected, "{reason}");
    }
}

async fn the_x_death_of_a_delay_is_not_taken_for_a_dead_letters_reason(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture.declare(&dead_lettering_to(&fixture.with_suffix(".dlq"))).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    producer.send(numbered(0)).delay(Duration::from_millis(1500)).await.unwrap();
    fixture.wait_for_ready(1).await;

    let queue = Queue::connect(fixture.address("")).await.unwrap();
    let other = Queue::connect(fixture.with_suffix(".dlq").address("")).await.unwrap();
    let waiting = other.dead_letters().kept_in(&queue).list().await.unwrap();
    assert_eq!(waiting.collect().await.unwrap()[0].reason(), Reason::Unknown);
    reject_one(&fixture).await;
    wait_for_dead_letters(&queue, 1).await;
    let dead = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert_eq!((dead[0].reason(), dead[0].source()), (Reason::Rejected, &*fixture.queue));
}

async fn assert_dead_letters_stay_in_order(version: Version, options: &str, count: usize) {
    let fixture = QueueFixture::shared(version).await;
    let queue = fixture.with_dead_letters(options, count).await;
    let all: Vec<_> = (0..count).collect();
    // Other tools also reorder dead letters by requeueing them, and leave undelivered messages
    // behind the requeued ones.
    for taken in [count - 900, 5, 40, count - 800, 300] {
        fixture.consume_and_requeue(".dlq", taken as u16).await;
    }
    let mut partial = queue.dead_letters().list().await.unwrap();
    assert_eq!(partial.next().await.unwrap().unwrap().message().id(), Some("0"));
    partial.close().await.unwrap();
    assert_eq!(dead_letter_numbers(&queue).await, all);

    let mut dropped = queue.dead_letters().redrive().await.unwrap();
    assert!(dropped.advance().await.unwrap());
    _ = tokio::time::timeout(Duration::from_millis(5), dropped.advance()).await;
    drop(dropped);
    queue.dead_letters().redrive().await.unwrap().finish().await.unwrap();
    assert_eq!(fixture.depth(".dlq").await, (0, 0));
    drain(&fixture.address(options), count).await.assert_in_key_order();
}

async fn dead_letters_keep_their_order_through_partial_listings_and_dropped_redrives(
    version: Version,
) {
    assert_dead_letters_stay_in_order(version, "?queue-type=quorum", 3000).await;
    assert_dead_letters_stay_in_order(version, "?queue-type=classic", 3000).await;
}

async fn more_dead_letters_than_are_sorted_in_memory_keep_their_order(version: Version) {
    assert_dead_letters_stay_in_order(version, "", 20_000).await;
}

/// That is more messages than the largest prefetch, and takes more prefetch windows than a quorum
/// queue keeps in order.
async fn a_redrive_of_the_last_of_100_000_dead_letters_leaves_the_rest_in_order(version: Version) {
    const COUNT: usize = 100_000;
    let fixture = QueueFixture::shared(version).await;
    let queue = fixture.with_dead_letters("", COUNT).await;
    let last = queue.dead_letters().id((COUNT - 1).to_string());
    assert_eq!(last.redrive().await.unwrap().finish().await.unwrap(), 1);
    assert!(dead_letter_numbers(&queue).await.into_iter().eq(0..COUNT - 1));
    fixture.delete(".dlq").await;
}

async fn a_finished_purge_leaves_none_of_its_dead_letters_behind(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let queue = fixture.with_dead_letters("", 3000).await;
    // With the first one kept, every ack is a frame of its own, and they pile up.
    let letters = (1..3000).fold(queue.dead_letters(), |letters, n| letters.id(n.to_string()));
    assert_eq!(letters.purge().await.unwrap().finish().await.unwrap(), 2999);
    assert_eq!(fixture.depth(".dlq").await, (1, 0));
}

async fn messages_move_to_sqlite_and_back(version: Version) {
    let (fixture, folder) = (QueueFixture::shared(version).await, tempfile::tempdir().unwrap());
    let rabbit = &fixture.address("");
    let sqlite = &format!("net.sqlite:{}/q.db#orders", folder.path().display());
    for address in [rabbit, sqlite] {
        wirecall::provision(address).await.unwrap();
    }
    let whole =
        |message: wirecall::Message| message.with_op("Orders.place").with_header("n", [0xff]);
    send(rabbit, keyed(500).map(whole)).await;
    for taken in [300, 7] {
        fixture.consume_and_requeue("", taken).await;
    }

    for (from, to) in [(rabbit, sqlite), (sqlite, rabbit)] {
        let moving = Queue::connect(from).await.unwrap().move_to(to).await.unwrap();
        assert_eq!(moving.finish().await.unwrap(), 500);
        assert_eq!(Queue::connect(from).await.unwrap().stats().await.unwrap().ready, Some(0));
    }
    let runs = drain(rabbit, 500).await;
    runs.assert_in_key_order();
    assert_eq!(runs.attempts(), [1; 500]);
    for run in runs.all() {
        let message = run.cx.message();
        assert_eq!((message.op(), &message.body()[..]), (Some("Orders.place"), &b"{}"[..]));
        assert!(message.headers().any(|(name, value)| name == "n" && **value == [0xff]));
    }
}
