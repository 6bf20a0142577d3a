use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::message::Message;

/// A receiver's name for one delivery. It means nothing to any other receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Receipt(pub u64);

/// A message on loan from the broker.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// What settles it.
    pub receipt: Receipt,
    /// The message.
    pub message: Arc<Message>,
    /// The attempts that have failed so far, as the last retry or hold recorded them.
    pub attempts: u32,
    /// How long until it is due, if the broker delivered it early.
    pub wait: Duration,
    /// Whether it may have been lent before and not settled.
    pub redelivered: bool,
    /// The count of its last [`Mark`], and at least 1 if it may have been lent to a worker that died.
    pub crashes: u32,
    /// When it was sent, if the broker knows.
    pub sent_at: Option<SystemTime>,
}

impl Delivery {
    /// A first delivery that is due now.
    pub fn new(receipt: Receipt, message: impl Into<Arc<Message>>) -> Self {
        let message = message.into();
        Self {
            receipt,
            message,
            attempts: 0,
            wait: Duration::ZERO,
            redelivered: false,
            crashes: 0,
            sent_at: None,
        }
    }
}

/// The crash guard's count for one message, to be stored where it outlives the process.
///
/// The core writes none for a message that was delivered with a count of zero.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mark {
    /// The delivery. It is settled already only if the message has been dead-lettered.
    pub receipt: Receipt,
    /// Its message.
    pub message: Arc<Message>,
    /// What [`Delivery::crashes`] must be if it is delivered anew.
    pub crashes: u32,
}

/// How much more the core will take now. Neither figure is zero.
///
/// It follows the handlers' pace, so that a slow worker does not hoard messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Room {
    /// A count of messages.
    pub messages: usize,
    /// Their size in all.
    pub bytes: usize,
}

impl Room {
    /// Room for so many messages and bytes.
    pub fn new(messages: usize, bytes: usize) -> Self {
        Self { messages, bytes }
    }
}

/// What becomes of a delivery.
///
/// A transport that needs a copy for one of these must have the copy confirmed before it settles
/// the original. No transport could ignore a new kind, so there will be none: anything more comes
/// as a method of the receiver.
#[derive(Clone, Debug)]
pub enum Settlement {
    /// Remove the message.
    Done(Receipt),
    /// Give the message back, in its place and uncharged. This may be put off until the close.
    Release(Receipt),
    /// Deliver the message again, to this queue alone, after `wait`.
    #[non_exhaustive]
    Retry {
        /// The delivery.
        receipt: Receipt,
        /// Its message, for a transport that needs to make a copy.
        message: Arc<Message>,
        /// What [`Delivery::attempts`] must be next time.
        attempts: u32,
        /// The least time until it may run again.
        wait: Duration,
    },
    /// Keep the delivery lent, but store its count and its due time, so that they hold if the
    /// message is delivered anew. The core runs it again after `wait`.
    #[non_exhaustive]
    Hold {
        /// The delivery.
        receipt: Receipt,
        /// What [`Delivery::attempts`] must be if it is delivered anew.
        attempts: u32,
        /// The least time until it may run again.
        wait: Duration,
    },
    /// Put `copy` in the queue's own dead-letter queue, then remove the message.
    #[non_exhaustive]
    DeadLetter {
        /// The delivery, or `None` if it is settled already, as under at most once.
        receipt: Option<Receipt>,
        /// The message with its `wirecall-fault` header.
        copy: Arc<Message>,
    },
}

impl Settlement {
    /// A [`Retry`](Self::Retry), for testing a transport.
    pub fn retry(receipt: Receipt, message: Arc<Message>, attempts: u32, wait: Duration) -> Self {
        Self::Retry { receipt, message, attempts, wait }
    }

    /// A [`Hold`](Self::Hold), likewise.
    pub fn hold(receipt: Receipt, attempts: u32, wait: Duration) -> Self {
        Self::Hold { receipt, attempts, wait }
    }

    /// A [`DeadLetter`](Self::DeadLetter), likewise.
    pub fn dead_letter(receipt: Option<Receipt>, copy: Arc<Message>) -> Self {
        Self::DeadLetter { receipt, copy }
    }

    /// The delivery that this settles.
    pub fn receipt(&self) -> Option<Receipt> {
        match *self {
            Self::Done(receipt)
            | Self::Release(receipt)
            | Self::Retry { receipt, .. }
            | Self::Hold { receipt, .. } => Some(receipt),
            Self::DeadLetter { receipt, .. } => receipt,
        }
    }
}
