//! Blocked keys, as a transport reports them and as an operator frees them.
//!
//! A key is *blocked* while its first message waits for a retry. Its messages are *parked* when
//! they wait at the broker, where they take up none of the worker's buffer.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::Address;
use crate::{
    error::Error,
    message::Message,
    outcome::{DeadLetter, Reason},
};

/// How long a limit must keep every new message from a worker before that counts as a stall.
pub const STALL_AFTER: Duration = Duration::from_secs(5);

/// This bit of a stored count of attempts says that the message was dead-lettered, and stays in the
/// queue only to [block its key](crate::Endpoint::block_key_on_dead_letter). Transports store the
/// count as it is, so none of them needs to know of the bit.
pub const DEAD_LETTERED: u32 = 1 << 31;

/// A key whose first message waits for a retry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockedKey {
    /// The key.
    pub key: Bytes,
    /// The id of the key's first message, if that is known.
    pub id: Option<String>,
    /// How many of the key's messages wait, including the first. On a broker that knows nothing of
    /// keys, this counts only those that a worker has seen.
    pub waiting: Option<u64>,
    /// How many attempts of the first message have failed.
    pub attempts: u32,
    /// When the first message may run again, if that is known.
    pub due: Option<SystemTime>,
    /// The text of the first message's last fault, if that is known. It may be cut short.
    pub error: Option<String>,
    /// Whether the first message has been dead-lettered, and [blocks its
    /// key](crate::Endpoint::block_key_on_dead_letter) until it is redriven or skipped. The core
    /// sets this field, and a transport leaves it false.
    pub dead_lettered: bool,
}

impl BlockedKey {
    /// A key of which only the count of failed attempts is known.
    pub fn new(key: Bytes, attempts: u32) -> Self {
        Self {
            key,
            id: None,
            waiting: None,
            attempts,
            due: None,
            error: None,
            dead_lettered: false,
        }
    }
}

/// What an operator asks for the first message of a blocked key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyCommand {
    /// Run it now, without waiting for the rest of its back-off.
    Retry,
    /// Dead-letter it as [`Skipped`](crate::Reason::Skipped), so that the rest of the key can run.
    Skip,
}

/// What became of a [`KeyCommand`] for one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyOutcome {
    /// The command has taken effect.
    Applied,
    /// The command is stored, and takes effect when a worker reads it.
    Requested,
    /// Nothing was done, because the key is not blocked.
    NotBlocked,
    /// Nothing was done, because a worker has the first message now. Try again when it has failed.
    InFlight,
}

/// What only a receiver knows of its endpoint's health. The core shows it in the endpoint's status,
/// log and gauges.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReceiverStatus {
    /// How many blocked keys this receiver is responsible for, if it knows.
    pub blocked_keys: Option<u64>,
    /// How many messages of those keys are parked, if the receiver knows.
    pub parked: Option<u64>,
    /// The cause and the cure, if one of the transport's own limits has kept every new message of
    /// the queue, or of one partition, from the worker for [`STALL_AFTER`]. While a handler is
    /// idle, the endpoint is then [`Stalled`](crate::Health::Stalled).
    pub stall: Option<Error>,
    /// Whether the stall holds even while every handler is busy, because it stops one partition
    /// whatever the others do.
    pub stalls_when_busy: bool,
    /// The cause and the cure, if something else is wrong, as when messages cannot be parked. The
    /// endpoint is then [`Degraded`](crate::Health::Degraded).
    pub error: Option<Error>,
}

/// Returns the dead letter of a message that an operator has skipped, for a transport that applies
/// [`KeyCommand::Skip`] without a worker. `attempts` is the message's stored count.
pub fn skipped_letter(
    message: &Message,
    attempts: u32,
    last_error: &str,
    source: &Address,
) -> Message {
    let (error, attempts) = (skipped_error(last_error), attempts & !DEAD_LETTERED);
    DeadLetter::copy(message, Reason::Skipped, error, attempts, source.to_string(), false)
}

/// The error text in the dead letter of a skipped message.
pub(crate) fn skipped_error(last_error: &str) -> String {
    if last_error.is_empty() { "an operator skipped it".into() } else { last_error.into() }
}
