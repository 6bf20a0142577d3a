//! The calls to SQS. Each call has its own timeout, and this module never retries one.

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
    error::{self, CallError},
    limits::seconds,
    wire::Outgoing,
};

/// A send's timeout grows with its size, as if the network carried this many bytes a second.
const SLOWEST_UPLOAD: f64 = 100_000.0;
/// The shortest timeout for a call that may be the client's first, and so may wait for credentials.
const FIRST_CALL_TIMEOUT: Duration = Duration::from_secs(8);

pub(crate) type Attributes = HashMap<QueueAttributeName, String>;

#[derive(Clone)]
pub(crate) struct Client {
    sdk: aws_sdk_sqs::Client,
    timeout: Duration,
}

/// The parameters of one `ReceiveMessage` call.
#[derive(Clone, Debug)]
pub(crate) struct ReceiveRequest {
    pub(crate) messages: usize,
    pub(crate) wait: Duration,
    pub(crate) visibility: Duration,
    /// The `ReceiveRequestAttemptId`. On a FIFO queue, repeating the id of a call whose response
    /// was lost returns the same messages.
    pub(crate) attempt_id: Option<String>,
}

impl Client {
    /// Creates a client from the configuration of the user's own client, or else from the standard
    /// chain.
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
        // The SDK's retries could store a message twice, and the user's timeouts could cut a long
        // poll short.
        let timeouts = TimeoutConfig::builder()
            .connect_timeout(settings.request_timeout)
            .disable_read_timeout()
            .disable_operation_timeout()
            .disable_operation_attempt_timeout();
        let config = config.retry_config(RetryConfig::disabled()).timeout_config(timeouts.build());
        // Stalled-stream protection is off, because our own timeouts cover that case and it costs a
        // timer for each request.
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
        let response =
            with_timeout(self.timeout.max(FIRST_CALL_TIMEOUT), "GetQueueUrl", call.send()).await?;
        response.queue_url.ok_or_else(|| incomplete("GetQueueUrl"))
    }

    /// Returns the names of the account's queues in this region.
    pub(crate) async fn queue_names(&self) -> Result<Vec<String>> {
        let (mut names, mut page) = (Vec::new(), None);
        loop {
            // Without `MaxResults`, SQS cuts the list at 1,000 and gives no token.
            let call = self.sdk.list_queues().max_results(1000).set_next_token(page).send();
            let response =
                with_timeout(self.timeout.max(FIRST_CALL_TIMEOUT), "ListQueues", call).await?;
            let urls = response.queue_urls().iter();
            names.extend(urls.filter_map(|url| Some(url.rsplit_once('/')?.1.to_owned())));
            page = response.next_token;
            if page.is_none() {
                return Ok(names);
            }
        }
    }

    pub(crate) async fn attributes(&self, url: &str) -> Result<Attributes, CallError> {
        let call = self.sdk.get_queue_attributes().queue_url(url);
        let call = call.attribute_names(QueueAttributeName::All).send();
        let response =
            with_timeout(self.timeout.max(FIRST_CALL_TIMEOUT), "GetQueueAttributes", call).await?;
        Ok(response.attributes.unwrap_or_default())
    }

    /// Creates a queue, and returns its URL.
    pub(crate) async fn create(
        &self,
        name: &str,
        attributes: Attributes,
        tags: &HashMap<String, String>,
    ) -> Result<Option<String>, CallError> {
        let call = self.sdk.create_queue().queue_name(name).set_attributes(Some(attributes));
        // Even an empty list of tags would need the permission to tag.
        let call = call.set_tags((!tags.is_empty()).then(|| tags.clone()));
        Ok(with_timeout(self.timeout.max(FIRST_CALL_TIMEOUT), "CreateQueue", call.send())
            .await?
            .queue_url)
    }

    pub(crate) async fn tags(&self, url: &str) -> Result<HashMap<String, String>> {
        let call = self.sdk.list_queue_tags().queue_url(url).send();
        Ok(with_timeout(self.timeout, "ListQueueTags", call).await?.tags.unwrap_or_default())
    }

    pub(crate) async fn tag(&self, url: &str, tags: HashMap<String, String>) -> Result<()> {
        if !tags.is_empty() {
            let call = self.sdk.tag_queue().queue_url(url).set_tags(Some(tags)).send();
            with_timeout(self.timeout, "TagQueue", call).await?;
        }
        Ok(())
    }

    pub(crate) async fn untag(&self, url: &str, keys: Vec<String>) -> Result<()> {
        if !keys.is_empty() {
            let call = self.sdk.untag_queue().queue_url(url).set_tag_keys(Some(keys)).send();
            with_timeout(self.timeout, "UntagQueue", call).await?;
        }
        Ok(())
    }

    pub(crate) async fn receive(&self, url: &str, poll: &ReceiveRequest) -> Result<Vec<Message>> {
        let call = (self.sdk.receive_message().queue_url(url))
            .max_number_of_messages(poll.messages as i32)
            .wait_time_seconds(seconds(poll.wait))
            .visibility_timeout(seconds(poll.visibility))
            .set_receive_request_attempt_id(poll.attempt_id.clone())
            .message_attribute_names("All")
            .message_system_attribute_names(MessageSystemAttributeName::All);
        let response =
            with_timeout(poll.wait + self.timeout, "ReceiveMessage", call.send()).await?;
        Ok(response.messages.unwrap_or_default())
    }

    /// Sends one batch, and returns a result for each of its messages.
    pub(crate) async fn send(&self, url: &str, batch: &[&Outgoing]) -> Result<Vec<Result<()>>> {
        let entries = batch.iter().enumerate().map(|(n, message)| message.entry(n)).collect();
        let call = self.sdk.send_message_batch().queue_url(url).set_entries(Some(entries));
        let bytes: usize = batch.iter().map(|message| message.size()).sum();
        let limit = self.timeout + Duration::from_secs_f64(bytes as f64 / SLOWEST_UPLOAD);
        let response = with_timeout(limit, "SendMessageBatch", call.send()).await?;
        let done = response.successful.iter().map(|entry| entry.id());
        Ok(batch_results(batch.len(), done, &response.failed, ErrorKind::InvalidMessage))
    }

    /// Deletes one batch of messages, by their receipt handles.
    pub(crate) async fn delete(&self, url: &str, batch: &[String]) -> Vec<Result<()>> {
        let entries = batch.iter().enumerate().map(|(n, handle)| {
            let entry = DeleteMessageBatchRequestEntry::builder().id(n.to_string());
            entry.receipt_handle(handle).build().expect("it has an id and a handle")
        });
        let call = self.sdk.delete_message_batch().queue_url(url);
        let call = call.set_entries(Some(entries.collect())).send();
        match with_timeout(self.timeout, "DeleteMessageBatch", call).await {
            Ok(response) => {
                let done = response.successful.iter().map(|entry| entry.id());
                batch_results(batch.len(), done, &response.failed, ErrorKind::Stale)
            }
            Err(failure) => vec![Err(failure.error); batch.len()],
        }
    }

    /// Changes the visibility timeout of one batch of messages. Each entry is a receipt handle and
    /// how long from now the message stays invisible.
    pub(crate) async fn change_visibility(
        &self,
        url: &str,
        batch: &[(String, Duration)],
    ) -> Vec<Result<()>> {
        let entries = batch.iter().enumerate().map(|(n, (handle, time))| {
            let entry = ChangeMessageVisibilityBatchRequestEntry::builder().id(n.to_string());
            let entry = entry.receipt_handle(handle).visibility_timeout(seconds(*time));
            entry.build().expect("it has an id and a handle")
        });
        let call = self.sdk.change_message_visibility_batch().queue_url(url);
        let call = call.set_entries(Some(entries.collect())).send();
        match with_timeout(self.timeout, "ChangeMessageVisibilityBatch", call).await {
            Ok(response) => {
                let done = response.successful.iter().map(|entry| entry.id());
                batch_results(batch.len(), done, &response.failed, ErrorKind::Stale)
            }
            Err(failure) => vec![Err(failure.error); batch.len()],
        }
    }
}

