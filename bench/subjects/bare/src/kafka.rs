//! The bare rdkafka producer and consumer.

use std::{collections::BTreeSet, pin::pin, time::Duration};

use anyhow::Result;
use futures_util::StreamExt;
use harness::{Job, Order, Sender, Subject, handler};
use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    consumer::{CommitMode, Consumer, StreamConsumer},
    message::{Header, OwnedHeaders},
    producer::{FutureProducer, FutureRecord},
};
use tokio::sync::mpsc;

use crate::{headers::Headers, key_queues::KeyQueues};

/// How many messages are handled for each offset that is stored for the next commit.
const STORE_EVERY: i64 = 1000;
/// The most messages that may be fetched but not yet handled.
const WINDOW: usize = 2000;

pub struct Kafka;

struct Publisher {
    producer: FutureProducer,
    topic: String,
    headers: Option<Headers>,
}

impl Sender for Publisher {
    async fn send(&self, order: Order, key: Option<String>) -> Result<()> {
        let body = serde_json::to_vec(&order)?;
        let mut record = FutureRecord::to(&self.topic).payload(&body);
        record.key = key.as_deref();
        record.headers = self.headers.map(|headers| {
            headers.next().iter().fold(OwnedHeaders::new_with_capacity(3), |all, (key, value)| {
                all.insert(Header { key, value: Some(value.as_bytes()) })
            })
        });
        self.producer.send(record, Duration::from_secs(30)).await.map_err(|(error, _)| error)?;
        Ok(())
    }
}

fn config(job: &Job) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &job.host).set("socket.nagle.disable", "true");
    config
}

impl Subject for Kafka {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        let producer =
            config(job).set("enable.idempotence", "true").set("linger.ms", "1").create()?;
        Ok(Publisher { producer, topic: job.queue.clone(), headers: Headers::for_job(job) })
    }

    async fn consume(job: &Job) -> Result<()> {
        let consumer: StreamConsumer = config(job)
            .set("group.id", &job.group)
            .set("auto.offset.reset", "earliest")
            .set("enable.auto.offset.store", "false")
            .set("fetch.queue.backoff.ms", "10")
            .set("fetch.wait.max.ms", "100")
            .set("queued.max.messages.kbytes", "16384")
            .create()?;
        consumer.subscribe(&[&job.queue])?;
        let end = match job.load.keys {
            0 => one_by_one(&consumer).await?,
            _ => by_key(&consumer, job).await?,
        };
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(&job.queue, 0, Offset::Offset(end))?;
        // Closing the consumer commits the stored offset, so that must be the final one too.
        consumer.store_offsets(&offsets)?;
        Ok(consumer.commit(&offsets, CommitMode::Sync)?)
    }
}

/// Returns the offset after the last message.
async fn one_by_one(consumer: &StreamConsumer) -> Result<i64> {
    let (mut messages, mut end) = (consumer.stream(), 0);
    while !handler().is_finished()
        && let Some(message) = messages.next().await
    {
        let message = message?;
        handler().handle(&serde_json::from_slice(message.payload().unwrap_or_default())?).await?;
        end = message.offset() + 1;
        if end % STORE_EVERY == 0 {
            consumer.store_offset_from_message(&message)?;
        }
    }
    Ok(end)
}

async fn by_key(consumer: &StreamConsumer, job: &Job) -> Result<i64> {
    let (done_tx, mut done) = mpsc::unbounded_channel();
    let mut key_queues = KeyQueues::new(job.concurrency, done_tx);
    let (mut messages, mut unfinished, mut end) = (consumer.stream(), BTreeSet::new(), 0);
    let mut finished = pin!(handler().finished());
    loop {
        tokio::select! {
            biased;
            Some(offset) = done.recv() => {
                unfinished.remove(&offset);
                if let Some(&first) = unfinished.first().filter(|_| offset % STORE_EVERY == 0) {
                    consumer.store_offset(&job.queue, 0, first - 1)?;
                }
            }
            () = &mut finished => return Ok(end),
            Some(message) = messages.next(), if unfinished.len() < WINDOW => {
                let message = message?;
                let order = serde_json::from_slice(message.payload().unwrap_or_default())?;
                key_queues.push(message.key().unwrap_or_default(), message.offset(), order);
                unfinished.insert(message.offset());
                end = message.offset() + 1;
            }
        }
    }
}
