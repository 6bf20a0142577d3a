//! The classes of error.

/// The class of an [`Error`](crate::Error).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The address is malformed, or no transport has its scheme.
    Address,
    /// A setting is out of range, or contradicts another.
    Config,
    /// The message cannot be encoded, or breaks a rule of the wire format.
    InvalidMessage,
    /// The message is over a size limit. It was not stored.
    TooLarge,
    /// The login or the operation was refused.
    Denied,
    /// The queue, path or operation does not exist. The message was not stored or handled.
    NotFound,
    /// The broker would not take the message, as when its queue or its disk is full.
    Refused,
    /// The other end cannot be reached. A message in flight may or may not have been stored or
    /// handled.
    Connection,
    /// The client has been closed. Nothing was sent.
    Closed,
    /// No answer came in time. A message in flight may or may not have been stored or handled.
    Timeout,
    /// The handler of a direct call has failed. [`Error::fault`](crate::Error::fault) says how.
    Fault,
    /// The broker has taken a delivery back, so this receiver can no longer settle it.
    Stale,
    /// The transport cannot do this.
    Unsupported,
    /// On this broker, reading the messages would affect them. The error's text says how.
    NeedsForce,
    /// Anything else.
    Other,
}