async fn with_timeout<T, E: ProvideErrorMetadata + StdError + 'static>(
    limit: Duration,
    action: &str,
    call: impl Future<Output = Result<T, SdkError<E>>>,
) -> Result<T, CallError> {
    // The call is boxed, because the SDK's futures are large and would enlarge every future that
    // awaits this one.
    let Ok(result) = tokio::time::timeout(limit, Box::pin(call)).await else {
        let text = format!("{action} had no answer within {limit:.1?}");
        return Err(CallError { error: Error::new(ErrorKind::Timeout, text), code: None });
    };
    result.map_err(|error| CallError::of(action, &error))
}

/// Returns a result for each of a batch's `count` entries, whose ids are their indexes. An entry
/// has succeeded only if the response lists it as successful.
fn batch_results<'a>(
    count: usize,
    done: impl Iterator<Item = &'a str>,
    failed: &'a [BatchResultErrorEntry],
    senders_fault: ErrorKind,
) -> Vec<Result<()>> {
    let mut results = vec![None; count];
    let failed =
        failed.iter().map(|entry| (entry.id(), Err(error::of_entry(entry, senders_fault))));
    for (id, result) in done.map(|id| (id, Ok(()))).chain(failed) {
        if let Some(slot) = id.parse().ok().and_then(|n: usize| results.get_mut(n)) {
            *slot = Some(result);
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
        let found =
            batch_results(3, ["2", "7", "x"].into_iter(), &[failed.unwrap()], ErrorKind::Stale);
        let kinds: Vec<_> = found.into_iter().map(|result| result.map_err(|e| e.kind())).collect();
        assert_eq!(kinds, [Err(ErrorKind::Connection), Err(ErrorKind::Refused), Ok(())]);
    }
}
