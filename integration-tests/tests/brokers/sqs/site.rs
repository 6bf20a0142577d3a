//! A queue for one test, and the words in which the tests speak of requests.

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
use wirecall::{Context, Endpoint, Error, Fault, Host, Message, Producer, sqs::Properties};
use wirecall_integration_tests::{Boto, Sqs, SqsMock};

use crate::runs::{PATIENCE, Runs, succeed};

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MIB: usize = 1 << 20;

pub(super) const SEND: &str = "SendMessageBatch";
pub(super) const RECEIVE: &str = "ReceiveMessage";
pub(super) const DELETE: &str = "DeleteMessageBatch";
pub(super) const CHANGE: &str = "ChangeMessageVisibilityBatch";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Standard,
    Fifo,
}

/// A queue name of its own, which wirecall reaches through a mock of its own.
pub(super) struct Site {
    pub(super) mock: SqsMock,
    pub(super) queue: Queue,
    pub(super) dlq: Queue,
}

impl Site {
    /// A site whose queues do not exist.
    pub(super) async fn vacant(kind: Kind) -> Self {
        static SITES: AtomicU32 = AtomicU32::new(0);
        let emulator = Sqs::shared().await;
        wirecall::transport::register(wirecall::sqs::Sqs::new().client(emulator.client()));

        let number = SITES.fetch_add(1, Ordering::Relaxed);
        let ending = if kind == Kind::Fifo { ".fifo" } else { "" };
        let queue = |suffix| Queue {
            emulator,
            client: emulator.client(),
            name: format!("site-{number}{suffix}{ending}"),
        };
        Self { mock: SqsMock::start(emulator).await, queue: queue(""), dlq: queue("-dlq") }
    }

    /// A site whose queues exist, with SQS's default settings.
    pub(super) async fn new(kind: Kind) -> Self {
        let site = Self::vacant(kind).await;
        site.queue.create().await;
        site.dlq.create().await;
        site
    }

    pub(super) fn address(&self, options: &str) -> String {
        format!("{}&{options}", self.mock.address(&self.queue.name))
    }

    /// Its polls are short, so that none outlives its worker and takes a message.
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
        crate::runs::send(&self.address(""), messages).await;
    }

    /// Why a worker with these options does not start.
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

    /// Gives the queue a redrive policy of SQS's own.
    pub(super) async fn redrive_after(&self, receives: u32) {
        self.queue.redrive_to(&self.dlq, receives).await;
    }
}

/// A queue as another party sees it, past the mock.
pub(super) struct Queue {
    emulator: &'static Sqs,
    client: Client,
    pub(super) name: String,
}

impl Queue {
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
        let answer = request.attribute_names(name.clone()).send().await.unwrap();
        answer.attributes.unwrap_or_default().remove(&name).unwrap_or_default()
    }

    pub(super) async fn tag(&self, name: &str) -> Option<String> {
        let answer = self.client.list_queue_tags().queue_url(self.url()).send().await.unwrap();
        answer.tags?.remove(name)
    }

    /// How many messages it has, whether visible, in flight or delayed.
    pub(super) async fn len(&self) -> usize {
        let request = self.client.get_queue_attributes().queue_url(self.url());
        let all = request.attribute_names(Setting::All).send().await.unwrap().attributes.unwrap();
        let counts = all.iter().filter(|(name, _)| name.as_str().starts_with("ApproximateNumber"));
        counts.map(|(_, count)| count.parse::<usize>().unwrap()).sum()
    }

    pub(super) async fn in_flight(&self) -> usize {
        self.setting(Setting::ApproximateNumberOfMessagesNotVisible).await.parse().unwrap()
    }

    pub(super) async fn reaches(&self, len: usize) {
        let deadline = Instant::now() + PATIENCE;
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

    /// Waits until it has one message, and receives that as it is stored.
    pub(super) async fn only_message(&self) -> types::Message {
        self.reaches(1).await;
        let request = self.client.receive_message().queue_url(self.url());
        let answer = request.message_attribute_names("All").send().await.unwrap();
        answer.messages.unwrap().remove(0)
    }

    /// Waits until it has `count` messages, and takes them with a worker.
    pub(super) async fn drain(&self, count: usize) -> Vec<Message> {
        self.reaches(count).await;
        let runs = Runs::default();
        let endpoint = Endpoint::new(format!("{}&wait=1s", self.emulator.address(&self.name)));
        let worker = runs.serve(endpoint.discard(), succeed).await;
        self.reaches(0).await;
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

pub(super) async fn reject(_: Context) -> Result<(), Fault> {
    Err(Fault::permanent("on purpose"))
}

pub(super) async fn fail_once(cx: Context) -> Result<(), Fault> {
    if cx.attempt() == 1 { Err(Fault::new("on purpose")) } else { Ok(()) }
}
