//! The calls to SQS. Each has its own time limit, and none is repeated here.

use std::{collections::HashMap, error::Error as StdError, time::Duration};

use aws_config::{BehaviorVersion, Region, retry::RetryConfig, timeout::TimeoutConfig};
use aws_sdk_sqs::{
    config::StalledStreamProtectionConfig,
    error::{ProvideErrorMetadata, SdkError},
    types::{
        BatchResultErrorEntry, ChangeMessageVisibilityBatchRequestEntry,
        DeleteMessageBatchRequestEntry, Message, MessageSystemAttributeName, QueueAttributeName,
    },
};
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    address::Settings,
    error::{self, Failure},
    limits::seconds,
    wire::Outgoing,
};

/// A send gets more time for its size, as if the link carried this many bytes a second.
const SLOWEST_UPLOAD: f64 = 100_000.0;
/// The least time for a call that may be the first, and wait for the credentials.
const FIRST_CALL: Duration = Duration::from_secs(8);

pub(crate) type Attributes = HashMap<QueueAttributeName, String>;

#[derive(Clone)]
pub(crate) struct Client {
    sdk: aws_sdk_sqs::Client,
    timeout: Duration,
}

/// One request for messages.
#[derive(Clone, Debug)]
pub(crate) struct Poll {
    pub(crate) messages: usize,
    pub(crate) wait: Duration,
    pub(crate) visibility: Duration,
    /// On a FIFO queue, a poll with the id of one whose answer was lost gets that answer.
    pub(crate) attempt_id: Option<String>,
}

impl Client {
    /// Builds on the user's own client, or else on the standard chain.
    pub(crate) async fn new(
        own: Option<&aws_sdk_sqs::Client>,
        settings: &Settings,
    ) -> Result<Self> {
        let region = settings.region.clone().map(Region::new);
        let mut config = match (own, region) {
            (Some(own), None) => own.config().to_builder(),
            (Some(own), region) => own.config().to_builder().region(region),
            (None, region) => {
                let mut chain = aws_config::defaults(BehaviorVersion::v2026_12_14());
                if let Some(region) = region {
                    chain = chain.region(region);
                }
                (&chain.load().await).into()
            }
        };
        if let Some(endpoint) = &settings.endpoint {
            config = config.endpoint_url(endpoint);
        }
        // The SDK's retries could store a message twice, and the user's limits cut a poll short.
        let timeouts = TimeoutConfig::builder()
            .connect_timeout(settings.request_timeout)
            .disable_read_timeout()
            .disable_operation_timeout()
            .disable_operation_attempt_timeout();
        let config = config.retry_config(RetryConfig::disabled()).timeout_config(timeouts.build());
        // Our own limits cover it, and it costs a timer for each request.
        let config =
            config.stalled_stream_protection(StalledStreamProtectionConfig::disabled()).build();
        if config.region().is_none() {
            let text = "there is no region; write `net.sqs://REGION/QUEUE`, or set AWS_REGION";
            return Err(Error::new(ErrorKind::Address, text));
        }
        Ok(Self { sdk: aws_sdk_sqs::Client::from_conf(config), timeout: settings.request_timeout })
    }

    pub(crate) async fn queue_url(&self, name: &str, account: Option<&str>) -> Result<String> {
        let call = self.sdk.get_queue_url().queue_name(name);
        let call = call.set_queue_owner_aws_account_id(account.map(str::to_owned));
        let answer = within(self.timeout.max(FIRST_CALL), "GetQueueUrl", call.send()).await?;
        answer.queue_url.ok_or_else(|| incomplete("GetQueueUrl"))
    }

    pub(crate) async fn attributes(&self, url: &str) -> Result<Attributes, Failure> {
        let call = self.sdk.get_queue_attributes().queue_url(url);
        let call = call.attribute_names(QueueAttributeName::All).send();
        let answer = within(self.timeout.max(FIRST_CALL), "GetQueueAttributes", call).await?;
        Ok(answer.attributes.unwrap_or_default())
    }

    /// Returns the new queue's URL.
    pub(crate) async fn create(
        &self,
        name: &str,
        attributes: Attributes,
        tags: &HashMap<String, String>,
    ) -> Result<Option<String>, Failure> {
        let call = self.sdk.create_queue().queue_name(name).set_attributes(Some(attributes));
        // Even an empty list would need the permission to tag.
        let call = call.set_tags((!tags.is_empty()).then(|| tags.clone()));
        Ok(within(self.timeout.max(FIRST_CALL), "CreateQueue", call.send()).await?.queue_url)
    }

    pub(crate) async fn tags(&self, url: &str) -> Result<HashMap<String, String>> {
        let call = self.sdk.list_queue_tags().queue_url(url).send();
        Ok(within(self.timeout, "ListQueueTags", call).await?.tags.unwrap_or_default())
    }

    pub(crate) async fn tag(&self, url: &str, tags: HashMap<String, String>) -> Result<()> {
        if !tags.is_empty() {
            let call = self.sdk.tag_queue().queue_url(url).set_tags(Some(tags)).send();
            within(self.timeout, "TagQueue", call).await?;
        }
        Ok(())
    }

    pub(crate) async fn untag(&self, url: &str, keys: Vec<String>) -> Result<()> {
        if !keys.is_empty() {
            let call = self.sdk.untag_queue().queue_url(url).set_tag_keys(Some(keys)).send();
            within(self.timeout, "UntagQueue", call).await?;
        }
        Ok(())
    }

