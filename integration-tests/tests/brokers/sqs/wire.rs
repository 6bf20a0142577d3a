//! Any message can be sent, even with a body or headers that SQS itself forbids.

use std::collections::BTreeMap;

use wirecall::{Bytes, Message};

use super::fixture::{QueueFixture, QueueType, SECOND, SEND, attribute};
use crate::harness::{HandlerRuns, fail, numbered};

fn headers(message: &Message) -> BTreeMap<&str, &Bytes> {
    message.headers().filter(|(name, _)| *name != "wirecall-fault").collect()
}

fn assert_same(got: &Message, sent: &Message) {
    assert_eq!((got.id(), got.op(), got.key_bytes()), (sent.id(), sent.op(), sent.key_bytes()));
    assert_eq!((got.content_type(), got.body()), (sent.content_type(), sent.body()));
    assert_eq!(headers(got), headers(sent));
}

/// Sends numbered messages, and checks that they arrive as they were.
async fn assert_survive(fixture: &QueueFixture, messages: &[Message]) {
    fixture.send(messages.iter().cloned()).await;
    for got in fixture.queue.drain(messages.len()).await {
        assert_same(&got, &messages[got.id().unwrap().parse::<usize>().unwrap()]);
    }
}

#[tokio::test]
async fn only_the_bodies_that_sqs_forbids_are_encoded() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let cases: [(&[u8], _); 7] = [
        ("tab\t, line\r\n, ü, \u{fffd}, 🦀".as_bytes(), None),
        (b"AAEC", None),
        (b"", Some("empty")),
        (b"\xff\xfe", Some("base64")),
        (b"nul\0", Some("base64")),
        (b"escape\x1b", Some("base64")),
        ("\u{ffff}".as_bytes(), Some("base64")),
    ];
    let messages: Vec<_> = (0..cases.len()).map(|n| numbered(n).with_body(cases[n].0)).collect();
    assert_survive(&fixture, &messages).await;

    for (entry, (body, encoding)) in fixture.entries(SEND).iter().zip(cases) {
        assert_eq!(attribute(entry, "wirecall-encoding"), encoding, "{entry}");
        assert_eq!(entry["MessageBody"].as_str().unwrap().as_bytes() == body, encoding.is_none());
    }
}

#[tokio::test]
async fn headers_that_cannot_be_attributes_survive() {
    let names = ["AWS.trace", "amazon.x", ".lead", "trail.", "a..b", "two words", "ключ"];
    let values: [&[u8]; 4] = [b"", b"\xff\0", b"nul\0", "\u{fffe}".as_bytes()];
    let pairs = names.iter().chain(&["plain"]).flat_map(|name| values.map(|value| (*name, value)));
    let messages: Vec<_> =
        pairs.enumerate().map(|(n, (name, value))| numbered(n).with_header(name, value)).collect();
    assert_survive(&QueueFixture::new(QueueType::Standard).await, &messages).await;
}

#[tokio::test]
async fn fields_with_forbidden_characters_survive() {
    let odd = numbered(0).with_op("a\0b").with_content_type("\u{ffff}").with_key(b"\xff");
    assert_survive(&QueueFixture::new(QueueType::Standard).await, &[odd, numbered(1).with_key("")])
        .await;
}

#[tokio::test]
async fn headers_are_packed_only_once_they_pass_ten_attributes() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let with = |count| (0..count).fold(numbered(count), |m, n| m.with_header(format!("h{n}"), "v"));
    assert_survive(&fixture, &(0..30).map(with).collect::<Vec<_>>()).await;

    for entry in fixture.entries(SEND) {
        let count: usize = attribute(&entry, "wirecall-id").unwrap().parse().unwrap();
        assert_eq!(attribute(&entry, "wirecall-headers").is_some(), count > 9, "{entry}");
    }
}

#[tokio::test]
async fn ten_headers_and_a_trace_survive_a_retry_and_a_dead_letter() {
    for kind in [QueueType::Standard, QueueType::Fifo] {
        let fixture = QueueFixture::new(kind).await;
        let traced = numbered(0)
            .with_op("Orders.place")
            .with_content_type("application/octet-stream")
            .with_key("two words")
            .with_body(&b"\xff"[..])
            .with_header("traceparent", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01")
            .with_header("tracestate", "vendor=1");
        let sent = (0..10).fold(traced, |m, n| m.with_header(format!("h{n}"), n.to_string()));
        fixture.send([sent.clone()]).await;
        let runs = HandlerRuns::default();
        let _worker =
            runs.serve(fixture.endpoint("").attempts(2).backoff(SECOND, SECOND), fail).await;

        let dead_letter = fixture.dlq.drain(1).await.remove(0);
        assert!(dead_letter.header("wirecall-fault").is_some());
        assert_same(&dead_letter, &sent);
        assert_same(runs.all()[1].cx.message(), &sent);
    }
}

#[tokio::test]
async fn another_clients_message_with_invalid_wirecall_attributes_is_not_lost() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    for name in ["encoding", "headers", "attempts", "due"] {
        fixture.queue.put("not base64!", &[(&format!("wirecall-{name}"), "{nonsense")]).await;
    }
    fixture.queue.put("not base64!", &[("wirecall-encoding", "base64")]).await;
    let bodies: Vec<_> = fixture.queue.drain(5).await.iter().map(|m| m.body().clone()).collect();
    assert_eq!(bodies, ["not base64!"; 5]);
}
