//! One run of a handler: what a runner takes from the worker's state, and what it gives back.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::{
    message::Message,
    outcome::{Outcome, Report},
};

/// One run of a handler.
pub(super) struct Attempt {
    pub(super) message: Arc<Message>,
    /// Which attempt this is, from 1.
    pub(super) number: u32,
    /// How often the message has killed the process, if that has reached the crash limit. The
    /// attempt then fails without running the handler.
    pub(super) over_crash_limit: Option<u32>,
    /// The text of the message's last fault, if an operator has skipped the message. The attempt
    /// then fails without running the handler.
    pub(super) skip: Option<Arc<str>>,
    /// When the message was sent, if that is known and this is its first attempt.
    pub(super) sent_at: Option<SystemTime>,
    /// Whether the attempt started in [single-runner mode](super::single_runner).
    pub(super) is_single_runner: bool,
}

/// How an attempt ended.
pub(super) enum AttemptResult {
    /// The attempt counts. The report has its outcome, and the message is the dead letter to store
    /// if the outcome calls for one.
    Decided(Report, Option<Arc<Message>>),
    /// The attempt failed while the circuit breaker was open, so it does not count. The message
    /// runs again when the breaker resumes it, and no sooner than this wait.
    Suspended(Duration),
    /// A shutdown cancelled the handler.
    Cancelled,
}

impl Attempt {
    pub(super) fn report(self, outcome: Outcome, elapsed: Duration) -> Report {
        Report { message: self.message, outcome, attempt: self.number, elapsed, fault: None }
    }
}

impl AttemptResult {
    pub(super) fn is_success(&self) -> bool {
        matches!(self, Self::Decided(report, _) if report.outcome == Outcome::Handled)
    }
}
