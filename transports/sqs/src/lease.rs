//! One message that SQS has lent. No I/O, and no clock but the one passed in.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use wirecall_core::Message;

use crate::{limits::MAX_VISIBILITY, properties::Properties};

/// How far a change of visibility stays from the limit, since the request takes time.
const MARGIN: Duration = Duration::from_secs(90);
/// How long before the limit a waiting message is given back, while it still can be.
const NOTICE: Duration = Duration::from_secs(5 * 60);

/// How far a message has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Standing {
    /// The attempts that have failed.
    pub(crate) attempts: u32,
    pub(crate) due: Instant,
}

pub(crate) struct Lease {
    pub(crate) handle: String,
    pub(crate) message: Arc<Message>,
    pub(crate) size: usize,
    pub(crate) standing: Standing,
    /// The attempts that its receive count will stand for next time.
    pub(crate) counted: u32,
    pub(crate) crashes: u32,
    /// Shared by the messages of a FIFO group that came together, and stand or fall together.
    pub(crate) bundle: u64,
    /// No later than its receive.
    pub(crate) asked: Instant,
    /// No later than the end of its visibility.
    pub(crate) expires: Instant,
    pub(crate) flags: Flags,
}

#[derive(Default)]
pub(crate) struct Flags {
    /// The core has had it.
    pub(crate) delivered: bool,
    /// How many renewals are under way, and when the last began.
    pub(crate) renewals: u32,
    pub(crate) last_renewal: Option<Instant>,
    /// A settlement's request is under way, or about to be. A renewal could undo it.
    pub(crate) settling: bool,
    /// Its copy is stored, so all that is left is to delete it.
    pub(crate) copied: bool,
    pub(crate) recalled: bool,
    pub(crate) lost: bool,
}

impl Lease {
    pub(crate) fn properties(&self) -> &Properties {
        Properties::of(&self.message)
    }

    /// Whether SQS may have lent the message to someone else.
    pub(crate) fn has_lapsed(&self, now: Instant) -> bool {
        self.flags.lost || self.expires <= now
    }

    pub(crate) fn nears_its_limit(&self, now: Instant) -> bool {
        now + NOTICE >= self.asked + MAX_VISIBILITY
    }

    pub(crate) fn wait(&self, now: Instant) -> Duration {
        self.standing.due.saturating_duration_since(now)
    }

    /// As much of `time` as SQS would still hide it for.
    pub(crate) fn allow(&self, time: Duration, now: Instant) -> Duration {
        time.min((self.asked + MAX_VISIBILITY - MARGIN).saturating_duration_since(now))
    }

    /// Whether a change of visibility would bring it back with the right count, and when it is due.
    pub(crate) fn can_be_hidden(&self, now: Instant) -> bool {
        let wait = self.wait(now);
        self.standing.attempts == self.counted && self.allow(wait, now) == wait
    }
}
