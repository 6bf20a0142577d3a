//! Creates, counts and deletes the benchmark's queues on the SQS emulator.

use anyhow::{Context, Result};
use aws_sdk_sqs::{Client, types::QueueAttributeName as Name};
use harness::Job;
use wirecall_integration_tests::Sqs;

pub async fn host() -> String {
    format!("127.0.0.1:{}", Sqs::shared().await.port())
}

async fn find(job: &Job) -> Result<(Client, String)> {
    let client = Sqs::shared().await.client();
    let found = client.get_queue_url().queue_name(&job.queue).send().await?;
    Ok((client, found.queue_url.context("the queue has no URL")?))
}

pub async fn create(job: &Job) -> Result<()> {
    Sqs::shared().await.client().create_queue().queue_name(&job.queue).send().await?;
    Ok(())
}

pub async fn unsettled(job: &Job) -> Result<u64> {
    let (client, url) = find(job).await?;
    let names = [Name::ApproximateNumberOfMessages, Name::ApproximateNumberOfMessagesNotVisible];
    let request = client.get_queue_attributes().queue_url(url).attribute_names(Name::All);
    let counts = request.send().await?.attributes.unwrap_or_default();
    let count = |name| Ok(counts.get(name).context("a count is missing")?.parse::<u64>()?);
    names.iter().map(count).sum()
}

pub async fn delete(job: &Job) -> Result<()> {
    let (client, url) = find(job).await?;
    client.delete_queue().queue_url(url).send().await?;
    Ok(())
}
