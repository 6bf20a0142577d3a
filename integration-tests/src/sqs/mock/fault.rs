use std::time::Duration;

/// What the [mock](super::SqsMock) does to one request.
#[derive(Clone, Debug)]
pub enum SqsFault {
    /// Answers `RequestThrottled`.
    Throttle,
    /// Answers `AccessDenied`, as when an IAM policy lacks the action.
    Deny,
    /// Answers with status 500.
    InternalError,
    /// Lists the batch's entries at these places as failed through SQS's own fault, and passes on
    /// the rest.
    FailEntries(Vec<usize>),
    /// Like [`FailEntries`](Self::FailEntries), but through the sender's fault.
    RejectEntries(Vec<usize>),
    /// Passes it on, and closes the connection in place of the answer.
    LoseAnswer,
    /// Passes it on after this long.
    Delay(Duration),
    /// Neither passes it on nor answers.
    Silence,
    /// Passes it on with no entry's `DelaySeconds` above this, as if time went faster.
    ShortenDelays(u64),
}
