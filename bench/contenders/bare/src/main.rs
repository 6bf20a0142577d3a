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
use contest::{Broker, Job, Task, Variant, play};
use tokio::runtime::Builder;

fn main() -> Result<()> {
    let job = Job::from_args()?;
    // One thread costs one loop the least, and a second makes none faster. A sender beside a
    // consumer gets as many as the other contenders have.
    let mut runtime = match job.task {
        Task::Latency { .. } => Builder::new_multi_thread(),
        _ => Builder::new_current_thread(),
    };
    runtime.enable_all().build()?.block_on(run(&job))
}

async fn run(job: &Job) -> Result<()> {
    match job.broker {
        _ if job.variant == Variant::Ceiling => play::<ceiling::Ceiling>(job).await,
        Broker::RabbitMq => play::<rabbitmq::RabbitMq>(job).await,
        Broker::Kafka => play::<kafka::Kafka>(job).await,
        Broker::Sqs => play::<sqs::Sqs>(job).await,
        Broker::Sqlite => play::<sqlite::Sqlite>(job).await,
        Broker::Memory => bail!("there is no bare client for a queue in memory"),
    }
}
