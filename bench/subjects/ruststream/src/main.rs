//! ruststream, with a handler for each message and its documented best settings.

#![recursion_limit = "256"]

mod kafka;
mod rabbitmq;
mod service;
mod sqs;

use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use harness::{Broker, Job, Task, run_job};

async fn run() -> Result<()> {
    let job = Job::from_args()?;
    let takes_keys = (job.broker, job.task) == (Broker::Kafka, Task::Drain);
    ensure!(job.load.keys == 0 || takes_keys, "it is set up for keys only in a Kafka drain");
    match job.broker {
        Broker::RabbitMq => run_job::<rabbitmq::RabbitMq>(&job).await,
        Broker::Kafka => run_job::<kafka::Kafka>(&job).await,
        Broker::Sqs => run_job::<sqs::Sqs>(&job).await,
        Broker::Memory | Broker::Sqlite => bail!("it is set up only for RabbitMQ, Kafka and SQS"),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    // The runner reports the last line of standard error as the reason, so the error's causes are
    // printed on that line too.
    run()
        .await
        .inspect_err(|error| eprintln!("{error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
