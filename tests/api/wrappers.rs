//! Payloads inside an SNS notification or a CloudEvent.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use wirecall::{Fault, Message, Reason};

use crate::{
    codecs::SensorsService,
    shop::{CallLog, OrdersService, TestQueue},
};

fn notification(payload: &Value) -> Value {
    json!({
        "Type": "Notification",
        "TopicArn": "arn:aws:sns:eu-west-1:123456789012:orders",
        "Message": payload.to_string(),
    })
}

fn event(kind: &str, data: &Value) -> Value {
    json!({"specversion": "1.0", "id": "1", "source": "/shop", "type": kind, "data": data})
}

fn binary_event(base64: &str) -> Value {
    json!({
        "specversion": "1.0", "id": "1", "source": "/cellar", "type": "measured",
        "datacontenttype": "application/protobuf", "data_base64": base64,
    })
}

fn message(body: &Value) -> Message {
    Message::new(body.to_string())
}

fn cancellation() -> Value {
    json!({"id": 7, "reason": "late"})
}

#[tokio::test(start_paused = true)]
async fn a_notification_is_unwrapped_and_its_attributes_may_name_the_operation() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(OrdersService::new(call_log.clone())).await;
    let mut wrapped = notification(&cancellation());
    queue.deliver(message(&wrapped).with_op("Orders.cancel")).await;
    wrapped["MessageAttributes"] =
        json!({"wirecall-op": {"Type": "String", "Value": "Orders.cancel"}});
    queue.deliver(message(&wrapped)).await;

    assert_eq!(call_log.lines(), ["cancel 7 late"; 2]);
}

#[tokio::test(start_paused = true)]
async fn an_event_is_unwrapped_and_its_type_may_name_the_operation() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(OrdersService::new(call_log.clone())).await;
    let wrapped = event("Orders.cancel", &cancellation());
    queue.deliver(message(&wrapped).with_content_type("application/cloudevents+json")).await;
    queue.deliver(message(&notification(&wrapped))).await;

    assert_eq!(call_log.lines(), ["cancel 7 late"; 2]);
}

#[tokio::test(start_paused = true)]
async fn an_event_of_another_type_goes_to_the_default_and_may_hold_protobuf() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(SensorsService::new(call_log.clone())).await;
    queue.deliver(message(&binary_event("CBU="))).await;

    assert_eq!(call_log.lines(), ["21 °C"]);
}

#[tokio::test(start_paused = true)]
async fn an_event_with_broken_base64_is_dead_lettered_and_not_read_as_defaults() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(SensorsService::new(call_log.clone())).await;
    queue.deliver(message(&binary_event("not base64"))).await;

    assert_eq!(call_log.lines(), [""; 0]);
    assert!(queue.dead_letter(Reason::Undecodable).error().contains("`data_base64`"));
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_keeps_its_wrapper_and_says_what_the_payload_lacks() {
    let queue = TestQueue::serving(OrdersService::new(CallLog::default())).await;
    let wrapped = message(&event("Orders.cancel", &json!({"id": 7})));
    queue.deliver(wrapped.clone()).await;

    let letter = queue.dead_letter(Reason::Undecodable);
    assert!(letter.error().contains("missing field `reason`"), "{}", letter.error());
    assert_eq!(letter.message().body(), wrapped.body());
}

#[derive(Serialize, Deserialize)]
struct Event {
    source: String,
    data: Value,
}

#[wirecall::contract]
trait Events {
    #[one_way(default)]
    async fn typed(&self, #[body] event: Event) -> Result<(), Fault>;
    #[one_way]
    async fn untyped(&self, #[body] event: Value) -> Result<(), Fault>;
}

impl Events for CallLog {
    async fn typed(&self, event: Event) -> Result<(), Fault> {
        self.write(format!("{} {}", event.source, event.data));
        Ok(())
    }

    async fn untyped(&self, event: Value) -> Result<(), Fault> {
        self.write(event.to_string());
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn an_operation_whose_body_fits_only_the_wrapper_gets_the_wrapper() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(EventsService::new(call_log.clone())).await;
    queue.deliver(message(&event("shipped", &json!({"id": 7})))).await;

    assert_eq!(call_log.lines(), [r#"/shop {"id":7}"#]);
}

#[tokio::test(start_paused = true)]
async fn a_wrapper_that_a_client_passes_as_the_body_arrives_whole() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(EventsService::new(call_log.clone())).await;
    let wrappers = [event("shipped", &cancellation()), notification(&cancellation())];
    for wrapper in wrappers.clone() {
        queue.client::<EventsClient>().untyped(wrapper).await.unwrap();
    }
    queue.idle().await;

    assert_eq!(call_log.lines(), wrappers.map(|wrapper| wrapper.to_string()));
}

#[tokio::test(start_paused = true)]
async fn a_raw_handler_gets_the_wrapper() {
    let call_log = CallLog::default();
    let handler = call_log.raw(|cx| String::from_utf8_lossy(cx.message().body()).into());
    let queue = TestQueue::serving(handler).await;
    let wrapped = notification(&cancellation());
    queue.deliver(message(&wrapped)).await;

    assert_eq!(call_log.lines(), [wrapped.to_string()]);
}
