//! The seam between the core and a broker.
//!
//! A transport moves bytes and settles them. Attempts, back-off, order, limits, callbacks,
//! draining and reconnecting are the core's. When a transport's connection is gone it returns an
//! error, and the core opens a new [`Sender`] or [`Receiver`]. It repeats a request only where it
//! alone can know that to be safe, and then waits as [`pause_after`] says. The core also names the
//! address in every error, and puts a time limit on connecting, sending and closing.
//!
//! These traits gain only methods that have defaults, and a new [capability](Capabilities) is off
//! unless a transport sets it. So a transport keeps working as wirecall grows.
//!
//! To add a broker, implement [`Transport`], pass it to [`register`], and run the
//! `wirecall-conformance` suite against it.

mod address;
pub(crate) mod admin;
mod backoff;
mod delivery;
mod progress;
pub(crate) mod registry;
pub(crate) mod target;

use std::{any::Any, num::NonZeroUsize, time::Duration};

pub use address::{Address, Options};
pub(crate) use address::{nearest, size};
pub use admin::{Admin, Found, Scan, Search};
pub use async_trait::async_trait;
pub use backoff::pause_after;
pub(crate) use backoff::{STABLE_AFTER, backoff};
pub use delivery::{Delivery, Mark, Receipt, Room, Settlement};
pub use progress::Progress;
pub use registry::{find, register};
pub(crate) use target::Target;

pub use crate::outcome::{Verdict, without_error_text};
use crate::{
    error::{Error, ErrorKind, Result},
    message::Message,
};

/// The names of wirecall's own headers. Every name that begins with `wirecall-` is reserved.
pub mod header {
    pub use crate::message::header::*;
}

/// The longest delay or retry wait that a transport is given.
pub const MAX_WAIT: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// A kind of broker: it turns addresses into connections.
#[async_trait]
pub trait Transport: Any + Send + Sync {
    /// The schemes of its addresses, in lower case.
    fn schemes(&self) -> &[&str];

    /// What the queue at `address` can do. Does no I/O, and fails if the address is malformed.
    fn capabilities(&self, address: &Address) -> Result<Capabilities>;

    /// Connects for sending. Creates nothing, unless the queue is embedded.
    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>>;

    /// Connects for receiving. Creates what is missing, unless the address says
    /// `provision=false`, and uses what exists as it is.
    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>>;

    /// Creates what is missing of `extent`. With `provision=false`, only checks for the queue.
    async fn provision(&self, address: &Address, extent: Extent) -> Result<()>;

    /// A name for the store of messages at `address` that is the same for all of its spellings, as
    /// far as that can be told without connecting. It is never shown.
    fn identity(&self, address: &Address) -> Result<String> {
        Ok(address.to_string())
    }

    /// Connects for an operator's tools. Creates nothing, and fails if the queue does not exist.
    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        let text = format!("`{}` has no tools for looking into a queue", address.scheme());
        Err(Error::new(ErrorKind::Unsupported, text))
    }
}

/// One connection's sending side.
#[async_trait]
pub trait Sender: Send + Sync + 'static {
    /// Stores `message`, which has an id, to be handled no sooner than `delay` from now.
    ///
    /// `Ok` means that the broker has confirmed it. Many calls run at once: they should be batched,
    /// must each get their own result, and are stored in the order of their first polls. A delayed
    /// message joins its key's order when it is due. The sender bounds what it holds by making
    /// calls wait. If the future is dropped, the message may or may not be stored.
    async fn send(&self, message: Message, delay: Duration) -> Result<()>;

    /// Whether the connection is gone for good, so that the next send needs a new sender.
    fn is_closed(&self) -> bool {
        false
    }
}

