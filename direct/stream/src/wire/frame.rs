//! The decoded content of one envelope, in either protocol, and the types for flow control.

use std::time::Duration;

use wirecall_core::{
    __private::direct::{Answer, Limits, Operation},
    Message,
};

#[derive(Debug)]
pub(crate) enum Frame {
    Call {
        /// The id that the answer must carry, or `None` if the caller wants no answer.
        call_id: Option<CallId>,
        timeout: Option<Duration>,
        operation: Option<Operation>,
        message: Message,
    },
    /// The answer to our call with this number.
    Answer(u64, Answer),
    Control(Control),
}

/// The id that the peer gave to one of its calls.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum CallId {
    Number(u64),
    #[cfg_attr(not(feature = "wcf"), allow(dead_code, reason = "only SOAP has these"))]
    MessageId(String),
}

/// A control frame. Only the compact protocol has these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Control {
    /// The caller has given up on the call with this number.
    Cancel(u64),
    /// This many of the receiver's calls and bytes have ended, so it may send as many more.
    Credit(Volume),
    Ping,
    Pong,
    /// The sender will start no new calls, except those that its calls in flight need.
    Goodbye {
        /// The service is shutting down, so its client should reconnect to the next instance.
        is_restart: bool,
    },
}

/// A number of calls, and the bytes of their envelopes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Volume {
    pub(crate) calls: usize,
    pub(crate) bytes: usize,
}

impl Volume {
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

/// What one end of a session is willing to receive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ReceiveLimits {
    pub(crate) max_body: usize,
    /// The flow-control window. The peer sends a call only while its uncredited calls are below
    /// this. So the receiver never has to stop reading, and an answer is never stuck behind calls
    /// that wait for it.
    pub(crate) window: Volume,
}

impl ReceiveLimits {
    /// The limits of a WCF peer, which announces none.
    pub(crate) const UNKNOWN: Self =
        Self { max_body: usize::MAX, window: Volume { calls: usize::MAX, bytes: usize::MAX } };

    pub(crate) fn of(Limits { max_message_size, calls, bytes, .. }: Limits) -> Self {
        Self { max_body: max_message_size, window: Volume { calls, bytes } }
    }
}
