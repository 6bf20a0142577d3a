//! A call or a send, which is built up with options and then awaited.

use std::{
    borrow::Cow,
    convert::identity,
    fmt,
    pin::Pin,
    task::{self, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;

use super::{Producer, direct::CallOptions};
use crate::{
    codec::{Body, EnvelopeInfo},
    contract::Operation,
    error::{BoxError, Error, ErrorKind, RemoteFault, Result},
    message::Message,
    transport::MAX_WAIT,
};

pub(crate) type Decode<T> = fn(Option<&EnvelopeInfo>, Body<'_>) -> Result<T, BoxError>;

/// A call that is made when it is awaited.
///
/// On a queue, `Ok` means that the broker has stored the message. On a direct address, a two-way
/// call returns the reply. A one-way call is `Ok` once it is written to the connection, which is
/// not durable.
///
/// After a [`Connection`](ErrorKind::Connection) or [`Timeout`](ErrorKind::Timeout) error, or if
/// the future is dropped, the message may or may not be stored or handled. To let the handler
/// recognise a second try, give both tries the same [`id`](Self::id). Dropping a two-way call
/// cancels its handler.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Call<T = ()> {
    producer: Producer,
    operation: Option<&'static Operation>,
    request: Result<Message>,
    delay: Duration,
    timeout: Option<Duration>,
    reply_kind: ReplyKind<T>,
}

/// How a call's result is made from the reply, if there is one.
#[derive(Debug)]
enum ReplyKind<T> {
    NoReply(T),
    Typed(Decode<T>),
    Untyped(fn(Message) -> T),
}

impl Call {
    pub(crate) fn one_way(
        producer: &Producer,
        operation: Option<&'static Operation>,
        request: Result<Message>,
    ) -> Self {
        Self::new(producer, operation, request, ReplyKind::NoReply(()))
    }

    /// Queues the call on a session's connection, without waiting.
    pub(super) fn post(self) -> Result<()> {
        let posted = match self.reply_kind {
            ReplyKind::NoReply(()) => {
                self.request.and_then(|it| self.producer.post(it, self.delay))
            }
            _ => Err(Error::new(ErrorKind::Unsupported, "a group takes only one-way calls")),
        };
        posted.map_err(|error| error.at(self.producer.address()))
    }
}

impl Call<Message> {
    pub(super) fn untyped(producer: &Producer, message: Message) -> Self {
        Self::new(producer, None, Ok(message), ReplyKind::Untyped(identity))
    }
}

impl<T> Call<T> {
    pub(crate) fn two_way(
        producer: &Producer,
        operation: &'static Operation,
        request: Result<Message>,
        decode: Decode<T>,
    ) -> Self {
        Self::new(producer, Some(operation), request, ReplyKind::Typed(decode))
    }

    fn new(
        producer: &Producer,
        operation: Option<&'static Operation>,
        request: Result<Message>,
        reply_kind: ReplyKind<T>,
    ) -> Self {
        let producer = producer.clone();
        Self { producer, operation, request, delay: Duration::ZERO, timeout: None, reply_kind }
    }

    /// Sets the key. Messages with the same key run one at a time, in order.
    pub fn key(self, key: impl AsRef<[u8]>) -> Self {
        self.map(|message| message.with_key(key))
    }

    /// Sets a header. Names that begin with `wirecall-` are reserved.
    pub fn header(self, name: impl Into<Cow<'static, str>>, value: impl AsRef<[u8]>) -> Self {
        self.map(|message| message.with_header(name, value))
    }

    /// Sets the id, in place of a new UUIDv7.
    pub fn id(self, id: impl Into<Cow<'static, str>>) -> Self {
        self.map(|message| message.with_id(id))
    }

    /// Delays the message by `delay`, which can be a year at most. The message joins its key's
    /// order when it is due. This needs a queue.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// Sets how long this call may take, in place of the producer's timeout. The handler of a
    /// two-way call is dropped at that deadline.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout.min(MAX_WAIT)), ..self }
    }

    fn map(self, change: impl FnOnce(Message) -> Message) -> Self {
        Self { request: self.request.map(change), ..self }
    }

    async fn call_direct(self) -> Result<T> {
        let Self { producer, operation, request, delay, timeout, reply_kind } = self;
        let message = request?;
        let options = CallOptions {
            is_two_way: !matches!(reply_kind, ReplyKind::NoReply(_)),
            ends_session: operation.is_some_and(|operation| operation.ends_session),
            delay,
            timeout,
        };
        let to_error = |mut fault: Box<RemoteFault>, op: Option<&str>| {
            operation.inspect(|operation| decode_detail(&producer, operation, &mut fault));
            Error::from_remote(op, fault)
        };
        let reply = producer
            .direct()?
            .call(producer.config(), message, options, to_error)
            .await?
            .unwrap_or_default();
        match reply_kind {
            ReplyKind::NoReply(value) => Ok(value),
            ReplyKind::Untyped(wrap) => Ok(wrap(reply)),
            ReplyKind::Typed(decode) => {
                let envelope = operation.and_then(|operation| operation.reply_envelope.as_ref());
                decode(envelope, producer.body_of(&reply)).map_err(|error| {
                    let name = operation.map_or("", |operation| operation.name);
                    let text =
                        format!("`{name}` has run, but its reply cannot be decoded: {error}");
                    Error::new(ErrorKind::InvalidMessage, text)
                })
            }
        }
    }
}

/// Decodes a declared fault's value. A SOAP fault does not name its type, so each declared type is
/// tried. If the value cannot be decoded, the caller still gets the fault's text.
fn decode_detail(producer: &Producer, operation: &Operation, fault: &mut RemoteFault) {
    let may_be = |name, has_envelope| fault.name().map_or(has_envelope, |other| other == name);
    let candidates = operation.faults.iter().filter(|it| may_be(it.name, it.envelope.is_some()));
    let body = producer.body_of(&fault.message);
    let mut found =
        candidates.filter_map(|it| Some((it.name, (it.decode)(it.envelope.as_ref(), body).ok()?)));
    if let Some((name, detail)) = found.next() {
        (fault.name, fault.detail) = (Some(name.to_owned()), Some(detail));
    }
}

impl<T: Send + 'static> IntoFuture for Call<T> {
    type Output = Result<T>;
    type IntoFuture = CallFuture<T>;

    fn into_future(self) -> Self::IntoFuture {
        if self.producer.is_direct() {
            let address = self.producer.address().clone();
            let call = async move { self.call_direct().await.map_err(|e| e.at(&address)) };
            return CallFuture(Box::pin(call));
        }
        let Self { producer, request, delay, timeout, reply_kind, .. } = self;
        CallFuture(Box::pin(async move {
            let message = request.map_err(|error| error.at(producer.address()))?;
            let ReplyKind::NoReply(value) = reply_kind else {
                let text = format!(
                    "`{}` is two-way, and a queue carries no reply; mark it `#[one_way]`",
                    message.op().unwrap_or_default()
                );
                return Err(Error::new(ErrorKind::Unsupported, text).at(producer.address()));
            };
            producer.queue()?.send(producer.config(), message, delay, timeout).await.map(|()| value)
        }))
    }
}

/// A [`Call`] that is being made.
#[must_use = "a call does nothing until it is awaited"]
pub struct CallFuture<T = ()>(BoxFuture<'static, Result<T>>);

impl<T> Future for CallFuture<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Result<T>> {
        self.0.as_mut().poll(cx)
    }
}

impl<T> fmt::Debug for CallFuture<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallFuture").finish_non_exhaustive()
    }
}
