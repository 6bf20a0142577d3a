//! A queue for one test, and a lapin client to inspect and change it.

use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::StreamExt;
use lapin::{
    BasicProperties, Channel, Connection, ConnectionProperties,
    message::Delivery,
    options::{BasicGetOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};
use wirecall::admin::Queue;
use wirecall_integration_tests::RabbitMq;

use super::{keyed, table};
use crate::harness::send;

/// A unique queue name on a broker. A `suffix` selects a related queue, such as `.dlq`, and is
/// empty for the queue itself.
pub(super) struct QueueFixture<'a> {
    pub(super) broker: &'a RabbitMq,
    pub(super) queue: String,
}

impl<'a> QueueFixture<'a> {
    pub(super) fn on(broker: &'a RabbitMq) -> Self {
        static QUEUES: AtomicU32 = AtomicU32::new(0);
        Self { broker, queue: format!("test-{}", QUEUES.fetch_add(1, Ordering::Relaxed)) }
    }

    pub(super) async fn shared(
        version: wirecall_integration_tests::Version,
    ) -> QueueFixture<'static> {
        QueueFixture::on(RabbitMq::shared(version).await)
    }

    /// `rest` is the options and the fragment.
    pub(super) fn address(&self, rest: &str) -> String {
        self.address_at(self.broker.port(), rest)
    }

    pub(super) fn address_at(&self, port: u16, rest: &str) -> String {
        format!("net.amqp://127.0.0.1:{port}/{}{rest}", self.queue)
    }

    /// The name of a related queue.
    pub(super) fn name(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.queue)
    }

    /// A fixture for a related queue.
    pub(super) fn with_suffix(&self, suffix: &str) -> Self {
        Self { broker: self.broker, queue: self.name(suffix) }
    }

    /// Creates the queue, with `count` keyed messages among its dead letters.
    pub(super) async fn with_dead_letters(&self, options: &str, count: usize) -> Queue {
        let (address, dead_letters) = (self.address(options), self.with_suffix(".dlq").address(""));
        wirecall::provision(&address).await.unwrap();
        let messages: Vec<_> = keyed(count).collect();
        for chunk in messages.chunks(1000) {
            send(&dead_letters, chunk.to_vec()).await;
        }
        Queue::connect(address).await.unwrap()
    }

    /// Consumes the first `count` messages without acking them, and closes the channel so that the
    /// broker requeues them.
    pub(super) async fn consume_and_requeue(&self, suffix: &str, count: u16) {
        let (channel, name) = (self.channel().await, || self.name(suffix).into());
        channel.basic_qos(count, Default::default()).await.unwrap();
        let consuming = channel.basic_consume(name(), "".into(), Default::default(), table(&[]));
        let mut consumer = consuming.await.unwrap();
        assert_eq!(consumer.by_ref().take(count.into()).count().await, usize::from(count));
        channel.close(200, "OK".into()).await.unwrap();

        let (channel, options) = (self.channel().await, QueueDeclareOptions::default().passive());
        let declare = || channel.queue_declare(name(), options, table(&[]));
        let waiting = async { while declare().await.unwrap().consumer_count() > 0 {} };
        tokio::time::timeout(crate::harness::TIMEOUT, waiting).await.expect("a consumer is left");
    }

    /// Opens a channel with publisher confirms, which keeps its connection open.
    pub(super) async fn channel(&self) -> Channel {
        let uri = format!("amqp://127.0.0.1:{}", self.broker.port());
        let connection = Connection::connect(&uri, ConnectionProperties::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        channel.confirm_select(Default::default()).await.unwrap();
        channel
    }

    pub(super) async fn declare(&self, arguments: &[(&str, AMQPValue)]) {
        let (name, options) = (self.queue.as_str().into(), QueueDeclareOptions::durable());
        self.channel().await.queue_declare(name, options, table(arguments)).await.unwrap();
    }

    pub(super) async fn exists(&self, suffix: &str) -> bool {
        let (name, options) = (self.name(suffix).into(), QueueDeclareOptions::default().passive());
        self.channel().await.queue_declare(name, options, FieldTable::default()).await.is_ok()
    }

    /// Waits until at least `count` messages are ready, as when the broker has requeued a stopped
    /// worker's messages.
    pub(super) async fn wait_for_ready(&self, count: u32) {
        let (channel, options) = (self.channel().await, QueueDeclareOptions::default().passive());
        let declare =
            || channel.queue_declare(self.queue.as_str().into(), options, FieldTable::default());
        let waiting = async { while declare().await.unwrap().message_count() < count {} };
        tokio::time::timeout(crate::harness::TIMEOUT, waiting).await.expect("messages are missing");
    }

    pub(super) async fn consumers(&self) -> u32 {
        let (name, options) = (self.name("").into(), QueueDeclareOptions::default().passive());
        self.channel()
            .await
            .queue_declare(name, options, table(&[]))
            .await
            .unwrap()
            .consumer_count()
    }

    pub(super) async fn purge(&self, suffix: &str) {
        let channel = self.channel().await;
        channel.queue_purge(self.name(suffix).into(), Default::default()).await.unwrap();
    }

    pub(super) async fn delete(&self, suffix: &str) {
        let channel = self.channel().await;
        channel.queue_delete(self.name(suffix).into(), Default::default()).await.unwrap();
    }

    pub(super) async fn publish(&self, body: &[u8], properties: BasicProperties) {
        let (channel, key) = (self.channel().await, self.queue.as_str().into());
        let confirm = channel.basic_publish("".into(), key, Default::default(), body, properties);
        assert!(confirm.await.unwrap().await.unwrap().is_ack());
    }

    /// Takes the first message, if there is one.
    pub(super) async fn get(&self, suffix: &str) -> Option<Delivery> {
        let (channel, options) = (self.channel().await, BasicGetOptions { no_ack: true });
        Some(channel.basic_get(self.name(suffix).into(), options).await.unwrap()?.delivery)
    }

    /// The counts of ready and of unacknowledged messages.
    pub(super) async fn depth(&self, suffix: &str) -> (u64, u64) {
        self.broker.queue_depth(&self.name(suffix)).await
    }
}
