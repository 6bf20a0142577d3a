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

mod dead_letters;
mod destination;
mod keys;
mod listing;
mod moving;
mod redrive;
mod scan;
mod transfer;

use std::fmt;

pub use dead_letters::DeadLetters;
pub use listing::Listing;
use moving::Move;
use scan::{OpenScan, with_timeout};
pub use transfer::Transfer;

pub use crate::transport::{BlockedKey, KeyOutcome, admin::Stats};
use crate::{
    error::Result,
    message::Message,
    transport::{Admin, Search, Target},
};

/// An operator's connection to one queue. Nothing here creates a queue.
pub struct Queue {
    target: Target,
    admin: Box<dyn Admin>,
    force: bool,
}

impl Queue {
    /// Connects. If the queue does not exist, the error is
    /// [`NotFound`](crate::ErrorKind::NotFound).
    pub async fn connect(address: impl AsRef<str>) -> Result<Self> {
        let target = Target::resolve(address.as_ref())?;
        Ok(Self { admin: target.admin().await?, target, force: false })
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

    /// Selects the queue's dead letters, which can be filtered and then listed, redriven or purged.
    pub fn dead_letters(&self) -> DeadLetters<'_> {
        DeadLetters::new(self)
    }

    /// Starts moving the queue's messages to `address`, on any broker, until no message is ready.
    ///
    /// A message is removed only once its copy is stored, so a crash can leave it in both queues.
    /// Keys keep their order if this queue has no other worker. Messages that are not due may stay
    /// behind.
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
