//! Bodies in formats other than JSON.

use serde::{Serialize, de::DeserializeSeed};
use wirecall::{BoxError, Codec, Fault, Message, MessagePack, Producer, Reason};

use crate::shop::{CallLog, OrdersClient, OrdersService, TestQueue};

const PACKED: &[u8] = b"\x82\xa2id\x07\xa6reason\xa4late";
const MARKED: &[u8] = br#"!{"id":7,"reason":"late"}"#;

/// JSON behind a marker byte.
struct Marked;

impl Codec for Marked {
    fn content_type(&self) -> &'static str {
        "application/x-marked"
    }

    fn recognizes(&self, body: &[u8]) -> bool {
        body.starts_with(b"!")
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Ok([b"!", &*serde_json::to_vec(value)?].concat())
    }

    fn decode<S, T>(&self, body: &[u8], seed: S) -> Result<T, BoxError>
    where
        S: for<'de> DeserializeSeed<'de, Value = T>,
    {
        let json = body.strip_prefix(b"!").ok_or("there is no marker")?;
        Ok(seed.deserialize(&mut serde_json::Deserializer::from_slice(json))?)
    }
}

fn cancel(body: &'static [u8]) -> Message {
    Message::new(body).with_op("Orders.cancel")
}

/// Makes a call in `codec`, and returns the message that it became.
async fn cancel_in(codec: impl Codec, queue: &TestQueue) -> Message {
    let producer = Producer::builder(queue.address()).codec(codec).connect().await.unwrap();
    OrdersClient::from(producer).cancel(7, "late".into()).await.unwrap();
    queue.idle().await;
    queue.sent().pop().unwrap()
}

#[tokio::test(start_paused = true)]
async fn message_pack_is_a_map_of_the_arguments_that_any_endpoint_reads() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(OrdersService::new(call_log.clone())).await;
    let sent = cancel_in(MessagePack, &queue).await;

    assert_eq!((sent.content_type(), &sent.body()[..]), (Some("application/msgpack"), PACKED));
    assert_eq!(call_log.lines(), ["cancel 7 late"]);
}

#[tokio::test(start_paused = true)]
async fn a_users_codec_writes_and_reads_its_own_content_type() {
    let call_log = CallLog::default();
    let queue =
        TestQueue::serving_with(OrdersService::new(call_log.clone()), |e| e.codec(Marked)).await;
    let sent = cancel_in(Marked, &queue).await;
    queue.deliver(cancel(MARKED).with_content_type("Application/X-Marked; v=1")).await;

    assert_eq!((sent.content_type(), &sent.body()[..]), (Some("application/x-marked"), MARKED));
    assert_eq!(call_log.lines(), ["cancel 7 late"; 2]);
}

#[tokio::test(start_paused = true)]
async fn without_a_content_type_the_first_bytes_choose_the_codec() {
    let call_log = CallLog::default();
    let queue =
        TestQueue::serving_with(OrdersService::new(call_log.clone()), |e| e.codec(Marked)).await;
    for body in [PACKED, MARKED, br#"{"id":7,"reason":"late"}"#] {
        queue.deliver(cancel(body)).await;
    }

    assert_eq!(call_log.lines(), ["cancel 7 late"; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_content_type_outranks_the_first_bytes() {
    let queue =
        TestQueue::serving_with(OrdersService::new(CallLog::default()), |e| e.codec(Marked)).await;
    queue.deliver(cancel(PACKED).with_content_type("application/x-marked")).await;

    assert!(queue.dead_letter(Reason::Undecodable).error().ends_with("there is no marker"));
}

#[tokio::test(start_paused = true)]
async fn a_content_type_that_the_endpoint_has_no_codec_for_is_dead_lettered() {
    let queue = TestQueue::serving(OrdersService::new(CallLog::default())).await;
    cancel_in(Marked, &queue).await;

    let letter = queue.dead_letter(Reason::Undecodable);
    assert!(letter.error().ends_with(r#"no codec for "application/x-marked""#), "{letter:?}");
    assert_eq!(letter.message().body(), MARKED);
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Reading {
    #[prost(uint32, tag = "1")]
    celsius: u32,
}

#[wirecall::contract]
pub(crate) trait Sensors {
    #[one_way]
    async fn record(&self, #[body(protobuf)] reading: Reading) -> Result<(), Fault>;
}

impl Sensors for CallLog {
    async fn record(&self, reading: Reading) -> Result<(), Fault> {
        self.write(format!("{} °C", reading.celsius));
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_protobuf_body_is_the_bare_message_with_or_without_a_content_type() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(SensorsService::new(call_log.clone())).await;
    queue.client::<SensorsClient>().record(Reading { celsius: 21 }).await.unwrap();
    queue.deliver(Message::new(vec![0x08, 22])).await;

    let sent = &queue.sent()[0];
    assert_eq!(sent.content_type(), Some("application/x-protobuf"));
    assert_eq!(sent.body()[..], [0x08, 21]);
    assert_eq!(call_log.lines(), ["21 °C", "22 °C"]);
}

#[tokio::test(start_paused = true)]
async fn a_protobuf_message_of_defaults_is_an_empty_body_and_still_runs() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(SensorsService::new(call_log.clone())).await;
    queue.client::<SensorsClient>().record(Reading::default()).await.unwrap();
    queue.idle().await;

    assert!(queue.sent()[0].body().is_empty());
    assert_eq!(call_log.lines(), ["0 °C"]);
}

#[tokio::test(start_paused = true)]
async fn json_for_a_protobuf_operation_is_dead_lettered() {
    let queue = TestQueue::serving(SensorsService::new(CallLog::default())).await;
    queue.deliver(Message::new(r#"{"celsius":21}"#).with_content_type("application/json")).await;

    let letter = queue.dead_letter(Reason::Undecodable);
    assert!(letter.error().ends_with(r#"expected Protobuf, found "application/json""#));
}
