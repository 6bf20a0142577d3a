//! What one envelope says, in either dialect.

use std::time::Duration;

use wirecall_core::{
    Message,
    direct::{Answer, Operation},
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
    Ping,
    Pong,
    /// The sender starts no new calls, but for those that the calls under way need.
    Goodbye {
        /// A service is going down, so its client should look for its successor.
        is_restart: bool,
    },
}
