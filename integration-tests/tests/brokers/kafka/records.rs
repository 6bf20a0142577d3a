//! Whatever Kafka allows in a record reaches the handler, and its dead letter, as it was.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use wirecall::{Endpoint, Message, Producer};
use wirecall_integration_tests::{JavaRecord, Kafka};

use super::{FAST_HEARTBEAT, SECOND, TopicFixture, record};
use crate::harness::{HandlerRuns, eventually, fail, numbered, send, succeed};

fn header(name: &str, value: Option<&[u8]>) -> (String, Option<Vec<u8>>) {
    (name.into(), value.map(Vec::from))
}

#[tokio::test]
async fn a_message_is_a_plain_record_to_the_java_client() {
    let fixture = TopicFixture::with_partitions(1).await;
    let message = numbered(7).with_op("Orders.place").with_content_type("application/json");
    send(&fixture.address(""), [message.with_key("customer-7").with_header("tenant", "eu")]).await;

    let named = [
        ("tenant", "eu"),
        ("wirecall-id", "7"),
        ("wirecall-op", "Orders.place"),
        ("content-type", "application/json"),
    ];
    let expected = JavaRecord {
        partition: 0,
        key: Some(b"customer-7".into()),
        value: Some(b"{}".into()),
        headers: named.map(|(name, value)| header(name, Some(value.as_bytes()))).into(),
    };
    assert_eq!(Kafka::shared().await.java_consume(&fixture.topic, 1).await, [expected]);
}

#[tokio::test]
async fn a_java_record_keeps_its_key_value_and_headers_through_retries_to_its_dead_letter() {
    let (broker, fixture) = (Kafka::shared().await, TopicFixture::with_partitions(1).await);
    let headers = vec![
        header("a", Some(b"1")),
        header("nil", None),
        header("a", Some(b"\xff\0")),
        header("", None),
    ];
    let tombstone =
        JavaRecord { key: Some(vec![0xff]), headers: headers.clone(), ..Default::default() };
    let unkeyed = JavaRecord {
        key: Some(Vec::new()),
        value: Some(vec![0]),
        headers: headers.clone(),
        ..Default::default()
    };
    let sent = [tombstone, unkeyed];
    broker.java_produce(&fixture.topic, &sent).await;

    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint().attempts(2).backoff(SECOND, SECOND), fail).await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 2).await;
    assert_eq!(runs.len(), 4);
    for run in runs.all() {
        let (record, is_first) = (record(&run.cx), run.cx.message().key_bytes().is_some());
        assert_eq!((record.topic(), record.partition()), (&*fixture.topic, 0));
        assert_eq!((record.offset(), record.is_tombstone()), (i64::from(!is_first), is_first));
        assert!(record.timestamp().unwrap().elapsed().unwrap() < SECOND * 600);
        let seen =
            record.headers().map(|(name, value)| header(str::from_utf8(name).unwrap(), value));
        assert_eq!(seen.take(4).collect::<Vec<_>>(), headers);
    }

    let mut letters = broker.java_consume(&fixture.name(".dlq"), 2).await;
    letters.sort_by_key(|letter| letter.value.is_some());
    for (offset, (letter, sent)) in letters.iter().zip(sent).enumerate() {
        assert_eq!((&letter.key, &letter.value), (&sent.key, &sent.value));
        assert_eq!(letter.headers[..4], headers);
        let origin = [
            ("topic", fixture.topic.clone()),
            ("partition", "0".into()),
            ("offset", offset.to_string()),
        ];
        for (name, value) in origin {
            let wanted = header(&format!("wirecall-{name}"), Some(value.as_bytes()));
            assert_eq!(
                letter.headers.iter().filter(|one| **one == wanted).count(),
                1,
                "{letter:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_java_record_with_thousands_of_headers_keeps_them_all() {
    let (broker, fixture) = (Kafka::shared().await, TopicFixture::with_partitions(1).await);
    let headers: Vec<_> = (0..20_000).map(|n| header(&format!("h{n}"), None)).collect();
    broker
        .java_produce(
            &fixture.topic,
            &[JavaRecord { headers: headers.clone(), ..Default::default() }],
        )
        .await;
    let worker = HandlerRuns::default().serve(fixture.endpoint().attempts(1), fail).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    assert!(broker.java_consume(&fixture.name(".dlq"), 1).await[0].headers.starts_with(&headers));
}

#[tokio::test]
async fn a_record_near_the_size_limit_reaches_java_unchanged_by_its_retries() {
    let fixture = TopicFixture::with_partitions(1).await;
    let body: Vec<u8> =
        (0..1_048_400u32).map(|n| (n.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    send(&fixture.address("message.max.bytes=1048576"), [Message::new(body.clone())]).await;
    let endpoint = fixture.endpoint().attempts(4).backoff(SECOND / 100, SECOND / 100);
    let worker = HandlerRuns::default().serve(endpoint, fail).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    let letters = Kafka::shared().await.java_consume(&fixture.name(".dlq"), 1).await;
    assert!(letters[0].value == Some(body));
}

/// No client library writes a header name that is not UTF-8, so this builds the produce request by
/// hand.
async fn produce_with_header_name(fixture: &TopicFixture, name: &[u8]) {
    let zigzag = |length: usize| [2 * length as u8];
    // No attributes, timestamp and offset deltas of zero, a null key, the value, and one header
    // with a null value.
    let record = [&[0, 0, 0, 1, 4][..], b"{}", &[2], &zigzag(name.len()), name, &[1]].concat();
    // No attributes, one record, timestamps of zero, and no producer.
    let checked =
        [&[0; 22][..], &[0xff; 14], &[0, 0, 0, 1], &zigzag(record.len()), &record].concat();
    let step = |crc: u32, _| (crc >> 1) ^ (0x82f6_3b78 * (crc & 1));
    let crc32c = !checked.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step));
    let sized = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    let batch =
        [&[0; 8][..], &sized(&[&[0, 0, 0, 0, 2][..], &crc32c.to_be_bytes(), &checked].concat())]
            .concat();

    // Produce, version 3, with no client or transaction id, acks from all, and a timeout.
    let head = [0, 0, 0, 3, 0, 0, 0, 1, 255, 255, 255, 255, 255, 255, 0, 0, 255, 255];
    let topic = [&[0, 0, 0, 1, 0, fixture.topic.len() as u8], fixture.topic.as_bytes()].concat();
    let request = [&head[..], &topic, &[0, 0, 0, 1, 0, 0, 0, 0], &sized(&batch)].concat();
    let mut stream = TcpStream::connect(("127.0.0.1", fixture.port)).await.unwrap();
    stream.write_all(&sized(&request)).await.unwrap();
    let mut response = vec![0; stream.read_u32().await.unwrap() as usize];
    stream.read_exact(&mut response).await.unwrap();
    assert_eq!(response[4 + topic.len() + 8..][..2], [0, 0], "the broker refused it");
}

#[tokio::test]
async fn a_header_name_that_is_not_utf8_does_not_stop_the_worker() {
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), [numbered(0)]).await;
    produce_with_header_name(&fixture, b"n\xff").await;
    send(&fixture.address(""), [numbered(2)]).await;

    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint().concurrency(1).attempts(1), fail).await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 3).await;
    assert_eq!(record(&runs.all()[1].cx).headers().collect::<Vec<_>>(), [(&b"n\xff"[..], None)]);
    assert_eq!(worker.status()[0].reconnects, 0);
}

