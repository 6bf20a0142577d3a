//! A message that no handler can take is dead-lettered intact, and the next one runs.

use serde_json::{Value, json};
use wirecall_core::{Bytes, Context, Fault, Message, Reason};

use crate::rig::{Journal, OrFail, Rig, assert_same, keyed, noise, original};

const MAX_MESSAGE_SIZE: usize = 100_000;

#[wirecall_core::contract(crate = wirecall_core)]
trait Orders {
    #[one_way]
    async fn place(&self, cx: &Context, order: Value) -> Result<(), Fault>;
}

impl Orders for Journal {
    async fn place(&self, cx: &Context, _: Value) -> Result<(), Fault> {
        self.record(cx, async { Ok(()) }).await
    }
}

pub(crate) async fn an_empty_body_is_undecodable(rig: &Rig) {
    assert_parked(rig, order(""), Reason::Undecodable).await;
}

pub(crate) async fn a_body_that_is_not_json_is_undecodable(rig: &Rig) {
    assert_parked(rig, order(noise(1000)), Reason::Undecodable).await;
}

pub(crate) async fn a_body_without_the_arguments_is_undecodable(rig: &Rig) {
    assert_parked(rig, order("7"), Reason::Undecodable).await;
}

pub(crate) async fn a_deeply_nested_body_is_undecodable(rig: &Rig) {
    let body = format!(r#"{{"order":{}{}}}"#, "[".repeat(40_000), "]".repeat(40_000));
    assert_parked(rig, order(body), Reason::Undecodable).await;
}

pub(crate) async fn an_oversized_body_is_too_large(rig: &Rig) {
    let body = json!({ "order": "x".repeat(MAX_MESSAGE_SIZE) }).to_string();
    assert_parked(rig, order(body), Reason::TooLarge).await;
}

pub(crate) async fn an_operation_that_is_not_served_is_unknown(rig: &Rig) {
    let refund = order(r#"{"order":7}"#).with_op("Orders.refund");
    assert_parked(rig, refund, Reason::UnknownOperation).await;
}

fn order(body: impl Into<Bytes>) -> Message {
    let message = keyed("bad", "key").with_op("Orders.place");
    message.with_content_type("application/json").with_body(body)
}

async fn assert_parked(rig: &Rig, bad: Message, reason: Reason) {
    let queue = rig.queue().await;
    queue.send(bad.clone()).await;
    let client = OrdersClient::from(queue.producer.clone());
    client.place(json!(7)).id("good").key("key").await.or_fail("send");
    queue.journal.accept("good");

    let endpoint = queue.endpoint().max_message_size(MAX_MESSAGE_SIZE);
    let worker = queue.serve_contract(endpoint, OrdersService::new(queue.journal.clone())).await;
    worker.until("both are settled", |status| status.handled + status.dead_lettered == 2).await;
    worker.shutdown().await;

    assert_eq!(queue.journal.order(), ["good"], "only the good message should run");
    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (reason, 1), "{}", letter.error());
    assert_same(&original(&letter), &bad);
}
