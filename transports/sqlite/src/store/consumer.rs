//! The state that a receiver shares with the writer thread.

use std::{
    hash::{BuildHasher, RandomState},
    sync::atomic::AtomicI64,
};

use tokio::sync::SetOnce;
use wirecall_core::{Error, ErrorKind, transport::Intent};

use crate::{address::Settings, topology::QueueId};

/// The id of a row of the `owners` table. The schema calls a consumer the `owner` of its messages.
pub(crate) type ConsumerId = i64;

/// A receiver, as the writer thread knows it.
pub(crate) struct Consumer {
    pub(crate) id: ConsumerId,
    pub(crate) queue: QueueId,
    pub(crate) settings: Settings,
    /// The bytes of the worker's buffer that are kept free for the first messages of keys.
    pub(crate) reserved_bytes: usize,
    /// Set if the consumer serves a move, which takes blocked keys before they are due. It is the
    /// due time from which to look for the next one, so that no search passes the same delayed
    /// messages again and again.
    pub(crate) move_cursor: Option<AtomicI64>,
    /// Why the consumer may receive no more messages. Only the writer thread sets this, and never
    /// between a dequeue and its commit.
    pub(crate) closed_reason: SetOnce<Error>,
}

impl Consumer {
    pub(crate) fn new(queue: QueueId, settings: Settings, intent: &Intent) -> Self {
        // The id is random, so that opening a receiver needs no write to the file.
        let id = RandomState::new().hash_one(std::process::id()).cast_signed();
        let reserved_bytes = if intent.moves { 0 } else { intent.buffer_bytes / 2 };
        let move_cursor = intent.moves.then(AtomicI64::default);
        Self { id, queue, settings, reserved_bytes, move_cursor, closed_reason: SetOnce::new() }
    }

    /// Stops deliveries to the consumer. If it is closed already, the first reason is kept.
    pub(crate) fn close(&self, reason: &str) {
        let _ = self.closed_reason.set(Error::new(ErrorKind::Connection, reason));
    }
}
