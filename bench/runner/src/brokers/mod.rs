//! The brokers, and a fresh queue on one for each run. Each broker starts when it is first needed.

mod kafka;
mod rabbitmq;
mod sqlite;
mod sqs;

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use harness::{Blocked, Broker, Job, Load, Task};
use report::{case::Entry, subject::Subject};
use tempfile::TempDir;

use crate::process;

pub struct Brokers {
    folder: TempDir,
    runs: u32,
    /// The topic that holds each backlog. Kafka keeps consumed records, so one backlog serves many
    /// runs, each with a new consumer group.
    kafka_backlogs: HashMap<(Load, Subject), String>,
}

impl Brokers {
    pub fn new() -> Result<Self> {
        Ok(Self { folder: TempDir::new()?, runs: 0, kafka_backlogs: HashMap::new() })
    }

    /// Returns the entry's job, with a queue name and a group name that no earlier run has used.
    async fn job(&mut self, entry: &Entry) -> Result<Job> {
        self.runs += 1;
        let name = format!("bench{}", self.runs);
        let host = match entry.job.broker {
            Broker::Sqlite => self.folder.path().join(&name).display().to_string(),
            Broker::RabbitMq => rabbitmq::host().await,
            Broker::Kafka => kafka::host().await,
            Broker::Sqs => sqs::host().await,
            Broker::Memory => bail!("a queue in memory is the subject's own"),
        };
        Ok(Job { host, group: format!("{name}-workers"), queue: name, ..entry.job.clone() })
    }

    pub async fn empty_queue(&mut self, entry: &Entry) -> Result<Job> {
        let job = self.job(entry).await?;
        match job.broker {
            Broker::RabbitMq => rabbitmq::create(&job).await?,
            Broker::Kafka => kafka::create(&job, entry.partitions).await?,
            Broker::Sqs => sqs::create(&job).await?,
            Broker::Sqlite | Broker::Memory => {}
        }
        Ok(job)
    }

    pub async fn backlog(&mut self, entry: &Entry) -> Result<Job> {
        let contents = (entry.job.load, entry.backlog_sender);
        // What is parked belongs to one consumer group, so such a backlog serves only one run.
        let is_kept = entry.job.broker == Broker::Kafka && entry.job.load.blocked.is_none();
        if let Some(queue) = self.kafka_backlogs.get(&contents).filter(|_| is_kept).cloned() {
            return Ok(Job { queue, ..self.job(entry).await? });
        }
        let job = self.empty_queue(entry).await?;
        if let Some(Blocked::Parked { keys, length }) = job.load.blocked {
            let parking = Job { task: Task::Park { keys, length }, ..job.clone() };
            let command = process::command(entry.subject, &parking)?;
            process::measure(command).await.context("cannot park the blocked keys")?;
        }
        Self::fill(entry.backlog_sender, &job).await?;
        if is_kept {
            self.kafka_backlogs.insert(contents, job.queue.clone());
        }
        Ok(job)
    }

    pub async fn fill(backlog_sender: Subject, job: &Job) -> Result<()> {
        let tasks = if job.broker == Broker::Sqs { 256 } else { 2000 };
        let mut command =
            process::command(backlog_sender, &Job { task: Task::Send { tasks }, ..job.clone() })?;
        // With one runtime thread, the messages are sent in sequence order.
        command.env("TOKIO_WORKER_THREADS", "1");
        process::measure(command).await.map(drop).context("cannot fill the queue")
    }

    /// How many messages the broker would give the job's next worker.
    pub async fn unsettled(&self, job: &Job, partitions: i32) -> Result<u64> {
        match job.broker {
            Broker::Sqlite => sqlite::unsettled(job).await,
            Broker::RabbitMq => rabbitmq::unsettled(job).await,
            Broker::Kafka => kafka::unsettled(job, partitions),
            Broker::Sqs => sqs::unsettled(job).await,
            Broker::Memory => Ok(0),
        }
    }

    pub async fn delete_queue(&self, job: &Job) -> Result<()> {
        match job.broker {
            Broker::Sqlite => sqlite::delete(job),
            Broker::RabbitMq => rabbitmq::delete(job).await,
            Broker::Kafka if self.kafka_backlogs.values().any(|kept| *kept == job.queue) => Ok(()),
            Broker::Kafka => kafka::delete(&job.queue).await,
            Broker::Sqs => sqs::delete(job).await,
            Broker::Memory => Ok(()),
        }
    }

    /// Deletes the Kafka topics that were kept for reuse.
    pub async fn delete_backlogs(&mut self) -> Result<()> {
        for (_, topic) in self.kafka_backlogs.drain() {
            kafka::delete(&topic).await?;
        }
        Ok(())
    }
}
