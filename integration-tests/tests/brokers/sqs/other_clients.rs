//! boto3 and SNS on the other end.

use serde_json::{Value, json};
use wirecall::{Context, Message};
use wirecall_integration_tests::BotoMessage;

use super::fixture::{QueueFixture, QueueType};
use crate::harness::{HandlerRuns, numbered, reject};

fn order() -> BotoMessage {
    BotoMessage::new(r#"{"item":"käse"}"#)
        .with("wirecall-op", "String", "Orders.place")
        .with("tenant", "String", "7")
}

/// Has a worker reject the queue's one message, and returns what its handler saw.
async fn reject_one(fixture: &QueueFixture) -> Context {
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(""), reject).await;
    fixture.dlq.wait_for_len(1).await;
    runs.all().remove(0).cx
}

fn assert_is_the_order(message: &Message) {
    assert_eq!(message.body(), order().body.as_bytes());
    assert_eq!((message.op(), message.header("tenant")), (Some("Orders.place"), Some("7")));
}

#[tokio::test]
async fn boto3_reads_plain_text_and_its_headers_as_they_were_sent() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let message = numbered(7)
        .with_body(order().body)
        .with_op("Orders.place")
        .with_content_type("application/json")
        .with_key("customer-7")
        .with_header("tenant", "7")
        .with_header("digest", b"\xff\0");
    fixture.send([message]).await;

    let expected = order()
        .with("wirecall-id", "String", "7")
        .with("content-type", "String", "application/json")
        .with("wirecall-key", "String", "customer-7")
        .with("digest", "Binary", b"\xff\0");
    let got = fixture.queue.boto().receive(1).await.remove(0);
    assert_eq!((got.body, got.attributes), (expected.body, expected.attributes));
}

#[tokio::test]
async fn a_message_from_boto3_keeps_its_id_and_data_types_into_a_dead_letter() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let sent = order()
        .with("price", "Number", "1.50")
        .with("day", "String.date", "2026-01-01")
        .with("icon", "Binary.png", b"\x89PNG");
    let id = fixture.queue.boto().send(&sent).await;

    let cx = reject_one(&fixture).await;
    assert_is_the_order(cx.message());
    assert_eq!((cx.id(), cx.header("price")), (id.as_str(), Some("1.50")));

    let mut dead_letter = fixture.dlq.boto().receive(1).await.remove(0);
    assert!(dead_letter.attributes.remove("wirecall-fault").is_some());
    let expected = sent.with("wirecall-id", "String", id);
    assert_eq!((dead_letter.body, dead_letter.attributes), (expected.body, expected.attributes));
}

#[tokio::test]
async fn boto3s_sns_notification_is_unwrapped_and_its_dead_letter_keeps_the_wrapper() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let id = fixture.queue.boto().publish(&order()).await;
    assert_is_the_order(reject_one(&fixture).await.message());

    let dead_letter = fixture.dlq.only_message().await;
    let wrapper: Value = serde_json::from_str(dead_letter.body().unwrap()).unwrap();
    assert_eq!((&wrapper["MessageId"], &wrapper["Message"]), (&id.into(), &order().body.into()));
}

#[tokio::test]
async fn boto3s_raw_delivery_from_sns_is_an_ordinary_message() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.queue.boto().publish_raw(&order()).await;
    assert_is_the_order(&fixture.queue.drain(1).await[0]);
}

#[tokio::test]
async fn our_own_message_that_looks_like_a_notification_is_left_alone() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let topic = "arn:aws:sns:us-east-1:000000000000:orders";
    let body = json!({"Type": "Notification", "TopicArn": topic, "Message": "inner"}).to_string();
    fixture.send([Message::new(body.clone())]).await;
    assert_eq!(fixture.queue.drain(1).await[0].body(), &body);
}
