//! A queue and its dead-letter queue for one test, and ways to inspect the requests that wirecall
//! makes.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use aws_sdk_sqs::{
    Client,
    types::{self, MessageAttributeValue, QueueAttributeName as Setting},
};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use wirecall::{Context, Endpoint, Error, Host, Message, Producer, sqs::Properties};
use wirecall_integration_tests::{Boto, Sqs, SqsMock};

use crate::harness::{HandlerRuns, TIMEOUT, succeed};

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MIB: usize = 1 << 20;

pub(super) const SEND: &str = "SendMessageBatch";
pub(super) const RECEIVE: &str = "ReceiveMessage";
pub(super) const DELETE: &str = "DeleteMessageBatch";
pub(super) const CHANGE_VISIBILITY: &str = "ChangeMessageVisibilityBatch";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum QueueType {
    Standard,
    Fifo,
}

/// A unique queue and its dead-letter queue, which wirecall reaches through the fixture's own mock.
pub(super) struct QueueFixture {
    pub(super) mock: SqsMock,
    pub(super) queue: RawQueue,
    pub(super) dlq: RawQueue,
}

impl QueueFixture {
    /// Chooses the names, but creates no queue.
    pub(super) async fn without_queues(kind: QueueType) -> Self {
        static FIXTURES: AtomicU32 = AtomicU32::new(0);
        let emulator = Sqs::shared().await;
        wirecall::transport::register(wirecall::sqs::Sqs::new().client(emulator.client()));

        let number = FIXTURES.fetch_add(1, Ordering::Relaxed);
        let extension = if kind == QueueType::Fifo { ".fifo" } else { "" };
        let queue = |suffix| RawQueue {
            emulator,
            client: emulator.client(),
            name: format!("test-{number}{suffix}{extension}"),
        };
        Self { mock: SqsMock::start(emulator).await, queue: queue(""), dlq: queue("-dlq") }
    }

    /// Creates both queues, with SQS's default settings.
    pub(super) async fn new(kind: QueueType) -> Self {
        let fixture = Self::without_queues(kind).await;
        fixture.queue.create().await;
        fixture.dlq.create().await;
        fixture
    }

    pub(super) fn address(&self, options: &str) -> String {
        format!("{}&{options}", self.mock.address(&self.queue.name))
    }

    /// An endpoint with short polls, so that no poll outlives its worker and takes a message.
    pub(super) fn endpoint(&self, options: &str) -> Endpoint {
        Endpoint::new(self.address(&format!("wait=1s&{options}")))
    }

    pub(super) async fn producer(&self) -> Producer {
        Producer::connect(self.address("")).await.unwrap()
    }

    /// Sends the messages at once, in order, and returns the result of each.
    pub(super) async fn try_send(
        &self,
        messages: impl IntoIterator<Item = Message>,
    ) -> Vec<wirecall::Result<()>> {
        let producer = self.producer().await;
        join_all(messages.into_iter().map(|message| producer.send(message).into_future())).await
    }

    pub(super) async fn send(&self, messages: impl IntoIterator<Item = Message>) {
        crate::harness::send(&self.address(""), messages).await;
    }

    /// The error with which a worker with these options fails to start.
    pub(super) async fn start_error(&self, options: &str) -> Error {
        Host::new().serve(self.endpoint(options), wirecall::raw(succeed)).start().await.unwrap_err()
    }

    /// The entries of every request for `action` so far.
    pub(super) fn entries(&self, action: &str) -> Vec<Value> {
        self.mock.requests_for(action).iter().flat_map(|batch| batch.entries().to_vec()).collect()
    }

    /// The ids of the messages in each send request so far.
    pub(super) fn batches(&self) -> Vec<Vec<String>> {
        let id = |entry| attribute(entry, "wirecall-id").unwrap().to_owned();
        let requests = self.mock.requests_for(SEND);
        requests.iter().map(|batch| batch.entries().iter().map(id).collect()).collect()
    }

    /// Gives the queue an SQS redrive policy with this `maxReceiveCount`.
    pub(super) async fn redrive_after(&self, receives: u32) {
        self.queue.redrive_to(&self.dlq, receives).await;
    }
}

/// A queue that is accessed directly on the emulator, so the mock neither records nor fails its
/// requests.
pub(super) struct RawQueue {
    emulator: &'static Sqs,
    client: Client,
    pub(super) name: String,
}

