//! A topic for one test, and rdkafka clients to inspect and change it.

use std::sync::atomic::{AtomicU32, Ordering};

use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    admin::{
        AdminClient, AdminOptions, AlterConfig, NewTopic, ResourceSpecifier, TopicReplication,
    },
    client::DefaultClientContext,
    consumer::{BaseConsumer, Consumer},
    producer::{BaseProducer, BaseRecord, Producer},
};
use tokio::task::spawn_blocking;
use wirecall::{Endpoint, admin::Queue};
use wirecall_integration_tests::Kafka;

use super::FAST_HEARTBEAT;
use crate::harness::{TIMEOUT, eventually};

/// A unique topic name on a broker. Its methods use rdkafka directly, so they do not depend on the
/// code under test, except for `admin_queue` and `counts`.
#[derive(Clone)]
pub(super) struct TopicFixture {
    pub(super) port: u16,
    pub(super) topic: String,
}

impl TopicFixture {
    pub(super) fn on(broker: &Kafka) -> Self {
        static TOPICS: AtomicU32 = AtomicU32::new(0);
        Self {
            port: broker.port(),
            topic: format!("test-{}", TOPICS.fetch_add(1, Ordering::Relaxed)),
        }
    }

    /// Creates a topic on the shared broker.
    pub(super) async fn with_partitions(partitions: i32) -> Self {
        let fixture = Self::on(Kafka::shared().await);
        fixture.create(partitions, &[]).await;
        fixture
    }

    pub(super) fn address(&self, options: &str) -> String {
        self.address_at(self.port, options)
    }

    pub(super) fn address_at(&self, port: u16, options: &str) -> String {
        format!("net.kafka://127.0.0.1:{port}/{}?{options}", self.topic)
    }

    pub(super) fn endpoint(&self) -> Endpoint {
        Endpoint::new(self.address(FAST_HEARTBEAT))
    }

    pub(super) fn name(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.topic)
    }

    pub(super) fn config(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", format!("127.0.0.1:{}", self.port)).clone()
    }

    pub(super) fn admin_client(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().unwrap()
    }

    pub(super) async fn create(&self, partitions: i32, options: &[(&str, &str)]) {
        let topic = NewTopic::new(&self.topic, partitions, TopicReplication::Fixed(1));
        let topic = options.iter().fold(topic, |topic, (name, value)| topic.set(name, value));
        let admin = self.admin_client();
        admin.create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        eventually("the topic", || self.exists("")).await;
    }

    /// Replaces the topic's settings.
    pub(super) async fn configure(&self, options: &[(&str, &str)]) {
        let config = AlterConfig::new(ResourceSpecifier::Topic(&self.topic));
        let config = options.iter().fold(config, |config, (name, value)| config.set(name, value));
        let admin = self.admin_client();
        admin.alter_configs([&config], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
    }

    pub(super) async fn delete(&self, suffix: &str) {
        let (admin, name) = (self.admin_client(), self.name(suffix));
        admin.delete_topics(&[&name], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        eventually("the deletion", || !self.exists(suffix)).await;
    }

    pub(super) fn exists(&self, suffix: &str) -> bool {
        let consumer: BaseConsumer = self.config().create().unwrap();
        let metadata = consumer.fetch_metadata(Some(&self.name(suffix)), TIMEOUT).unwrap();
        metadata.topics()[0].error().is_none()
    }

    /// A fixture for a related topic, such as `.dlq` or `.delay`.
    pub(super) fn with_suffix(&self, suffix: &str) -> Self {
        Self { topic: self.name(suffix), ..self.clone() }
    }

    pub(super) async fn admin_queue(&self, options: &str) -> Queue {
        Queue::connect(self.address(options)).await.unwrap()
    }

    /// How many messages are ready, delayed and dead.
    pub(super) async fn counts(&self, options: &str) -> [u64; 3] {
        let stats = self.admin_queue(options).await.stats().await.unwrap();
        [stats.ready, stats.delayed, stats.dead].map(Option::unwrap)
    }

    /// For each pair, writes a transaction with that many records, and commits it if the flag is
    /// true or else aborts it.
    pub(super) fn write_transactions(&self, transactions: &[(usize, bool)]) {
        let producer: BaseProducer =
            self.config().set("transactional.id", &self.topic).create().unwrap();
        producer.init_transactions(TIMEOUT).unwrap();
        for &(count, commits) in transactions {
            producer.begin_transaction().unwrap();
            for _ in 0..count {
                producer.send(BaseRecord::<(), _>::to(&self.topic).payload("{}")).unwrap();
            }
            producer.flush(TIMEOUT).unwrap();
            let finish = if commits {
                BaseProducer::commit_transaction
            } else {
                BaseProducer::abort_transaction
            };
            finish(&producer, TIMEOUT).unwrap();
        }
        // The broker writes the transaction markers a moment after it responds.
        let end = transactions.iter().map(|(count, _)| *count as i64 + 1).sum();
        while self.watermarks().1 < end {}
    }

    /// The low and high watermarks of partition 0.
    pub(super) fn watermarks(&self) -> (i64, i64) {
        let consumer: BaseConsumer = self.config().create().unwrap();
        consumer.fetch_watermarks(&self.topic, 0, TIMEOUT).unwrap()
    }

    /// A client that reads and commits the default group's offsets without joining the group.
    pub(super) fn offsets_client(&self) -> BaseConsumer {
        self.config().set("group.id", self.name(".workers")).create().unwrap()
    }

    /// The default group's committed offset and metadata for a partition.
    pub(super) async fn committed(&self, partition: i32) -> (Option<i64>, String) {
        let fixture = self.clone();
        let lookup = spawn_blocking(move || {
            let mut list = TopicPartitionList::new();
            list.add_partition(&fixture.topic, partition);
            let list = fixture.offsets_client().committed_offsets(list, TIMEOUT).unwrap();
            let entry = &list.elements()[0];
            let offset =
                if let Offset::Offset(offset) = entry.offset() { Some(offset) } else { None };
            (offset, entry.metadata().to_owned())
        });
        lookup.await.unwrap()
    }
}
