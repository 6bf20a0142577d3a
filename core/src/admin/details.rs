//! A waiting message with its state, attempts, due time and last error, as a peek shows it.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use serde::Serialize;

use crate::{
    message::Message,
    transport::{DEAD_LETTERED, Found, MAX_WAIT},
};

/// A message that waits in a queue, with what the broker knows of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WaitingMessage {
    /// The message.
    pub message: Message,
    /// What the message waits for, as far as the broker tells.
    pub state: MessageState,
    /// How many attempts have failed, if that is known.
    pub attempts: Option<u32>,
    /// When the message's delay or back-off ends, if it has one and that is known.
    pub due: Option<SystemTime>,
    /// The text of the message's last fault, if that is known. It may be cut short.
    pub error: Option<String>,
}

/// What a [`WaitingMessage`] waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum MessageState {
    /// It waits for a worker, or for its turn in a key that is not known to be blocked.
    Ready,
    /// It was sent with a delay that has not ended.
    Delayed,
    /// It has failed, and waits for a retry.
    Retrying,
    /// It waits behind the first message of a blocked key.
    Blocked,
    /// It has been dead-lettered, and [blocks its key](crate::Endpoint::block_key_on_dead_letter)
    /// until it is redriven or skipped.
    DeadLettered,
}

/// Shows the name that JSON has, such as `dead-lettered`.
impl fmt::Display for MessageState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl WaitingMessage {
    pub(super) fn new(found: Found, now: SystemTime) -> Self {
        let stored = found.progress.unwrap_or_default();
        let due = Some(Duration::from_millis(stored.due)).filter(|due| !due.is_zero());
        let due = due.and_then(|due| SystemTime::UNIX_EPOCH.checked_add(due));
        let RetryState { attempts, due, dead_lettered } =
            RetryState::from_stored(stored.attempts, due, now);
        let state = if found.is_blocked {
            MessageState::Blocked
        } else if dead_lettered {
            MessageState::DeadLettered
        } else if attempts > 0 {
            MessageState::Retrying
        } else if due.is_some_and(|due| due > now) {
            MessageState::Delayed
        } else {
            MessageState::Ready
        };
        let attempts = found.progress.map(|_| attempts);
        Self { message: found.message, state, attempts, due, error: found.last_error }
    }
}

/// A stored count of attempts and due time, as users see them.
pub(super) struct RetryState {
    pub(super) attempts: u32,
    pub(super) due: Option<SystemTime>,
    pub(super) dead_lettered: bool,
}

impl RetryState {
    pub(super) fn from_stored(attempts: u32, due: Option<SystemTime>, now: SystemTime) -> Self {
        // The stored count keeps its flag after a redrive, until a worker runs the message.
        let dead_lettered = attempts & DEAD_LETTERED != 0 && due.is_none_or(|due| due > now);
        // Another client can store any time, but no message waits longer than `MAX_WAIT`.
        let due = due.filter(|_| !dead_lettered);
        let due = due.map(|due| due.clamp(SystemTime::UNIX_EPOCH, now + MAX_WAIT));
        Self { attempts: attempts & !DEAD_LETTERED, due, dead_lettered }
    }
}

#[cfg(test)]
mod tests {
    use super::{MessageState::*, *};
    use crate::transport::{Progress, Receipt};

    fn at(millis: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
    }

    #[test]
    fn the_state_follows_from_what_the_broker_has() {
        for (stored, is_blocked, expected) in [
            (None, false, (Ready, None, None)),
            (None, true, (Blocked, None, None)),
            (Some((0, 0)), false, (Ready, Some(0), None)),
            (Some((0, 5)), false, (Ready, Some(0), Some(at(5)))),
            (Some((0, 20)), false, (Delayed, Some(0), Some(at(20)))),
            (Some((0, 1 << 50)), false, (Delayed, Some(0), Some(at(10) + MAX_WAIT))),
            (Some((2, 20)), false, (Retrying, Some(2), Some(at(20)))),
            (Some((2 | DEAD_LETTERED, 20)), false, (DeadLettered, Some(2), None)),
            (Some((2 | DEAD_LETTERED, 5)), false, (Retrying, Some(2), Some(at(5)))),
        ] {
            let progress = stored.map(|(attempts, due)| Progress::new(attempts, due));
            let found =
                Found { progress, is_blocked, ..Found::new(Receipt(0), Message::default()) };
            let WaitingMessage { state, attempts, due, .. } = WaitingMessage::new(found, at(10));
            assert_eq!((state, attempts, due), expected, "{stored:?}");
        }
    }
}
