//! Finds queues, and creates the missing ones.

use std::time::Duration;

use aws_sdk_sqs::types::QueueAttributeName as Name;
use serde_json::Value;
use wirecall_core::{Error, ErrorKind, Result, admin::Stats, transport::Extent};

use crate::{
    address::{Encryption, Settings},
    client::{Attributes, Client},
    error,
    limits::{MAX_SIZE, seconds},
};

/// AWS asks clients to wait this long between creating a queue and using it.
const WAIT_AFTER_CREATE: Duration = Duration::from_secs(1);
/// SQS's default visibility timeout.
const DEFAULT_VISIBILITY: Duration = Duration::from_secs(30);

/// The URL and attributes of an existing queue.
#[derive(Clone, Debug)]
pub(crate) struct QueueInfo {
    pub(crate) url: String,
    pub(crate) max_size: usize,
    pub(crate) visibility: Duration,
    /// The redrive policy's `maxReceiveCount`, after which SQS moves a message to another queue.
    pub(crate) max_receives: Option<u64>,
    /// The ARN of the queue to which the redrive policy moves messages.
    pub(crate) redrive_target: Option<String>,
    /// The message counts at the time when the attributes were read.
    pub(crate) counts: Stats,
}

impl QueueInfo {
    fn new(url: String, attributes: &Attributes) -> Self {
        let number = |name| attributes.get(&name)?.parse::<u64>().ok();
        let policy = attributes.get(&Name::RedrivePolicy);
        let policy = policy.and_then(|json| serde_json::from_str::<Value>(json).ok());
        let target = policy.as_ref().and_then(|policy| policy["deadLetterTargetArn"].as_str());
        let mut counts = Stats::default();
        counts.ready = number(Name::ApproximateNumberOfMessages);
        counts.in_flight = number(Name::ApproximateNumberOfMessagesNotVisible);
        counts.delayed = number(Name::ApproximateNumberOfMessagesDelayed);
        Self {
            url,
            counts,
            redrive_target: target.map(str::to_owned),
            max_size: number(Name::MaximumMessageSize)
                .map_or(MAX_SIZE, |size| MAX_SIZE.min(size as usize)),
            visibility: number(Name::VisibilityTimeout)
                .map_or(DEFAULT_VISIBILITY, Duration::from_secs),
            // SQS returns the count as it was set, either as a number or as a string.
            max_receives: policy.and_then(|policy| {
                let count = &policy["maxReceiveCount"];
                count.as_u64().or_else(|| count.as_str()?.parse().ok())
            }),
        }
    }
}

/// Finds the queue. If reading its attributes is forbidden, it is assumed to have SQS's defaults.
pub(crate) async fn find(client: &Client, settings: &Settings) -> Result<QueueInfo> {
    let found = async {
        let url = match &settings.url {
            Some(url) => url.clone(),
            None => client.queue_url(&settings.name, settings.account.as_deref()).await?,
        };
        match client.attributes(&url).await {
            Ok(attributes) => Ok(QueueInfo::new(url, &attributes)),
            Err(failure) if failure.is_forbidden() => {
                tracing::info!(url, "may not read the queue's attributes; assuming the defaults");
                Ok(QueueInfo::new(url, &Attributes::new()))
            }
            Err(failure) => Err(failure.error),
        }
    };
    found.await.map_err(|error| name_if_missing(error, settings))
}

/// Replaces SQS's error for a missing queue, which names neither the queue nor a remedy.
pub(crate) fn name_if_missing(error: Error, settings: &Settings) -> Error {
    if error.kind() == ErrorKind::NotFound { error::missing(&settings.name) } else { error }
}

/// Finds the queue, and creates it if it is missing and the address allows that.
pub(crate) async fn ensure(client: &Client, settings: &Settings) -> Result<QueueInfo> {
    match find(client, settings).await {
        Err(error) if error.kind() == ErrorKind::NotFound && settings.provision => {
            create(client, settings).await?;
            tokio::time::sleep(WAIT_AFTER_CREATE).await;
            find(client, settings).await
        }
        found => found,
    }
}

pub(crate) async fn provision(client: &Client, settings: &Settings, extent: Extent) -> Result<()> {
    if extent == Extent::Queue || !settings.provision {
        return ensure(client, settings).await.map(drop);
    }
    let dead_letters = dead_letters(settings)?;
    tokio::try_join!(ensure(client, settings), ensure(client, &dead_letters)).map(drop)
}

pub(crate) fn dead_letters(settings: &Settings) -> Result<Settings> {
    settings.dead_letters().ok_or_else(|| {
        let text = "with `-dlq`, the queue's name would be over 80 characters; \
            shorten it, or give the endpoint another address for its dead letters";
        Error::new(ErrorKind::Address, text)
    })
}

async fn create(client: &Client, settings: &Settings) -> Result<()> {
    let url = match client.create(&settings.name, attributes(settings), &settings.tags).await {
        Ok(url) => url.unwrap_or_default(),
        Err(failure) => {
            return match failure.code.as_deref() {
                // Another worker has just created the queue, with other settings.
                Some("QueueNameExists" | "QueueAlreadyExists") => Ok(()),
                _ => Err(failure.error),
            };
        }
    };
    tracing::info!(url, "created a queue");
    match &settings.account {
        Some(account) if !url.contains(&format!("/{account}/")) => {
            let text = format!(
                "the account {account} has no queue `{}`, and these credentials created one in \
                 their own, {url}; provision it as its owner",
                settings.name
            );
            Err(Error::new(ErrorKind::NotFound, text))
        }
        _ => Ok(()),
    }
}

fn attributes(settings: &Settings) -> Attributes {
    let mut attributes = Attributes::from([
        (Name::MessageRetentionPeriod, seconds(settings.retention).to_string()),
        (
            Name::VisibilityTimeout,
            seconds(settings.visibility.unwrap_or(DEFAULT_VISIBILITY)).to_string(),
        ),
        match &settings.encryption {
            Encryption::None => (Name::SqsManagedSseEnabled, "false".into()),
            Encryption::Managed => (Name::SqsManagedSseEnabled, "true".into()),
            Encryption::Kms(key) => (Name::KmsMasterKeyId, key.clone()),
        },
    ]);
    if settings.is_fifo() {
        // The last two attributes turn on high-throughput mode, which costs nothing extra.
        attributes.extend([
            (Name::FifoQueue, "true".into()),
            (Name::DeduplicationScope, "messageGroup".into()),
            (Name::FifoThroughputLimit, "perMessageGroupId".into()),
        ]);
    }
    attributes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redrive_policys_count_is_a_number_or_a_string() {
        for policy in [r#"{"maxReceiveCount":3}"#, r#"{"maxReceiveCount":"3"}"#] {
            let attributes = Attributes::from([(Name::RedrivePolicy, policy.into())]);
            assert_eq!(QueueInfo::new(String::new(), &attributes).max_receives, Some(3));
        }
    }
}
