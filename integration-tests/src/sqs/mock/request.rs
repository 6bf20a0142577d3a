//! A request as the mock records it.

use hyper::HeaderMap;
use serde_json::Value;
use tokio::time::Instant;

/// A request as it reached the [mock](super::SqsMock).
#[derive(Debug)]
pub struct SqsRequest {
    /// The name of the call, such as `SendMessageBatch`.
    pub action: String,
    /// The request's parameters.
    pub body: Value,
    /// The access key id that signed it.
    pub access_key: String,
    /// The region that it was signed for.
    pub region: String,
    /// When it arrived.
    pub at: Instant,
    /// How many receives were open then, counting itself if it is one.
    pub open_polls: usize,
}

impl SqsRequest {
    pub(super) fn new(headers: &HeaderMap, body: Value) -> Self {
        let after = |name, prefix| {
            let value = headers.get(name).and_then(|value| value.to_str().ok());
            value.and_then(|value| value.split_once(prefix)).map_or("", |(_, rest)| rest)
        };
        // The credential scope has the form KEY/DATE/REGION/SERVICE/...
        let mut scope = after("authorization", "Credential=").split('/');
        Self {
            action: after("x-amz-target", "AmazonSQS.").to_owned(),
            body,
            access_key: scope.next().unwrap_or_default().to_owned(),
            region: scope.nth(1).unwrap_or_default().to_owned(),
            at: Instant::now(),
            open_polls: 0,
        }
    }

    /// The name of the queue that it is about.
    pub fn queue(&self) -> &str {
        let name = self.body["QueueUrl"].as_str().or(self.body["QueueName"].as_str());
        name.and_then(|name| name.rsplit('/').next()).unwrap_or_default()
    }

    /// The entries of a batch. Any other call has none.
    pub fn entries(&self) -> &[Value] {
        self.body["Entries"].as_array().map_or(&[], Vec::as_slice)
    }

    pub(super) fn is_poll(&self) -> bool {
        self.action == "ReceiveMessage"
    }
}
