//! What carries a session's calls to the other end.

use std::time::Duration;

use async_trait::async_trait;

use crate::{
    error::{Error, RemoteFault, Result},
    message::Message,
};

/// A reply, or a fault.
pub type Answer = Result<Message, Box<RemoteFault>>;

/// The way out of one session.
#[async_trait]
pub trait Channel: Send + Sync + 'static {
    /// Makes a call. A one-way call is done once the system has its bytes, and has no answer.
    /// Dropping the future cancels a two-way call.
    async fn call(&self, request: Request<'_>) -> Result<Option<Answer>, Missed>;

    /// Queues a one-way call without waiting. If the other end has fallen too far behind, this
    /// ends the session.
    fn post(&self, message: &Message) -> Result<()>;

    /// Lets the calls that are under way finish, and then ends the session.
    fn close(&self);

    /// Waits until it takes no new calls. Returns whether the other end is worth seeking again
    /// unasked: it was lost or is restarting, and did not just end the session.
    async fn retired(&self) -> bool;

    /// Whether it has taken a call that could have gone on another session.
    fn has_called(&self) -> bool;

    /// Waits until the session has ended. It is an error unless both ends have said all.
    async fn closed(&self) -> Result<()>;

    /// Whether the session has ended.
    fn is_closed(&self) -> bool;
}

/// A call on its way out.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The operation and its arguments.
    pub message: &'a Message,
    /// How long the caller waits for an answer, if it wants one.
    pub answer_within: Option<Duration>,
    /// It can go on another session, and so must not go on one that is closing.
    pub can_move: bool,
    /// The session closes behind it.
    pub is_last: bool,
}

/// Why a call has no answer.
#[derive(Debug)]
pub enum Missed {
    /// The session took none of it.
    Unsent(Error),
    /// Anything else. It must not be repeated.
    Failed(Error),
}
