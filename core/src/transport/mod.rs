//! The traits that a broker's transport implements, and the types that they use.
//!
//! A transport sends messages, receives them and settles them. To *settle* a delivery is to tell
//! the broker what became of it: see [`Settlement`]. The core does the rest: counting attempts,
//! back-off, key order, limits, callbacks, draining and reconnecting.
//!
//! When its connection is lost, a transport returns an error, and the core opens a new [`Sender`]
//! or [`Receiver`]. A transport retries a request itself only where it alone can know that this is
//! safe, and then waits as long as [`pause_after`] says. The core adds the address to every error,
//! and puts a timeout on connecting, sending and closing.
//!
//! New methods of these traits always have defaults, and a new [capability](Capabilities) is off
//! unless a transport sets it. So a transport keeps working with later versions of wirecall.
//!
//! To add a broker, implement [`Transport`], pass it to [`register`], and run the
//! `wirecall-conformance` suite against it.

pub(crate) mod address;
pub(crate) mod admin;
mod backoff;
pub(crate) mod blocked_keys;
mod delivery;
pub(crate) mod description;
mod progress;
pub(crate) mod registry;
pub(crate) mod target;

use std::{any::Any, num::NonZeroUsize, time::Duration};

pub use address::{Address, Options};
pub(crate) use address::{nearest, size};
pub use admin::{Admin, Found, ListedQueue, Scan, Search};
pub use async_trait::async_trait;
pub use backoff::pause_after;
pub(crate) use backoff::{STABLE_AFTER, backoff};
pub use blocked_keys::{
    BlockedKey, KeyCommand, KeyOutcome, ReceiverStatus, STALL_AFTER, skipped_letter,
};
pub(crate) use blocked_keys::{DEAD_LETTERED, skipped_error};
pub use delivery::{Delivery, Mark, Receipt, Room, Settlement};
pub(crate) use description::Description;
pub use progress::Progress;
pub(crate) use registry::describe;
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

/// The longest delay or retry wait that the core passes to a transport.
pub const MAX_WAIT: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// A kind of broker. A transport turns addresses into connections.
#[async_trait]
pub trait Transport: Any + Send + Sync {
    /// The schemes of the addresses that this transport serves, in lower case.
    fn schemes(&self) -> &[&str];

    /// Returns what the queue at `address` can do. This does no I/O, and fails if the address is
    /// malformed.
    fn capabilities(&self, address: &Address) -> Result<Capabilities>;

    /// Connects for sending. This creates nothing, unless the queue is embedded in the process.
    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>>;

    /// Connects for receiving. This creates the queues that are missing, unless the address says
    /// `provision=false`. It uses existing queues without changing them.
    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>>;

    /// Creates whatever `extent` needs and the broker lacks. With `provision=false`, this only
    /// checks that the queue exists.
    async fn provision(&self, address: &Address, extent: Extent) -> Result<()>;

    /// Returns a name for the queue at `address` that is the same for every spelling of that
    /// address, as far as can be told without connecting. The core compares these names, so that it
    /// does not move a queue into itself. It never shows them.
    fn identity(&self, address: &Address) -> Result<String> {
        Ok(address.to_string())
    }

