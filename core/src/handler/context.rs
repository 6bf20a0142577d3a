//! The context that a handler and its layers get with each message.

use std::{any::Any, fmt, sync::Arc};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    client::{Peer, Session},
    codec::{AnyCodec, SessionCodec},
    message::Message,
};

/// What a handler knows about the message that it is handling. It is also the request that layers
/// see.
#[derive(Clone)]
pub struct Context {
    message: Arc<Message>,
    attempt: u32,
    scope: Arc<Scope>,
    extensions: Extensions,
}

/// The part of a context that many attempts can share.
#[derive(Default)]
pub(crate) struct Scope {
    pub(crate) state: Extensions,
    pub(crate) cancel: CancellationToken,
    pub(crate) deadline: Option<Instant>,
    pub(crate) session: Option<Session>,
    /// The codec in which a direct call's answer is written.
    pub(crate) codec: SessionCodec,
}

impl Context {
    /// The context of a first attempt, for calling a handler from a test.
    pub fn new(mut message: Message) -> Self {
        message.ensure_id();
        Self::scoped(Arc::new(message), 1, Arc::default())
    }

    pub(crate) fn scoped(message: Arc<Message>, attempt: u32, scope: Arc<Scope>) -> Self {
        Self { message, attempt, scope, extensions: Extensions::default() }
    }

    /// The message's id, which is the same on every attempt. A message that arrived without an id
    /// is given one, which may differ after a crash.
    pub fn id(&self) -> &str {
        self.message.id().unwrap_or_default()
    }

    /// The message's key, if it has one that is UTF-8.
    pub fn key(&self) -> Option<&str> {
        self.message.key()
    }

    /// A header's value, if it is there and is UTF-8.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.message.header(name)
    }

    /// The whole message.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// The session of a direct call. A message from a queue has no session, and neither has a call
    /// over HTTP.
    pub fn session(&self) -> Option<&Session> {
        self.scope.session.as_ref()
    }

    /// Who has made a direct call.
    pub fn peer(&self) -> Option<&Peer> {
        self.session().map(Session::peer).or_else(|| self.scope.state.get())
    }

    pub(crate) fn codec(&self) -> Option<&dyn AnyCodec> {
        self.scope.codec.as_deref()
    }

    /// When the handler is dropped: at the endpoint's timeout, or when a direct caller gives up.
    pub fn deadline(&self) -> Option<std::time::Instant> {
        self.scope.deadline.map(Instant::into_std)
    }

    /// Finds a value of type `T`. It looks first among the values that layers inserted, then in the
    /// transport's properties of the message, and then in the state of the endpoint and the host.
    pub fn get<T: Any>(&self) -> Option<&T> {
        self.extensions
            .get()
            .or_else(|| self.message.properties())
            .or_else(|| self.scope.state.get())
    }

    /// Adds a value for this attempt, which inner layers and the handler can [`get`](Self::get).
    pub fn insert(&mut self, value: impl Any + Send + Sync) {
        self.extensions.insert(value);
    }

    /// Replaces the message that inner layers and the handler see, as a layer that decrypts would.
    /// Retries and dead letters keep the original. If `message` has no id, it gets the current one.
    pub fn set_message(&mut self, mut message: Message) {
        if message.id().is_none() {
            message = message.with_id(self.id().to_owned());
        }
        self.message = Arc::new(message);
    }

    /// Whether the attempt has timed out, its caller has left, or the drain deadline has passed.
    pub fn is_cancelled(&self) -> bool {
        self.scope.cancel.is_cancelled()
    }

    /// Waits until the attempt is cancelled.
    ///
    /// At a timeout, and on a direct call, the handler is dropped at once, so this is for tasks
    /// that the handler has spawned. At a queue's drain deadline the handler has a quarter of a
    /// second to return, and a fault then uses up no attempt.
    pub fn cancelled(&self) -> impl Future<Output = ()> + Send + use<> {
        self.scope.cancel.clone().cancelled_owned()
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("message", &self.message)
            .field("attempt", &self.attempt)
            .finish_non_exhaustive()
    }
}

/// Values that are found by their type. The newest value of a type wins. There are few values, so a
/// list is faster than a map.
#[derive(Clone, Default)]
pub(crate) struct Extensions(Vec<Arc<dyn Any + Send + Sync>>);

impl Extensions {
    pub(crate) fn insert(&mut self, value: impl Any + Send + Sync) {
        self.0.push(Arc::new(value));
    }

    pub(crate) fn get<T: Any>(&self) -> Option<&T> {
        self.0.iter().rev().find_map(|value| value.downcast_ref())
    }

    pub(crate) fn extend(&mut self, values: Vec<Arc<dyn Any + Send + Sync>>) {
        self.0.extend(values);
    }

    /// These values, with `defaults` for the types that are not among them.
    pub(crate) fn with_defaults(&self, defaults: &Self) -> Self {
        Self([&defaults.0[..], &self.0[..]].concat())
    }
}