/// One connection's receiving side.
///
/// One task polls all of these futures, so they interleave but never run in parallel. A delivery
/// is lent until it is settled, for however long that takes. Whatever is unsettled when the
/// receiver is closed or dropped, or its process dies, goes back to the queue in its old order,
/// with its count of attempts unchanged, unless its [`Capabilities`] say otherwise.
#[async_trait]
pub trait Receiver: Send + Sync + 'static {
    /// Waits for at least one delivery, and returns what is at hand within `room`, in queue order.
    /// One delivery may always be returned, whatever its size, and so may one key's batch.
    ///
    /// Only one call runs at a time, and it is dropped only when intake ends for good. After an
    /// error the receiver is dropped.
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>>;

    /// Waits until the broker wants deliveries back, or fails once the connection is gone.
    ///
    /// It is polled even while there is no room to receive. The core releases those of the
    /// deliveries that have not started, and settles the rest as they finish. One that fails is
    /// held, so that its count is stored, and then released.
    async fn recalled(&self) -> Result<Vec<Receipt>> {
        std::future::pending().await
    }

    /// Applies each settlement, and returns a result for each, in order.
    ///
    /// Up to three calls run at once, so that a stuck copy does not hold up plain settlements. A
    /// call is dropped only with the receiver; while it is stuck, the endpoint is unhealthy.
    /// [`Stale`](crate::ErrorKind::Stale) means that the broker has the message back. After any
    /// other error the delivery must still be lent: the core tries again later.
    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>>;

    /// Stores each count, durably and in order, and leaves the messages lent. Without this, a
    /// message that kills the process is never dead-lettered.
    ///
    /// One call runs at a time, beside those to settle. It is dropped after a few seconds, and the
    /// core goes on after an error too.
    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        _ = marks;
        Ok(())
    }

    /// Stops any fetching that goes on in the background. Settling goes on.
    fn stop_intake(&self) {}

    /// Makes sure that the broker has every settlement, and gives back all that is unsettled.
    async fn close(&self) -> Result<()>;
}

/// What a queue can do. The core and the conformance suite both read it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Capabilities {
    /// The broker keeps each key in order through a [`Settlement::Retry`]: it lends a key's
    /// messages in one batch, and no more until those are settled and the first is due. Without
    /// this, a failed keyed message stays lent, through [`Settlement::Hold`].
    pub retries_in_key_order: bool,
    /// Keys stay in order when several workers share the queue.
    pub orders_keys_across_workers: bool,
    /// The shortest wait that the broker can time. A message that arrives less early than this
    /// waits in the worker, and one that arrives earlier is handed back as a retry.
    pub shortest_wait: Duration,
    /// The largest body that the broker takes, if it has a limit.
    pub max_message_size: Option<usize>,
    /// The broker hands messages out in no sure order. A key still runs one at a time in a worker.
    pub unordered: bool,
    /// The core refuses a send with a delay, as [`Unsupported`](crate::ErrorKind::Unsupported).
    pub refuses_delays: bool,
    /// Attempts are read from the broker's count of deliveries, so a crash is charged to all that
    /// was lent. With `retries_in_key_order`, so is the release of a keyed message: one that
    /// fails with others of its key behind it therefore stays lent, through [`Settlement::Hold`],
    /// whose count need not outlive the process.
    pub counts_deliveries: bool,
    /// How many messages fit one request, if requests are dear. The core then receives and
    /// removes in multiples of this, as far as that keeps no handler waiting.
    pub request_size: Option<NonZeroUsize>,
}

/// How an endpoint will use a receiver.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Intent {
    /// Deliveries are settled before they run, so a [`Settlement::Done`] may return `Ok` only
    /// once the message can never be delivered again.
    pub at_most_once: bool,
    /// The endpoint uses the queue's own dead-letter queue.
    pub dead_letters: bool,
    /// The most bytes of messages that the endpoint holds. A transport that must buffer more on
    /// its own side keeps within a stated multiple of this.
    pub buffer_bytes: usize,
    /// How often the endpoint runs a message before it gives up.
    pub attempts: u32,
    /// The endpoint has a crash guard, and so uses [`Receiver::mark`].
    pub guards: bool,
}

/// How much [`Transport::provision`] creates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Extent {
    /// What a sender needs.
    Queue,
    /// All that any worker could need, so that it can run with `provision=false`.
    Worker,
}
