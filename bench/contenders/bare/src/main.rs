//! Hand-written loops on each broker's own client, tuned for the benchmark's cases and no others.
//!
//! They have no retries that outlive the process, no dead letters and no reconnects, so they show
//! what the client and the broker allow.

mod ceiling;
mod kafka;
mod labels;
mod lanes;
mod rabbitmq;
mod sqlite;
mod sqs;

use anyhow::{Result, bail};
use contest::{Broker, Job, Variant, play};

// One thread costs these loops the least, and a second makes none of them faster.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let job = Job::from_args()?;
    match job.broker {
        _ if job.variant == Variant::Ceiling => play::<ceiling::Ceiling>(&job).await,
        Broker::RabbitMq => play::<rabbitmq::RabbitMq>(&job).await,
        Broker::Kafka => play::<kafka::Kafka>(&job).await,
        Broker::Sqs => play::<sqs::Sqs>(&job).await,
        Broker::Sqlite => play::<sqlite::Sqlite>(&job).await,
        Broker::Memory => bail!("there is no bare client for a queue in memory"),
    }
}
