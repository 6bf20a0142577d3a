//! The part of the seam that an operator's tools use.

use async_trait::async_trait;

use super::{Receipt, Sender};
use crate::{error::Result, message::Message, outcome::Verdict};

/// One connection for looking into a queue and mending it. Its queue exists.
#[async_trait]
pub trait Admin: Send + Sync + 'static {
    /// Counts the queue's messages, without taking any.
    async fn stats(&self) -> Result<Stats>;

    /// Starts a pass over the messages that `search` names. Dead letters whose queue does not exist
    /// are none.
    ///
    /// If looking could lose a message, charge it an attempt or change its order, this fails with
    /// [`NeedsForce`](crate::ErrorKind::NeedsForce), unless the search is forced.
    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>>;

    /// A sender whose messages reach this address's workers, and no other queue or group.
    async fn sender(&self) -> Result<Box<dyn Sender>>;
}

/// One pass over the messages that were there at its start, so it ends whatever arrives meanwhile.
///
/// A message that is not removed stays, in its place, also if the scan is dropped or its process
/// dies. A scan need not show a message that is with a worker or is not due.
#[async_trait]
pub trait Scan: Send + 'static {
    /// About how many messages it will show, if that is known.
    fn total(&self) -> Option<u64>;

    /// The next messages in queue order: at most `most`, and not many more than 8 MiB of them.
    /// None means the end.
    async fn next(&mut self, most: usize) -> Result<Vec<Found>>;

    /// Removes some of the messages that the last [`next`](Self::next) gave.
    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()>;

    /// Makes sure that the broker has every removal, and lets go of the rest.
    async fn close(&mut self) -> Result<()>;
}

/// What a [`Scan`] is for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Search {
    /// It is of the queue's dead letters, also those that the broker made, and not of the queue.
    pub dead_letters: bool,
    /// It must show them all, or say that it cannot. A peek need not.
    pub whole: bool,
    /// It may remove messages.
    pub removes: bool,
    /// The user accepts what looking does to the messages.
    pub force: bool,
}

/// A message that a [`Scan`] has come upon.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Found {
    /// What removes it.
    pub receipt: Receipt,
    /// The message.
    pub message: Message,
    /// Why the broker itself dead-lettered it, if it did.
    pub verdict: Option<Verdict>,
}

impl Found {
    /// A message on which the broker has no verdict.
    pub fn new(receipt: Receipt, message: Message) -> Self {
        Self { receipt, message, verdict: None }
    }
}

/// How many messages a queue has. A count is `None` where the broker does not tell.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Those that wait for a worker, or for their key's turn.
    pub ready: Option<u64>,
    /// Those that are with a worker.
    pub in_flight: Option<u64>,
    /// Those that wait for a delay or a retry.
    pub delayed: Option<u64>,
    /// Its dead letters.
    pub dead: Option<u64>,
}
