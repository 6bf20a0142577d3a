//! Deliveries, and the ways to settle them.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::message::Message;

/// Identifies one delivery to the receiver that made it, as a delivery tag or a receipt handle
/// does. It means nothing to any other receiver.
///
/// No two deliveries in flight on one receiver may have the same receipt. A receiver may use a
/// receipt again once its delivery is settled.
///
/// Receipts should ascend in the order of delivery. After a crash, the core [marks](Mark)
/// redelivered messages in batches before they run, and takes each batch to be the next message to
/// run and those with the next higher receipts. Other orders lose no message and break no key's
/// order. But they cost more calls to [`mark`](super::Receiver::mark), and can mark messages long
/// before they run, so that more messages must run alone after a second crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(alias("delivery_tag", "receipt_handle"))]
pub struct Receipt(pub u64);

/// A message that the broker has delivered. It is in flight until it is settled.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// Identifies the delivery in a [`Settlement`]. Receipts should ascend in the order of
    /// delivery.
    pub receipt: Receipt,
    /// The message.
    pub message: Arc<Message>,
    /// How many attempts have failed so far, as the last retry or hold recorded.
    pub attempts: u32,
    /// How long until the message is due, if the broker delivered it early.
    pub wait: Duration,
    /// Whether the message may have been delivered before, and not settled.
    pub redelivered: bool,
    /// The count in the message's last [`Mark`]. It is at least 1 if the message may have been in
    /// flight at a worker that died.
    pub crashes: u32,
    /// When the message was sent, if the broker knows.
    pub sent_at: Option<SystemTime>,
    /// Set if an operator has [skipped](super::KeyCommand::Skip) the message, to the text of its
    /// last fault, which may be empty. The core then dead-letters the message without running it.
    pub skip: Option<Arc<str>>,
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
            skip: None,
        }
    }
}

/// The crash count of one message, which the transport must store where it outlives the process.
///
/// The core raises the count before it runs a message that may have killed a worker, and lowers it
/// afterwards. So only a crash leaves the count raised.
///
/// The core writes no mark for a message that was delivered with a count of zero.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[doc(alias("CrashCount", "poison"))]
pub struct Mark {
    /// The delivery. It is still in flight, unless the message has just been dead-lettered.
    pub receipt: Receipt,
    /// The delivery's message.
    pub message: Arc<Message>,
    /// What [`Delivery::crashes`] must be if the message is delivered again.
    pub crashes: u32,
}

/// The prefetch limit of one receive: how much more the core will take now. Neither figure is zero.
///
/// The limit follows the speed of the handlers, so that a slow worker does not take messages that
/// another worker could run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias("prefetch", "credit"))]
pub struct Room {
    /// The most messages.
    pub messages: usize,
    /// The most bytes, for all of those messages together.
    pub bytes: usize,
}

impl Room {
    /// Room for so many messages and bytes.
    pub fn new(messages: usize, bytes: usize) -> Self {
        Self { messages, bytes }
    }
}

/// What becomes of a delivery: an ack, a requeue, a retry, a hold or a dead letter.
///
/// If a transport publishes a copy of the message to carry out a settlement, the broker must
/// confirm the copy before the transport acks the original.
///
/// This enum will gain no variant, because a transport could not ignore one. Anything new comes as
/// a method of the receiver.
#[derive(Clone, Debug)]
pub enum Settlement {
    /// Ack the message: remove it from the queue.
    #[doc(alias("ack", "commit", "delete"))]
    Done(Receipt),
    /// Requeue the message in its old place, with its count of attempts unchanged. The transport
    /// may put this off until it closes.
    #[doc(alias("nack", "requeue"))]
    Release(Receipt),
    /// Deliver the message again after `wait`, to this queue only.
    #[non_exhaustive]
    #[doc(alias("redeliver", "backoff"))]
    Retry {
        /// The delivery.
        receipt: Receipt,
        /// The delivery's message, for a transport that needs to publish a copy.
        message: Arc<Message>,
        /// What [`Delivery::attempts`] must be next time.
        attempts: u32,
        /// The shortest time until the message may run again.
        wait: Duration,
        /// The text of the fault that led to the retry, if one did. It has at most 2 KiB.
        error: Option<Arc<str>>,
    },
    /// Keep the delivery in flight, and store its count of attempts and its due time in case the
    /// message is redelivered. The core itself runs the message again after `wait`.
    #[non_exhaustive]
    #[doc(alias("in_progress", "unacked"))]
    Hold {
        /// The delivery.
        receipt: Receipt,
        /// What [`Delivery::attempts`] must be if the message is redelivered. It can be any number,
        /// even one that is lower than before.
        attempts: u32,
        /// The shortest time until the message may run again.
        wait: Duration,
        /// The text of the fault that led to the hold. It has at most 2 KiB.
        error: Option<Arc<str>>,
    },
    /// Put `copy` in the queue's own dead-letter queue, and then ack the original.
    #[non_exhaustive]
    #[doc(alias("reject", "dlq"))]
    DeadLetter {
        /// The delivery, or `None` if no delivery is to be acked. The message has then been acked
        /// already, as under at most once, or it stays in the queue to block its key.
        receipt: Option<Receipt>,
        /// The message with its `wirecall-fault` header.
        copy: Arc<Message>,
    },
}

impl Settlement {
    /// A [`Retry`](Self::Retry), for testing a transport.
    pub fn retry(receipt: Receipt, message: Arc<Message>, attempts: u32, wait: Duration) -> Self {
        Self::Retry { receipt, message, attempts, wait, error: None }
    }

    /// A [`Hold`](Self::Hold), for testing a transport.
    pub fn hold(receipt: Receipt, attempts: u32, wait: Duration) -> Self {
        Self::Hold { receipt, attempts, wait, error: None }
    }

    /// A [`DeadLetter`](Self::DeadLetter), for testing a transport.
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
