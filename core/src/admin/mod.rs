//! Inspects and repairs a queue, in the same way on every broker.
//!
//! ```no_run
//! # use wirecall_core as wirecall;
//! use wirecall::{Reason, admin::Queue};
//!
//! # async fn repair() -> wirecall::Result<()> {
//! let queue = Queue::connect("net.amqp://localhost/orders").await?;
//! println!("{:?} are dead", queue.stats().await?.dead);
//!
//! let mut letters = queue.dead_letters().list().await?;
//! while let Some(letter) = letters.next().await? {
//!     println!("{:?}: {}", letter.message().id(), letter.error());
//! }
//! let count = queue.dead_letters().reason(Reason::Exhausted).redrive().await?.finish().await?;
//! # Ok(()) }
//! ```

mod blocking_letters;
mod dead_letters;
mod destination;
mod details;
mod filter;
mod keys;
mod listing;
mod moving;
mod redrive;
mod scan;
mod transfer;

use std::{fmt, sync::Arc, time::SystemTime};

pub use dead_letters::DeadLetters;
pub use details::{MessageState, WaitingMessage};
pub use listing::Listing;
use moving::Move;
use scan::{OpenScan, with_timeout};
pub use transfer::Transfer;

pub use crate::transport::{BlockedKey, KeyOutcome, ListedQueue, admin::Stats};
use crate::{
    error::Result,
    message::Message,
    transport::{Admin, Search, Target, target},
};

/// Lists the queues beside the one at `address`, by name: those in the same file, cluster or
/// account. The queue at `address` need not exist. Helper queues, such as those for dead letters,
/// are left out.
///
/// If the broker cannot list its queues, the error is
/// [`Unsupported`](crate::ErrorKind::Unsupported).
pub async fn queues(address: impl AsRef<str>) -> Result<Vec<ListedQueue>> {
    let mut queues = target::queues(address.as_ref()).await?;
    queues.sort();
    Ok(queues)
}

/// An operator's connection to one queue. Nothing here creates a queue.
pub struct Queue {
    target: Target,
    admin: Arc<dyn Admin>,
    force: bool,
}

impl Queue {
    /// Connects. If the queue does not exist, the error is
    /// [`NotFound`](crate::ErrorKind::NotFound).
    pub async fn connect(address: impl AsRef<str>) -> Result<Self> {
        let target = Target::resolve(address.as_ref())?;
        Ok(Self { admin: target.admin().await?.into(), target, force: false })
    }

    /// Allows operations in which reading affects the messages. Without this, they fail with
    /// [`NeedsForce`](crate::ErrorKind::NeedsForce).
    #[must_use]
    pub fn force(self) -> Self {
        Self { force: true, ..self }
    }

    /// Counts the queue's messages.
    pub async fn stats(&self) -> Result<Stats> {
        with_timeout(&self.target.address, self.admin.stats()).await
    }

    /// Lists up to `limit` of the messages that wait in the queue, and leaves them there.
    pub async fn peek(&self, limit: usize) -> Result<Listing<Message>> {
        let scan = self.scan(Search::default()).await?;
        Ok(Listing::new(scan, limit, |found| Some(found.message)))
    }

    /// Like [`peek`](Self::peek), but also gives each message's state, attempts, due time and last
    /// error, where the broker has them.
    ///
    /// Some brokers do not show parked messages to a peek. [`blocked_keys`](Self::blocked_keys)
    /// counts those.
    pub async fn peek_details(&self, limit: usize) -> Result<Listing<WaitingMessage>> {
        let scan = self.scan(Search::default()).await?;
        Ok(Listing::new(scan, limit, |found| Some(WaitingMessage::new(found, SystemTime::now()))))
    }

    /// Selects the queue's dead letters, which can be filtered and then listed, redriven or purged.
    pub fn dead_letters(&self) -> DeadLetters<'_> {
        DeadLetters::new(self)
    }

    /// Starts moving the queue's messages to `address`, on any broker, until no message is ready.
    ///
    /// A message is removed only once its copy is stored, so a crash can leave it in both queues.
    /// Keys keep their order if this queue has no other worker. Blocked keys are moved too, and
    /// their first messages start again with all their attempts. Other messages that are not due
    /// may stay behind.
    pub async fn move_to(self, address: impl AsRef<str>) -> Result<Transfer> {
        Move::start(self, address.as_ref(), false).await.map(Transfer::from_move)
    }

    /// Like [`move_to`](Self::move_to), but keeps moving new messages, and outlasts outages, until
    /// the transfer is closed.
    pub async fn follow_to(self, address: impl AsRef<str>) -> Result<Transfer> {
        Move::start(self, address.as_ref(), true).await.map(Transfer::from_move)
    }

    async fn scan(&self, search: Search) -> Result<OpenScan> {
        let (address, search) = (&self.target.address, Search { force: self.force, ..search });
        Ok(OpenScan::new(with_timeout(address, self.admin.scan(search)).await?, address.clone()))
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Queue").field(&self.target.address).finish()
    }
}
