//! The state that a receiver shares with its consume task.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use wirecall_core::transport::Intent;

use super::{ack::ConsumerChannel, consume::buffer::DeliveryBuffer, retry::republish::Republisher};
use crate::{address::Settings, connection::AmqpConnection};

/// The connection, the channel and the delivery buffer of one receiver.
pub(crate) struct ReceiverShared {
    pub(crate) settings: Arc<Settings>,
    pub(crate) intent: Intent,
    pub(crate) connection: AmqpConnection,
    pub(crate) channel: Arc<ConsumerChannel>,
    pub(crate) republisher: Republisher,
    pub(crate) buffer: Mutex<DeliveryBuffer>,
    /// Notified when deliveries are added to the buffer.
    pub(crate) arrived: Notify,
    /// Notified when the consume task fails.
    pub(crate) failed: Notify,
    /// Notified when the core asks for more deliveries.
    pub(crate) demand_changed: Notify,
}

impl ReceiverShared {
    /// Whether a delivery may have crashed a worker, so that the crash guard needs its count.
    pub(crate) fn is_suspect(&self, redelivered: bool) -> bool {
        redelivered && self.intent.guards && self.settings.journal
    }

    /// Whether the journal may have an entry for `message`, or may need one later.
    pub(crate) fn is_journaled(&self, message: &wirecall_core::Message) -> bool {
        // Without an id, a message that already ran cannot be told from another with the same
        // content.
        let needs = if self.intent.at_most_once {
            message.id().is_some()
        } else {
            message.key_bytes().is_some()
        };
        needs && self.settings.journal
    }
}
