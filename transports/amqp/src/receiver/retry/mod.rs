//! Stores retries, and everything else that must be durable before a settlement takes effect.
//!
//! - A retry is a copy of the message in a delay tier, and a dead letter is a copy in `QUEUE.dlq`.
//!   [`copy_for`] builds the copy, and [`republish`] publishes it.
//! - A keyed message stays unacked while it waits for its retry, so that it keeps its place, until
//!   its key is [parked](super::parking). Its attempts and due time are stored in the [`journal`].

pub(super) mod journal;
pub(super) mod republish;

use wirecall_core::{
    Result,
    transport::{Progress, Settlement},
};

use self::republish::Outgoing;
use crate::topology::{DelayTier, QueueRole};

/// Returns the copy that must be published before the original is acked, if `settlement` needs one.
pub(super) fn copy_for(settlement: &Settlement) -> Option<Result<Outgoing>> {
    match settlement {
        Settlement::Retry { message, attempts, wait, .. } => {
            let queue = DelayTier::longest_within(*wait).map_or(QueueRole::Main, QueueRole::Delay);
            Some(Outgoing::copy(queue, message, Progress::after(*attempts, *wait)))
        }
        Settlement::DeadLetter { copy, .. } => {
            Some(Outgoing::copy(QueueRole::DeadLetters, copy, Progress::default()))
        }
        Settlement::Done(_) | Settlement::Release(_) | Settlement::Hold { .. } => None,
    }
}
