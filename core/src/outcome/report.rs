//! What callbacks are told about an attempt.

use std::{sync::Arc, time::Duration};

use super::{Fault, Reason};
use crate::message::Message;

/// How an attempt ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The handler succeeded.
    Handled,
    /// The attempt failed, and the message runs again after this wait.
    Retrying(Duration),
    /// The attempt failed, and the message was dead-lettered.
    DeadLettered(Reason),
    /// The attempt failed, and the message was dropped.
    Discarded(Reason),
}

/// What a callback is told about an attempt, once its message has been settled.
#[derive(Clone, Debug)]
pub struct Report {
    pub(crate) message: Arc<Message>,
    pub(crate) outcome: Outcome,
    pub(crate) attempt: u32,
    pub(crate) elapsed: Duration,
    pub(crate) fault: Option<Arc<Fault>>,
}

impl Report {
    /// The message.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// What became of the message.
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// Which attempt this was, from 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// How long the attempt took.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Why the attempt failed, if it did.
    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_deref()
    }
}
