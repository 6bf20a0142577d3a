//! shove on RabbitMQ.

use std::time::Duration;

use anyhow::Result;
use harness::{Job, Sender, Subject};
use shove::{Broker, ConsumerOptions, rabbitmq::RabbitMqConfig};

use crate::service::{OrderSender, serve};

/// A consumer waits for each ack in turn. shove's README reports its best rate at 1 KiB with this
/// many consumers.
const CONSUMERS: usize = 4;
/// The prefetch of each consumer. Together the consumers have the bare client's prefetch.
const PREFETCH: u16 = 500;
/// Closing can overtake the last acks on their way to a quorum queue. This wait is not timed.
const CLOSE_DELAY: Duration = Duration::from_millis(500);

pub struct RabbitMq;

async fn connect(job: &Job) -> Result<Broker<shove::RabbitMq>> {
    Ok(Broker::new(RabbitMqConfig::new(job.amqp_url())).await?)
}

impl Subject for RabbitMq {
    /// shove's sends are always persistent and confirmed.
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(OrderSender(connect(job).await?.publisher().await?))
    }

    async fn consume(job: &Job) -> Result<()> {
        let options = ConsumerOptions::new().with_prefetch_count(PREFETCH);
        serve(&connect(job).await?, CONSUMERS, options, CLOSE_DELAY).await
    }
}
