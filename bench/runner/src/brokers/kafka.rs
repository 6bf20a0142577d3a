//! Creates, counts and deletes the benchmark's Kafka topics.

use std::time::Duration;

use anyhow::{Result, anyhow};
use harness::Job;
use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication, TopicResult},
    consumer::{BaseConsumer, Consumer},
};
use wirecall_integration_tests::Kafka;

const TIMEOUT: Duration = Duration::from_secs(30);

pub async fn host() -> String {
    format!("127.0.0.1:{}", Kafka::shared().await.port())
}

fn config(host: &str) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", host);
    config
}

fn check(results: Vec<TopicResult>) -> Result<()> {
    let named = |(topic, code)| anyhow!("{topic}: {code}");
    results.into_iter().try_for_each(|result| result.map(drop).map_err(named))
}

pub async fn create(job: &Job, partitions: i32) -> Result<()> {
    let admin: AdminClient<_> = config(&job.host).create()?;
    let topic = NewTopic::new(&job.queue, partitions, TopicReplication::Fixed(1));
    check(admin.create_topics([&topic], &AdminOptions::new()).await?)
}

pub async fn delete(topic: &str) -> Result<()> {
    let admin: AdminClient<_> = config(&host().await).create()?;
    check(admin.delete_topics(&[topic], &AdminOptions::new()).await?)
}

pub fn unsettled(job: &Job, partitions: i32) -> Result<u64> {
    let consumer: BaseConsumer = config(&job.host).set("group.id", &job.group).create()?;
    let mut all = TopicPartitionList::new();
    all.add_partition_range(&job.queue, 0, partitions - 1);
    let mut left = 0;
    for partition in consumer.committed_offsets(all, TIMEOUT)?.elements() {
        let (_, end) = consumer.fetch_watermarks(&job.queue, partition.partition(), TIMEOUT)?;
        left +=
            end - if let Offset::Offset(committed) = partition.offset() { committed } else { 0 };
    }
    Ok(left.try_into()?)
}
