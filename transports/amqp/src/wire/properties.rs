//! The AMQP properties that a handler can read.

use std::time::{Duration, SystemTime};

use lapin::{BasicProperties, types::ShortString};

/// The AMQP properties and route of a delivered message. A handler gets them with
/// `cx.get::<Properties>()`.
#[derive(Clone, Debug)]
pub struct Properties {
    pub(crate) exchange: ShortString,
    pub(crate) routing_key: ShortString,
    pub(crate) redelivered: bool,
    pub(crate) basic: BasicProperties,
}

impl Properties {
    /// The exchange that the message was first published to. The default exchange is `""`.
    pub fn exchange(&self) -> &str {
        self.exchange.as_str()
    }

    /// The routing key that the message was first published with.
    pub fn routing_key(&self) -> &str {
        self.routing_key.as_str()
    }

    /// Whether the broker may have delivered this copy before.
    pub fn redelivered(&self) -> bool {
        self.redelivered
    }

    /// The `correlation_id` property.
    pub fn correlation_id(&self) -> Option<&str> {
        self.basic.correlation_id().as_ref().map(ShortString::as_str)
    }

    /// The `reply_to` property.
    pub fn reply_to(&self) -> Option<&str> {
        self.basic.reply_to().as_ref().map(ShortString::as_str)
    }

    /// The `app_id` property.
    pub fn app_id(&self) -> Option<&str> {
        self.basic.app_id().as_ref().map(ShortString::as_str)
    }

    /// The `user_id` property, which the broker has validated. A message that was republished for a
    /// retry does not have it.
    pub fn user_id(&self) -> Option<&str> {
        self.basic.user_id().as_ref().map(ShortString::as_str)
    }

    /// The `priority` property.
    pub fn priority(&self) -> Option<u8> {
        *self.basic.priority()
    }

    /// The `timestamp` property.
    pub fn timestamp(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs((*self.basic.timestamp())?))
    }
}
