//! What a direct transport gives the core.

use std::{fmt, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::{Answer, Service, Session, SessionCodec, Stop};
use crate::{
    Error, Message, Result,
    transport::{Address, Capabilities, Extent, Intent, Receiver, Sender, Transport},
};

/// A kind of connection. It never reconnects, and never repeats a call.
#[async_trait]
pub trait Direct: Send + Sync + 'static {
    /// The schemes of its addresses, in lower case.
    fn schemes(&self) -> &[&str];

    /// Fails if a client's address is malformed. Does no I/O.
    fn check(&self, address: &Address) -> Result<()>;

    /// Opens a session at the address of `callbacks`, which answers the other end's calls. It
    /// returns once the session's `on_connect` has.
    async fn connect(&self, callbacks: &Service, codec: &SessionCodec) -> Result<Session>;

    /// Binds the addresses of all of a host's services that it carries, since they may share ports.
    async fn listen(&self, services: Vec<Service>, stop: Stop) -> Result<Listening>;
}

/// Serves until the host has stopped and the sessions have drained.
pub type Listening = BoxFuture<'static, ()>;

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

/// A [`Direct`] among the transports, which refuses all that needs a queue.
pub struct NoQueue(pub Arc<dyn Direct>);

fn no_queue(address: &Address) -> Error {
    address.error(format!(
        "`{}` carries direct calls, and has no queue; use a client, or `wirecall call`",
        address.scheme()
    ))
}

#[async_trait]
impl Transport for NoQueue {
    fn schemes(&self) -> &[&str] {
        self.0.schemes()
    }

    fn direct(&self) -> Option<Arc<dyn Direct>> {
        Some(Arc::clone(&self.0))
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        Err(no_queue(address))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Err(no_queue(address))
    }

    async fn receiver(&self, address: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        Err(no_queue(address))
    }

    async fn provision(&self, address: &Address, _: Extent) -> Result<()> {
        Err(no_queue(address))
    }
}

impl fmt::Debug for NoQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("NoQueue").field(&self.0.schemes()).finish()
    }
}