    /// Connects for the [admin tools](crate::admin). This creates nothing, and fails if the queue
    /// does not exist.
    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        let text = format!("`{}` has no tools for looking into a queue", address.scheme());
        Err(Error::new(ErrorKind::Unsupported, text))
    }

    /// Lists the queues that are beside the one at `address`, which need not exist: those in the
    /// same file, cluster or account. It leaves out helper queues, such as those for dead letters
    /// and delays.
    async fn queues(&self, address: &Address) -> Result<Vec<ListedQueue>> {
        let text = format!("`{}` cannot list its queues", address.scheme());
        Err(Error::new(ErrorKind::Unsupported, text))
    }

    /// The scheme that `address` is served under, if it is an address of this kind of broker that
    /// is written with a general scheme, such as a queue's `https` URL.
    ///
    /// Every transport is asked about every address. This must do no I/O, and must not call
    /// [`find`] or [`register`].
    #[doc(hidden)]
    fn scheme_for(&self, address: &Address) -> Option<&'static str> {
        _ = address;
        None
    }

    /// What spans and AsyncAPI documents say about `address`, if it is an address of this kind of
    /// broker and the default, `Description::new`, is wrong for it.
    ///
    /// Every transport is asked about every address, which may be malformed. This must do no I/O,
    /// and must not call [`find`] or [`register`].
    #[doc(hidden)]
    fn describe(&self, address: &Address) -> Option<Description> {
        _ = address;
        None
    }
}

/// The sending side of one connection.
#[async_trait]
pub trait Sender: Send + Sync + 'static {
    /// Stores `message` at the broker, to be handled no sooner than `delay` from now. The message
    /// always has an id.
    ///
    /// `Ok` means that the broker has confirmed the message. If the future is dropped, the message
    /// may or may not be stored.
    ///
    /// Many calls run at once. The sender should batch them, must give each call its own result,
    /// and must store the messages in the order in which the calls were first polled. A delayed
    /// message joins its key's order when it is due. To bound its memory, the sender makes calls
    /// wait.
    async fn send(&self, message: Message, delay: Duration) -> Result<()>;

    /// Whether the connection is lost for good, so that the next send needs a new sender.
    fn is_closed(&self) -> bool {
        false
    }
}

/// The receiving side of one connection.
///
/// One task polls all of these futures, so they interleave but never run in parallel.
///
/// A delivery is *in flight* until it is settled, however long that takes: the transport must keep
/// the broker from giving it to anyone else. When the receiver is closed or dropped, or its process
/// dies, every message in flight goes back to the queue. It keeps its place in the order and its
/// count of attempts, unless the queue's [`Capabilities`] say otherwise.
#[async_trait]
pub trait Receiver: Send + Sync + 'static {
    /// Waits for at least one delivery, and returns those that are available and fit in `room`, in
    /// queue order. It may exceed `room` to return a single delivery, or one key's batch.
    ///
    /// Only one call runs at a time. The future is dropped only when the worker stops receiving for
    /// good. After an error, the core drops the receiver.
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>>;

    /// Waits until the broker revokes deliveries, as Kafka does at a rebalance, and returns their
    /// receipts. It fails once the connection is lost.
    ///
    /// The core polls this even while it has no room to receive. It releases the revoked deliveries
    /// that have not started, and settles the others as their handlers finish. If such a handler
    /// fails, the core sends a [`Hold`](Settlement::Hold), so that the count of attempts is stored,
    /// and then a [`Release`](Settlement::Release).
    ///
    /// The core also releases every waiting delivery that has the key of a revoked one. So a
    /// transport can use this to take back the messages of a blocked key, and park them.
    #[doc(alias("revoked", "rebalance"))]
    async fn recalled(&self) -> Result<Vec<Receipt>> {
        std::future::pending().await
    }

    /// Applies each settlement, and returns a result for each, in order.
    ///
    /// Up to three calls run at once, so that a retry or dead letter that is stuck does not hold up
    /// plain acks. A call is dropped only together with the receiver. While a call is stuck, the
    /// endpoint reports itself degraded.
    ///
    /// A [`Stale`](crate::ErrorKind::Stale) error means that the broker has taken the message back.
    /// After any other error the delivery must still be in flight, because the core tries again
    /// later.
    #[doc(alias("ack", "nack", "commit"))]
    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>>;

    /// Stores each crash count, durably and in order, and leaves the messages in flight. Without
    /// this method, a message that kills the process is never dead-lettered.
    ///
    /// One call runs at a time, and may overlap calls to [`settle`](Self::settle). The core drops
    /// the future after a few seconds. It carries on after that, and after an error.
    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        _ = marks;
        Ok(())
    }

    /// Returns what the core cannot see for itself, such as how many messages are parked. The core
    /// calls this about once a second, unless the first call returns `None`. It must do no I/O.
    fn status(&self) -> Option<ReceiverStatus> {
        None
    }

    /// Stops any fetching that runs in the background. Settling must still work afterwards.
    fn stop_intake(&self) {}

    /// Makes sure that the broker has every settlement, and returns every message in flight to the
    /// queue.
    async fn close(&self) -> Result<()>;
}

