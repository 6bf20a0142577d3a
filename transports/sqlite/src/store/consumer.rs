//! The state that a receiver shares with the writer thread.

use std::hash::{BuildHasher, RandomState};

use tokio::sync::SetOnce;
use wirecall_core::{Error, ErrorKind};

use crate::{address::Settings, topology::QueueId};

/// The id of a row of the `owners` table. The schema calls a consumer the `owner` of its messages.
pub(crate) type ConsumerId = i64;

/// A receiver, as the writer thread knows it.
pub(crate) struct Consumer {
    pub(crate) id: ConsumerId,
    pub(crate) queue: QueueId,
    pub(crate) settings: Settings,
    /// Why the consumer may receive no more messages. Only the writer thread sets this, and never
    /// between a dequeue and its commit.
    pub(crate) closed_reason: SetOnce<Error>,
}

impl Consumer {
    pub(crate) fn new(queue: QueueId, settings: Settings) -> Self {
        // The id is random, so that opening a receiver needs no write to the file.
        let id = RandomState::new().hash_one(std::process::id()).cast_signed();
        Self { id, queue, settings, closed_reason: SetOnce::new() }
    }

    /// Stops deliveries to the consumer. If it is closed already, the first reason is kept.
    pub(crate) fn close(&self, reason: &str) {
        let _ = self.closed_reason.set(Error::new(ErrorKind::Connection, reason));
    }
}
