use std::time::Duration;

use anyhow::Result;
use contest::Job;
use lapin::{
    Channel, Connection, ConnectionProperties,
    options::QueueDeclareOptions,
    types::{AMQPValue, FieldTable},
};
use wirecall_integration_tests::{RabbitMq, Version};

/// For a closed connection's deliveries to be back in their queue, where they can be counted.
const REQUEUE: Duration = Duration::from_millis(200);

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

/// A plain quorum queue, the same for every contender.
pub async fn create(job: &Job) -> Result<()> {
    // wirecall would refuse a plain one for these options.
    if !job.options.is_empty() {
        return Ok(wirecall::provision(job.wirecall_address()).await?);
    }
    let mut arguments = FieldTable::default();
    arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
    declare(job, QueueDeclareOptions::durable(), arguments).await.map(drop)
}

pub async fn unsettled(job: &Job) -> Result<u64> {
    tokio::time::sleep(REQUEUE).await;
    declare(job, QueueDeclareOptions::default().passive(), FieldTable::default()).await
}

/// Returns how many messages are ready.
async fn declare(job: &Job, options: QueueDeclareOptions, arguments: FieldTable) -> Result<u64> {
    let declare = async |channel: &Channel| {
        channel.queue_declare(job.queue.as_str().into(), options, arguments.clone()).await
    };
    Ok(on_channel(job, declare).await?.message_count().into())
}

/// With what wirecall's worker made beside it, which would keep the broker's log from being cut.
pub async fn delete(job: &Job) -> Result<()> {
    on_channel(job, async |channel| {
        for ending in ["", ".dlq", ".journal"] {
            channel
                .queue_delete(format!("{}{ending}", job.queue).into(), Default::default())
                .await?;
        }
        Ok(())
    })
    .await
}
