//! A message while the worker has it, and the states that it goes through.
//!
//! A job has two states, which change for different reasons. Its [`Stage`] follows the worker's own
//! steps. Its [`DeliveryState`] follows the broker, which can revoke a delivery or lose the
//! connection at any stage. docs/architecture.md has the diagram.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;

use super::scheduler::Keyed;
use crate::{
    message::Message,
    transport::{DEAD_LETTERED, Receipt},
    worker::{attempt::Attempt, policy::BreakerFlags},
};

/// Where a job is in the worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// The job is in the scheduler, and waits for a free slot, for its key or for a timer.
    Waiting,
    /// Under at most once, the job is next. It waits for its ack to be confirmed, and then for a
    /// runner.
    AckingBeforeRun,
    /// A runner has the job.
    Running,
    /// The handler succeeded, and the ack is not confirmed yet. The key's next message may run.
    SettlingSuccess,
    /// The attempt failed or was cancelled, and its settlement is unconfirmed. The job keeps its
    /// key: if the settlement were lost, the message could come back and succeed out of order.
    SettlingFailure,
    /// The attempt failed on a queue that has no order, and the retry is not confirmed yet. The
    /// key's next message may run.
    SettlingUnorderedRetry,
    /// The job goes back to the broker without a run, because it is not due, or was revoked, or the
    /// worker is shutting down.
    Returning,
}

/// What the broker knows of a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DeliveryState {
    /// The broker has the message, and waits for the worker to settle this receipt.
    Unacked(Receipt),
    /// As `Unacked`, but the broker revoked the delivery after the job had left the scheduler, as when
    /// a Kafka partition moves. The later messages of its key were released, and it never returns to
    /// the scheduler.
    Revoked(Receipt),
    /// Under at most once, the broker has removed the message. The worker has the only copy.
    Acked,
    /// The connection was lost while the handler ran. The broker delivers the message again.
    Orphaned,
}

pub(super) struct Job {
    pub(super) message: Arc<Message>,
    /// The message's size, as it counts against the buffer.
    pub(super) size: usize,
    /// How many attempts have failed.
    pub(super) attempts: u32,
    pub(super) breaker: BreakerFlags,
    /// The text of the last fault, if an operator has skipped the message.
    pub(super) skip: Option<Arc<str>>,
    /// When the message was sent, if that is known and it has never run.
    sent_at: Option<SystemTime>,
    stage: Stage,
    delivery: DeliveryState,
}

impl Job {
    pub(super) fn new(
        receipt: Receipt,
        message: Arc<Message>,
        attempts: u32,
        sent_at: Option<SystemTime>,
    ) -> Self {
        Self {
            size: message.size(),
            message,
            attempts,
            breaker: BreakerFlags::default(),
            skip: None,
            sent_at: sent_at.filter(|_| attempts == 0),
            stage: Stage::Waiting,
            delivery: DeliveryState::Unacked(receipt),
        }
    }

    pub(super) fn stage(&self) -> Stage {
        self.stage
    }

    /// Moves the job to its next stage.
    pub(super) fn enter(&mut self, next: Stage) {
        use Stage::*;
        debug_assert!(
            matches!(
                (self.stage, next),
                (Waiting, Running | AckingBeforeRun | Returning)
                    | (AckingBeforeRun, Running)
                    | (Running, SettlingSuccess | SettlingFailure | Waiting)
                    | (SettlingFailure, Waiting | SettlingUnorderedRetry)
            ),
            "a job cannot go from {:?} to {next:?}",
            self.stage,
        );
        self.stage = next;
    }

    /// Whether the job is outside the scheduler, and must unlock its key there when it leaves.
    pub(super) fn holds_key(&self) -> bool {
        matches!(self.stage, Stage::AckingBeforeRun | Stage::Running | Stage::SettlingFailure)
    }

    pub(super) fn delivery(&self) -> DeliveryState {
        self.delivery
    }

    /// Records what the broker has done with the job.
    pub(super) fn set_delivery(&mut self, next: DeliveryState) {
        use DeliveryState::*;
        debug_assert!(
            matches!(
                (self.delivery, next),
                (Unacked(_) | Revoked(_), Revoked(_) | Acked | Orphaned) | (Orphaned, Unacked(_))
            ),
            "a delivery cannot go from {:?} to {next:?}",
            self.delivery,
        );
        self.delivery = next;
    }

    /// The receipt that settles the job, if the broker still waits for a settlement.
    pub(super) fn receipt(&self) -> Option<Receipt> {
        match self.delivery {
            DeliveryState::Unacked(receipt) | DeliveryState::Revoked(receipt) => Some(receipt),
            DeliveryState::Acked | DeliveryState::Orphaned => None,
        }
    }

    pub(super) fn is_revoked(&self) -> bool {
        matches!(self.delivery, DeliveryState::Revoked(_))
    }

    pub(super) fn is_acked(&self) -> bool {
        self.delivery == DeliveryState::Acked
    }

    /// What a runner needs for the job's present attempt.
    pub(super) fn attempt(&mut self) -> Attempt {
        let number = if self.skip.is_some() {
            // A skip is no attempt, so its dead letter counts only those that failed.
            self.attempts & !DEAD_LETTERED
        } else if self.attempts & DEAD_LETTERED != 0 {
            // The dead letter was redriven, so the message has all its attempts again.
            1
        } else {
            self.attempts + 1
        };
        Attempt {
            message: Arc::clone(&self.message),
            number,
            skip: self.skip.clone(),
            over_crash_limit: None,
            sent_at: self.sent_at.take(),
            is_single_runner: false,
        }
    }
}

impl Keyed for Job {
    fn key(&self) -> Option<&Bytes> {
        self.message.key_bytes()
    }
}
