//! Leases. A lease is a received message that SQS keeps invisible while this worker holds it.
//!
//! The [`table`] holds all of a receiver's leases, and the [`extender`] keeps them from expiring.
//! Only the extender does I/O. The rest takes the time as an argument, and reads no clock.

pub(super) mod attempt_cache;
pub(super) mod extender;
pub(super) mod table;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use wirecall_core::Message;

use crate::{limits::MAX_VISIBILITY, wire::properties::Properties};

/// A visibility change stays this far below SQS's 12-hour limit, because the request itself takes
/// time.
const LIMIT_MARGIN: Duration = Duration::from_secs(90);
/// A waiting message is recalled this long before the 12-hour limit, while it can still be
/// released.
const RECALL_BEFORE_LIMIT: Duration = Duration::from_secs(5 * 60);

/// A message's failed attempts, and when it may run next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AttemptState {
    /// How many attempts have failed.
    pub(crate) attempts: u32,
    pub(crate) due: Instant,
}

pub(crate) struct Lease {
    /// The receipt handle.
    pub(crate) handle: String,
    pub(crate) message: Arc<Message>,
    pub(crate) size: usize,
    pub(crate) attempt_state: AttemptState,
    /// The number of failed attempts that the next receiver will infer from the receive count.
    pub(crate) implied_attempts: u32,
    pub(crate) crashes: u32,
    /// An id shared by the messages of one FIFO group that came in the same response. They are
    /// delivered to the core together, and if one lease expires, all are lost.
    pub(crate) group_batch: u64,
    /// When the poll was sent, which is no later than the receive.
    pub(crate) requested_at: Instant,
    /// When the lease is taken to expire, which is no later than the end of the visibility timeout.
    pub(crate) expires: Instant,
    pub(crate) flags: LeaseFlags,
}

#[derive(Default)]
pub(crate) struct LeaseFlags {
    /// The message has been delivered to the core.
    pub(crate) delivered: bool,
    /// How many visibility extensions are in flight.
    pub(crate) extensions: u32,
    /// When the last extension was started.
    pub(crate) last_extension: Option<Instant>,
    /// A settlement's request is in flight, or is about to be. An extension could undo it.
    pub(crate) settling: bool,
    /// The message's copy has been sent, so it only remains to delete the original.
    pub(crate) copied: bool,
    /// The lease has been queued for the core as recalled.
    pub(crate) recalled: bool,
    /// This lease, or another of its group batch, has expired.
    pub(crate) lost: bool,
}

impl Lease {
    pub(crate) fn properties(&self) -> &Properties {
        Properties::of(&self.message)
    }

    /// Whether SQS may have delivered the message to another consumer.
    pub(crate) fn has_expired(&self, now: Instant) -> bool {
        self.flags.lost || self.expires <= now
    }

    pub(crate) fn is_near_visibility_limit(&self, now: Instant) -> bool {
        now + RECALL_BEFORE_LIMIT >= self.requested_at + MAX_VISIBILITY
    }

    pub(crate) fn wait(&self, now: Instant) -> Duration {
        self.attempt_state.due.saturating_duration_since(now)
    }

    /// Shortens `time` to what the 12-hour limit still allows.
    pub(crate) fn cap_visibility(&self, time: Duration, now: Instant) -> Duration {
        time.min((self.requested_at + MAX_VISIBILITY - LIMIT_MARGIN).saturating_duration_since(now))
    }

    /// Whether a visibility change alone would redeliver the message when it is due, and with the
    /// right attempts.
    pub(crate) fn can_retry_by_visibility(&self, now: Instant) -> bool {
        let wait = self.wait(now);
        self.attempt_state.attempts == self.implied_attempts
            && self.cap_visibility(wait, now) == wait
    }
}
