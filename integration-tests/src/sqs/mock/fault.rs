//! The faults that the mock can inject into a request.

use std::time::Duration;

/// What the [mock](super::SqsMock) does to one request.
#[derive(Clone, Debug)]
pub enum SqsFault {
    /// Responds with `RequestThrottled`.
    Throttle,
    /// Responds with `AccessDenied`, as when an IAM policy lacks the action.
    Deny,
    /// Responds with status 500.
    InternalError,
    /// Fails the batch's entries at these indexes with `SenderFault` false, and forwards the rest.
    FailEntries(Vec<usize>),
    /// Like [`FailEntries`](Self::FailEntries), but with `SenderFault` true.
    RejectEntries(Vec<usize>),
    /// Forwards the request, and closes the connection instead of responding.
    DropResponse,
    /// Forwards the request after this long.
    Delay(Duration),
    /// Neither forwards the request nor responds.
    NoResponse,
    /// Forwards the request with each entry's `DelaySeconds` capped at this, as if time went
    /// faster.
    ShortenDelays(u64),
    /// Responds with this body, and does not forward the request.
    Respond(serde_json::Value),
}
