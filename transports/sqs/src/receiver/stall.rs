//! Detects that waiting retries have reached one of SQS's own limits.
//!
//! At either limit, SQS answers a long poll as if the queue were empty. So the receiver reads the
//! queue's counts after an empty poll, but only while a retry of its own is waiting. A worker whose
//! handlers succeed makes no such request.

use std::time::Duration;

use tokio::time::Instant;
use wirecall_core::{Error, ErrorKind, admin::Stats, transport::STALL_AFTER};

use super::shared::ReceiverShared;
use crate::{
    limits::{FIFO_LOOK_AHEAD, MAX_IN_FLIGHT},
    topology,
};

/// The shortest time between two readings of the counts.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct StallDetector {
    /// When the last of this receiver's retries is due.
    last_retry_due: Option<Instant>,
    /// When a poll last brought a message that had never been received.
    last_new_message: Option<Instant>,
    checked_at: Option<Instant>,
    pub(crate) stall: Option<Error>,
}

impl StallDetector {
    pub(crate) fn retry_waits_until(&mut self, due: Instant) {
        self.last_retry_due = self.last_retry_due.max(Some(due));
    }

    /// Notes that new messages still get through, so that no limit stops them.
    pub(crate) fn new_message_arrived(&mut self, now: Instant) {
        (self.last_new_message, self.stall) = (Some(now), None);
    }

    fn is_starved(&self, now: Instant) -> bool {
        self.last_new_message.is_none_or(|at| now - at >= STALL_AFTER)
    }

    /// Whether to read the counts after a poll. If so, the next reading has to wait.
    fn start_check(&mut self, poll_was_empty: bool, now: Instant) -> bool {
        let is_wanted = self.stall.is_some() || (poll_was_empty && self.last_retry_due > Some(now));
        let is_due = is_wanted
            && self.is_starved(now)
            && self.checked_at.is_none_or(|at| now - at >= CHECK_INTERVAL);
        if is_due {
            self.checked_at = Some(now);
        }
        is_due
    }
}

/// Updates the stall after a poll. If the counts cannot be read, it stays as it was.
pub(crate) async fn check(shared: &ReceiverShared, poll_was_empty: bool) {
    if shared.state.lock().stall_detector.start_check(poll_was_empty, Instant::now())
        && let Ok(queue) = topology::find(&shared.client, &shared.settings).await
    {
        let detector = &mut shared.state.lock().stall_detector;
        let stall = limit_reached(&queue.counts, shared.config.fifo);
        detector.stall = stall.filter(|_| detector.is_starved(Instant::now()));
    }
}

fn limit_reached(counts: &Stats, fifo: bool) -> Option<Error> {
    let (ready, in_flight) = (counts.ready?, counts.in_flight?);
    // The counts and the limit are both approximate.
    let text = if ready > 0 && in_flight >= MAX_IN_FLIGHT / 20 * 19 {
        format!(
            "{in_flight} messages are in flight or wait for a retry, and SQS delivers no more at \
             about {MAX_IN_FLIGHT}; fix the cause of the faults, or lower `attempts` or `backoff`"
        )
    } else if fifo && ready + in_flight >= FIFO_LOOK_AHEAD {
        format!(
            "SQS looks for a free group only among the first {FIFO_LOOK_AHEAD} messages, and those \
             wait behind failing ones; fix the cause of the faults, or lower `attempts` or `backoff`"
        )
    } else {
        return None;
    };
    Some(Error::new(ErrorKind::Other, text))
}
