//! The SQS metadata that a handler can read.

use std::{
    collections::HashMap,
    fmt,
    time::{Duration, SystemTime},
};

use aws_sdk_sqs::types::MessageSystemAttributeName as Name;
use wirecall_core::{Bytes, Message};

use super::attributes::Attributes;

/// SQS's metadata for a delivered message. A handler gets it with `cx.get::<Properties>()`.
#[derive(Clone)]
pub struct Properties {
    pub(crate) message_id: String,
    pub(crate) system: HashMap<Name, String>,
    /// The body as SQS delivered it. `attributes` is likewise unchanged.
    pub(crate) body: Bytes,
    pub(crate) attributes: Attributes,
    /// The unwrapped payload, if the body is an SNS notification.
    pub(crate) unwrapped: Option<Bytes>,
}

impl Properties {
    /// The id that SQS gave the message. A copy of the message, such as a dead letter, has a
    /// different id.
    pub fn message_id(&self) -> &str {
        &self.message_id
    }

    /// How many times SQS has delivered the message, including this time.
    pub fn receive_count(&self) -> u32 {
        self.number(&Name::ApproximateReceiveCount).unwrap_or(1).max(1)
    }

    /// The message group id. On a FIFO queue it is the message's key, and on a standard queue its
    /// tenant.
    pub fn group_id(&self) -> Option<&str> {
        self.system.get(&Name::MessageGroupId).map(String::as_str)
    }

    /// When SQS accepted the message.
    pub fn sent_at(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH
            .checked_add(Duration::from_millis(self.number(&Name::SentTimestamp)?))
    }

    /// The SNS notification that the message arrived in, as JSON.
    pub fn notification(&self) -> Option<&str> {
        self.unwrapped.as_ref().and_then(|_| str::from_utf8(&self.body).ok())
    }

    /// Returns the properties of `message`, which must have been received from SQS.
    pub(crate) fn of(message: &Message) -> &Self {
        message.properties().expect("every received message has them")
    }

    pub(crate) fn deduplication_id(&self) -> Option<&str> {
        self.system.get(&Name::MessageDeduplicationId).map(String::as_str)
    }

    /// The name of the queue whose redrive policy moved the message here.
    pub(crate) fn source_queue(&self) -> Option<&str> {
        self.system.get(&Name::DeadLetterQueueSourceArn)?.rsplit(':').next()
    }

    /// The X-Ray trace header.
    pub(crate) fn trace(&self) -> Option<&str> {
        self.system.get(&Name::AwsTraceHeader).map(String::as_str)
    }

    fn number<T: std::str::FromStr>(&self, name: &Name) -> Option<T> {
        self.system.get(name)?.parse().ok()
    }
}

/// Leaves out the body and the attributes, which may be private.
impl fmt::Debug for Properties {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Properties")
            .field("message_id", &self.message_id)
            .field("receive_count", &self.receive_count())
            .field("group_id", &self.group_id())
            .finish_non_exhaustive()
    }
}
