//! RabbitMQ's own behaviour, beyond the conformance suite. Every test runs on each version.

use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::StreamExt;
use lapin::{
    BasicProperties, Channel, Connection, ConnectionProperties,
    message::Delivery,
    options::{BasicGetOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};
use wirecall::{Message, admin::Queue};
use wirecall_integration_tests::RabbitMq;

use crate::runs::{numbered, send};

/// Makes a test for each version from each `async fn(Version)` that is named.
macro_rules! on_each_version {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use wirecall_integration_tests::Version;

            #[tokio::test]
            async fn v3_10() {
                super::$test(Version::V3_10).await;
            }

            #[tokio::test]
            async fn v4_0() {
                super::$test(Version::V4_0).await;
            }
        }
    )*};
}

mod conformance;
mod connecting;
mod consuming;
mod looking;
mod mending;
mod outages;
mod publishing;
mod retries;
mod samples;
mod topology;

/// A queue name of its own on a broker, with a bare client to play the other party.
struct Site<'a> {
    broker: &'a RabbitMq,
    queue: String,
}

impl<'a> Site<'a> {
    fn on(broker: &'a RabbitMq) -> Self {
        static QUEUES: AtomicU32 = AtomicU32::new(0);
        Self { broker, queue: format!("site-{}", QUEUES.fetch_add(1, Ordering::Relaxed)) }
    }

    async fn shared(version: wirecall_integration_tests::Version) -> Site<'static> {
        Site::on(RabbitMq::shared(version).await)
    }

    /// `rest` is the options and the fragment.
    fn address(&self, rest: &str) -> String {
        self.address_at(self.broker.port(), rest)
    }

    fn address_at(&self, port: u16, rest: &str) -> String {
        format!("net.amqp://127.0.0.1:{port}/{}{rest}", self.queue)
    }

    /// The name of one of the queues behind this one, such as `.dlq`.
    fn name(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.queue)
    }

    /// One of the queues behind this one, as a site of its own.
    fn beside(&self, suffix: &str) -> Self {
        Self { broker: self.broker, queue: self.name(suffix) }
    }

    /// Creates the queue, with `count` keyed messages among its dead letters.
    async fn with_dead_letters(&self, options: &str, count: usize) -> Queue {
        let (address, dead_letters) = (self.address(options), self.beside(".dlq").address(""));
        wirecall::provision(&address).await.unwrap();
        let messages: Vec<_> = keyed(count).collect();
        for chunk in messages.chunks(1000) {
            send(&dead_letters, chunk.to_vec()).await;
        }
        Queue::connect(address).await.unwrap()
    }

    /// Takes the first `count` messages, and lets the broker have them back.
    async fn take_and_give_back(&self, suffix: &str, count: u16) {
        let (channel, name) = (self.channel().await, || self.name(suffix).into());
        channel.basic_qos(count, Default::default()).await.unwrap();
        let consuming = channel.basic_consume(name(), "".into(), Default::default(), table(&[]));
        let mut consumer = consuming.await.unwrap();
        assert_eq!(consumer.by_ref().take(count.into()).count().await, usize::from(count));
        channel.close(200, "OK".into()).await.unwrap();

        let (channel, options) = (self.channel().await, QueueDeclareOptions::default().passive());
        let ask = || channel.queue_declare(name(), options, table(&[]));
        let waiting = async { while ask().await.unwrap().consumer_count() > 0 {} };
        tokio::time::timeout(crate::runs::PATIENCE, waiting).await.expect("a consumer is left");
    }

    /// The channel keeps its connection open.
    async fn channel(&self) -> Channel {
        let uri = format!("amqp://127.0.0.1:{}", self.broker.port());
        let connection = Connection::connect(&uri, ConnectionProperties::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        channel.confirm_select(Default::default()).await.unwrap();
        channel
    }

    async fn declare(&self, arguments: &[(&str, AMQPValue)]) {
        let (name, options) = (self.queue.as_str().into(), QueueDeclareOptions::durable());
        self.channel().await.queue_declare(name, options, table(arguments)).await.unwrap();
    }

    async fn exists(&self, suffix: &str) -> bool {
        let (name, options) = (self.name(suffix).into(), QueueDeclareOptions::default().passive());
        self.channel().await.queue_declare(name, options, FieldTable::default()).await.is_ok()
    }

    /// Waits until the broker has taken back all that a stopped worker held.
    async fn until_ready(&self, count: u32) {
        let (channel, options) = (self.channel().await, QueueDeclareOptions::default().passive());
        let ask =
            || channel.queue_declare(self.queue.as_str().into(), options, FieldTable::default());
        let waiting = async { while ask().await.unwrap().message_count() < count {} };
        tokio::time::timeout(crate::runs::PATIENCE, waiting).await.expect("messages are missing");
    }

    async fn delete(&self, suffix: &str) {
        let channel = self.channel().await;
        channel.queue_delete(self.name(suffix).into(), Default::default()).await.unwrap();
    }

    async fn publish(&self, body: &[u8], properties: BasicProperties) {
        let (channel, key) = (self.channel().await, self.queue.as_str().into());
        let confirm = channel.basic_publish("".into(), key, Default::default(), body, properties);
        assert!(confirm.await.unwrap().await.unwrap().is_ack());
    }

    /// Takes the first message, if there is one.
    async fn get(&self, suffix: &str) -> Option<Delivery> {
        let (channel, options) = (self.channel().await, BasicGetOptions { no_ack: true });
        Some(channel.basic_get(self.name(suffix).into(), options).await.unwrap()?.delivery)
    }

    /// The counts of ready and of unacknowledged messages.
    async fn depth(&self, suffix: &str) -> (u64, u64) {
        self.broker.queue_depth(&self.name(suffix)).await
    }
}

fn keyed(count: usize) -> impl Iterator<Item = Message> {
    (0..count).map(|n| numbered(n).with_key(format!("key-{}", n % 3)))
}

fn numbers<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<usize> {
    messages.into_iter().map(|message| message.id().unwrap().parse().unwrap()).collect()
}

/// The numbers of the queue's dead letters.
async fn listed(queue: &Queue) -> Vec<usize> {
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    numbers(letters.iter().map(|letter| letter.message()))
}

fn table(entries: &[(&str, AMQPValue)]) -> FieldTable {
    let mut table = FieldTable::default();
    for (name, value) in entries {
        table.insert((*name).into(), value.clone());
    }
    table
}

fn text(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}
