//! Parks the messages of blocked keys at the broker, so that they hold back no other key.
//!
//! # Groups and passes
//!
//! Once blocked keys take up a quarter of the worker's buffer, the largest are recalled from the
//! core. Each is given one of a few *groups*, and its messages are copied there and then acked. So
//! are its later arrivals, until it has drained.
//!
//! A group is a pair of queues, the *source* and the *destination*. Arrivals go to the back of the
//! source. When a key is due, a *pass* reads the source. A message goes to the core if its key is
//! due and has nothing in the destination, and is otherwise *rotated*: copied to the destination.
//! When the source is empty, the two swap. So for each key the destination comes before the source,
//! and the source before the main queue, and a crash can only repeat a run of a key's messages.
//!
//! A key that fails again stays in the worker until another key of its group is due. So a key that
//! has a group to itself is rotated only to count its messages, after a crash.
//!
//! # The owner
//!
//! One worker at a time [owns](owner) the groups. A worker takes them over before it runs a keyed
//! message, if it can, and whenever it finds parked messages with no owner. With a single active
//! consumer, a standby gives them up to the active worker. On a shared queue the other workers hand
//! their blocked keys to the owner through the inbox.
//!
//! # Where things are
//!
//! - [`state`] makes every decision about a message, with no I/O.
//! - [`task`] carries the decisions out, one step at a time, so that no copy races with a fetch.
//! - [`takeover`] decides when to take the parking queues, and when to give them up.
//! - [`table`] is the table of blocked keys, which [`listing`] writes and follows.
//! - [`neighbours`] watches the main queue's other consumers.

mod listing;
mod neighbours;
mod owner;
pub(super) mod state;
pub(crate) mod table;
mod takeover;
pub(super) mod task;
mod transfer;

use std::{sync::Arc, time::SystemTime};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use wirecall_core::{Error, ErrorKind, transport::Receipt};

use self::state::copies::RETRY_AFTER;
use super::ack::ConsumerChannel;

/// The most messages that are fetched from a parking queue at once.
const MAX_FETCH: usize = 256;
/// This bit of a receipt says that the delivery is on the owner's channel. The rest is its tag.
const PARKED: u64 = 1 << 62;

const CANNOT_PARK: &str = "the messages of blocked keys cannot be parked, so they fill the buffer";
const CANNOT_READ: &str = "parked messages cannot be read, so later ones of their keys run first";

/// What the parking task shares with the rest of the receiver, beside its [`state`].
#[derive(Default)]
pub(crate) struct ParkingShared {
    /// The owner's channel, while this receiver owns the parking queues.
    channel: Mutex<Option<Arc<ConsumerChannel>>>,
    /// Notified when the task may have something to do.
    pub(super) changed: Notify,
    /// Each of these is dropped once the table has been told of every earlier event.
    pub(super) listing_waiters: Mutex<Vec<oneshot::Sender<()>>>,
    /// This lock is held from before a batch is copied until its originals are acked.
    pub(super) transfer_lock: tokio::sync::Mutex<()>,
    /// Why parking last failed, and when.
    error: Mutex<Option<(Error, u64)>>,
    /// How many messages were last seen to be ready in the main queue.
    pub(super) backlog: Mutex<u64>,
}

impl ParkingShared {
    pub(super) fn channel(&self) -> Option<Arc<ConsumerChannel>> {
        self.channel.lock().clone()
    }

    /// Why parking fails, if it does. An error lapses unless the next tries repeat it.
    pub(super) fn error(&self, now: u64) -> Option<Error> {
        let error = self.error.lock();
        error.as_ref().filter(|(_, at)| now < at + 2 * RETRY_AFTER).map(|(error, _)| error.clone())
    }

    /// Reports `cause`, which has the consequence `what`.
    fn report(&self, what: &str, cause: &Error) {
        let cure = match cause.kind() {
            ErrorKind::Denied => {
                "; give this user every permission on `QUEUE.wirecall.*`, or run `wirecall \
                 provision ADDRESS` and let it read and write those queues"
            }
            ErrorKind::Refused => "; look for a limit on the number or the length of queues",
            _ => "",
        };
        let text = format!("{what}: {cause}{cure}");
        *self.error.lock() = Some((Error::new(cause.kind(), text), now()));
    }
}

/// The tag of a delivery on the owner's channel, or `None` for one from the main queue.
pub(super) fn parked_tag(receipt: Receipt) -> Option<u64> {
    (receipt.0 & PARKED != 0).then_some(receipt.0 ^ PARKED)
}

/// The Unix time in milliseconds.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// A random number that names a writer of the table. It is never zero.
pub(crate) fn writer_id() -> u64 {
    uuid::Uuid::now_v7().as_u64_pair().1
}
