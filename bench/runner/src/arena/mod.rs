//! The brokers, and a fresh queue on one for each run. Each broker starts when it is first needed.

mod kafka;
mod rabbitmq;
mod sqlite;
mod sqs;

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use contest::{Broker, Job, Load, Task};
use scoreboard::{case::Entry, program::Program};
use tempfile::TempDir;

use crate::program;

pub struct Arena {
    folder: TempDir,
    runs: u32,
    /// Kafka keeps what is consumed, so a backlog serves every run, each with a new group.
    topics: HashMap<(Load, Program), String>,
}

impl Arena {
    pub fn new() -> Result<Self> {
        Ok(Self { folder: TempDir::new()?, runs: 0, topics: HashMap::new() })
    }

    /// The entry's job, with names that no run has had.
    async fn job(&mut self, entry: &Entry) -> Result<Job> {
        self.runs += 1;
        let name = format!("bench{}", self.runs);
        let host = match entry.job.broker {
            Broker::Sqlite => self.folder.path().join(&name).display().to_string(),
            Broker::RabbitMq => rabbitmq::host().await,
            Broker::Kafka => kafka::host().await,
            Broker::Sqs => sqs::host().await,
            Broker::Memory => bail!("a queue in memory is the contender's own"),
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
        let contents = (entry.job.load, entry.filler);
        let is_kept = entry.job.broker == Broker::Kafka;
        if let Some(queue) = self.topics.get(&contents).filter(|_| is_kept).cloned() {
            return Ok(Job { queue, ..self.job(entry).await? });
        }
        let job = self.empty_queue(entry).await?;
        Self::fill(entry.filler, &job).await?;
        if is_kept {
            self.topics.insert(contents, job.queue.clone());
        }
        Ok(job)
    }

    pub async fn fill(filler: Program, job: &Job) -> Result<()> {
        let tasks = if job.broker == Broker::Sqs { 256 } else { 2000 };
        let mut command =
            program::command(filler, &Job { task: Task::Send { tasks }, ..job.clone() })?;
        // On one thread, the messages are sent in the order of their numbers.
        command.env("TOKIO_WORKER_THREADS", "1");
        program::score(command).await.map(drop).context("cannot fill the queue")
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

    pub async fn discard(&self, job: &Job) -> Result<()> {
        match job.broker {
            Broker::Sqlite => sqlite::delete(job),
            Broker::RabbitMq => rabbitmq::delete(job).await,
            Broker::Kafka if self.topics.values().any(|kept| *kept == job.queue) => Ok(()),
            Broker::Kafka => kafka::delete(&job.queue).await,
            Broker::Sqs => sqs::delete(job).await,
            Broker::Memory => Ok(()),
        }
    }

    /// Deletes the backlogs that were kept.
    pub async fn clear(&mut self) -> Result<()> {
        for (_, topic) in self.topics.drain() {
            kafka::delete(&topic).await?;
        }
        Ok(())
    }
}
