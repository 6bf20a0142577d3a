//! A message that no handler can accept is dead-lettered unchanged, and the next message runs.

use serde_json::{Value, json};
use wirecall_core::{Bytes, Context, Fault, Message, Reason};

use crate::harness::{
    Harness, History, OrFail, assert_same, keyed, random_bytes, without_fault_header,
};

const MAX_MESSAGE_SIZE: usize = 100_000;

#[wirecall_core::contract(crate = wirecall_core)]
trait Orders {
    #[one_way]
    async fn place(&self, cx: &Context, order: Value) -> Result<(), Fault>;
}

impl Orders for History {
    async fn place(&self, cx: &Context, _: Value) -> Result<(), Fault> {
        self.record(cx, async { Ok(()) }).await
    }
}

pub(crate) async fn an_empty_body_is_undecodable(harness: &Harness) {
    assert_dead_lettered(harness, order(""), Reason::Undecodable).await;
}

pub(crate) async fn a_body_that_is_not_json_is_undecodable(harness: &Harness) {
    assert_dead_lettered(harness, order(random_bytes(1000)), Reason::Undecodable).await;
}

pub(crate) async fn a_body_without_the_arguments_is_undecodable(harness: &Harness) {
    assert_dead_lettered(harness, order("7"), Reason::Undecodable).await;
}

pub(crate) async fn a_deeply_nested_body_is_undecodable(harness: &Harness) {
    let body = format!(r#"{{"order":{}{}}}"#, "[".repeat(40_000), "]".repeat(40_000));
    assert_dead_lettered(harness, order(body), Reason::Undecodable).await;
}

pub(crate) async fn an_oversized_body_is_too_large(harness: &Harness) {
    let body = json!({ "order": "x".repeat(MAX_MESSAGE_SIZE) }).to_string();
    assert_dead_lettered(harness, order(body), Reason::TooLarge).await;
}

pub(crate) async fn an_operation_that_is_not_served_is_unknown(harness: &Harness) {
    let refund = order(r#"{"order":7}"#).with_op("Orders.refund");
    assert_dead_lettered(harness, refund, Reason::UnknownOperation).await;
}

fn order(body: impl Into<Bytes>) -> Message {
    let message = keyed("bad", "key").with_op("Orders.place");
    message.with_content_type("application/json").with_body(body)
}

async fn assert_dead_lettered(harness: &Harness, bad: Message, reason: Reason) {
    let queue = harness.queue().await;
    queue.send(bad.clone()).await;
    let client = OrdersClient::from(queue.producer.clone());
    client.place(json!(7)).id("good").key("key").await.or_fail("send");
    queue.history.record_accepted("good");

    let endpoint = queue.endpoint().max_message_size(MAX_MESSAGE_SIZE);
    let worker = queue.serve_contract(endpoint, OrdersService::new(queue.history.clone())).await;
    worker.until("both are settled", |status| status.handled + status.dead_lettered == 2).await;
    worker.shutdown().await;

    assert_eq!(queue.history.order(), ["good"], "only the good message should run");
    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (reason, 1), "{}", letter.error());
    assert_same(&without_fault_header(&letter), &bad);
}
