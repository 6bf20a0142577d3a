use std::time::Duration;

use anyhow::Result;
use contest::{Contender, Job, Sender};
use shove::{Broker, ConsumerOptions, rabbitmq::RabbitMqConfig};

use crate::service::{Outlet, serve};

/// A consumer awaits its acks in turn. shove's README has its best rate at 1 KiB with this many.
const CONSUMERS: usize = 4;
/// For each consumer, so that together they have the bare client's.
const PREFETCH: u16 = 500;
/// A close can overtake the last acks on their way to a quorum queue. The clocks have stopped.
const BEFORE_CLOSING: Duration = Duration::from_millis(500);

pub struct RabbitMq;

async fn connect(job: &Job) -> Result<Broker<shove::RabbitMq>> {
    Ok(Broker::new(RabbitMqConfig::new(job.amqp_url())).await?)
}

impl Contender for RabbitMq {
    /// shove's sends are always persistent and confirmed.
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(Outlet(connect(job).await?.publisher().await?))
    }

    async fn consume(job: &Job) -> Result<()> {
        let options = ConsumerOptions::new().with_prefetch_count(PREFETCH);
        serve(&connect(job).await?, CONSUMERS, options, BEFORE_CLOSING).await
    }
}
