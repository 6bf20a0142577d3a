//! Kafka's own behaviour, beyond the conformance suite.

mod conformance;
mod lag;
mod looking;
mod mending;
mod offsets;
mod outages;
mod producing;
mod rebalances;
mod records;
mod retries;
mod samples;
mod security;

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    client::DefaultClientContext,
    consumer::{BaseConsumer, Consumer},
    producer::{BaseProducer, BaseRecord, Producer},
};
use tokio::task::spawn_blocking;
use wirecall::{Context, Endpoint, Message, admin::Queue, kafka::Record};
use wirecall_integration_tests::Kafka;

use crate::runs::{PATIENCE, eventually, numbered};

const SECOND: Duration = Duration::from_secs(1);
/// So that a group notices changes quickly.
const BRISK: &str = "session.timeout.ms=6000&heartbeat.interval.ms=200";

/// A topic name of its own on a broker, with a bare client to play the other party.
#[derive(Clone)]
struct Site {
    port: u16,
    topic: String,
}

impl Site {
    fn on(broker: &Kafka) -> Self {
        static TOPICS: AtomicU32 = AtomicU32::new(0);
        Self {
            port: broker.port(),
            topic: format!("site-{}", TOPICS.fetch_add(1, Ordering::Relaxed)),
        }
    }

    /// A site whose topic exists.
    async fn with_partitions(partitions: i32) -> Self {
        let site = Self::on(Kafka::shared().await);
        site.create(partitions, &[]).await;
        site
    }

    fn address(&self, options: &str) -> String {
        self.address_at(self.port, options)
    }

    fn address_at(&self, port: u16, options: &str) -> String {
        format!("net.kafka://127.0.0.1:{port}/{}?{options}", self.topic)
    }

    fn endpoint(&self) -> Endpoint {
        Endpoint::new(self.address(BRISK))
    }

    fn name(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.topic)
    }

    fn config(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", format!("127.0.0.1:{}", self.port)).clone()
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().unwrap()
    }

    async fn create(&self, partitions: i32, options: &[(&str, &str)]) {
        let topic = NewTopic::new(&self.topic, partitions, TopicReplication::Fixed(1));
        let topic = options.iter().fold(topic, |topic, (name, value)| topic.set(name, value));
        let admin = self.admin();
        admin.create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        eventually("the topic", || self.exists("")).await;
    }

    async fn delete(&self, suffix: &str) {
        let (admin, name) = (self.admin(), self.name(suffix));
        admin.delete_topics(&[&name], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        eventually("the deletion", || !self.exists(suffix)).await;
    }

    fn exists(&self, suffix: &str) -> bool {
        let consumer: BaseConsumer = self.config().create().unwrap();
        let metadata = consumer.fetch_metadata(Some(&self.name(suffix)), PATIENCE).unwrap();
        metadata.topics()[0].error().is_none()
    }

    /// The site of a topic that goes with this one.
    fn beside(&self, suffix: &str) -> Self {
        Self { topic: self.name(suffix), ..self.clone() }
    }

    async fn queue(&self, options: &str) -> Queue {
        Queue::connect(self.address(options)).await.unwrap()
    }

    /// How many messages are ready, delayed and dead.
    async fn counts(&self, options: &str) -> [u64; 3] {
        let stats = self.queue(options).await.stats().await.unwrap();
        [stats.ready, stats.delayed, stats.dead].map(Option::unwrap)
    }

    /// Writes a transaction of so many records, and commits or aborts it, for each pair.
    fn transact(&self, transactions: &[(usize, bool)]) {
        let producer: BaseProducer =
            self.config().set("transactional.id", &self.topic).create().unwrap();
        producer.init_transactions(PATIENCE).unwrap();
        for &(count, commits) in transactions {
            producer.begin_transaction().unwrap();
            for _ in 0..count {
                producer.send(BaseRecord::<(), _>::to(&self.topic).payload("{}")).unwrap();
            }
            producer.flush(PATIENCE).unwrap();
            let ending = if commits {
                BaseProducer::commit_transaction
            } else {
                BaseProducer::abort_transaction
            };
            ending(&producer, PATIENCE).unwrap();
        }
        // The markers are written a moment after the answer.
        let end = transactions.iter().map(|(count, _)| *count as i64 + 1).sum();
        while self.log().1 < end {}
    }

    /// Where the first partition begins and ends.
    fn log(&self) -> (i64, i64) {
        let consumer: BaseConsumer = self.config().create().unwrap();
        consumer.fetch_watermarks(&self.topic, 0, PATIENCE).unwrap()
    }

    /// A client of the default group that does not join it.
    fn onlooker(&self) -> BaseConsumer {
        self.config().set("group.id", self.name(".workers")).create().unwrap()
    }

    /// The default group's committed offset and metadata for a partition.
    async fn committed(&self, partition: i32) -> (Option<i64>, String) {
        let site = self.clone();
        let asking = spawn_blocking(move || {
            let mut list = TopicPartitionList::new();
            list.add_partition(&site.topic, partition);
            let list = site.onlooker().committed_offsets(list, PATIENCE).unwrap();
            let entry = &list.elements()[0];
            let offset =
                if let Offset::Offset(offset) = entry.offset() { Some(offset) } else { None };
            (offset, entry.metadata().to_owned())
        });
        asking.await.unwrap()
    }
}

fn keyed(numbers: std::ops::Range<usize>, keys: usize) -> impl Iterator<Item = Message> {
    numbers.map(move |n| numbered(n).with_key(format!("key-{}", n % keys)))
}

fn names(numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers.into_iter().map(|n| n.to_string()).collect()
}

fn record(cx: &Context) -> &Record {
    cx.get().unwrap()
}
