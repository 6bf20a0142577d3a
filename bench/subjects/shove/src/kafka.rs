//! shove on Kafka.

use std::time::Duration;

use anyhow::Result;
use harness::{Job, Sender, Subject};
use shove::{Broker, ConsumerOptions, kafka::KafkaConfig};

use crate::service::{OrderSender, serve};

/// The prefetch that shove's own benchmark uses.
const PREFETCH: u16 = 100;

pub struct Kafka;

/// shove always sends with idempotence and `acks=all`. It has no setting for
/// `fetch.queue.backoff.ms`, which the other subjects lower.
async fn connect(job: &Job) -> Result<Broker<shove::Kafka>> {
    Ok(Broker::new(KafkaConfig::new(&job.host).with_producer_linger_ms(1)).await?)
}

impl Subject for Kafka {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(OrderSender(connect(job).await?.publisher().await?))
    }

    async fn consume(job: &Job) -> Result<()> {
        let options = ConsumerOptions::<shove::Kafka>::new()
            .with_group_id(job.group.as_str())
            .with_prefetch_count(PREFETCH)
            // shove keeps keys in order by running one message at a time. `register_fifo` does the
            // same, but commits after each, and under a group name of its own making.
            .with_concurrent_processing(job.load.keys == 0);
        // A second consumer would have no partition.
        serve(&connect(job).await?, 1, options, Duration::ZERO).await
    }
}
