//! The trait through which a direct transport sends a session's calls.

use std::time::Duration;

use async_trait::async_trait;

use crate::{
    error::{Error, RemoteFault, Result},
    message::Message,
};

/// A reply, or a fault.
pub type Answer = Result<Message, Box<RemoteFault>>;

/// The sending side of one session.
#[async_trait]
pub trait Channel: Send + Sync + 'static {
    /// Makes a call. A one-way call has no answer, and is done once the operating system has its
    /// bytes. Dropping the future cancels a two-way call.
    async fn call(&self, request: Request<'_>) -> Result<Option<Answer>, Missed>;

    /// Queues a one-way call without waiting. If the other end has fallen too far behind, this
    /// ends the session.
    fn post(&self, message: &Message) -> Result<()>;

    /// Lets the calls in flight finish, and then ends the session.
    fn close(&self);

    /// Waits until the session takes no new calls. Returns whether the client should reconnect
    /// without waiting for a call: the other end was lost or is restarting, and did not simply end
    /// the session.
    async fn retired(&self) -> bool;

    /// Whether the session has taken a call that could have gone on another session.
    fn has_called(&self) -> bool;

    /// Waits until the session has ended. It fails unless both ends closed it cleanly, with nothing
    /// lost.
    async fn closed(&self) -> Result<()>;

    /// Whether the session has ended.
    fn is_closed(&self) -> bool;
}

/// An outgoing call.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The operation and its arguments.
    pub message: &'a Message,
    /// How long the caller waits for an answer, if it wants one.
    pub answer_within: Option<Duration>,
    /// The call can go on another session, so a session that is closing must not take it.
    pub can_move: bool,
    /// The session closes after this call.
    pub is_last: bool,
}

/// Why a call has no answer.
#[derive(Debug)]
pub enum Missed {
    /// No part of the call was sent, so it can be tried on another session.
    Unsent(Error),
    /// Any other failure. The call may have run, so it must not be repeated.
    Failed(Error),
}