    pub(crate) async fn receive(&self, url: &str, poll: &Poll) -> Result<Vec<Message>> {
        let call = (self.sdk.receive_message().queue_url(url))
            .max_number_of_messages(poll.messages as i32)
            .wait_time_seconds(seconds(poll.wait))
            .visibility_timeout(seconds(poll.visibility))
            .set_receive_request_attempt_id(poll.attempt_id.clone())
            .message_attribute_names("All")
            .message_system_attribute_names(MessageSystemAttributeName::All);
        let answer = within(poll.wait + self.timeout, "ReceiveMessage", call.send()).await?;
        Ok(answer.messages.unwrap_or_default())
    }

    /// Sends one batch, and returns a result for each of its messages.
    pub(crate) async fn send(&self, url: &str, batch: &[&Outgoing]) -> Result<Vec<Result<()>>> {
        let entries = batch.iter().enumerate().map(|(n, message)| message.entry(n)).collect();
        let call = self.sdk.send_message_batch().queue_url(url).set_entries(Some(entries));
        let bytes: usize = batch.iter().map(|message| message.size()).sum();
        let limit = self.timeout + Duration::from_secs_f64(bytes as f64 / SLOWEST_UPLOAD);
        let answer = within(limit, "SendMessageBatch", call.send()).await?;
        let done = answer.successful.iter().map(|entry| entry.id());
        Ok(results(batch.len(), done, &answer.failed, ErrorKind::InvalidMessage))
    }

    /// Deletes one batch of messages, by their receipt handles.
    pub(crate) async fn delete(&self, url: &str, batch: &[String]) -> Vec<Result<()>> {
        let entries = batch.iter().enumerate().map(|(n, handle)| {
            let entry = DeleteMessageBatchRequestEntry::builder().id(n.to_string());
            entry.receipt_handle(handle).build().expect("it has an id and a handle")
        });
        let call = self.sdk.delete_message_batch().queue_url(url);
        let call = call.set_entries(Some(entries.collect())).send();
        match within(self.timeout, "DeleteMessageBatch", call).await {
            Ok(answer) => {
                let done = answer.successful.iter().map(|entry| entry.id());
                results(batch.len(), done, &answer.failed, ErrorKind::Stale)
            }
            Err(failure) => vec![Err(failure.error); batch.len()],
        }
    }

    /// Makes each message of one batch invisible for so long from now.
    pub(crate) async fn hide(&self, url: &str, batch: &[(String, Duration)]) -> Vec<Result<()>> {
        let entries = batch.iter().enumerate().map(|(n, (handle, time))| {
            let entry = ChangeMessageVisibilityBatchRequestEntry::builder().id(n.to_string());
            let entry = entry.receipt_handle(handle).visibility_timeout(seconds(*time));
            entry.build().expect("it has an id and a handle")
        });
        let call = self.sdk.change_message_visibility_batch().queue_url(url);
        let call = call.set_entries(Some(entries.collect())).send();
        match within(self.timeout, "ChangeMessageVisibilityBatch", call).await {
            Ok(answer) => {
                let done = answer.successful.iter().map(|entry| entry.id());
                results(batch.len(), done, &answer.failed, ErrorKind::Stale)
            }
            Err(failure) => vec![Err(failure.error); batch.len()],
        }
    }
}

async fn within<T, E: ProvideErrorMetadata + StdError + 'static>(
    limit: Duration,
    action: &str,
    call: impl Future<Output = Result<T, SdkError<E>>>,
) -> Result<T, Failure> {
    // The SDK's futures are large, and would be part of every future that awaits this one.
    let Ok(result) = tokio::time::timeout(limit, Box::pin(call)).await else {
        let text = format!("{action} had no answer within {limit:.1?}");
        return Err(Failure { error: Error::new(ErrorKind::Timeout, text), code: None });
    };
    result.map_err(|error| Failure::of(action, &error))
}

/// Gives each entry, whose id is its place, its own result. Only a named success is one.
fn results<'a>(
    count: usize,
    done: impl Iterator<Item = &'a str>,
    failed: &'a [BatchResultErrorEntry],
    senders_fault: ErrorKind,
) -> Vec<Result<()>> {
    let mut results = vec![None; count];
    let failed =
        failed.iter().map(|entry| (entry.id(), Err(error::of_entry(entry, senders_fault))));
    for (id, result) in done.map(|id| (id, Ok(()))).chain(failed) {
        if let Some(place) = id.parse().ok().and_then(|n: usize| results.get_mut(n)) {
            *place = Some(result);
        }
    }
    results.into_iter().map(|result| result.unwrap_or_else(|| Err(incomplete("a batch")))).collect()
}

fn incomplete(request: &str) -> Error {
    Error::new(ErrorKind::Connection, format!("the answer to {request} is incomplete"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_that_the_answer_leaves_out_has_not_succeeded() {
        let failed = BatchResultErrorEntry::builder().id("1").code("InternalError").build();
        let found = results(3, ["2", "7", "x"].into_iter(), &[failed.unwrap()], ErrorKind::Stale);
        let kinds: Vec<_> = found.into_iter().map(|result| result.map_err(|e| e.kind())).collect();
        assert_eq!(kinds, [Err(ErrorKind::Connection), Err(ErrorKind::Refused), Ok(())]);
    }
}
