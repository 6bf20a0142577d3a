//! What one envelope says, in either dialect.

use std::time::Duration;

use wirecall_core::{
    __private::direct::{Answer, Limits, Operation},
    Message,
};

#[derive(Debug)]
pub(crate) enum Frame {
    Call {
        /// `None` if the caller wants no answer.
        tag: Option<Tag>,
        timeout: Option<Duration>,
        operation: Option<Operation>,
        message: Message,
    },
    /// With the number of our call.
    Answer(u64, Answer),
    Signal(Signal),
}

/// What the other end calls a call of its own.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Tag {
    Number(u64),
    #[cfg_attr(not(feature = "wcf"), allow(dead_code, reason = "only SOAP has these"))]
    Id(String),
}

/// SOAP has none of these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Signal {
    /// The caller has given up on the call with this number.
    Cancel(u64),
    /// So much of what we have sent has ended, and makes room for more.
    Credit(Load),
    Ping,
    Pong,
    /// The sender starts no new calls, but for those that the calls under way need.
    Goodbye {
        /// A service is going down, so its client should look for its successor.
        is_restart: bool,
    },
}

/// A number of calls, and the bytes of their envelopes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Load {
    pub(crate) calls: usize,
    pub(crate) bytes: usize,
}

impl Load {
    pub(crate) fn add(&mut self, bytes: usize) {
        (self.calls, self.bytes) = (self.calls.saturating_add(1), self.bytes.saturating_add(bytes));
    }

    pub(crate) fn remove(&mut self, Self { calls, bytes }: Self) {
        (self.calls, self.bytes) =
            (self.calls.saturating_sub(calls), self.bytes.saturating_sub(bytes));
    }

    pub(crate) fn is_below(self, limit: Self) -> bool {
        self.calls < limit.calls && self.bytes < limit.bytes
    }
}

/// What one end takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Room {
    pub(crate) max_body: usize,
    /// The other end sends a call only while less than this is without credit. So this end need
    /// never stop reading, and an answer is never stuck behind calls that wait for it.
    pub(crate) window: Load,
}

impl Room {
    /// That of a WCF peer.
    pub(crate) const UNKNOWN: Self =
        Self { max_body: usize::MAX, window: Load { calls: usize::MAX, bytes: usize::MAX } };

    pub(crate) fn of(Limits { max_message_size, calls, bytes, .. }: Limits) -> Self {
        Self { max_body: max_message_size, window: Load { calls, bytes } }
    }
}
