//! The traits that a transport implements for the admin tools: stats, peek, redrive and purge.

use async_trait::async_trait;
use bytes::Bytes;

use super::{BlockedKey, KeyCommand, KeyOutcome, Progress, Receipt, Sender};
use crate::{
    error::{Error, ErrorKind, Result},
    message::Message,
    outcome::Verdict,
};

/// A connection for inspecting and repairing one queue, which exists.
#[async_trait]
pub trait Admin: Send + Sync + 'static {
    /// Counts the queue's messages, without taking any.
    async fn stats(&self) -> Result<Stats>;

    /// Starts a scan of the messages that `search` names. If the dead-letter queue does not exist,
    /// a scan of the dead letters is empty.
    ///
    /// If reading could lose a message, use up one of its attempts or change its order, this fails
    /// with [`NeedsForce`](crate::ErrorKind::NeedsForce), unless the search is forced.
    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>>;

    /// Returns a sender whose messages reach the workers of this address, and no other queue or
    /// group.
    async fn sender(&self) -> Result<Box<dyn Sender>>;

    /// Lists the keys whose first message waits for a retry, whether it waits in a worker or is
    /// parked. This takes no message, and needs no running worker.
    async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        Err(no_blocked_keys())
    }

    /// Applies `command` to the first message of each of `keys`, and returns an outcome for each,
    /// in order. The command must apply at most once, and never to a later message of the key.
    ///
    /// A transport that leaves a skip to the worker delivers the message at once, with
    /// [`Delivery::skip`](super::Delivery::skip) set. Any other stores a
    /// [`skipped_letter`](super::skipped_letter).
    async fn command_keys(&self, command: KeyCommand, keys: &[Bytes]) -> Result<Vec<KeyOutcome>> {
        _ = (command, keys);
        Err(no_blocked_keys())
    }
}

fn no_blocked_keys() -> Error {
    Error::new(ErrorKind::Unsupported, "this transport has no tools for blocked keys")
}

/// A queue that [`Transport::queues`](super::Transport::queues) has found.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[non_exhaustive]
pub struct ListedQueue {
    /// The broker's name for the queue.
    pub name: String,
    /// The queue's address, without any password.
    pub address: String,
}

impl ListedQueue {
    /// A queue with this name and address.
    pub fn new(name: impl Into<String>, address: impl Into<String>) -> Self {
        Self { name: name.into(), address: address.into() }
    }
}

/// Reads the messages that were in a queue when the scan started. It ends even if more keep
/// arriving.
///
/// A message that is not removed stays in its place, even if the scan is dropped or its process
/// dies. A scan need not return messages that are in flight at a worker or are not due yet.
#[async_trait]
#[doc(alias("browse", "peek"))]
pub trait Scan: Send + 'static {
    /// About how many messages the scan will return, if that is known.
    fn total(&self) -> Option<u64>;

    /// Returns the next messages in queue order: at most `most` of them, and not much more than 8
    /// MiB. An empty list means that the scan has ended.
    async fn next(&mut self, most: usize) -> Result<Vec<Found>>;

    /// Removes some of the messages that the last call to [`next`](Self::next) returned.
    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()>;

    /// Makes sure that the broker has every removal, and releases the other messages.
    async fn close(&mut self) -> Result<()>;
}

/// The options of a [`Scan`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[doc(alias = "ScanOptions")]
pub struct Search {
    /// Scan the queue's dead letters, including those that the broker made, and not the queue
    /// itself.
    pub dead_letters: bool,
    /// The scan must return every message, or fail. A peek does not set this.
    pub whole: bool,
    /// The caller may remove messages.
    pub removes: bool,
    /// The user accepts any effect that reading has on the messages.
    pub force: bool,
}

/// A message that a [`Scan`] has read.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[doc(alias("ScannedMessage", "peeked"))]
pub struct Found {
    /// Identifies the message to [`Scan::remove`].
    pub receipt: Receipt,
    /// The message.
    pub message: Message,
    /// Why the broker itself dead-lettered the message, if it did.
    pub verdict: Option<Verdict>,
    /// The message's count of failed attempts and its due time, if the broker has them.
    pub progress: Option<Progress>,
    /// The text of the message's last fault, if the broker has it.
    pub last_error: Option<String>,
    /// Whether the message is known to wait behind the first message of a blocked key.
    pub is_blocked: bool,
}

impl Found {
    /// A message that the broker itself did not dead-letter.
    pub fn new(receipt: Receipt, message: Message) -> Self {
        Self {
            receipt,
            message,
            verdict: None,
            progress: None,
            last_error: None,
            is_blocked: false,
        }
    }
}

/// How many messages a queue has. A count is `None` where the broker does not tell.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Messages that wait for a worker, or behind an earlier message of their key.
    pub ready: Option<u64>,
    /// Messages that have been delivered to a worker, and are not settled.
    pub in_flight: Option<u64>,
    /// Messages that wait for a delay or a retry.
    pub delayed: Option<u64>,
    /// The queue's dead letters.
    pub dead: Option<u64>,
    /// Keys whose first message waits for a retry.
    pub blocked_keys: Option<u64>,
    /// The messages of the blocked keys. Each key's first message also counts as `delayed`, and the
    /// rest as `ready`.
    pub parked: Option<u64>,
}
