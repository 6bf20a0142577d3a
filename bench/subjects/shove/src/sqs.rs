//! shove on SQS. It sends to a queue only through an SNS topic, which the emulator also provides.

use std::time::Duration;

use anyhow::Result;
use harness::{Job, Sender, Subject};
use shove::{Broker, ConsumerOptions, sns::SnsConfig};
use tokio::sync::OnceCell;

use crate::service::{OrderSender, Orders, serve};

/// shove's README reports its best rate with this many consumers, and the bare client has as many
/// receive loops.
const CONSUMERS: usize = 8;
/// The prefetch of each consumer, which is the most that one receive can return.
const PREFETCH: u16 = 10;

pub struct Sqs;

/// shove knows a queue only once it has declared it, which also subscribes it to the topic. The
/// sender and the consumers share the result, so that they do not race to subscribe.
async fn connect(job: &Job) -> Result<&'static Broker<shove::Sqs>> {
    static BROKER: OnceCell<Broker<shove::Sqs>> = OnceCell::const_new();
    let declare = async || {
        let config = SnsConfig { region: None, endpoint_url: Some(job.sqs_endpoint()) };
        let broker = Broker::<shove::Sqs>::new(config).await?;
        broker.topology().declare::<Orders>().await?;
        Ok(broker)
    };
    BROKER.get_or_try_init(declare).await
}

impl Subject for Sqs {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(OrderSender(connect(job).await?.publisher().await?))
    }

    async fn consume(job: &Job) -> Result<()> {
        let options = ConsumerOptions::new().with_prefetch_count(PREFETCH);
        serve(connect(job).await?, CONSUMERS, options, Duration::ZERO).await
    }
}
