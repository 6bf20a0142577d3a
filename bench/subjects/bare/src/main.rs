//! Hand-written loops on each broker's own client, tuned for the benchmark's cases and no others.
//!
//! They have no retries that survive a restart, no dead letters and no reconnects, so they show the
//! most that the client and the broker can do.

mod handler_only;
mod headers;
mod kafka;
mod key_queues;
mod rabbitmq;
mod sqlite;
mod sqs;

use anyhow::{Result, bail};
use harness::{Broker, Job, Task, Variant, run_job};
use tokio::runtime::Builder;

fn main() -> Result<()> {
    let job = Job::from_args()?;
    // A single loop is cheapest on one thread, and a second thread does not make it faster. A
    // latency job sends and consumes at once, so it gets as many threads as the other subjects
    // have.
    let mut runtime = match job.task {
        Task::Latency { .. } => Builder::new_multi_thread(),
        _ => Builder::new_current_thread(),
    };
    runtime.enable_all().build()?.block_on(run(&job))
}

async fn run(job: &Job) -> Result<()> {
    match job.broker {
        _ if job.variant == Variant::HandlerOnly => run_job::<handler_only::HandlerOnly>(job).await,
        Broker::RabbitMq => run_job::<rabbitmq::RabbitMq>(job).await,
        Broker::Kafka => run_job::<kafka::Kafka>(job).await,
        Broker::Sqs => run_job::<sqs::Sqs>(job).await,
        Broker::Sqlite => run_job::<sqlite::Sqlite>(job).await,
        Broker::Memory => bail!("there is no bare client for a queue in memory"),
    }
}
