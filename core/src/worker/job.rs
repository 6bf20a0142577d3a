//! A message while the worker has it.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;

use super::{breaker::Run, schedule::Keyed};
use crate::{
    message::Message,
    outcome::{Outcome, Report},
    transport::Receipt,
};

pub(super) struct Job {
    pub(super) message: Arc<Message>,
    /// `None` once it is claimed, or its connection is gone.
    pub(super) receipt: Option<Receipt>,
    /// How many attempts have failed.
    pub(super) attempts: u32,
    /// The broker wants it back, and has had all of its key that was in line behind it.
    pub(super) recalled: bool,
    /// The guard is watching it.
    pub(super) suspect: bool,
    /// It is being parked for killing the process.
    pub(super) convicted: bool,
    pub(super) size: usize,
    /// When it was sent, if that is known and it has never run.
    pub(super) sent_at: Option<SystemTime>,
    pub(super) run: Run,
}

impl Keyed for Job {
    fn key(&self) -> Option<&Bytes> {
        self.message.key_bytes()
    }
}

/// One run of a handler.
pub(super) struct Attempt {
    pub(super) message: Arc<Message>,
    pub(super) number: u32,
    /// How often it has killed the process, if it is to be parked for that and not run.
    pub(super) crashed: Option<u32>,
    pub(super) sent_at: Option<SystemTime>,
    /// No other runner starts an attempt beside it, unless it waits.
    pub(super) is_solo: bool,
}

/// How a run ended.
pub(super) enum Ending {
    /// The report, with the dead letter if that is the outcome.
    Decided(Report, Option<Arc<Message>>),
    /// It failed while the breaker was open, and runs again, uncharged, no sooner than this wait.
    Spared(Duration),
    Cancelled,
}

impl Job {
    /// Its receipt, if the guard is watching it.
    pub(super) fn as_suspect(&self) -> Option<Receipt> {
        self.receipt.filter(|_| self.suspect)
    }

    pub(super) fn attempt(&mut self) -> Attempt {
        Attempt {
            message: Arc::clone(&self.message),
            number: self.attempts.saturating_add(1),
            crashed: None,
            sent_at: self.sent_at.take(),
            is_solo: false,
        }
    }
}

impl Attempt {
    pub(super) fn report(self, outcome: Outcome, elapsed: Duration) -> Report {
        Report { message: self.message, outcome, attempt: self.number, elapsed, fault: None }
    }
}
