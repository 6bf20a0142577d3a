//! What the producer publishes, and how it reports each kind of refusal.

use futures_util::future::join_all;
use lapin::{ExchangeKind, types::AMQPValue};
use wirecall::{ErrorKind, Message, Producer};
use wirecall_integration_tests::{RabbitMq, Version};

use super::{QueueFixture, long_string, table};
use crate::harness::{numbered, send};

on_each_version!(
    a_message_is_plain_amqp_with_no_envelope,
    among_pipelined_publishes_exactly_the_unroutable_ones_fail,
    a_missing_exchange_is_an_error_until_it_is_there,
    a_full_queue_refuses_and_keeps_what_it_accepted,
    a_message_over_the_brokers_size_limit_fails_as_too_large,
    a_header_that_would_close_the_channel_is_refused,
);

async fn a_message_is_plain_amqp_with_no_envelope(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture.declare(&[]).await;
    let message = numbered(7).with_op("Orders.place").with_content_type("application/json");
    send(&fixture.address(""), [message.with_key("customer-7").with_header("tenant", "eu")]).await;

    let delivery = fixture.get("").await.unwrap();
    let expected = lapin::BasicProperties::default()
        .with_message_id("7".into())
        .with_type("Orders.place".into())
        .with_content_type("application/json".into())
        .with_delivery_mode(2)
        .with_headers(table(&[
            ("wirecall-key", long_string("customer-7")),
            ("tenant", long_string("eu")),
        ]));
    assert_eq!((&delivery.data[..], delivery.properties), (&b"{}"[..], expected));
}

async fn among_pipelined_publishes_exactly_the_unroutable_ones_fail(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture.declare(&[("x-queue-type", long_string("quorum"))]).await;
    let (channel, name) = (fixture.channel().await, || fixture.queue.as_str().into());
    let declared =
        channel.exchange_declare(name(), ExchangeKind::Headers, Default::default(), table(&[]));
    declared.await.unwrap();
    let binding = table(&[("routed", long_string("true"))]);
    channel.queue_bind(name(), name(), "".into(), Default::default(), binding).await.unwrap();

    let producer = Producer::connect(fixture.address("/#any")).await.unwrap();
    let routed = |n: usize| n % 7 != 3 && !(500..540).contains(&n);
    let sends = (0..2000)
        .map(|n| producer.send(numbered(n)).header("routed", routed(n).to_string()).into_future());
    for (n, result) in join_all(sends).await.into_iter().enumerate() {
        let expected = if routed(n) { Ok(()) } else { Err(ErrorKind::NotFound) };
        assert_eq!(result.map_err(|error| error.kind()), expected, "message {n}");
    }
    assert_eq!(fixture.depth("").await.0, (0..2000).filter(|&n| routed(n)).count() as u64);
}

async fn a_missing_exchange_is_an_error_until_it_is_there(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = |key: &str| fixture.address(&format!("/{}#{key}", fixture.queue));
    let producer = Producer::connect(address("bound")).await.unwrap();
    let error = producer.send(numbered(1)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("no exchange"), "{error}");
    assert!(error.to_string().contains("wirecall provision"), "{error}");

    wirecall::provision(address("bound")).await.unwrap();
    producer.send(numbered(2)).await.unwrap();
    let unbound = Producer::connect(address("unbound")).await.unwrap();
    assert_eq!(unbound.send(numbered(3)).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(fixture.depth("").await, (1, 0));
}

async fn a_full_queue_refuses_and_keeps_what_it_accepted(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture
        .declare(&[
            ("x-max-length", AMQPValue::LongInt(10)),
            ("x-overflow", long_string("reject-publish")),
        ])
        .await;
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    let results = join_all((0..50).map(|n| producer.send(numbered(n)).into_future())).await;
    for (n, result) in results.into_iter().enumerate() {
        let expected = if n < 10 { Ok(()) } else { Err(ErrorKind::Refused) };
        assert_eq!(result.map_err(|error| error.kind()), expected, "message {n}");
    }
    assert_eq!(fixture.depth("").await, (10, 0));
}

async fn a_message_over_the_brokers_size_limit_fails_as_too_large(version: Version) {
    let broker = RabbitMq::builder(version).config("max_message_size = 4096").start().await;
    let fixture = QueueFixture::on(&broker);
    fixture.declare(&[]).await;
    for (options, hint) in [("", "`max-message-size=4096`"), ("?max-message-size=4096", "is 4096")]
    {
        let producer = Producer::connect(fixture.address(options)).await.unwrap();
        let error = producer.send(Message::new(vec![0; 4097])).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooLarge, "{error}");
        assert!(error.to_string().contains(hint), "{error}");
        producer.send(Message::new(vec![0; 4096])).await.unwrap();
    }
    assert_eq!(fixture.depth("").await, (2, 0));
}

async fn a_header_that_would_close_the_channel_is_refused(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture.declare(&[]).await;
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    // Each header costs six bytes on the wire beside its text, so these overflow the frame.
    let letters = || (33..127u8).map(char::from);
    let pairs = letters().flat_map(|a| letters().map(move |b| format!("{a}{b}")));
    let names = pairs.flat_map(|pair| [format!("{pair}_"), format!("{pair}__")]).take(14_500);
    let oversized = names.fold(numbered(1), |message, name| message.with_header(name, ""));

    let sends = [oversized, numbered(2).with_header("CC", "other"), numbered(3)];
    let results = join_all(sends.map(|message| producer.send(message).into_future())).await;
    let kinds: Vec<_> = results.into_iter().map(|result| result.err().map(|e| e.kind())).collect();
    assert_eq!(kinds, [Some(ErrorKind::TooLarge), Some(ErrorKind::InvalidMessage), None]);
}