impl RawQueue {
    pub(super) fn boto(&self) -> Boto {
        self.emulator.boto(&self.name)
    }

    pub(super) async fn create(&self) {
        self.client.create_queue().queue_name(&self.name).send().await.unwrap();
    }

    pub(super) async fn delete(&self) {
        self.client.delete_queue().queue_url(self.url()).send().await.unwrap();
    }

    pub(super) async fn exists(&self) -> bool {
        self.client.get_queue_url().queue_name(&self.name).send().await.is_ok()
    }

    pub(super) async fn set(&self, name: Setting, value: &str) {
        let request = self.client.set_queue_attributes().queue_url(self.url());
        request.attributes(name, value).send().await.unwrap();
    }

    pub(super) async fn redrive_to(&self, target: &Self, receives: u32) {
        let target = target.setting(Setting::QueueArn).await;
        let policy = json!({"deadLetterTargetArn": target, "maxReceiveCount": receives});
        self.set(Setting::RedrivePolicy, &policy.to_string()).await;
    }

    /// Empty if the queue has no such setting.
    pub(super) async fn setting(&self, name: Setting) -> String {
        let request = self.client.get_queue_attributes().queue_url(self.url());
        let response = request.attribute_names(name.clone()).send().await.unwrap();
        response.attributes.unwrap_or_default().remove(&name).unwrap_or_default()
    }

    pub(super) async fn tag(&self, name: &str) -> Option<String> {
        let response = self.client.list_queue_tags().queue_url(self.url()).send().await.unwrap();
        response.tags?.remove(name)
    }

    /// How many messages the queue has, whether visible, in flight or delayed.
    pub(super) async fn len(&self) -> usize {
        let request = self.client.get_queue_attributes().queue_url(self.url());
        let all = request.attribute_names(Setting::All).send().await.unwrap().attributes.unwrap();
        let counts = all.iter().filter(|(name, _)| name.as_str().starts_with("ApproximateNumber"));
        counts.map(|(_, count)| count.parse::<usize>().unwrap()).sum()
    }

    pub(super) async fn in_flight(&self) -> usize {
        self.setting(Setting::ApproximateNumberOfMessagesNotVisible).await.parse().unwrap()
    }

    pub(super) async fn wait_for_len(&self, len: usize) {
        let deadline = Instant::now() + TIMEOUT;
        while self.len().await != len {
            assert!(Instant::now() < deadline, "{} never had {len} messages", self.name);
            sleep(SECOND / 20).await;
        }
    }

    /// Sends a message with these string attributes, and returns the id that SQS gave it.
    pub(super) async fn put(&self, body: &str, attributes: &[(&str, &str)]) -> String {
        let mut request = self.client.send_message().queue_url(self.url()).message_body(body);
        for &(name, value) in attributes {
            let value = MessageAttributeValue::builder().data_type("String").string_value(value);
            request = request.message_attributes(name, value.build().unwrap());
        }
        request.send().await.unwrap().message_id.unwrap()
    }

    /// Waits until the queue has one message, and receives that message as it is stored.
    pub(super) async fn only_message(&self) -> types::Message {
        self.wait_for_len(1).await;
        let request = self.client.receive_message().queue_url(self.url());
        let response = request.message_attribute_names("All").send().await.unwrap();
        response.messages.unwrap().remove(0)
    }

    /// Waits until the queue has `count` messages, and consumes them with a worker.
    pub(super) async fn drain(&self, count: usize) -> Vec<Message> {
        self.wait_for_len(count).await;
        let runs = HandlerRuns::default();
        let endpoint = Endpoint::new(format!("{}&wait=1s", self.emulator.address(&self.name)));
        let worker = runs.serve(endpoint.discard(), succeed).await;
        self.wait_for_len(0).await;
        worker.shutdown().await.unwrap();
        runs.all().iter().map(|run| run.cx.message().clone()).collect()
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}/000000000000/{}", self.emulator.port(), self.name)
    }
}

/// A string attribute of an entry in a send request.
pub(super) fn attribute<'a>(entry: &'a Value, name: &str) -> Option<&'a str> {
    entry["MessageAttributes"][name]["StringValue"].as_str()
}

pub(super) fn properties(cx: &Context) -> &Properties {
    cx.get().unwrap()
}
