//! What other languages see of a call, and what they may send.

use std::time::Duration;

use uuid::Uuid;
use wirecall::{Fault, Message, Reason};

use crate::shop::{CallLog, Order, OrdersClient, OrdersService, TestQueue, tea};

/// The operation and the body of each message that was sent.
fn wire(queue: &TestQueue) -> Vec<String> {
    let show = |message: &Message| {
        format!("{} {}", message.op().unwrap(), str::from_utf8(message.body()).unwrap())
    };
    queue.sent().iter().map(show).collect()
}

#[tokio::test]
async fn a_call_is_its_operations_name_and_a_json_object_of_its_arguments() {
    let queue = TestQueue::unserved().await;
    let orders: OrdersClient = queue.client();
    orders.cancel(7, "late".into()).await.unwrap();
    orders.place(tea(8)).await.unwrap();

    assert_eq!(
        wire(&queue),
        [
            r#"Orders.cancel {"id":7,"reason":"late"}"#,
            r#"Orders.place {"order":{"id":8,"item":"tea"}}"#
        ]
    );
    for message in queue.sent() {
        assert_eq!(message.content_type(), Some("application/json"));
        assert_eq!((message.key(), message.headers().len()), (None, 0));
    }
}

#[tokio::test]
async fn each_call_gets_a_new_uuid_v7() {
    let queue = TestQueue::unserved().await;
    let orders: OrdersClient = queue.client();
    orders.place(tea(1)).await.unwrap();
    orders.place(tea(1)).await.unwrap();

    let sent = queue.sent();
    for text in sent.iter().map(|message| message.id().unwrap()) {
        let id = Uuid::parse_str(text).unwrap();
        assert_eq!((id.get_version_num(), &*id.hyphenated().to_string()), (7, text));
    }
    assert!(sent[0].id() < sent[1].id());
}

#[tokio::test(start_paused = true)]
async fn renamed_rust_items_keep_their_names_on_the_wire() {
    #[wirecall::contract(name = "Orders", namespace = "urn:shop", version = "2")]
    trait Purchases {
        #[one_way(name = "cancel")]
        async fn withdraw(
            &self,
            #[serde(rename = "id")] number: u64,
            reason: String,
        ) -> Result<(), Fault>;
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(OrdersService::new(call_log.clone())).await;
    queue.client::<PurchasesClient>().withdraw(7, "late".into()).await.unwrap();
    queue.idle().await;

    assert_eq!(wire(&queue), [r#"Orders.cancel {"id":7,"reason":"late"}"#]);
    assert_eq!(call_log.lines(), ["cancel 7 late"]);
}

#[tokio::test(start_paused = true)]
async fn a_body_parameter_is_the_whole_body() {
    #[wirecall::contract]
    trait Intake {
        #[one_way]
        async fn take(&self, #[body] order: Order) -> Result<(), Fault>;
    }

    impl Intake for CallLog {
        async fn take(&self, order: Order) -> Result<(), Fault> {
            self.write(format!("take {}", order.id));
            Ok(())
        }
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(IntakeService::new(call_log.clone())).await;
    queue.client::<IntakeClient>().take(tea(7)).await.unwrap();
    queue.idle().await;

    assert_eq!(wire(&queue), [r#"Intake.take {"id":7,"item":"tea"}"#]);
    assert_eq!(call_log.lines(), ["take 7"]);
}

#[wirecall::contract]
trait Mail {
    #[one_way]
    async fn send(
        &self,
        #[serde(rename = "To", alias = "recipient")] to: String,
        #[serde(default, skip_serializing_if = "Vec::is_empty")] copies: Vec<String>,
        #[serde(with = "seconds", default = "seconds::one")] within: Duration,
        subject: Option<String>,
    ) -> Result<(), Fault>;
}

mod seconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn one() -> Duration {
        Duration::from_secs(1)
    }

    pub(super) fn serialize<S: Serializer>(value: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u64(value.as_secs())
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        u64::deserialize(from).map(Duration::from_secs)
    }
}

impl Mail for CallLog {
    async fn send(
        &self,
        to: String,
        copies: Vec<String>,
        within: Duration,
        subject: Option<String>,
    ) -> Result<(), Fault> {
        self.write(format!("{to} {copies:?} {within:?} {subject:?}"));
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn serde_attributes_on_parameters_shape_both_directions() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(MailService::new(call_log.clone())).await;
    let mail: MailClient = queue.client();
    mail.send("sales".into(), Vec::new(), Duration::from_secs(9), Some("hi".into())).await.unwrap();
    assert_eq!(wire(&queue), [r#"Mail.send {"To":"sales","within":9,"subject":"hi"}"#]);

    queue.deliver(Message::new(r#"{"recipient":"help","subject":"hi"}"#)).await;
    assert_eq!(call_log.lines(), [r#"sales [] 9s Some("hi")"#, r#"help [] 1s Some("hi")"#]);
}

#[tokio::test(start_paused = true)]
async fn unknown_fields_are_ignored_and_a_missing_option_is_none() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(MailService::new(call_log.clone())).await;
    queue.deliver(Message::new(r#"{"added":{"later":[1]},"To":"sales"}"#)).await;

    assert_eq!(call_log.lines(), ["sales [] 1s None"]);
}

#[tokio::test(start_paused = true)]
async fn a_missing_argument_dead_letters_the_message_at_once_and_the_next_one_runs() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(OrdersService::new(call_log.clone())).await;
    queue.deliver(Message::new(r#"{"id":7}"#).with_op("Orders.cancel")).await;
    queue.deliver(Message::new(r#"{"id":8,"reason":"late"}"#).with_op("Orders.cancel")).await;

    let letter = queue.dead_letter(Reason::Undecodable);
    let why = "cannot decode the arguments of `Orders.cancel`: missing field `reason`";
    assert!(letter.error().starts_with(why), "{}", letter.error());
    assert_eq!(letter.attempts(), 1);
    assert_eq!(letter.message().body(), r#"{"id":7}"#);
    assert_eq!(call_log.lines(), ["cancel 8 late"]);
}
