//! shove, with a handler for each message and its documented best settings.

mod kafka;
mod rabbitmq;
mod service;
mod sqs;

use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use contest::{Broker, Job, Task, play};

async fn run() -> Result<()> {
    let job = Job::from_args()?;
    let takes_keys = (job.broker, job.task) == (Broker::Kafka, Task::Drain);
    ensure!(job.load.keys == 0 || takes_keys, "it is set up for keys only in a Kafka drain");
    service::name_topic(&job.queue);
    match job.broker {
        Broker::RabbitMq => play::<rabbitmq::RabbitMq>(&job).await,
        Broker::Kafka => play::<kafka::Kafka>(&job).await,
        Broker::Sqs => play::<sqs::Sqs>(&job).await,
        Broker::Memory | Broker::Sqlite => bail!("it is set up only for RabbitMQ, Kafka and SQS"),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    // The runner lists the last line as the reason, so the causes go on that line too.
    run()
        .await
        .inspect_err(|error| eprintln!("{error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