#[tokio::test]
async fn a_pattern_subscribes_to_new_topics_but_not_to_their_dead_letter_topics() {
    let fixture = TopicFixture::on(Kafka::shared().await);
    let member = |suffix| TopicFixture { topic: fixture.name(suffix), ..fixture.clone() };
    let (group, refresh) = (fixture.name("-group"), "topic.metadata.refresh.interval.ms=300");
    let address = format!(
        "net.kafka://127.0.0.1:{}/^{}-.*?group={group}&{refresh}&{FAST_HEARTBEAT}",
        fixture.port, fixture.topic
    );
    let runs = HandlerRuns::default();
    let endpoint = Endpoint::new(address).attempts(2).backoff(SECOND / 10, SECOND / 10);
    let fail_first = async |cx: wirecall::Context| {
        if cx.id() == "1" { fail(cx).await } else { succeed(cx).await }
    };
    let worker = runs.serve(endpoint, fail_first).await;

    for (suffix, n) in [("-a", 1), ("-b", 2)] {
        member(suffix).create(1, &[]).await;
        send(&member(suffix).address(""), [numbered(n)]).await;
        let status = || worker.status().remove(0);
        eventually("its end", || status().handled + status().dead_lettered == n as u64).await;
    }
    let topics: Vec<_> = runs.all().iter().map(|run| record(&run.cx).topic().to_owned()).collect();
    assert_eq!(topics, ["-a", "-a", "-b"].map(|suffix| fixture.name(suffix)));
    assert!(fixture.exists(&format!("-a.{group}.dlq")));
}

#[tokio::test]
async fn a_record_that_decompresses_to_100_mb_is_dead_lettered_and_the_next_runs() {
    const SIZE: usize = 105_000_000;
    let fixture = TopicFixture::with_partitions(1).await;
    let address = fixture.address("compression.type=zstd&message.max.bytes=200000000");
    let producer = Producer::builder(address).max_message_size(SIZE).connect().await.unwrap();
    producer.send(Message::new(vec![0; SIZE])).await.unwrap();
    producer.send(numbered(1)).await.unwrap();

    let worker = HandlerRuns::default().serve(fixture.endpoint(), succeed).await;
    let status = || worker.status().remove(0);
    eventually("both", || (status().dead_lettered, status().handled) == (1, 1)).await;
}
