//! Creates, counts and deletes the benchmark's RabbitMQ queues.

use std::time::Duration;

use anyhow::Result;
use harness::Job;
use lapin::{
    Channel, Connection, ConnectionProperties,
    options::QueueDeclareOptions,
    types::{AMQPValue, FieldTable},
};
use wirecall_integration_tests::{RabbitMq, Version};

/// How long the broker gets to requeue a closed connection's unacked deliveries, so that they are
/// counted.
const REQUEUE_WAIT: Duration = Duration::from_millis(200);

pub async fn host() -> String {
    format!("127.0.0.1:{}", RabbitMq::shared(Version::V4_0).await.port())
}

async fn on_channel<T>(job: &Job, work: impl AsyncFn(&Channel) -> lapin::Result<T>) -> Result<T> {
    let connection = Connection::connect(&job.amqp_url(), ConnectionProperties::default()).await?;
    let channel = connection.create_channel().await?;
    let result = work(&channel).await?;
    connection.close(200, "OK".into()).await?;
    Ok(result)
}

/// Declares a plain quorum queue, which is the same for every subject.
pub async fn create(job: &Job) -> Result<()> {
    // With address options such as `single-active`, wirecall would refuse a plain queue.
    if !job.options.is_empty() {
        return Ok(wirecall::provision(job.wirecall_address()).await?);
    }
    let mut arguments = FieldTable::default();
    arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
    declare(job, QueueDeclareOptions::durable(), arguments).await.map(drop)
}

pub async fn unsettled(job: &Job) -> Result<u64> {
    tokio::time::sleep(REQUEUE_WAIT).await;
    declare(job, QueueDeclareOptions::default().passive(), FieldTable::default()).await
}

/// Returns how many messages are ready.
async fn declare(job: &Job, options: QueueDeclareOptions, arguments: FieldTable) -> Result<u64> {
    let declare = async |channel: &Channel| {
        channel.queue_declare(job.queue.as_str().into(), options, arguments.clone()).await
    };
    Ok(on_channel(job, declare).await?.message_count().into())
}

/// Deletes the queue, and the helper queues that wirecall's worker created. Left behind, they would
/// keep the broker from truncating its log.
pub async fn delete(job: &Job) -> Result<()> {
    let mut names = ["", ".dlq", ".journal"].map(|end| format!("{}{end}", job.queue)).to_vec();
    if job.load.blocked.is_some() {
        let all = RabbitMq::shared(Version::V4_0).await.ctl(&["list_queues", "name"]).await;
        let prefix = format!("{}.wirecall.", job.queue);
        names.extend(all.lines().filter(|name| name.starts_with(&prefix)).map(String::from));
    }
    on_channel(job, async |channel| {
        for name in &names {
            channel.queue_delete(name.as_str().into(), Default::default()).await?;
        }
        Ok(())
    })
    .await
}