/// What a queue can do. The core and the conformance suite both read it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Capabilities {
    /// The broker keeps each key in order across a [`Settlement::Retry`]. It delivers a key's
    /// messages in one batch, and delivers no more of that key until those are settled and the
    /// first is due. Without this, the core keeps a failed message that has a key in flight, with
    /// [`Settlement::Hold`].
    pub retries_in_key_order: bool,
    /// Keys stay in order when several workers share the queue.
    pub orders_keys_across_workers: bool,
    /// The shortest delay that the broker can schedule. If a message arrives early by less than
    /// this, it waits in the worker. If it arrives earlier still, the core hands it back as a
    /// retry.
    pub shortest_wait: Duration,
    /// The largest body that the broker takes, if it has a limit.
    pub max_message_size: Option<usize>,
    /// The broker does not guarantee any order. A worker still runs the messages of one key one at
    /// a time, but a message that waits for a retry does not block its key.
    pub unordered: bool,
    /// The queue cannot delay a message, so the core refuses a send with a delay as
    /// [`Unsupported`](crate::ErrorKind::Unsupported).
    pub refuses_delays: bool,
    /// The count of attempts is the broker's own count of deliveries, so a crash uses up an attempt
    /// of every message in flight.
    ///
    /// With `retries_in_key_order`, releasing a message that has a key uses up an attempt too. So
    /// if a message fails while others of its key wait behind it, the core keeps it in flight with
    /// [`Settlement::Hold`]. The count in that hold need not outlive the process.
    pub counts_deliveries: bool,
    /// How many messages fit in one request, if requests are expensive. The core then receives and
    /// acks in multiples of this number, as long as that keeps no handler waiting.
    pub request_size: Option<NonZeroUsize>,
    /// The transport implements [`Admin::blocked_keys`] and [`Admin::command_keys`], and can keep a
    /// key blocked for [`MAX_WAIT`].
    pub manages_blocked_keys: bool,
}

/// The options of a [`Receiver`]: how the endpoint is going to use it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[doc(alias("ReceiverOptions", "ConsumerConfig"))]
pub struct Intent {
    /// Deliveries are acked before their handlers run. So a [`Settlement::Done`] may return `Ok`
    /// only once the message can never be delivered again.
    pub at_most_once: bool,
    /// The endpoint uses the queue's own dead-letter queue.
    pub dead_letters: bool,
    /// The most messages that the endpoint holds. A transport that parks blocked keys should do so
    /// before their messages take up a quarter of this, or of `buffer_bytes`.
    pub buffer_messages: usize,
    /// The most bytes of messages that the endpoint holds. If a transport must buffer more on its
    /// own side, it stays within a documented multiple of this.
    pub buffer_bytes: usize,
    /// How many times the endpoint tries a message before it gives up.
    pub attempts: u32,
    /// The endpoint has a crash guard, and so uses [`Receiver::mark`].
    pub guards: bool,
    /// The receiver serves a move to another queue, and not a worker. So it must deliver parked
    /// messages at once, in order, even if their key's retry is not due.
    pub moves: bool,
}

/// How much [`Transport::provision`] creates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias("ProvisionScope", "declare", "topology"))]
pub enum Extent {
    /// Only what a sender needs.
    Queue,
    /// Everything that any worker could need, so that workers can run with `provision=false`.
    Worker,
}
